"""Seizure events files: SzCORE's format, and BIDS events with a `trial_type`."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import pandas as pd

from epinet.errors import EpinetError, listing, warn
from epinet.io.limits import MAX_DURATION_S, is_litter
from epinet.io.reader import EDF_SUFFIXES, bare_name, format_suffix
from epinet.io.tables import text
from epinet.io.tables.sheets import read_sheet
from epinet.storage import as_text, write_text

_COLUMNS = ("onset", "duration", "eventType", "confidence", "channels", "dateTime", "recordingDuration")
_SEIZURE = re.compile(r"(sz|seiz|seizures?|ictal)([_\- ](?!free).*)?|(fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz", re.I)
_ENDING = re.compile(r".*[_\- ](offset|ends?|stops?)", re.I)
_BACKGROUND = "bckg"
_NOTHING = (_BACKGROUND, "background", "n/a")
_SHEETS = (".tsv", ".csv", ".txt", ".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class Event:
    onset: float
    duration: float
    confidence: float | None = None
    channels: tuple[str, ...] = ()

    @property
    def end(self) -> float:
        return self.onset + self.duration


@dataclass(frozen=True)
class EventsFile:
    seizures: list[Event]
    recording_duration: float | None
    other_types: frozenset[str] = frozenset()


def is_seizure_name(name: str) -> bool:
    return bool(_SEIZURE.fullmatch(name))


def _seizures(path: Path, rows: pd.DataFrame, seconds: Callable[[int, str], float]) -> list[Event]:
    """A row such as `sz offset` is no seizure, but ends the one before it."""
    endings = {line for line, kind in rows["eventType"].items() if _ENDING.fullmatch(kind)}
    lines, seizures = sorted(rows.index, key=lambda line: (seconds(line, "onset"), line not in endings)), []
    for before, line, after in zip([None, *lines], lines, [*lines[1:], None], strict=False):
        onset = seconds(line, "onset")
        if line not in endings:
            seizures.append(
                Event(onset, seconds(after, "onset") - onset if after in endings else seconds(line, "duration"))
            )
        elif before is None or before in endings:
            raise EpinetError(f"{path}: line {line}: a seizure ends that has not begun. Add a row for its onset.")
    if instants := [f"{event.onset:g}" for event in seizures if not event.duration]:
        warn(f"{path}: the seizures at {listing(instants)} s last 0 s, so they label no window. Give their durations.")
    return seizures


def read_events(path: Path) -> EventsFile:
    """The seizures in order of onset. Events of other types are passed over."""
    if format_suffix(path) in EDF_SUFFIXES:
        raise EpinetError(
            f"{path}: is a recording, not an events file. `epinet inspect` lists its annotations; write the seizures "
            "in a table of onset, duration and eventType."
        )
    aliases = {"eventType": ["trial_type", "type", "event", "label"], "recordingDuration": []}
    table = read_sheet(path, ["onset", "duration", "eventType"], aliases)
    timed = [name for name in ("onset", "duration", "recordingDuration") if name in table]
    cells = [cell for name in timed for cell in table[name]]
    # BIDS and SzCORE prescribe a decimal point, so only a comma needs weighing.
    mark = text.decimal_mark(cells, path) if any("," in cell for cell in cells) else "."

    def seconds(line: int, column: str) -> float:
        cell = table.at[line, column]
        try:
            value = text.to_number(cell, mark)
        except ValueError:
            value = math.nan
        if not 0 <= value <= MAX_DURATION_S:
            raise EpinetError(f"{path}: line {line}: {column} is {cell!r}, not a number of seconds from 0 to a year.")
        return value

    kinds = table["eventType"]
    if blank := [line for line, kind in kinds.items() if not kind]:
        raise EpinetError(f"{path}: line {blank[0]}: the event has no type. Write sz, bckg or n/a.")
    seizures = _seizures(path, table[kinds.map(is_seizure_name).astype(bool)], seconds)
    stated = table["recordingDuration"].items() if "recordingDuration" in table else ()
    durations = {seconds(line, "recordingDuration") for line, cell in stated if cell.lower() not in text.MISSING}
    if len(durations) > 1:
        raise EpinetError(f"{path}: states several values of recordingDuration. Keep one recording to a file.")
    others = frozenset(kind for kind in kinds if not is_seizure_name(kind) and kind.lower() not in _NOTHING)
    return EventsFile(seizures, durations.pop() if durations else None, others)


def read_events_if_any(path: Path) -> EventsFile:
    """A run without an events file has no seizures."""
    return read_events(path) if path.is_file() else EventsFile([], None)


def warn_of_other_types(source: Path, files: Iterable[EventsFile]) -> None:
    """Once for a whole set. Clinics have too many words for a seizure to know them all."""
    types = {kind for file in files for kind in file.other_types}
    if ranked := sorted(types, key=lambda kind: ("seiz" not in kind.lower(), kind)):
        warn(
            f"{source}: events of the types {listing(map(repr, ranked), 20)} are not counted as seizures. If one of "
            "them marks a seizure, begin it with `sz_`."
        )


def write_events(path: Path, seizures: Sequence[Event], duration: float, start: datetime | None) -> None:
    stamp = start.strftime("%Y-%m-%d %H:%M:%S") if start else "n/a"
    lines = ["\t".join(_COLUMNS)]
    for event in seizures or [Event(0.0, duration)]:
        confidence = "n/a" if event.confidence is None else f"{event.confidence:.2f}"
        names = as_text(",".join(re.sub(r'[\s,"]+', " ", name).strip() for name in event.channels)) or "n/a"
        onset, kind = round(event.onset, 2), "sz" if seizures else _BACKGROUND
        length = round(min(event.end, duration), 2) - onset
        lines.append("\t".join([f"{onset:.2f}", f"{length:.2f}", kind, confidence, names, stamp, f"{duration:.2f}"]))
    write_text(path, "\n".join(lines) + "\n")


def events_file_for(recording: Path) -> Path:
    """Where BIDS keeps a recording's events: `sub-01_run-1_eeg.edf` has `sub-01_run-1_events.tsv`."""
    return recording.with_name(re.sub(r"_i?eeg$", "", bare_name(recording)) + "_events.tsv")


def warn_of_misnamed_events(root: Path, recordings: Iterable[Path]) -> None:
    """Names the events files that belong to no run, beside or above a run that has none."""
    expected = {events_file_for(path) for path in recordings}
    missing = sorted(path for path in expected if not path.is_file())
    near = {folder: path for path in missing for folder in path.parents if folder.is_relative_to(root)}
    strays = [
        file
        for folder in sorted(near)
        for file in sorted(folder.iterdir())
        if "events" in file.name.lower() and format_suffix(file) in _SHEETS
        if file not in expected and not is_litter(file.name)
    ]
    if strays:
        warn(
            f"{root}: {listing(file.relative_to(root) for file in strays)}: named for no recording, and so labelling "
            f"none. A run has no seizures unless a file such as {near[strays[0].parent].name} lies beside it."
        )
