"""Cuts a data set's records into labelled windows, one chunk at a time."""

import hashlib
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
import pandas as pd
from scipy.signal import butter, sosfiltfilt

from epinet import terminal
from epinet.data.segments import BACKGROUND, SEIZURE, Entry, Windowed
from epinet.data.survey import Plan, Surveyed, Windowing
from epinet.errors import EpinetError
from epinet.io.recording import Recording
from epinet.io.windows import WindowCutter, hop_for

_PROBE_CHANNELS = 4
_PROBE_SAMPLES = (1024, 16384)
_PROBE_VALUES = 1 << 26


def _labels(entry: Entry, starts_s: np.ndarray, window_s: float) -> list[str]:
    """A window is a seizure when seizures cover at least half of it."""
    if entry.seizures is None:
        return [entry.label] * len(starts_s)
    covered, counted_to = np.zeros(len(starts_s)), 0.0
    for event in entry.seizures:
        onset, counted_to = max(event.onset, counted_to), max(event.end, counted_to)
        covered += np.clip(np.minimum(starts_s + window_s, event.end) - np.maximum(starts_s, onset), 0, None)
    return [SEIZURE if seconds >= window_s / 2 else BACKGROUND for seconds in covered]


def _standardised_probe(beginning: np.ndarray, sfreq: float, highpass: float | None) -> np.ndarray:
    varies = np.ptp(beginning, axis=1, keepdims=True) > 1e-6
    # Slow drift would correlate between unrelated records.
    if highpass and beginning.shape[1] > 16:
        # A long mirrored margin keeps the filter's start from making a copy look different.
        margin = min(beginning.shape[1] - 1, round(4 * sfreq / highpass))
        sections = butter(2, highpass, "highpass", fs=sfreq, output="sos")
        beginning = sosfiltfilt(sections, beginning, padtype="even", padlen=margin)
    centred = beginning - beginning.mean(axis=1, keepdims=True)
    return varies * centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-12)


def _cut(
    recording: Recording,
    plan: Plan,
    options: Windowing,
    beginning: list[np.ndarray],
    hash_source: Callable[[bytes], None],
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield start times and windows, and collect the record's first samples in `beginning`."""
    indices, left = recording.pick(plan.channels), options.max_windows
    probed = np.unique(np.linspace(0, len(indices) - 1, _PROBE_CHANNELS).round().astype(int))
    for stretch in recording.stretches:
        cutter = WindowCutter(plan.window, hop_for(plan.window, options.overlap))
        for chunk in recording.stream(stretch, indices, plan.sfreq):
            if sum(part.shape[1] for part in beginning) < _PROBE_SAMPLES[1]:
                beginning.append(chunk[probed, : _PROBE_SAMPLES[1]])
            hash_source(chunk.T.astype(np.float32).tobytes())
            starts, windows = cutter.feed(chunk)
            yield stretch.onset + starts[:left] / plan.sfreq, windows[:left]
            left = None if left is None else max(0, left - len(starts))


def _described(record: Surveyed, recording: Recording) -> dict[str, str]:
    started = {"start": recording.start.isoformat(" ")} if recording.start else {}
    return {"rate": f"{record.sfreq:g}", "length": f"{record.duration:g}", **started, **record.entry.metadata}


def cut_windows(plan: Plan, options: Windowing, sink: IO[bytes], problems: list[str]) -> Windowed:
    """Write the windows to `sink` as float32. The result has all else, and an empty `windows` of the right form."""
    probed = min(_PROBE_CHANNELS, len(plan.channels))
    longest = int(max(record.duration for record in plan.records) * plan.sfreq + 1e-6)
    probe_length = min(longest, int(np.clip(_PROBE_VALUES // (probed * len(plan.records)), *_PROBE_SAMPLES)))
    probes, probe_lengths = np.zeros((len(plan.records), probed, probe_length), np.float32), []
    rows: list[tuple[str, str, float, str]] = []
    described, digest, source_digest = {}, hashlib.sha256(), hashlib.sha256()
    with terminal.progress("Cutting windows") as advance:
        for position, record in enumerate(plan.records):
            advance(position / len(plan.records))
            entry = record.entry
            beginning: list[np.ndarray] = []
            source_digest.update(ascii((entry.record, entry.subject, entry.label, entry.seizures)).encode())
            try:
                recording = record.recording()
                for starts_s, windows in _cut(recording, plan, options, beginning, source_digest.update):
                    for window in windows:
                        content = window.tobytes()
                        sink.write(content)
                        digest.update(content)
                    labels = _labels(entry, starts_s, plan.window / plan.sfreq)
                    rows += [
                        (entry.record, entry.subject, round(float(s), 4), c)
                        for s, c in zip(starts_s, labels, strict=True)
                    ]
            except EpinetError as error:
                problems.append(str(error))
                continue
            first = np.concatenate(beginning, axis=1)[:, :probe_length]
            probes[position, :, : first.shape[1]] = _standardised_probe(first, plan.sfreq, options.highpass)
            probe_lengths.append(first.shape[1])
            described[entry.record] = _described(record, recording)
    digest.update(repr((rows, plan.sfreq)).encode("utf-8", "backslashreplace"))
    return Windowed(
        np.empty((0, len(plan.channels), plan.window), np.float32),
        pd.DataFrame(rows, columns=["record", "subject", "start_s", "label"]),
        pd.DataFrame(list(described.values()), index=list(described)).fillna(""),
        probes,
        np.array(probe_lengths),
        tuple(plan.channels),
        plan.sfreq,
        plan.record_samples,
        digest.hexdigest(),
        source_digest.hexdigest(),
    )
