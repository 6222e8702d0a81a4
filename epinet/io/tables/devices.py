"""What is known of consumer devices' exports. A further device is a further row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epinet.io.tables.grid import Grid


@dataclass(frozen=True)
class Device:
    """An export is known by its header (`marked_by` and `eeg` match headings), or by its layout where it has none.

    A layout is one of `widths` columns with EEG at `positions`, and either a `title` or Unix time in a last column.
    `rates` are those that the device records at; a jittering clock is rounded to one.
    """

    name: str
    rates: tuple[float, ...]
    marked_by: str = ""
    eeg: str = ""
    title: str = ""
    widths: Sequence[int] = ()
    positions: Sequence[int] = ()


DEVICES = (
    Device("OpenBCI", (125, 200, 250, 1000, 1600), marked_by=r"EXG Channel \d+", eeg=r"EXG Channel \d+"),
    # Before version 5 of its GUI: a counter, the channels, three accelerometers and up to three more columns.
    Device("OpenBCI Cyton with Daisy", (125, 250, 1000), title="OpenBCI", widths=range(17, 25), positions=range(1, 17)),
    Device("OpenBCI Cyton", (250, 1000), title="OpenBCI.*channels = 8", widths=range(9, 17), positions=range(1, 9)),
    Device("OpenBCI Ganglion", (200,), title="OpenBCI.*(channels = 4|Rate = 200)",
           widths=range(5, 12), positions=range(1, 5)),
    Device("OpenBCI Cyton", (250, 1000), title="OpenBCI", widths=range(9, 17), positions=range(1, 9)),
    # BrainFlow ends each row with the time and a marker; early versions have no marker.
    Device("BrainFlow's Cyton", (250, 1000), widths=(23, 24), positions=range(1, 9)),
    Device("BrainFlow's Cyton with Daisy", (125, 250, 1000), widths=(31, 32), positions=range(1, 17)),
    Device("BrainFlow's Ganglion", (200, 1600), widths=(14, 15, 25), positions=range(1, 5)),
    Device("BrainFlow's Muse", (250, 256), widths=(7, 8), positions=range(1, 5)),
    Device("BrainFlow's Unicorn", (250,), widths=(19,), positions=range(8)),
    Device("Mind Monitor", (220, 256), marked_by="RAW_TP9", eeg=r"RAW_(TP9|AF7|AF8|FP1|FP2|TP10)"),
    Device("muse-lsl", (256,), marked_by="Right AUX", eeg="TP9|AF7|AF8|TP10"),
    Device("EmotivPRO", (128, 256), marked_by=r"EEG\.Counter", eeg=r"EEG\.[A-Z]{1,3}(\d{1,2}h?|z)"),
)  # fmt: skip


def _is_unix_time(column: np.ndarray) -> bool:
    return column.dtype != object and bool(np.all((column > 1e9) & (column < 1e10)))


def _eeg_positions(device: Device, grid: Grid) -> list[int]:
    columns = grid.body.columns
    if grid.header:
        if not (device.marked_by and any(re.fullmatch(device.marked_by, name, re.I) for name in grid.header)):
            return []
        return [index for index, name in enumerate(grid.header) if re.fullmatch(device.eeg, name, re.I)]
    if len(columns) not in device.widths:
        return []
    if device.title:
        return list(device.positions) if re.search(device.title, grid.titles[:2000], re.S) else []
    is_timed = any(map(_is_unix_time, columns[-2:])) and not grid.titles
    counts_packets = 0 in device.positions or (columns[0].dtype != object and np.all(columns[0] == columns[0].round()))
    # The marker is zero but at events, which tells a board from any table that ends in Unix time.
    is_marked = columns[-1].dtype != object and (np.mean(columns[-1] == 0) > 0.5 or len(columns) in (14, 23, 31))
    return list(device.positions) if is_timed and counts_packets and is_marked else []


def recognise(grid: Grid) -> tuple[Device | None, list[int]]:
    """The device that wrote this table, and which columns are its EEG."""
    return next(((device, eeg) for device in DEVICES if (eeg := _eeg_positions(device, grid))), (None, []))
