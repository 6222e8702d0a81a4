"""Tells whether a recording is like the data that a model was trained on."""

from dataclasses import dataclass

import numpy as np
import torch

from epinet.data.segments import Segments
from epinet.features.conditioning import FLAT, band_pass, centre
from epinet.features.statistics import hjorth
from epinet.models.base import Signature

_SAMPLED_WINDOWS = 512
_MARGINS = (2.0, 1.25)


def traits(windows: np.ndarray, signature: Signature) -> np.ndarray:
    """The SD in µV and the mean frequency in Hz of each channel of each window that is not flat."""
    filtered = band_pass(torch.tensor(windows), signature.sfreq, signature.highpass, signature.lowpass)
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

    def doubt(self, seen: np.ndarray) -> str | None:
        """How the typical one of these traits lies outside the training data's, if it does."""
        if not len(seen):
            return "it is flat throughout"
        doubts = [
            f"its {name} is {value:.3g} {unit}, against {low:.3g} to {high:.3g} in training"
            for (name, unit), value, low, high, margin in zip(
                (("SD", "µV"), ("mean frequency", "Hz")),
                np.median(seen, axis=0),
                self.low,
                self.high,
                _MARGINS,
                strict=True,
            )
            if not low / margin <= value <= high * margin
        ]
        return " and ".join(doubts) or None
