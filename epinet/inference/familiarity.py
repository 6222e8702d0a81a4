"""Tells whether a recording is like the data that a model was trained on."""

from dataclasses import dataclass

import numpy as np
import torch

from epinet.data.segments import Segments
from epinet.errors import warn
from epinet.features.conditioning import FLAT, centre
from epinet.features.statistics import hjorth
from epinet.models.signature import Signature

_SAMPLED_WINDOWS = 512
# Name, unit, and the factor by which a recording may lie outside the training range.
_TRAITS = (("SD", "µV", 2.0), ("mean frequency", "Hz", 1.25))


def traits(windows: np.ndarray, signature: Signature) -> np.ndarray:
    """The SD in µV and the mean frequency in Hz of each channel of each window that is not flat."""
    filtered = signature.filtered(torch.tensor(windows))
    frequency = hjorth(filtered)[..., 0].div(2).clamp(max=1).asin() * signature.sfreq / np.pi
    pairs = torch.stack([centre(filtered).std(-1), frequency], -1).reshape(-1, 2).numpy()
    return pairs[pairs[:, 0] > FLAT]


@dataclass(frozen=True)
class Reference:
    """The 1st and 99th percentiles of the training windows' traits, and the training records' length if all had one."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    record_samples: int | None

    @classmethod
    def of(cls, segments: Segments, signature: Signature) -> "Reference":
        rows = np.unique(np.linspace(0, len(segments.windows) - 1, _SAMPLED_WINDOWS).astype(int))
        seen = np.concatenate([traits(segments.windows[row], signature) for row in rows])
        low, high = np.percentile(seen if len(seen) else np.zeros((1, 2)), [1, 99], axis=0).tolist()
        return cls(tuple(low), tuple(high), segments.record_samples)


class TraitSample:
    """The traits of windows spread evenly over a recording of any length, in bounded memory."""

    def __init__(self, signature: Signature) -> None:
        self._signature, self._every, self._count = signature, 1, 0
        self._kept: list[np.ndarray] = []

    def add(self, windows: np.ndarray) -> None:
        for window in windows:
            if self._count % self._every == 0:
                self._kept.append(traits(window, self._signature))
            self._count += 1
            if len(self._kept) == _SAMPLED_WINDOWS:
                self._kept, self._every = self._kept[::2], 2 * self._every

    def warn_if_unlike(self, reference: Reference, source: str) -> None:
        if not self._kept:
            return
        doubts = ["it is flat throughout"]
        if len(seen := np.concatenate(self._kept)):
            doubts = [
                f"its {name} is {value:.3g} {unit}, against {low:.3g} to {high:.3g} in training"
                for (name, unit, margin), value, low, high in zip(
                    _TRAITS, np.median(seen, axis=0), reference.low, reference.high, strict=True
                )
                if not low / margin <= value <= high * margin
            ]
        if doubts:
            warn(f"{source} is unlike the training data: {' and '.join(doubts)}. Check its units and rate.")
