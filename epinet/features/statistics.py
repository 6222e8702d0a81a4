"""Plain statistics of a window."""

import torch
from torch import Tensor


def four_statistics(x: Tensor) -> Tensor:
    """Maximum, minimum, mean and sample SD (Dhande and Gulhane)."""
    return torch.stack([x.amax(-1), x.amin(-1), x.mean(-1), x.std(-1)], -1)


def hjorth(x: Tensor) -> Tensor:
    """Mobility SD(x′) / SD(x), and complexity mobility(x′) / mobility(x) (Hjorth 1970); 0 where undefined."""
    first = x.diff(dim=-1)
    spreads = [_spread(series) for series in (x, first, first.diff(dim=-1))]
    mobility = _ratio(spreads[1], spreads[0])
    return torch.stack([mobility, _ratio(_ratio(spreads[2], spreads[1]), mobility)], -1)


def _spread(x: Tensor) -> Tensor:
    if x.shape[-1] == 0:
        return x.new_zeros(x.shape[:-1])
    shifted = x - x[..., :1]
    return torch.linalg.vector_norm(shifted.sub_(shifted.mean(-1, keepdim=True)), dim=-1) / x.shape[-1] ** 0.5


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    return torch.where(below > 0, above / below, 0)
