"""Windows and what is known of each: the form that every data set takes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from epinet.io.annotations.events import Event
from epinet.io.recording import Recording

BACKGROUND, SEIZURE = "background", "seizure"


@dataclass(frozen=True)
class Entry:
    """One record of a data set. It has either one `label`, or `seizures` that label each window."""

    record: str
    load: Callable[[], Recording]
    label: str = ""
    subject: str = ""
    seizures: tuple[Event, ...] | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    files: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Task:
    """The classes in order. `positive` is the one whose recall is the sensitivity of a two-class task."""

    classes: tuple[str, ...]
    positive: str
    seizure_classes: tuple[str, ...]


@dataclass(frozen=True)
class Windowed:
    """What cutting the records gives.

    windows: (N, channels, time) float32 in µV, memory-mapped when large.
    table: a row a window, with record, subject ("" where unknown), start_s and label.
    records: a row a record, indexed by name, with its metadata as text.
    probes: (records, a few channels, time): each record's beginning, standardised, then zeros; for finding links.
    digest: of the windows and the table. source_digest: of the records and labels, however they are cut.
    """

    windows: np.ndarray
    table: pd.DataFrame
    records: pd.DataFrame
    probes: np.ndarray
    probe_lengths: np.ndarray
    channels: tuple[str, ...]
    sfreq: float
    record_samples: int | None
    digest: str
    source_digest: str


@dataclass(frozen=True)
class Segments(Windowed):
    name: str
    task: Task
    highpass: float | None
    lowpass: float | None
    simulated: bool
    caveat: str

    @property
    def targets(self) -> np.ndarray:
        return pd.Index(self.task.classes).get_indexer(self.table["label"]).astype(np.int64)

    @property
    def has_subjects(self) -> bool:
        return bool((self.table["subject"] != "").all())

    @property
    def title(self) -> str:
        return f"{self.name} (simulated EEG)" if self.simulated else self.name
