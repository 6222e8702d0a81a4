"""The one shape that every reader returns."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np

from epinet.errors import EpinetError, listing, warn
from epinet.io import channels as labels
from epinet.io.limits import MAX_CHANNELS, MAX_SFREQ, MIN_SFREQ
from epinet.io.resampling import Resampler

CHUNK_VALUES = 1 << 21
_MAX_MICROVOLTS = 1e12


class Annotation(NamedTuple):
    onset: float
    duration: float
    text: str


@dataclass(frozen=True)
class Signal:
    """One channel of a file, EEG or not. Voltages are read in µV, anything else in its own unit."""

    name: str
    sfreq: float
    samples: int
    unit: str
    is_eeg: bool


@dataclass(frozen=True)
class Stretch:
    """A part without gaps. `chunks` takes signal indices and yields one array for each, at its own rate."""

    onset: float
    duration: float
    chunks: Callable[[Sequence[int]], Iterator[list[np.ndarray]]]


@dataclass(frozen=True)
class Recording:
    source: str
    signals: tuple[Signal, ...]
    stretches: tuple[Stretch, ...]
    annotations: tuple[Annotation, ...] = ()
    start: datetime | None = None

    @property
    def channels(self) -> list[str]:
        """The names of the EEG channels."""
        return [signal.name for signal in self.signals if signal.is_eeg]

    @property
    def left_out(self) -> list[str]:
        return [signal.name for signal in self.signals if not signal.is_eeg]

    @property
    def eeg(self) -> list[int]:
        indices = [index for index, signal in enumerate(self.signals) if signal.is_eeg]
        if not indices:
            raise EpinetError(
                f"{self.source}: none of its channels is EEG ({listing(self.left_out)}). Name the channels to use."
            )
        return indices

    @property
    def sfreq(self) -> float:
        """The rate of most EEG channels; the higher one in a tie."""
        counts = Counter(self.signals[index].sfreq for index in self.eeg)
        return max(counts, key=lambda rate: (counts[rate], rate))

    @property
    def duration(self) -> float:
        """Seconds from the start to the last sample, gaps included."""
        return self.stretches[-1].onset + self.stretches[-1].duration

    @functools.cached_property
    def samples(self) -> np.ndarray:
        """The EEG channels in µV at `sfreq`, as (channels, time), with any gaps closed up."""
        chunks = [chunk for stretch in self.stretches for chunk in self.stream(stretch, self.eeg, self.sfreq)]
        return np.concatenate(chunks, axis=1)

    def pick(self, names: Sequence[str]) -> list[int]:
        """The indices of the signals with these names. A lone channel matches where either side has no name."""
        if len(names) == 1 and len(self.channels) == 1 and any(map(labels.is_unnamed, [*names, *self.channels])):
            return self.eeg
        found = {labels.canonical(signal.name): index for index, signal in enumerate(self.signals)}
        if missing := [name for name in names if labels.canonical(name) not in found]:
            has = listing(self.channels or self.left_out, 24)
            is_nameless = all(labels.is_unnamed(signal.name) for signal in self.signals)
            mend = " Name its channels, with --names or `epinet.read(…, names=…)`." if is_nameless else ""
            raise EpinetError(f"{self.source}: lacks the channels {listing(missing, 24)}; it has {has}.{mend}")
        for name in names:
            if labels.canonical(name) + " #2" in found:
                warn(f"The channel {name} occurs more than once in a file; the first is used.")
        return [found[labels.canonical(name)] for name in names]

    def stream(self, stretch: Stretch, indices: Sequence[int], sfreq: float) -> Iterator[np.ndarray]:
        """Yield (channels, time) chunks of these signals, all at `sfreq`."""
        rates = [self.signals[index].sfreq for index in indices]
        rows = {rate: [row for row, own in enumerate(rates) if own == rate] for rate in rates}
        resamplers = {rate: Resampler(rate, sfreq) for rate in rows}
        waiting = {rate: np.empty((len(rows[rate]), 0)) for rate in rows}

        def advance(arrays: list[np.ndarray], last: bool) -> np.ndarray:
            for rate, resampler in resamplers.items():
                fresh = resampler.feed(np.stack([arrays[row] for row in rows[rate]]), last)
                waiting[rate] = np.concatenate([waiting[rate], fresh], axis=1)
            ready = min(block.shape[1] for block in waiting.values())
            chunk = np.empty((len(indices), ready))
            for rate, block in waiting.items():
                chunk[rows[rate]], waiting[rate] = block[:, :ready], block[:, ready:]
            return chunk

        position = 0
        for arrays in stretch.chunks(indices):
            for index, values in zip(indices, arrays, strict=True):
                check_finite(values, f"{self.source}: channel {self.signals[index].name}", position)
            position += len(arrays[0])
            yield advance(arrays, last=False)
        yield advance([np.empty(0)] * len(indices), last=True)


def check_finite(values: np.ndarray, where: str, position: int = 0) -> None:
    usable = np.abs(values) < _MAX_MICROVOLTS
    if not usable.all():
        first = np.argwhere(~usable)[0]
        raise EpinetError(
            f"{where} has NaN, infinite or absurdly large values, first at sample "
            f"{position + first[-1] + 1} ({values[tuple(first)]}). Mend or cut out that part."
        )


class MissingRateError(EpinetError):
    def __init__(self, source: object, samples: int) -> None:
        super().__init__(
            f"{source}: does not state its sampling rate. Give it with --sfreq HZ (training: data.sfreq=HZ)."
        )
        self.samples = samples


def check_rate(source: object, sfreq: object) -> None:
    if not isinstance(sfreq, int | float | np.number) or not MIN_SFREQ <= sfreq <= MAX_SFREQ:
        raise EpinetError(
            f"{source}: {sfreq} is no usable sampling rate; it must be {MIN_SFREQ:g} to {MAX_SFREQ:.0f} Hz."
        )


def from_array(
    source: object,
    values: np.ndarray,
    sfreq: float | None,
    names: Sequence[str] | None = None,
) -> Recording:
    """A Recording of (channels, time) values in µV."""
    if values.ndim not in (1, 2) or values.dtype.kind not in "iuf" or values.size == 0:
        raise EpinetError(
            f"{source}: holds a {values.dtype} array of shape {values.shape}, not channels × samples of real numbers."
        )
    values = np.atleast_2d(values)
    count, length = values.shape
    if count > MAX_CHANNELS:
        raise EpinetError(f"{source}: has {count:,} channels, over the limit of {MAX_CHANNELS}. Is it transposed?")
    if names is not None and len(names) != count:
        raise EpinetError(f"{source}: has {count} channels but {len(names)} channel names.")
    names = labels.unnamed(count) if names is None else labels.distinct(names)
    is_eeg = labels.eeg_mask(names, [True] * count)
    for row in np.flatnonzero(is_eeg):
        check_finite(values[row], f"{source}: channel {names[row]}")
    if sfreq is None:
        raise MissingRateError(source, length)
    check_rate(source, sfreq)
    step = max(1, CHUNK_VALUES // count)
    if any(is_eeg) and 0 < np.ptp(values[is_eeg, :step].astype(float), axis=1).max() < 0.05:
        warn(f"{source}: its values span under 0.05 and are read as µV. If they are volts, multiply them by 1e6.")

    def chunks(indices: Sequence[int]) -> Iterator[list[np.ndarray]]:
        for begin in range(0, length, step):
            yield [values[index, begin : begin + step].astype(np.float64) for index in indices]

    signals = tuple(Signal(name, float(sfreq), length, "µV", eeg) for name, eeg in zip(names, is_eeg, strict=True))
    return Recording(str(source), signals, (Stretch(0.0, length / sfreq, chunks),))
