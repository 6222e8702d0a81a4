"""The windows that a model takes, their filter, and the classes that it gives."""

from dataclasses import dataclass

from torch import Tensor

from epinet.data.segments import Segments, Task
from epinet.errors import EpinetError
from epinet.features.conditioning import band_pass

_BATCH_VALUES = 1 << 19


@dataclass(frozen=True)
class Signature(Task):
    """What a model takes and gives."""

    channels: tuple[str, ...]
    sfreq: float
    window: int
    highpass: float | None = None
    lowpass: float | None = None

    @classmethod
    def of(cls, segments: Segments) -> "Signature":
        taken = {name: getattr(segments, name) for name in ("channels", "sfreq", "highpass", "lowpass")}
        return cls(**vars(segments.task), **taken, window=segments.windows.shape[-1])

    def require_window(self, shortest: int, needed_by: str) -> None:
        if self.window < shortest:
            raise EpinetError(
                f"A window of {self.window} samples is too short for {needed_by}, which needs at least {shortest}. "
                "Raise data.window, or choose another model."
            )

    @property
    def batch_size(self) -> int:
        """How many windows to take at a time so that activations stay in the cache."""
        return max(1, _BATCH_VALUES // (len(self.channels) * self.window))

    def filtered(self, windows: Tensor) -> Tensor:
        return band_pass(windows, self.sfreq, self.highpass, self.lowpass)
