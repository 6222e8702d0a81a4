"""The training part of a split: all that a model may see while it is fitted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor


class Rows(Protocol):
    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Examples:
    """`rows` picks this part from the features of all windows; `targets` and `groups` are this part's alone."""

    source: Rows
    rows: np.ndarray
    targets: np.ndarray
    groups: np.ndarray
    seed: int

    def __len__(self) -> int:
        return len(self.rows)

    def features(self, positions: np.ndarray | slice = slice(None)) -> Tensor:
        return torch.from_numpy(np.asarray(self.source[self.rows[positions]]))

    def whole(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.features(), torch.from_numpy(self.targets), torch.from_numpy(self.groups)

    def blocks(self, size: int) -> Iterator[Tensor]:
        return (self.features(slice(begin, begin + size)) for begin in range(0, len(self), size))

    def sample(self, most: int) -> np.ndarray:
        """Evenly spaced positions, chosen without regard to class."""
        return np.unique(np.linspace(0, len(self) - 1, most).astype(int))
