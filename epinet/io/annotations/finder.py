"""Finds a recording's seizures in every annotation that belongs to it."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from epinet.errors import EpinetError, listing, warn
from epinet.io.annotations import names
from epinet.io.annotations.events import Annotated, Event, events_file_for
from epinet.io.annotations.lists import ListEntry, name_key, read_list
from epinet.io.annotations.marks import Mark, seizures_in
from epinet.io.annotations.tables import WORDS_OPTION, read_events
from epinet.io.annotations.vocabulary import BUILT_IN, Vocabulary, mentions_a_seizure
from epinet.io.limits import is_litter
from epinet.io.recording import Recording

# Rounding, and a last data record that was cut off, explain this much.
_OVERRUN_S = 2


class _Folder:
    """The annotation files of one folder."""

    def __init__(self, path: Path) -> None:
        try:
            files = sorted(file for file in path.iterdir() if not is_litter(file.name))
        except OSError:
            files = []
        self.kinds = {file: kind for file in files if (kind := names.annotation_kind(file))}
        self.lists = [file for file, kind in self.kinds.items() if kind == "list"]
        self.possible_tables = [
            file
            for file in files
            if self.kinds.get(file) == "table"
            or ("events" in file.name.lower() and file.suffix.lower() in names.SHEET_SUFFIXES)
            if file.stem.lower() != "manifest"
        ]
        self.tables: dict[str, list[Path]] = {}
        for file in sorted((file for file, kind in self.kinds.items() if kind == "table"), key=_trust):
            self.tables.setdefault(names.annotated_run(file).casefold(), []).append(file)


def _trust(table: Path) -> int:
    order = ["_events.tsv", *names.TUH_SUFFIXES, ""]
    return next(rank for rank, ending in enumerate(order) if table.name.lower().endswith(ending))


def _bids_levels(path: Path) -> list[Path]:
    """The folders from a BIDS recording's own up to the data set's root."""
    folders = list(Path(os.path.abspath(path)).parents)
    depth = next((n + 2 for n, folder in enumerate(folders[:3]) if folder.name.startswith("sub-")), 1)
    return [*path.parents][:depth] if len(path.parents) >= depth and ".." not in path.parts else folders[:depth]


def _onsets(events: Iterable[Event]) -> str:
    return listing(f"{event.onset:g}" for event in events)


def within(path: Path, seizures: Sequence[Event], duration: float | None) -> list[Event]:
    """Cut the seizures to the recording, and say where that changes much."""
    if early := [event for event in seizures if event.onset < 0 and event.end <= 0]:
        warn(f"{path}: the seizures at {_onsets(early)} s end before the recording starts, and are not counted.")
    kept = []
    for event in (event for event in seizures if event.onset >= 0 or event.end > 0):
        if duration is not None and event.onset >= duration:
            raise EpinetError(
                f"{path}: has a seizure at {event.onset:g} s, past the recording's end at {duration:g} s. Check that "
                "the times are seconds from its start."
            )
        if duration is not None and event.end > duration + _OVERRUN_S:
            warn(
                f"{path}: the seizure at {event.onset:g} s ends at {event.end:g} s, {event.end - duration:g} s past "
                "the recording's end, and is cut there. Check its times."
            )
            event = Event(event.onset, duration - event.onset)
        kept.append(event if event.onset >= 0 else Event(0.0, event.end))
    if instants := [event for event in kept if not event.duration]:
        warn(f"{path}: the seizures at {_onsets(instants)} s last 0 s, so they label no window. Give their durations.")
    return kept


class SeizureFinder:
    """Serves a whole set of recordings: each folder and list is read once, and `report` warns once."""

    def __init__(self, vocabulary: Vocabulary = BUILT_IN, ignored: Iterable[Path] = ()) -> None:
        self.vocabulary, self._ignored = vocabulary, {path.resolve() for path in ignored}
        self._folder, self.read_list = functools.cache(_Folder), functools.cache(read_list)
        self._other_types: set[str] = set()

    def tables_of(self, path: Path) -> list[Path]:
        """The tables named for the recording; else the nearest one that it inherits, as BIDS has it."""
        run = names.run_name(path).casefold()
        tables = self._folder(path.parent).tables.get(run, [])
        if run.startswith("sub-"):
            for folder in _bids_levels(path):
                if tables:
                    break
                inherited = [
                    file
                    for name, files in self._folder(folder).tables.items()
                    if name == "events" or set(name.split("_")) <= set(run.split("_"))
                    for file in files
                ]
                tables = sorted(inherited, key=lambda file: -file.name.count("_"))[:1]
        return [table for table in tables if table != path and table.resolve() not in self._ignored]

    def lists_near(self, path: Path) -> list[Path]:
        return self._folder(path.parent).lists or self._folder(Path(os.path.abspath(path)).parent.parent).lists

    def listings_of(self, path: Path) -> list[ListEntry]:
        key, person = name_key(names.stem(path)), names.person_in(path.name)
        # In a folder of several people, a damaged list concerns its own person only.
        own = [file for file in self.lists_near(path) if person and person.casefold() in file.name.casefold()]
        for files in (own, self.lists_near(path)):
            if found := [self.read_list(file)[key] for file in files if key in self.read_list(file)]:
                return found
        return []

    def files_of(self, path: Path) -> list[Path]:
        return [*self.tables_of(path), *(listed.path for listed in self.listings_of(path))]

    def read(self, source: Path, path: Path, recording: Recording | None = None) -> Annotated:
        """What a table or a list says of the recording at `path`."""
        if names.annotation_kind(source) != "list":
            return read_events(source, self.vocabulary, recording.start if recording else None)
        if not (listed := self.read_list(source).get(name_key(names.stem(path)))):
            raise EpinetError(f"{source}: does not list {path.name}. Add it, with `Number of Seizures in File: 0`.")
        return listed.annotated(recording)

    def _embedded(self, path: Path, recording: Recording) -> Annotated:
        marks = (Mark(*note[:3], f"{path}: at {note.onset:g} s") for note in recording.annotations)
        seizures, others = seizures_in(marks, self.vocabulary)
        return Annotated(seizures, (path,) if seizures else (), other_types=others)

    def _readers(
        self, path: Path, recording: Recording | None, given: Path | Annotated | None
    ) -> Iterator[Callable[[], Annotated]]:
        if isinstance(given, Annotated):
            yield lambda: given
        for source in dict.fromkeys([*([given] if isinstance(given, Path) else []), *self.files_of(path)]):
            yield functools.partial(self.read, source, path, recording)
        if recording and recording.annotations:
            yield functools.partial(self._embedded, path, recording)

    def find(self, path: Path, recording: Recording | None = None, given: Path | Annotated | None = None) -> Annotated:
        """The seizures of the first source that has any: `given`, tables, lists, then the recording's own notes.

        All are read, so that no seizure is passed over without a warning.
        """
        read: list[Annotated] = []
        for reader in self._readers(path, recording, given):
            try:
                read.append(reader())
            except EpinetError as error:
                if not any(source.seizures for source in read):
                    raise
                warn(f"{error} The seizures of {path.name} come from another source.")
        chosen = max(read, key=_seizure_rank, default=Annotated([]))
        _warn_of_disagreement(path, chosen, read)
        sources = tuple(dict.fromkeys(file for source in (chosen, *read) for file in source.sources))
        if not chosen.seizures:
            self._check_unread(path, sources)
        return self.checked(
            path,
            Annotated(
                chosen.seizures,
                sources,
                next((source.recording_duration for source in read if source.recording_duration), None),
                next((source.rough_duration for source in read if source.rough_duration), None),
                frozenset().union(*(source.other_types for source in read)),
            ),
            recording.duration if recording else None,
        )

    def checked(self, path: Path, annotated: Annotated, duration: float | None) -> Annotated:
        self._other_types |= annotated.other_types
        return dataclasses.replace(annotated, seizures=within(path, annotated.seizures, duration))

    def _check_unread(self, path: Path, sources: Sequence[Path]) -> None:
        """CHB-MIT has a binary `.seizures` file beside each recording with a seizure; older TUSZ has `.lbl`."""
        beside = (path.with_name(path.name + ".seizures"), path.with_suffix(".lbl"), path.with_suffix(".lbl_bi"))
        for file in (file for file in beside if file in self._folder(path.parent).kinds):
            if not sources:
                raise EpinetError(
                    f"{file}: holds annotations in a form that is not read. Put the corpus's summary or .tse file "
                    f"beside {path.name}, or an events file named {events_file_for(path).name}."
                )
            if file.suffix == ".seizures":
                warn(f"{file}: suggests a seizure, but {sources[0].name} gives none. Check which is right.")

    def warn_of_strays(self, root: Path, recordings: Iterable[Path]) -> None:
        """Names the tables that belong to no recording, beside or above one that has no annotation file."""
        tables = {path: self.tables_of(path) for path in recordings}
        used = {*tables, *(table for own in tables.values() for table in own)}
        bare = sorted(path for path, own in tables.items() if not own and not self.lists_near(path))
        near = {folder: path for path in bare for folder in path.parents if folder.is_relative_to(root)}
        strays = [
            file
            for folder in sorted(near)
            for file in self._folder(folder).possible_tables
            if file not in used and file.resolve() not in self._ignored
        ]
        if strays:
            warn(
                f"{root}: {listing(file.relative_to(root) for file in strays)}: named for no recording, and so "
                f"labelling none. Name each for its recording, as in {events_file_for(near[strays[0].parent]).name}."
            )

    def report(self, source: Path) -> None:
        """Clinics have too many words for a seizure to know them all, so list those that were not counted."""
        if ranked := sorted(self._other_types, key=lambda kind: (not mentions_a_seizure(kind), kind)):
            warn(
                f"{source}: events of the types {listing(map(repr, ranked), 20)} are not counted as seizures. If one "
                f"of them marks a seizure, name it in {WORDS_OPTION}."
            )


def _seizure_rank(source: Annotated) -> tuple[bool, bool]:
    return any(event.duration for event in source.seizures), bool(source.seizures)


def _warn_of_disagreement(path: Path, chosen: Annotated, read: list[Annotated]) -> None:
    for other in (source for source in read if source is not chosen and source.sources):
        used, unused = (
            "its own annotations" if source.sources[:1] == (path,) else listing(file.name for file in source.sources)
            for source in (chosen, other)
        )
        if not other.seizures and chosen.seizures:
            warn(f"{path}: has seizures by {used}, which are used, but none by {unused}.")
        elif extra := [
            event
            for event in other.seizures
            if not any(event.onset <= known.end and known.onset <= event.end for known in chosen.seizures)
        ]:
            warn(f"{path}: the seizures at {_onsets(extra)} s in {unused} are not counted, since {used} lacks them.")


def seizures_of(
    path: str | os.PathLike[str],
    recording: Recording | None = None,
    type_column: str | None = None,
    seizure_words: Sequence[str] | str | None = None,
) -> Annotated:
    """The seizures of one recording, from whichever annotations belong to it."""
    path, finder = Path(path).expanduser(), SeizureFinder(Vocabulary.of(type_column, seizure_words))
    found = finder.find(path, recording)
    if any(map(mentions_a_seizure, found.other_types)):
        finder.report(path)
    return found
