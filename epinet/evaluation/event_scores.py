"""Event scores by SzCORE's rules, through `timescoring`."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd
from timescoring.annotations import Annotation
from timescoring.scoring import EventScoring

from epinet.errors import EpinetError, listing, raise_together, warn
from epinet.io.annotations.events import (
    Event,
    EventsFile,
    events_file_for,
    read_events_if_any,
    warn_of_misnamed_events,
    warn_of_other_types,
)
from epinet.io.limits import MAX_DURATION_S, is_litter
from epinet.io.reader import EDF_SUFFIXES, bids_runs_under, read_recording
from epinet.io.tables import text

_MASK_HZ = 10
_SLACK_S = 1.5
_COUNTS = ["seizures", "found", "false_alarms", "seconds"]
_RATES = ["sensitivity", "precision", "f1", "false_alarms_per_day"]


def _annotation(events: list[Event], duration: float) -> Annotation:
    # timescoring would cut an event short where another lies inside it.
    spans: list[tuple[float, float]] = []
    for event in events:
        if spans and event.onset <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(spans[-1][1], event.end)
        else:
            spans.append((event.onset, max(event.end, event.onset + 1 / _MASK_HZ)))
    return Annotation([(start, min(end, duration)) for start, end in spans], _MASK_HZ, round(duration * _MASK_HZ))


def _duration_beside(events: Path) -> float | None:
    """From the BIDS sidecar, or from the recording itself."""
    stem = events.name.removesuffix("_events.tsv")
    try:
        sidecar = events.with_name(f"{stem}_eeg.json")
        stated = float(json.loads(text.decode(sidecar.read_bytes(), sidecar))["RecordingDuration"])
        if 0 < stated <= MAX_DURATION_S:
            return stated
    except (OSError, ValueError, KeyError, TypeError):
        pass
    suffixes = (*EDF_SUFFIXES, *map(str.upper, EDF_SUFFIXES))
    beside = [events.with_name(stem + kind + suffix) for kind in ("_eeg", "_ieeg", "") for suffix in suffixes]
    return next((read_recording(path).duration for path in beside if path.is_file()), None)


def _count(
    reference: Path, hypothesis: Path, true: EventsFile, claimed: EventsFile, duration: float | None
) -> dict[str, float]:
    stated = [value for value in (true.recording_duration, claimed.recording_duration) if value]
    if stated and max(stated) - min(stated) > _SLACK_S:
        raise EpinetError(
            f"{hypothesis}: covers {stated[1]:g} s, but {reference} covers {stated[0]:g} s. Are they of one recording?"
        )
    known = stated[0] if stated else _duration_beside(reference) or duration
    span = known or max((event.end for event in (*true.seizures, *claimed.seizures)), default=0) + 1
    for path, events in ((reference, true), (hypothesis, claimed)):
        if late := [event for event in events.seizures if event.onset >= span]:
            raise EpinetError(f"{path}: has a seizure at {late[0].onset:g} s, past the recording's end at {span:g} s.")
    if not known:
        warn(f"{reference}: no file states the recording's length, so false alarms a day are unknown. Give --duration.")
    scored = EventScoring(_annotation(true.seizures, span), _annotation(claimed.seizures, span))
    return dict(zip(_COUNTS, (scored.refTrue, scored.tp, scored.fp, known or float("nan")), strict=True))


def _events_files(folder: Path) -> dict[str, Path]:
    """Each run's events file, whether it exists or not, by its BIDS name or else its path."""
    runs = bids_runs_under(folder)
    warn_of_misnamed_events(folder, runs)
    files: dict[str, Path] = {}
    for path in sorted([*map(events_file_for, runs), *folder.rglob("*_events.tsv")]):
        relative = path.relative_to(folder)
        if not is_litter(str(relative)) and relative.parts[0] not in ("derivatives", "sourcedata"):
            key = path.name if path.name.startswith("sub-") else relative.as_posix()
            if files.setdefault(key, path) != path:
                raise EpinetError(f"{folder}: holds {key} twice ({files[key]} and {path}). Move one out.")
    return files


def _pairs(reference: Path, hypothesis: Path) -> list[tuple[Path, Path]]:
    for path in (reference, hypothesis):
        if not path.exists():
            raise EpinetError(f"{path}: no such file or folder.")
    if reference.is_dir() != hypothesis.is_dir():
        raise EpinetError(f"{reference} and {hypothesis} must be two events files or two folders.")
    if not reference.is_dir():
        return [(reference, hypothesis)]
    true, claimed = _events_files(reference), _events_files(hypothesis)
    if not any(path.is_file() and key in true for key, path in claimed.items()):
        raise EpinetError(f"{hypothesis}: holds no *_events.tsv file named like a run in {reference}.")
    if absent := [key for key in true if key not in claimed or not claimed[key].is_file()]:
        warn(
            f"{hypothesis}: has no file for {len(absent)} runs ({listing(absent, 3)}); their seizures count as missed."
        )
    if extra := [key for key in claimed if key not in true]:
        warn(f"{reference}: has nothing for {len(extra)} runs ({listing(extra, 3)}); they count as free of seizures.")
    return [(true.get(key, reference / key), claimed.get(key, hypothesis / key)) for key in {**true, **claimed}]


def _with_rates(counts: pd.DataFrame) -> pd.DataFrame:
    return counts.assign(
        sensitivity=counts["found"] / counts["seizures"],
        precision=counts["found"] / (counts["found"] + counts["false_alarms"]),
        f1=2 * counts["found"] / (counts["seizures"] + counts["found"] + counts["false_alarms"]),
        false_alarms_per_day=counts["false_alarms"] / counts["seconds"] * 86400,
    )


def _plain(row: pd.Series) -> dict[str, Any]:
    return {str(k): None if pd.isna(v) else int(v) if k in _COUNTS[:3] else float(v) for k, v in row.items()}


def score_events(reference: Path, hypothesis: Path, duration: float | None = None) -> dict[str, Any]:
    """Counts are summed within each subject; the top-level rates are means over subjects, and `pooled` sums all."""
    rows, problems = [], []
    read: dict[Path, list[EventsFile]] = {reference: [], hypothesis: []}
    for true, claimed in _pairs(reference, hypothesis):
        try:
            subject = re.match(r"sub-[A-Za-z0-9]+", true.name)
            read[reference].append(actual := read_events_if_any(true))
            read[hypothesis].append(found := read_events_if_any(claimed))
            rows.append({"subject": subject[0] if subject else "all", **_count(true, claimed, actual, found, duration)})
        except EpinetError as error:
            problems.append(str(error))
    raise_together(reference, problems)
    for source, files in read.items():
        warn_of_other_types(source, files)
    counts = pd.DataFrame(rows).groupby("subject")[_COUNTS].agg(lambda column: column.sum(skipna=False))
    subjects, pooled = _with_rates(counts), _with_rates(counts.sum(skipna=False).to_frame().T).iloc[0]
    return {
        "format": 1,
        **_plain(pd.concat([subjects[_RATES].mean(), pooled[_COUNTS]])),
        "pooled": _plain(pooled[_RATES]),
        "subjects": {name: _plain(row) for name, row in subjects.iterrows()},
    }
