"""NumPy and MATLAB files."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from epinet.errors import EpinetError, listing
from epinet.io import channels
from epinet.io.limits import check_size
from epinet.io.recording import Recording, from_array

_DATA_NAMES = ("data", "eeg", "signal", "signals", "x", "val")
_TIME_NAMES = ("t", "time", "times")
_RATE_NAMES = ("fs", "sfreq", "srate", "fsample", "freq", "samplingrate", "samplerate", "samplingfrequency")
_LABEL_NAMES = ("channels", "chnames", "channelnames", "labels", "label", "chanlocs")
_MAT_HEADER_BYTES, _MAT_COMPRESSED = 128, 15


def _time_last(values: np.ndarray) -> np.ndarray:
    values = values.squeeze()
    return values.T if values.ndim == 2 and values.shape[0] > values.shape[1] else values


def read_npy(path: Path, sfreq: float | None) -> Recording:
    try:
        values = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, SyntaxError) as error:
        raise EpinetError(f"{path}: is not a whole .npy array of plain numbers ({error}).") from error
    return from_array(path, _time_last(values), sfreq)


def _check_mat_size(path: Path) -> None:
    """Measure what the compressed variables expand to, without keeping it."""
    stored, loaded = path.stat().st_size, 0
    check_size(path, stored, stored)
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_MAT_HEADER_BYTES)[-2:])
        while order and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(order + "II", tag)
            pending, inflater = file.read(min(length, stored)), zlib.decompressobj()
            while kind == _MAT_COMPRESSED and pending:
                loaded += len(inflater.decompress(pending, 1 << 24))
                check_size(path, loaded, stored)
                pending = inflater.unconsumed_tail


def _leaves(struct_fields: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in struct_fields.items():
        if isinstance(value, dict):
            yield from _leaves(value)
        elif not name.startswith("__"):
            yield name.lower().replace("_", ""), value


def _label_list(value: Any) -> list[str] | None:
    items = [item.get("labels") if isinstance(item, dict) else item for item in np.atleast_1d(value).ravel()]
    return [str(item).strip() for item in items] if items and all(isinstance(item, str) for item in items) else None


def read_mat(path: Path, sfreq: float | None) -> Recording:
    try:
        if scipy.io.matlab.matfile_version(path)[0] == 2:
            raise EpinetError(f"{path}: is a MATLAB 7.3 file. Save it again with save(..., '-v7').")
        _check_mat_size(path)
        leaves = list(_leaves(scipy.io.loadmat(path, simplify_cells=True)))
    except EpinetError:
        raise
    except Exception as error:  # SciPy raises many kinds for a damaged file.
        raise EpinetError(f"{path}: is not a MATLAB file, or is damaged ({error}).") from error
    matrices = [
        (name, value) for name, value in leaves
        if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 1 and name not in _TIME_NAMES
    ]  # fmt: skip
    chosen = [matrix for matrix in matrices if matrix[0] in _DATA_NAMES] or matrices
    if len(chosen) != 1:
        found = listing(name for name, _ in chosen) or "none"
        raise EpinetError(f"{path}: needs one matrix of samples, and has {found}. Name the right one `data`.")
    rates = [float(value) for name, value in leaves if name in _RATE_NAMES and isinstance(value, int | float)]
    if len(set(rates)) > 1:
        raise EpinetError(f"{path}: states several sampling rates ({listing(rates)}). Keep one, named `fs`.")
    named = (_label_list(value) for key in _LABEL_NAMES for name, value in leaves if name == key)
    names = next(filter(None, named), None)
    values = _time_last(chosen[0][1])
    units = [value for name, value in leaves if name in ("unit", "units") and isinstance(value, str)]
    if units:
        values = values * (channels.microvolts_per(units[0]) or 1.0)
    return from_array(path, values, rates[0] if rates else sfreq, names)
