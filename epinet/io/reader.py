"""The one way in: any supported file to a Recording."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path

from epinet.errors import EpinetError, listing, warn
from epinet.io import channels
from epinet.io.formats.arrays import read_mat, read_npy
from epinet.io.formats.edf import read_edf
from epinet.io.formats.mne_formats import read_with_mne
from epinet.io.limits import is_litter, read_unpacked
from epinet.io.recording import Recording, check_rate
from epinet.io.tables.signal_table import read_signal_table

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
_TABLES = (".txt", ".csv", ".tsv", ".asc")
_MNE = (".vhdr", ".set", ".fif")
SUFFIXES = (*EDF_SUFFIXES, *_TABLES, ".mat", ".npy", *_MNE)
_COMPANIONS = {".vhdr": (".eeg", ".dat", ".vmrk"), ".set": (".fdt",)}
_NOT_RECORDINGS = ("readme", "license", "changes", "manifest", "participants", "predictions", "metadata")
_SIDECARS = ("events", "channels", "electrodes", "scans", "sessions")


def format_suffix(path: Path) -> str:
    """The lower-case extension, looking through `.gz`."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def bare_name(path: Path) -> str:
    return path.name[: len(path.name.lower().removesuffix(".gz")) - len(format_suffix(path))]


def companion_files(path: Path) -> list[Path]:
    """The file, and those beside it that hold the rest of its recording."""
    beside = [path.with_suffix(suffix) for suffix in _COMPANIONS.get(format_suffix(path), ())]
    return [path, *(file for file in beside if file.is_file())]


def recordings_under(folder: Path) -> list[Path]:
    """Every recording in the folder and below it, without manifests, notes and BIDS sidecars."""
    found, visited = [], set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        visited.add(os.path.realpath(parent))
        folders[:] = [f for f in folders if not is_litter(f) and os.path.realpath(Path(parent, f)) not in visited]
        for path in (Path(parent, name) for name in files if not is_litter(name)):
            stem, suffix = bare_name(path).lower(), format_suffix(path)
            is_note = suffix in _TABLES and (stem in _NOT_RECORDINGS or stem.rpartition("_")[2] in _SIDECARS)
            if suffix in SUFFIXES and not is_note:
                found.append(path)
    return sorted(found)


def bids_runs_under(folder: Path) -> list[Path]:
    return [path for path in recordings_under(folder) if bare_name(path).endswith("eeg")]


def _read(path: Path, sfreq: float | None) -> Recording:
    suffix = format_suffix(path)
    if suffix in _TABLES:
        return read_signal_table(read_unpacked(path), path, sfreq)
    if path.suffix.lower() == ".gz" and suffix != ".fif":
        raise EpinetError(f"{path}: only text tables and FIF are read gzipped. Unpack it first.")
    if suffix in EDF_SUFFIXES:
        return read_edf(path)
    if suffix in _MNE:
        return read_with_mne(path)
    return read_mat(path, sfreq) if suffix == ".mat" else read_npy(path, sfreq)


def _named(recording: Recording, names: Sequence[str]) -> Recording:
    if not all(channels.is_unnamed(signal.name) for signal in recording.signals):
        own = [signal.name for signal in recording.signals]
        if list(map(channels.canonical, names)) != list(map(channels.canonical, own)):
            warn(f"{recording.source}: names its channels {listing(own)}, which is used instead of the names given.")
        return recording
    if len(names) != len(recording.signals):
        raise EpinetError(
            f"{recording.source}: has {len(recording.signals)} channels but {len(names)} names were given."
        )
    is_eeg = channels.eeg_mask(names, [True] * len(names))
    signals = (
        dataclasses.replace(signal, name=name, is_eeg=eeg)
        for signal, name, eeg in zip(recording.signals, channels.distinct(names), is_eeg, strict=True)
    )
    return dataclasses.replace(recording, signals=tuple(signals))


def read_recording(
    path: str | os.PathLike[str], sfreq: float | None = None, names: Sequence[str] | None = None
) -> Recording:
    """Read a file. `sfreq` and `names` serve only where the file itself does not say."""
    path = Path(path).expanduser()
    if sfreq is not None:
        check_rate(path, sfreq)
    if not path.is_file():
        raise EpinetError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}.")
    if format_suffix(path) not in SUFFIXES:
        raise EpinetError(f"{path}: is of no known format. epinet reads {listing(SUFFIXES, 20)}.")
    try:
        if path.stat().st_size == 0:
            raise EpinetError(f"{path}: is empty.")
        recording = _read(path, sfreq)
    except OSError as error:
        raise EpinetError(f"{path}: cannot be read: {error.strerror or error}.") from error
    if sfreq and recording.channels and not math.isclose(sfreq, recording.sfreq, rel_tol=1e-3):
        warn(f"{path}: states {recording.sfreq:g} Hz, which is used instead of the {sfreq:g} Hz given.")
    return _named(recording, names) if names else recording
