"""Lists the records of a manifest, of a folder for each class, or of a BIDS folder."""

import math
import re
import unicodedata
from pathlib import Path

from epinet.data.files import file_entry, record_names
from epinet.data.segments import Entry
from epinet.errors import EpinetError, listing, warn
from epinet.io.annotations.events import (
    events_file_for,
    read_events_if_any,
    warn_of_misnamed_events,
    warn_of_other_types,
)
from epinet.io.reader import bids_runs_under, recordings_under
from epinet.io.tables import text
from epinet.io.tables.sheets import column_key, read_sheet

_LABEL_NAMES = ["label", "class", "diagnosis", "group"]
_MANIFEST_ALIASES = {
    "file": ["filename", "path", "filepath"],
    "subject": [
        "subject_id",
        "patient",
        "patient_id",
        "participant",
        "participant_id",
        "person",
        "subject_no",
        "patient_no",
    ],
    "sfreq": ["fs", "sampling_rate", "sample_rate"],
}
_BIDS_SUBJECT = r"(?<![A-Za-z0-9])(sub-[A-Za-z0-9]+)"
_SPLIT_NAME = re.compile(r"(train(ing)?|test(ing)?|val(id(ation)?)?|dev|eval)[_ -]?(set|data)?", re.I)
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


def from_manifest(manifest: Path, column: str | None, sfreq: float | None, problems: list[str]) -> list[Entry]:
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


def from_class_folders(root: Path, sfreq: float | None, problems: list[str]) -> list[Entry]:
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
    labels = sorted({entry.label for entry in entries})
    if sum(bool(_SPLIT_NAME.fullmatch(label)) for label in labels) > 1:
        raise EpinetError(
            f"{root}: its folders {listing(labels)} would be the classes. epinet makes its own splits, so point "
            "data.root at a folder that holds a folder for each class, or use a manifest."
        )
    return entries


def from_bids(root: Path, column: str | None, sfreq: float | None, problems: list[str]) -> list[Entry]:
    paths = [path for folder in sorted(root.glob("sub-*")) for path in bids_runs_under(folder)]
    people: dict[str, dict[str, str]] = {}
    if (participants := root / "participants.tsv").is_file():
        for row in read_sheet(participants, ["participant_id"], {}).to_dict("records"):
            person = "sub-" + row.pop("participant_id").removeprefix("sub-")
            if people.setdefault(person, row) != row:
                problems.append(f"{participants}: lists {person} twice, with different values.")
    columns = {column_key(name): name for row in people.values() for name in row}
    wanted = [column_key(str(column))] if column else _LABEL_NAMES
    label_column = next((columns[key] for key in wanted if key in columns), None)
    has_events = any(events_file_for(path).is_file() for path in paths)
    by_events = column in (None, "events") and label_column is None and has_events
    if not by_events and label_column is None:
        raise EpinetError(
            f"{root}: has no labels{f' named {column}' if column else ''}. Set data.labels to a column of "
            f"participants.tsv ({listing(columns.values()) or 'it has none'}), or put beside each "
            "`…_eeg.edf` its `…_events.tsv`."
        )
    if label_column and not column and has_events:
        warn(
            f"{root}: labels come from the column {label_column}. To label windows by seizures, set data.labels=events."
        )
    entries, read = [], []
    for path, record in zip(paths, record_names(paths), strict=True):
        subject = path.relative_to(root).parts[0]
        metadata = dict(people.get(subject, {}))
        if by_events:
            try:
                read.append(read_events_if_any(events_file_for(path)))
                seizures = tuple(read[-1].seizures)
                entries.append(file_entry(path, record, sfreq, subject=subject, seizures=seizures, metadata=metadata))
            except EpinetError as error:
                problems.append(str(error))
        elif (label := metadata.pop(str(label_column), "")).lower() in _UNKNOWN:
            problems.append(f"{participants}: gives no {label_column} for {subject}.")
        else:
            entries.append(file_entry(path, record, sfreq, subject=subject, label=label, metadata=metadata))
    if by_events:
        warn_of_misnamed_events(root, paths)
        warn_of_other_types(root, read)
    return entries
