"""EDF, EDF+ and BDF, read a few data records at a time."""

import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import edfio
import numpy as np

from epinet.errors import EpinetError, listing, warn
from epinet.io import channels
from epinet.io.formats.edf_header import Header, decode, read_header
from epinet.io.limits import MAX_DURATION_S
from epinet.io.recording import CHUNK_VALUES, Annotation, Recording, Signal, Stretch

# edfio reads these lists as UTF-8 only and does not give the records' own onsets, which EDF+D needs.
_TIMED_LIST = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15(\d+(?:\.\d*)?))?\x14([^\x00]*)")
_UNSTATED_UNITS = ("", "?", "-", "n/a", "unknown")


def _read_annotations(path: Path, header: Header) -> tuple[list[float], list[Annotation]]:
    """Each data record's onset (NaN where it has none), and the annotations."""
    edges = [0, *itertools.accumulate(signal.per_record * header.sample_bytes for signal in header.signals)]
    spans = [(edges[i], edges[i + 1] - edges[i]) for i, signal in enumerate(header.signals) if signal.is_annotations]
    if not spans:
        return [math.nan], []
    onsets, annotations, record_bytes = [], [], header.record_bytes
    with path.open("rb", buffering=0) as file:
        for record in range(header.records):
            lists = []
            for offset, length in spans:
                file.seek(len(header.tidy) + record * record_bytes + offset)
                lists += _TIMED_LIST.findall(file.read(length))
            onsets.append(float(lists[0][0]) if lists else math.nan)
            for onset, duration, texts in lists:
                annotations += [
                    Annotation(float(onset), float(duration or 0), decode(t)) for t in texts.split(b"\x14") if t
                ]
    return onsets, annotations


def _runs(path: Path, header: Header, onsets: list[float]) -> list[tuple[float, range]]:
    """The onset and the data records of each part without gaps."""
    if not header.discontinuous:
        return [(0.0, range(header.records))]
    if not all(0 <= onset <= MAX_DURATION_S for onset in onsets):
        raise EpinetError(f"{path}: is EDF+D, but not every data record states a usable time. Export it again.")
    tolerance = max(1e-3, 0.5 * header.record_s / max(signal.per_record for signal in header.signals))
    firsts = [0]
    for record, onset in enumerate(onsets):
        late = onset - onsets[firsts[-1]] - (record - firsts[-1]) * header.record_s
        if late < -tolerance:
            raise EpinetError(f"{path}: its data records overlap in time at {onset:g} s. Export it again.")
        if late > tolerance:
            firsts.append(record)
    origin = _subsecond_start(onsets)
    return [
        (onsets[first] - origin, range(first, stop)) for first, stop in itertools.pairwise([*firsts, header.records])
    ]


def _subsecond_start(onsets: list[float]) -> float:
    return onsets[0] if 0 < onsets[0] < 1 else 0.0


def _chunks(
    path: Path, header: Header, positions: list[int], records: range, indices: Sequence[int]
) -> Iterator[list[np.ndarray]]:
    read = edfio.read_bdf if header.sample_bytes == 3 else edfio.read_edf
    step = max(1, CHUNK_VALUES * header.sample_bytes // header.record_bytes)
    wanted = [positions[index] for index in indices]
    scales = [channels.microvolts_per(header.signals[position].unit) or 1.0 for position in wanted]
    with path.open("rb") as file:
        file.seek(len(header.tidy) + records.start * header.record_bytes)
        for begin in range(0, len(records), step):
            count = min(step, len(records) - begin)
            block = header.announcing(count) + file.read(count * header.record_bytes)
            decoded = read(block, header_encoding="latin-1").signals
            yield [decoded[position].data * scale for position, scale in zip(wanted, scales, strict=True)]


def read_edf(path: Path) -> Recording:
    header = read_header(path)
    positions = [i for i, signal in enumerate(header.signals) if signal.per_record and not signal.is_annotations]
    stored = [header.signals[position] for position in positions]
    names = channels.distinct([signal.label for signal in stored])
    is_voltage = [channels.microvolts_per(signal.unit) is not None for signal in stored]
    unstated = [signal.unit.lower() in _UNSTATED_UNITS for signal in stored]
    usable = [signal.calibrated and (is_voltage[i] or unstated[i]) for i, signal in enumerate(stored)]
    is_eeg = channels.eeg_mask([signal.label for signal in stored], usable)
    if assumed := [name for i, name in enumerate(names) if is_eeg[i] and unstated[i]]:
        warn(f"{path}: no unit is stated for {listing(assumed)}; read as µV.")
    if lost := [name for i, name in enumerate(names) if channels.is_electrode(name) and not usable[i]]:
        warn(f"{path}: {listing(lost)} are left out: they have no valid range, or a unit that is no voltage.")
    signals = tuple(
        Signal(
            names[i],
            round(signal.per_record / header.record_s, 9),
            signal.per_record * header.records,
            "µV" if is_voltage[i] or is_eeg[i] else signal.unit,
            is_eeg[i],
        )
        for i, signal in enumerate(stored)
    )
    onsets, annotations = _read_annotations(path, header)
    stretches = tuple(
        Stretch(onset, len(records) * header.record_s, functools.partial(_chunks, path, header, positions, records))
        for onset, records in _runs(path, header, onsets)
    )
    shifted = sorted(note._replace(onset=note.onset - _subsecond_start(onsets)) for note in annotations)
    return Recording(str(path), signals, stretches, tuple(shifted), header.start)
