"""The parts of a Recording."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epinet.io import channels

CHUNK_VALUES = 1 << 21
Chunks = Iterator[list[np.ndarray]]


class Annotation(NamedTuple):
    onset: float
    duration: float
    text: str


@dataclass(frozen=True)
class Signal:
    """One channel of a file, EEG or not. Voltages are read in µV, anything else in its own unit.

    reason: why it is left out. kind: the type that the file or a sidecar gives it, in lower case.
    stated_unit, resolution (µV a step), prefiltering: as the header has them; empty or None where it is silent.
    intracranial: its name is a contact's, even where it looks like a scalp electrode's.
    """

    name: str
    sfreq: float
    samples: int
    unit: str
    is_eeg: bool = True
    reason: str = ""
    is_marked_bad: bool = False
    kind: str = ""
    stated_unit: str = ""
    resolution: float | None = None
    prefiltering: str = ""
    intracranial: bool = False

    @property
    def matched_as(self) -> str:
        return channels.canonical(self.name, self.intracranial)

    def marked_bad(self, by: str, why: str = "") -> "Signal":
        return replace(self.left_out(f"{by} marks it as bad" + (f" ({why})" if why else "")), is_marked_bad=True)

    def left_out(self, reason: str) -> "Signal":
        return replace(self, is_eeg=False, reason=reason)


@dataclass(frozen=True)
class Stretch:
    """A part without gaps. `chunks` takes signal indices and yields one array for each, at its own rate."""

    onset: float
    duration: float
    chunks: Callable[[Sequence[int]], Chunks]


@dataclass(frozen=True)
class Span:
    """A stretch's `chunks` that can be cut: the stored samples from `begin` to `end`, in seconds."""

    read: Callable[[Sequence[int], float, float], Chunks]
    begin: float
    end: float
    may_hold_nan: bool = True

    def __call__(self, indices: Sequence[int]) -> Chunks:
        return self.read(indices, self.begin, self.end)

    def at(self, onset: float) -> Stretch:
        return Stretch(onset, self.end - self.begin, self)


def part_of(stretch: Stretch, begin: float, end: float) -> Stretch:
    """From `begin` to `end` seconds into a reader's stretch."""
    span = stretch.chunks
    assert isinstance(span, Span)
    return replace(span, begin=span.begin + begin, end=span.begin + end).at(stretch.onset + begin)


def one_rate_reader(
    block: Callable[[Sequence[int], int, int], np.ndarray], sfreq: float, count: int
) -> Callable[[Sequence[int], float, float], Chunks]:
    """A Span's `read`, from a function that gives these of `count` signals between two sample numbers."""

    def read(indices: Sequence[int], begin: float, end: float) -> Chunks:
        step, stop = max(1, CHUNK_VALUES // count), round(end * sfreq)
        for first in range(round(begin * sfreq), stop, step):
            yield list(block(indices, first, min(first + step, stop)))

    return read
