"""Windows in memory when they are few, and otherwise in a memory-mapped cache keyed by content and settings."""

import dataclasses
import hashlib
import io
import os
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
import pooch
from filelock import FileLock

from epinet import __version__
from epinet.data.segments import Entry, Windowed
from epinet.data.survey import Plan, Windowing, survey
from epinet.data.windowing import cut_windows
from epinet.errors import EpinetError, EpinetWarning, raise_together, warn
from epinet.storage import atomic, read_json, write_json

FORMAT = 1
IN_MEMORY_BYTES = 64 << 20


def cache_folder() -> Path:
    return Path(os.environ.get("EPINET_CACHE") or pooch.os_cache("epinet")).expanduser()


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _key(entries: Sequence[Entry], options: Windowing, sfreq: float | None) -> str | None:
    """None for records that are not files, or not readable ones."""
    if not entries or not all(entry.files for entry in entries):
        return None
    try:
        described = [
            (e.record, e.label, e.subject, e.seizures, e.metadata, [*map(file_digest, e.files)]) for e in entries
        ]
    except OSError:
        return None
    return hashlib.sha256(ascii((FORMAT, __version__, options, sfreq, described)).encode()).hexdigest()[:32]


def _load(folder: Path) -> tuple[Windowed, list[str]]:
    """The cached windows, and the warnings that cutting them gave."""
    index = read_json(folder / "index.json", FORMAT)
    table = pd.DataFrame(index["table"])
    shape = (len(table), len(index["channels"]), index["window"])
    windowed = Windowed(
        np.memmap(folder / "windows.f32", np.float32, "r", shape=shape),
        table,
        pd.DataFrame(**index["records"]),
        np.load(folder / "probes.npy"),
        np.array(index["probe_lengths"]),
        tuple(index["channels"]),
        index["sfreq"],
        index["record_samples"],
        index["digest"],
        index["source_digest"],
    )
    return windowed, index["warnings"]


def _store(folder: Path, windowed: Windowed, heard: list[str]) -> None:
    """The index comes last: a folder without one is an unfinished attempt."""
    with atomic(folder / "probes.npy") as scratch:
        np.save(scratch, windowed.probes)
    write_json(
        folder / "index.json",
        {
            "format": FORMAT,
            "table": windowed.table.to_dict("list"),
            "records": windowed.records.to_dict("split"),
            "probe_lengths": windowed.probe_lengths.tolist(),
            "channels": windowed.channels,
            "window": windowed.windows.shape[-1],
            "sfreq": windowed.sfreq,
            "record_samples": windowed.record_samples,
            "digest": windowed.digest,
            "source_digest": windowed.source_digest,
            "warnings": heard,
        },
    )


def _planned(name: str, entries: Sequence[Entry], options: Windowing, problems: list[str]) -> Plan:
    plan = survey(entries, options, problems)
    raise_together(name, problems)
    if plan is None:
        raise EpinetError(f"{name}: holds no recordings.")
    return plan


def _cut(name: str, plan: Plan, options: Windowing, sink: IO[bytes]) -> Windowed:
    problems: list[str] = []
    windowed = cut_windows(plan, options, sink, problems)
    raise_together(name, problems)
    return windowed


def _in_memory(name: str, plan: Plan, options: Windowing) -> Windowed:
    sink = io.BytesIO()
    windowed = _cut(name, plan, options, sink)
    windows = np.frombuffer(sink.getbuffer(), np.float32).reshape(-1, *windowed.windows.shape[1:])
    return dataclasses.replace(windowed, windows=windows)


def _is_small(plan: Plan, options: Windowing) -> bool:
    samples = sum(record.duration for record in plan.records) * plan.sfreq / (1 - options.overlap)
    return 4 * samples * len(plan.channels) <= IN_MEMORY_BYTES


def windowed_records(
    name: str, entries: Sequence[Entry], options: Windowing, sfreq: float | None, problems: list[str]
) -> Windowed:
    """Cut the records, or raise one error that lists `problems` together with every further one found."""
    key = None if problems else _key(entries, options, sfreq)
    if key is None:
        return _in_memory(name, _planned(name, entries, options, problems), options)
    folder = cache_folder() / "windows" / key
    try:
        windowed, heard = _load(folder)
    except (EpinetError, OSError, ValueError, KeyError, EOFError):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EpinetWarning)
            plan = _planned(name, entries, options, problems)
        heard = list(dict.fromkeys(str(w.message) for w in caught if w.category is EpinetWarning))
        windowed = (
            _in_memory(name, plan, options) if _is_small(plan, options) else _cached(name, plan, options, folder, heard)
        )
    for message in heard:
        warn(message)
    return windowed


def _cached(name: str, plan: Plan, options: Windowing, folder: Path, heard: list[str]) -> Windowed:
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        try:
            # Another job of the same sweep may have filled it while this one waited.
            return _load(folder)[0]
        except (EpinetError, OSError, ValueError, KeyError, EOFError):
            shutil.rmtree(folder, ignore_errors=True)
        with atomic(folder / "windows.f32") as scratch, scratch.open("wb") as sink:
            windowed = _cut(name, plan, options, sink)
        _store(folder, windowed, heard)
        return _load(folder)[0]
