"""Text, CSV and TSV recordings: which columns are channels, in what unit, and at what rate."""

import re

import numpy as np

from epinet.errors import EpinetError, warn
from epinet.io import channels
from epinet.io.recording import Recording, from_array
from epinet.io.tables import text
from epinet.io.tables.grid import Grid, clock_seconds, read_grid

_INDEX_NAME = re.compile(r"|index|idx|i|n|no\.?|nr\.?|#|id|row|unnamed: 0|sample[ _]?(index|no\.?|number)", re.I)
_TIME_NAME = re.compile(r"(elapsed[ _])?(t|times?|time[ _]?stamps?|zeit|temps|tiempo|tempo|s|secs?|seconds|ms)", re.I)
_SECONDS_PER = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "µs": 1e-6}
_NAME_AND_UNIT = re.compile(r"(.*?)\s*(?:[(\[]([^()\[\]]*)[)\]]|[_ /](\S+))")
_STATED_RATE = re.compile(
    r"\b(?:fs|sfreq|srate|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?))\W*(?:\(?hz\)?)?\W*(\d+(?:[.,]\d+)?)\s*(k?)", re.I
)
_PLAUSIBLE_SFREQ = (20, 100_000)


def _is_unit(cell: str) -> bool:
    return bool(channels.microvolts_per(cell)) or cell.lower() in _SECONDS_PER


def _require_values(column: np.ndarray, name: str, grid: Grid, source: object) -> None:
    if not np.isfinite(column).all():
        line = grid.line_numbers[int(np.argmin(np.isfinite(column)))]
        raise EpinetError(f"{source}: line {line}: {name} is empty, NaN or infinite. Mend or cut out that part.")


def _name_and_unit(heading: str) -> tuple[str, str]:
    match = _NAME_AND_UNIT.fullmatch(heading)
    unit = (match[2] or match[3] or "") if match else heading
    if _is_unit(unit):
        return (match[1] if match else heading), unit
    return heading, ""


def _is_counter(values: np.ndarray) -> bool:
    return len(values) > 2 and bool(np.all(np.diff(values) == 1))


def _is_ramp(values: np.ndarray) -> bool:
    """Whether the values rise throughout, as no EEG does."""
    steps = np.diff(values)
    return len(values) > 8 and bool(np.all(steps >= 0) and np.mean(steps > 0) > 0.25)


def _rate_from_times(seconds: np.ndarray, grid: Grid, source: object) -> float | None:
    span = seconds[-1] - seconds[0]
    if not span > 0:
        return None
    step = span / (len(seconds) - 1)
    steps = np.diff(seconds)
    # Times printed with few decimals move in units of their last digit.
    printed = next((10.0**-d for d in range(7) if np.allclose(steps, steps.round(d), rtol=0, atol=1e-9)), 0.0)
    drift = np.abs(seconds - seconds[0] - step * np.arange(len(seconds)))
    slack = 1.01 * printed if (steps == 0).any() else 0.75 * step
    if not (drift.max() <= max(slack, min(printed, step) * 1.01) and np.abs(steps - step).max() <= slack):
        row = int(np.argmax(np.abs(steps - step))) + 1
        raise EpinetError(
            f"{source}: its time column is uneven, most at line {grid.line_numbers[row]}. Split the "
            "file at its gaps, or remove the column and give the rate."
        )
    tolerance = max(2 * drift.max(), 1e-9) / span / step
    return next((round(1 / step, d) for d in range(7) if abs(round(1 / step, d) - 1 / step) <= tolerance), 1 / step)


def _time_column_rate(values: np.ndarray, unit: str, grid: Grid, source: object) -> float | None:
    _require_values(values, "the time", grid, source)
    rate = _rate_from_times(values * _SECONDS_PER.get(unit.lower(), 1.0), grid, source)
    # Without a unit, only seconds that give an EEG rate are believed.
    return rate if rate and (unit or _PLAUSIBLE_SFREQ[0] <= rate <= _PLAUSIBLE_SFREQ[1]) else None


def _preamble_rate(grid: Grid) -> float | None:
    match = _STATED_RATE.search("\n".join(grid.preamble))
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None


def read_signal_table(content: bytes, source: object, sfreq: float | None) -> Recording:
    grid = read_grid(text.decode(content, source), source)
    stated = _preamble_rate(grid)
    names: list[str] = []
    rows: list[np.ndarray] = []
    for position, column in enumerate(grid.columns):
        name, unit = _name_and_unit(grid.header[position]) if grid.header else ("", "")
        if grid.units and _is_unit(below := grid.units[position].strip("[]()")):
            unit = below
        may_be_axis = len(grid.columns) > 1 and not channels.is_electrode(name)
        if column.dtype == object:
            if channels.is_electrode(name):
                raise EpinetError(
                    f"{source}: line {grid.line_numbers[-1]}: {name} holds {column[-1][:40]!r}, not a number."
                )
            if (seconds := clock_seconds(column)) is not None:
                stated = stated or _rate_from_times(seconds, grid, source)
        elif may_be_axis and _TIME_NAME.fullmatch(name):
            stated = stated or _time_column_rate(column, unit, grid, source)
            if not (stated or sfreq or unit):
                warn(f"{source}: its column {name} gives no EEG rate as seconds. Add a unit, as in `Time (ms)`.")
        elif may_be_axis and not rows and _is_counter(column):
            continue
        elif may_be_axis and not rows and _is_ramp(column):
            is_index = bool(grid.header and _INDEX_NAME.fullmatch(name) and np.all(column == column.round()))
            if not is_index and not stated and not sfreq and (stated := _time_column_rate(column, unit, grid, source)):
                warn(f"{source}: its first column is read as time in seconds, which gives {stated:g} Hz.")
        else:
            names.append(name)
            rows.append(column * (channels.microvolts_per(unit) or 1.0))
    if not rows:
        raise EpinetError(f"{source}: holds times or row numbers, but no signal.")
    # Above a lone column, a line that names no electrode is a title.
    if len(rows) == 1 and not channels.is_electrode(names[0]) and len(grid.columns) == 1:
        names = [""]
    names = [name or default for name, default in zip(names, channels.unnamed(len(rows)), strict=True)]
    for name, row, is_eeg in zip(names, rows, channels.eeg_mask(names, [True] * len(names)), strict=True):
        if is_eeg:
            _require_values(row, name, grid, source)
    return from_array(source, np.stack(rows), stated or sfreq, names)
