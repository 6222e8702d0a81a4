"""The user's own recordings, in any layout, and whose they are."""

import dataclasses
import os
import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

from epinet.data.files import unpacked
from epinet.data.layouts import from_bids, from_class_folders, from_manifest
from epinet.data.module import EEGDataModule
from epinet.data.segments import Entry
from epinet.errors import EpinetError, listing, warn
from epinet.io.reader import bare_name

_FEW_FOLDERS = 4


def _warn_if_folders_are_no_people(root: Path, entries: list[Entry]) -> None:
    """A few names that recur in the classes are more likely states or sessions."""
    classes = Counter(subject for subject, _ in {(entry.subject, entry.label) for entry in entries if entry.subject})
    if 0 < len(classes) <= _FEW_FOLDERS and min(classes.values()) > 1:
        warn(
            f"{root}: {listing(sorted(classes))} are taken for people, though each lies in several classes. If they "
            "are not, the split leaks: set data.subject_pattern, or use a manifest."
        )


def _warn_if_people_are_divided(root: Path, stated: list[Entry], matched: list[Entry]) -> None:
    pairs = {(old.subject, new.subject) for old, new in zip(stated, matched, strict=True) if old.subject}
    if divided := sorted(name for name, parts in Counter(old for old, _ in pairs).items() if parts > 1):
        warn(
            f"{root}: data.subject_pattern makes several people of each of {listing(divided)}, whose files may then "
            "fall on both sides of a split. Leave it out to use the subjects as stated."
        )


def _one_spelling(entries: list[Entry], field: str) -> list[Entry]:
    """`P01` and `p01` are one person: taking them for two would leak."""
    first: dict[str, Any] = {}
    unified = []
    for entry in entries:
        value = getattr(entry, field)
        spelling = first.setdefault(
            " ".join(unicodedata.normalize("NFKC", value).casefold().split()).rstrip("."), value
        )
        if spelling != value:
            warn(f"The {field} {value!r} is taken to be {spelling!r}.")
        unified.append(dataclasses.replace(entry, **{field: spelling}))
    return unified


class ScalpDataModule(EEGDataModule):
    name = "scalp"

    def __init__(
        self,
        root: str | os.PathLike[str] | None = None,
        *,
        labels: str | None = None,
        subject_pattern: str | None = None,
        highpass: float | None = 0.5,
        **options: Any,
    ) -> None:
        super().__init__(root, highpass=highpass, **options)
        self.labels = None if labels is None else str(labels)
        try:
            self.subject_pattern = None if subject_pattern is None else re.compile(str(subject_pattern))
        except re.error as error:
            raise EpinetError(f"data.subject_pattern={subject_pattern} is no regular expression ({error}).") from error

    def _listed(self, root: Path, problems: list[str]) -> list[Entry]:
        manifests = (
            [root] if root.is_file() else [p for p in sorted(root.iterdir()) if bare_name(p).lower() == "manifest"]
        )
        if len(manifests) > 1:
            raise EpinetError(
                f"{root}: holds {listing(path.name for path in manifests)}. Point data.root at one of them."
            )
        if manifests:
            stated = from_manifest(manifests[0], self.labels, self.sfreq, problems)
        elif any(path.is_dir() for path in root.glob("sub-*")):
            stated = from_bids(root, self.labels, self.sfreq, problems)
        else:
            entries = from_class_folders(root, self.sfreq, problems)
            if not self.subject_pattern:
                _warn_if_folders_are_no_people(root, entries)
            return self._by_pattern(entries)
        entries = self._by_pattern(stated)
        _warn_if_people_are_divided(root, stated, entries)
        return entries

    def _by_pattern(self, entries: list[Entry]) -> list[Entry]:
        if not self.subject_pattern:
            return entries
        matches = [self.subject_pattern.search(entry.files[0].name) for entry in entries]
        subjects = [(match[match.lastindex or 0] or "") if match else "" for match in matches]
        return [dataclasses.replace(e, subject=subject) for e, subject in zip(entries, subjects, strict=True)]

    def entries(self, problems: list[str]) -> list[Entry]:
        if not (root := self.local_copy()):
            raise EpinetError("data=scalp needs data.root=PATH: a manifest, a folder for each class, or a BIDS folder.")
        entries = self._listed(unpacked(root), problems)
        nameless = [entry.record for entry in entries if not entry.subject]
        if nameless and (len(nameless) < len(entries) or self.subject_pattern):
            problems.append(
                f"{root}: no subject can be told for {listing(nameless)}. Use a manifest with a subject column."
            )
        elif nameless:
            warn(
                f"{root}: names no subjects, so one person's files may fall on both sides of a split. Head a "
                "manifest's column `subject`, give each person a folder, or set data.subject_pattern."
            )
        return _one_spelling(_one_spelling(entries, "label"), "subject")
