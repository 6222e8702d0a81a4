"""Plain statistics of a window."""

import torch
from torch import Tensor

from epinet.features.differences import spreads


def four_statistics(x: Tensor) -> Tensor:
    """Maximum, minimum, mean and sample SD (Dhande and Gulhane)."""
    return torch.stack([x.amax(-1), x.amin(-1), x.mean(-1), x.std(-1)], -1)


def hjorth(x: Tensor) -> Tensor:
    """Mobility SD(x′) / SD(x), and complexity mobility(x′) / mobility(x) (Hjorth 1970); 0 where undefined."""
    deviations = spreads(x)
    mobilities = _ratio(deviations[..., 1:], deviations[..., :-1])
    return torch.stack([mobilities[..., 0], _ratio(mobilities[..., 1], mobilities[..., 0])], -1)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)
