"""BrainVision, EEGLAB and FIF, through the MNE extra."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from epinet.errors import EpinetError
from epinet.io import channels
from epinet.io.recording import CHUNK_VALUES, Annotation, Recording, Signal, Stretch

_BRAIN_TYPES = ("eeg", "seeg", "ecog", "dbs")
_VOLTAGE_TYPES = (*_BRAIN_TYPES, "eog", "ecg", "emg")


def read_with_mne(path: Path) -> Recording:
    try:
        import mne
    except ImportError as error:
        raise EpinetError(f"{path}: this format needs MNE. Install it with: pip install mne") from error
    damaged = f"{path}: MNE cannot read it; check that its companion files are beside it and whole"
    try:
        raw = mne.io.read_raw(path, verbose="error")
    except Exception as error:  # MNE raises many kinds for a damaged file.
        raise EpinetError(f"{damaged} ({error}).") from error
    kinds, sfreq, length = raw.get_channel_types(), float(raw.info["sfreq"]), int(raw.n_times)
    names = channels.distinct(raw.ch_names)
    is_eeg = channels.eeg_mask(names, [kind in _BRAIN_TYPES for kind in kinds])
    is_voltage = [kind in _VOLTAGE_TYPES for kind in kinds]
    step = max(1, CHUNK_VALUES // len(names))

    def chunks(indices: Sequence[int]) -> Iterator[list[np.ndarray]]:
        for begin in range(0, length, step):
            try:
                block = raw.get_data(list(indices), start=begin, stop=min(begin + step, length), verbose="error")
            except Exception as error:
                raise EpinetError(f"{damaged} ({error}).") from error
            yield [row * (1e6 if is_voltage[index] else 1) for index, row in zip(indices, block, strict=True)]

    signals = tuple(
        Signal(name, sfreq, length, "µV" if is_voltage[i] else "", is_eeg[i]) for i, name in enumerate(names)
    )
    notes = tuple(
        Annotation(float(note["onset"] - raw.first_time), float(note["duration"]), str(note["description"]))
        for note in raw.annotations
    )
    start = raw.info["meas_date"].replace(tzinfo=None) if raw.info["meas_date"] else None
    return Recording(str(path), signals, (Stretch(0.0, length / sfreq, chunks),), notes, start)
