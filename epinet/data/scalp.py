"""The user's own recordings: a manifest, a folder for each class, or a BIDS folder."""

import dataclasses
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from epinet.data.files import file_entry, record_names, unpacked
from epinet.data.module import EEGDataModule
from epinet.data.segments import Entry
from epinet.errors import EpinetError, listing, warn
from epinet.io import text
from epinet.io.events import events_file_for, read_events
from epinet.io.reader import bare_name, recordings_under
from epinet.io.sheets import column_key, read_sheet

_LABEL_NAMES = ["label", "class", "diagnosis", "group"]
_MANIFEST_ALIASES = {
    "file": ["filename", "path", "filepath"],
    "subject": ["subject_id", "patient", "patient_id", "participant", "participant_id", "person"],
    "sfreq": ["fs", "sampling_rate", "sample_rate"],
}
_BIDS_SUBJECT = r"(?<![A-Za-z0-9])(sub-[A-Za-z0-9]+)"
_UNKNOWN = ("", "n/a", "#n/a", "na", "nan", "null", "?", "-")


def _existing(folder: Path, cell: str) -> Path:
    """The file that a cell names, though it was typed on another system."""
    forms = [cell, *(unicodedata.normalize(form, cell.replace("\\", "/")) for form in ("NFC", "NFD"))]
    paths = [folder / (Path(form).expanduser() if form.startswith("~/") else form) for form in forms]
    return next((path for path in paths if path.is_file()), paths[0])


def _row_rate(cell: str) -> float | None:
    """None for an empty cell, NaN for one that holds no number."""
    if cell.lower() in _UNKNOWN:
        return None
    number = cell.lower().removesuffix("hz").strip()
    try:
        return text.to_number(number, text.decimal_mark([number], cell))
    except ValueError:
        return math.nan


def _from_manifest(manifest: Path, column: str | None, sfreq: float | None, problems: list[str]) -> list[Entry]:
    label_column = column or "label"
    table = read_sheet(
        manifest, ["file", label_column], {**_MANIFEST_ALIASES, label_column: [] if column else _LABEL_NAMES}
    )
    paths = [_existing(manifest.parent, cell) for cell in table["file"]]
    entries = []
    first_line: dict[Path, int] = {}
    for (line, row), path, record in zip(table.to_dict("index").items(), paths, record_names(paths), strict=True):
        blank = [name for name in ("file", label_column, "subject") if row.get(name, "absent").lower() in _UNKNOWN]
        rate = _row_rate(row.get("sfreq", ""))
        if blank:
            problems.append(f"{manifest}: line {line} gives no {' and no '.join(blank)}.")
        elif not path.is_file():
            problems.append(f"{manifest}: line {line}: there is no file {path}.")
        elif first_line.setdefault(path.resolve(), line) != line:
            problems.append(f"{manifest}: line {line} repeats the file of line {first_line[path.resolve()]}.")
        elif rate is not None and math.isnan(rate):
            problems.append(f"{manifest}: line {line}: the rate {row['sfreq']!r} is not a number.")
        else:
            further = {name: cell for name, cell in row.items() if name not in ("file", label_column, "subject")}
            known = {"label": row[label_column], "subject": row.get("subject", ""), "metadata": further}
            entries.append(file_entry(path, record, rate or sfreq, **known))
    return entries


def _from_class_folders(root: Path, sfreq: float | None, problems: list[str]) -> list[Entry]:
    """`class/file`, or `class/subject/file`."""
    paths = recordings_under(root)
    sorted_paths = [path for path in paths if path.parent != root]
    if not sorted_paths:
        raise EpinetError(
            f"{root}: holds no manifest.csv, no BIDS subjects and no folder of recordings for each class."
        )
    if loose := [path.name for path in paths if path.parent == root]:
        warn(f"{root}: {listing(loose)} lie in no class's folder and are left out.")
    entries = []
    for path, record in zip(sorted_paths, record_names(sorted_paths), strict=True):
        label, *folders, _ = path.relative_to(root).parts
        named = re.search(_BIDS_SUBJECT, path.name)
        entries.append(
            file_entry(path, record, sfreq, label=label, subject=named[1] if named else "".join(folders[:1]))
        )
    return entries


def _from_bids(root: Path, column: str | None, sfreq: float | None, problems: list[str]) -> list[Entry]:
    paths = [
        p for folder in sorted(root.glob("sub-*")) for p in recordings_under(folder) if bare_name(p).endswith("eeg")
    ]
    people: dict[str, dict[str, str]] = {}
    if (participants := root / "participants.tsv").is_file():
        for row in read_sheet(participants, ["participant_id"], {}).to_dict("records"):
            person = "sub-" + row.pop("participant_id").removeprefix("sub-")
            if people.setdefault(person, row) != row:
                problems.append(f"{participants}: lists {person} twice, with different values.")
    columns = {column_key(name): name for row in people.values() for name in row}
    wanted = [column_key(str(column))] if column else _LABEL_NAMES
    label_column = next((columns[key] for key in wanted if key in columns), None)
    by_events = column in (None, "events") and label_column is None and any(events_file_for(p).is_file() for p in paths)
    if not by_events and label_column is None:
        raise EpinetError(
            f"{root}: has no labels{f' named {column}' if column else ''}. Set data.labels to a column of "
            f"participants.tsv ({listing(columns.values()) or 'it has none'}), or add events files."
        )
    if label_column and not column and any(events_file_for(path).is_file() for path in paths):
        warn(
            f"{root}: labels come from the column {label_column}. To label windows by seizures, set data.labels=events."
        )
    entries = []
    for path, record in zip(paths, record_names(paths), strict=True):
        subject = path.relative_to(root).parts[0]
        metadata = dict(people.get(subject, {}))
        if by_events:
            try:
                events = events_file_for(path)
                seizures = tuple(read_events(events).seizures) if events.is_file() else ()
                entries.append(file_entry(path, record, sfreq, subject=subject, seizures=seizures, metadata=metadata))
            except EpinetError as error:
                problems.append(str(error))
        elif (label := metadata.pop(str(label_column), "")).lower() in _UNKNOWN:
            problems.append(f"{participants}: gives no {label_column} for {subject}.")
        else:
            entries.append(file_entry(path, record, sfreq, subject=subject, label=label, metadata=metadata))
    return entries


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
    def __init__(self, labels: str | None = None, subject_pattern: str | None = None, **options: Any) -> None:
        super().__init__(**options)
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
            return _from_manifest(manifests[0], self.labels, self.sfreq, problems)
        if any(path.is_dir() for path in root.glob("sub-*")):
            return _from_bids(root, self.labels, self.sfreq, problems)
        return _from_class_folders(root, self.sfreq, problems)

    def entries(self, problems: list[str]) -> list[Entry]:
        if not (root := self.local_copy()):
            raise EpinetError("data=scalp needs data.root=PATH: a manifest, a folder for each class, or a BIDS folder.")
        entries = self._listed(unpacked(root), problems)
        if self.subject_pattern:
            matches = [self.subject_pattern.search(entry.files[0].name) for entry in entries]
            subjects = [(match[match.lastindex or 0] or "") if match else "" for match in matches]
            entries = [dataclasses.replace(e, subject=subject) for e, subject in zip(entries, subjects, strict=True)]
        nameless = [entry.record for entry in entries if not entry.subject]
        if nameless and (len(nameless) < len(entries) or self.subject_pattern):
            problems.append(
                f"{root}: no subject can be told for {listing(nameless)}. Use a manifest with a subject column."
            )
        elif nameless:
            warn(
                f"{root}: names no subjects, so one person's files may fall on both sides of a split. Add a subject "
                "column or a folder for each person, or set data.subject_pattern."
            )
        return _one_spelling(_one_spelling(entries, "label"), "subject")
