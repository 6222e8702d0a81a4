"""Pairs each recording's annotated seizures with those that a detector wrote."""

import contextlib
import json
import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from epinet.data.listed import opened_quietly
from epinet.data.manifest import EVENTS, from_manifest
from epinet.errors import EpinetError, listing, raise_together, warn
from epinet.io.annotations import names
from epinet.io.annotations.events import Annotated, Event, events_file_for
from epinet.io.annotations.finder import SeizureFinder, within
from epinet.io.annotations.lists import name_key
from epinet.io.annotations.vocabulary import Vocabulary
from epinet.io.limits import MAX_DURATION_S, is_litter
from epinet.io.reader import EDF_SUFFIXES, recordings_under
from epinet.io.tables import text
from epinet.io.tables.sheets import read_sheet

_SLACK_S = 1.5
_NOT_RAW = ("derivatives", "sourcedata", "code")


@dataclass(frozen=True)
class _Run:
    """`path` is the recording's, or where it would lie. `is_alone`: only `given` is read, as the user named it."""

    path: Path
    given: Path | Annotated | None = None
    subject: str = ""
    is_alone: bool = False

    @property
    def name(self) -> str:
        return name_key(names.run_name(self.path))


def _recording_for(folder: Path, run: str) -> Path:
    suffixes = (*EDF_SUFFIXES, *map(str.upper, EDF_SUFFIXES))
    beside = [folder / (run + kind + suffix) for kind in ("", "_eeg", "_ieeg") for suffix in suffixes]
    return next((path for path in beside if path.is_file()), beside[0])


def _of_table(table: Path, is_alone: bool = False) -> _Run:
    return _Run(_recording_for(table.parent, names.annotated_run(table)), table, is_alone=is_alone)


def _of_list(file: Path, finder: SeizureFinder) -> list[_Run]:
    here = {name_key(names.stem(path)): path for path in file.parent.iterdir() if path.suffix.lower() in EDF_SUFFIXES}
    return [
        _Run(here.get(key, file.parent / entry.name), file, is_alone=True)
        for key, entry in finder.read_list(file).items()
    ]


def _is_manifest(path: Path) -> bool:
    try:
        return read_sheet(path, ["file"], {"file": ["filename", "path", "filepath"]}) is not None
    except EpinetError:
        return False


def _of_file(path: Path, finder: SeizureFinder) -> list[_Run]:
    kind = names.annotation_kind(path)
    if kind == "list":
        return _of_list(path, finder)
    if kind is None and path.suffix.lower() not in (*names.SHEET_SUFFIXES, "") and opened_quietly(path):
        return [_Run(path)]
    if kind == "unread" or path.suffix.lower() in EDF_SUFFIXES:
        raise EpinetError(
            f"{path}: cannot be read as annotations. Name an events file, a summary or an intact recording."
        )
    if path.suffix.lower() in names.SHEET_SUFFIXES and not path.name.endswith("_events.tsv") and _is_manifest(path):
        rows = from_manifest(path, EVENTS, None, finder.vocabulary)
        raise_together(path, [row.problem for row in rows if row.problem])
        return [_Run(row.path, row.annotations, row.subject) for row in rows]
    return [_of_table(path, is_alone=True)]


def _of_folder(folder: Path, finder: SeizureFinder, other: Path) -> list[_Run]:
    """Its recordings, and those of which it has only annotations. The other side's folder may lie within it."""
    inner = other.resolve() if folder.resolve() in other.resolve().parents else None

    def is_own(path: Path) -> bool:
        relative = path.relative_to(folder)
        is_other = inner is not None and path.resolve().is_relative_to(inner)
        return not (is_litter(str(relative)) or relative.parts[0] in _NOT_RAW or is_other)

    files = sorted(Path(parent, name) for parent, _, own in os.walk(folder) for name in own)
    kinds = {file: names.annotation_kind(file) for file in filter(is_own, files)}
    if manifests := [file for file in kinds if file.parent == folder and names.stem(file).lower() == "manifest"]:
        rows = _of_file(manifests[0], finder) if _is_manifest(manifests[0]) else []
        if any(row.given for row in rows):
            return rows
    recordings = [
        path
        for path in filter(is_own, recordings_under(folder))
        # A stray table of numbers is no run.
        if names.stem(path).endswith("eeg") or path.suffix.lower() not in names.SHEET_SUFFIXES or finder.files_of(path)
        if not names.is_annotation_file(path)
    ]
    finder.warn_of_strays(folder, recordings)
    runs = {(path.parent, _Run(path).name): _Run(path) for path in recordings}
    used = {table for path in recordings for table in (*finder.tables_of(path), *finder.lists_near(path))}
    for file, kind in kinds.items():
        if kind == "list" and file not in used:
            runs |= {(file.parent, run.name): run for run in _of_list(file, finder)}
        elif kind == "table" and file not in used and file not in manifests:
            run = _Run(_of_table(file).path)
            runs.setdefault((file.parent, run.name), run)
    return list(runs.values())


def _keyed(source: Path, runs: list[_Run], repeated: set[str]) -> dict[str, _Run]:
    """By name; by the path within the folder where several recordings have one name."""
    keyed: dict[str, _Run] = {}
    top = source if source.is_dir() else source.parent
    for run in runs:
        key = run.name
        if key in repeated and not key.startswith("sub-"):
            key = Path(os.path.relpath(run.path.parent, top), key).as_posix()
        if keyed.setdefault(key, run) is not run:
            first, second = (events_file_for(one.path) for one in (keyed[key], run))
            raise EpinetError(f"{source}: holds {second.name} twice ({first} and {second}). Move one out.")
    return keyed


def _pairs(
    reference: Path, hypothesis: Path, finders: tuple[SeizureFinder, SeizureFinder]
) -> list[tuple[_Run | None, _Run | None]]:
    for path in (reference, hypothesis):
        if not path.exists():
            raise EpinetError(f"{path}: no such file or folder.")
    if reference.is_dir() and not hypothesis.is_dir():
        raise EpinetError(f"{reference} and {hypothesis} must be two events files or two folders.")
    true = _of_folder(reference, finders[0], hypothesis) if reference.is_dir() else _of_file(reference, finders[0])
    if not hypothesis.is_dir():
        if hypothesis.suffix.lower() in EDF_SUFFIXES:
            raise EpinetError(f"{hypothesis}: is a recording, not an events file. Name what `epinet detect` wrote.")
        is_list = names.annotation_kind(hypothesis) == "list"
        if len(found := _of_list(hypothesis, finders[1]) if is_list else [_of_table(hypothesis, is_alone=True)]) == 1:
            if len(matching := true if len(true) == 1 else [run for run in true if run.name == found[0].name]) == 1:
                return [(matching[0], found[0])]
            raise EpinetError(
                f"{reference}: lists {len(true)} recordings, and {hypothesis.name} is named for none of them. Name it "
                f"as in {events_file_for(true[0].path).name if true else 'a_events.tsv'}, or give a folder."
            )
    else:
        found = [run for run in _of_folder(hypothesis, finders[1], reference) if finders[1].files_of(run.path)]
    repeated = {name for runs in (true, found) for name, n in Counter(run.name for run in runs).items() if n > 1}
    actual, claimed = _keyed(reference, true, repeated), _keyed(hypothesis, found, repeated)
    if not actual.keys() & claimed.keys():
        raise EpinetError(f"{hypothesis}: holds no *_events.tsv file named like a run in {reference}.")
    if absent := [events_file_for(run.path).name for key, run in actual.items() if key not in claimed]:
        warn(
            f"{hypothesis}: has no file for {len(absent)} runs ({listing(absent, 3)}); their seizures count as missed."
        )
    if extra := [events_file_for(run.path).name for key, run in claimed.items() if key not in actual]:
        if not reference.is_dir():
            warn(f"{reference}: says nothing of {len(extra)} runs ({listing(extra, 3)}); they are not scored.")
            return [(run, claimed.get(key)) for key, run in actual.items()]
        warn(f"{reference}: has nothing for {len(extra)} runs ({listing(extra, 3)}); they count as free of seizures.")
    return [(actual.get(key), claimed.get(key)) for key in {**actual, **claimed}]


def _sidecar_duration(path: Path) -> float | None:
    for sidecar in (path.with_name(f"{names.run_name(path)}_{kind}.json") for kind in ("eeg", "ieeg")):
        with contextlib.suppress(EpinetError, OSError, ValueError, KeyError, TypeError):
            stated = float(json.loads(text.decode(sidecar.read_bytes(), sidecar))["RecordingDuration"])
            if 0 < stated <= MAX_DURATION_S:
                return stated
    return None


def _read(run: _Run | None, finder: SeizureFinder, is_reference: bool) -> tuple[Annotated, float | None]:
    """The run's annotations, and its length by its sidecar or its recording."""
    if run is None:
        return Annotated([]), None
    recording = opened_quietly(run.path) if is_reference else None
    length = _sidecar_duration(run.path) or (recording.duration if recording else None)
    if run.is_alone and isinstance(run.given, Path):
        return finder.checked(run.given, finder.read(run.given, run.path, recording), None), length
    return finder.find(run.path, recording, run.given), length


def _place(run: _Run | None, annotated: Annotated) -> Path:
    return next(iter(annotated.sources), run.path if run else Path())


def paired_events(
    reference: Path, hypothesis: Path, duration: float | None, vocabulary: Vocabulary
) -> list[tuple[str, list[Event], list[Event], float | None]]:
    """Each recording's subject, annotated events, detected events and length, or else `duration`."""
    # Detections written beside a recording are not its annotations.
    ignored = [hypothesis] if hypothesis.is_file() and hypothesis != reference else []
    finders = SeizureFinder(vocabulary, ignored), SeizureFinder(Vocabulary(None, vocabulary.seizure_words))
    rows, problems = [], []
    for true_run, found_run in _pairs(reference, hypothesis, finders):
        try:
            (true, length), (found, _) = _read(true_run, finders[0], True), _read(found_run, finders[1], False)
            places = _place(true_run or found_run, true), _place(found_run, found)
            stated = [value for value in (true.recording_duration, found.recording_duration) if value]
            if stated and max(stated) - min(stated) > _SLACK_S:
                raise EpinetError(
                    f"{places[1]}: covers {stated[1]:g} s, but {places[0]} covers {stated[0]:g} s. Are they of one "
                    "recording?"
                )
            seconds = next(filter(None, [*stated, length, true.rough_duration, found.rough_duration, duration]), None)
            if not seconds:
                warn(
                    f"{places[0]}: no file states the recording's length, so false alarms a day are unknown. "
                    "Give --duration."
                )
            run = true_run or found_run or _Run(reference)
            subject = run.subject or names.person_in(run.path.name) or "all"
            rows.append(
                (
                    subject,
                    within(places[0], true.seizures, seconds),
                    within(places[1], found.seizures, seconds),
                    seconds,
                )
            )
        except EpinetError as error:
            problems.append(str(error))
    raise_together(reference, list(dict.fromkeys(problems)))
    for source, finder in zip((reference, hypothesis), finders, strict=True):
        finder.report(source)
    return rows
