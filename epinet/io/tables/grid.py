"""Finds the numbers in a text table: its delimiter, its header and where its body begins."""

import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from epinet.errors import EpinetError, warn
from epinet.io import channels
from epinet.io.tables import text

_SAMPLE_LINES = 50
_WIDE = 64
_COMMA_PAIR = re.compile(r"\s*[+-]?\d+(,\d+)?([eE][+-]?\d+)?\s*")
_SPACED = re.compile(r"\s*[^\s,]+(,[^\s,]+)?(\s+[^\s,]+(,[^\s,]+)?)+\s*")
_SPACE_GROUPED = re.compile(r"\s*[+-]?\d{1,3}( \d{3})*([.,]\d+)?\s*")
_CLOCK = re.compile(r"\d:\d\d:\d\d")
_OTHER_UNIT = re.compile(r"\W+|\W*(n/?a|none|a\.?u|counts?)\W*", re.I)
_FAILED_FORMULA = re.compile(r"#(DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?|N/A)", re.I)
_ONE_COLUMN = "\0"


@dataclass
class Grid:
    """Columns of numbers (NaN where a cell is empty) or of text, and all that stood above them."""

    columns: list[np.ndarray]
    header: list[str] | None
    units: list[str] | None
    preamble: list[str]
    line_numbers: list[int]


def _is_value(cell: str) -> bool:
    return text.is_number(cell) or (bool(cell) and cell.lower() in text.MISSING) or bool(_FAILED_FORMULA.match(cell))


def _comma_or_one_column(lines: list[str], source: object) -> str:
    """Settle lines like `12,5`: two whole numbers, or one with a decimal comma."""
    first = next(i for i, line in enumerate(lines) if _COMMA_PAIR.fullmatch(line))
    body, above = lines[first:], text.split(lines[first - 1], ",") if first else []
    if len(above) == 2:
        return ","
    if sum("," not in line for line in body) > 1 or (above and channels.is_electrode(above[0])):
        return _ONE_COLUMN
    leading = [line.partition(",")[0].strip() for line in body]
    if len(body) > 2 and any(leading == [str(n) for n in range(start, start + len(body))] for start in (0, 1)):
        return ","
    raise EpinetError(
        f"{source}: {body[0].strip()!r} could be two columns or one number with a decimal comma. "
        "Add a header that names each channel, or use decimal points."
    )


def _delimiter(lines: list[str], source: object) -> str:
    tail = lines[len(lines) // 2 :][-_SAMPLE_LINES:]
    unquoted = [re.sub(r'"[^"]*"', "0", line) for line in tail]
    for delimiter in text.DELIMITERS[:-1]:
        if 2 * sum(delimiter in line for line in unquoted) > len(tail):
            return delimiter
    if all(_SPACE_GROUPED.fullmatch(line) for line in tail) and len({len(line.split()) for line in tail}) > 1:
        return _ONE_COLUMN
    if all(_SPACED.fullmatch(line) and not _CLOCK.search(line) for line in unquoted):
        return " "
    if not any("," in line for line in unquoted):
        return _ONE_COLUMN
    if all(_COMMA_PAIR.fullmatch(line) for line in tail):
        body = [line for line in lines if text.is_number(line.split(",")[0].strip())]
        if all(_COMMA_PAIR.fullmatch(line) for line in body):
            return _comma_or_one_column(lines, source)
    return ","


def _cells(line: str, delimiter: str) -> list[str]:
    return [line.strip().strip('"').strip()] if delimiter == _ONE_COLUMN else text.split(line, delimiter)


def _numbers(cells: list[str], mark: str, line_numbers: list[int], source: object) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.lower() not in text.MISSING:
            try:
                values[row] = text.to_number(cell, mark)
            except ValueError:
                raise EpinetError(
                    f"{source}: line {line_numbers[row]}: {cell[:40]!r} is not a number. Mend or remove that line."
                ) from None
    return values


def _plain_columns(body: list[str], delimiter: str, width: int) -> list[np.ndarray] | None:
    """The quick way, for a body of plain numbers. None leaves the work to `_any_columns`."""
    try:
        separator = {" ": None, _ONE_COLUMN: None}.get(delimiter, delimiter)
        values = np.loadtxt(io.StringIO("\n".join(body)), delimiter=separator, quotechar='"', comments=None, ndmin=2)
    except ValueError:
        return None
    whole = values == np.round(values)
    # Whole numbers mixed with three-decimal ones of 1 or more may be thousands: 998, 1.002.
    fractions = values[~whole]
    if len(fractions) and whole.any():
        for column, is_whole in zip(values.T, whole.T, strict=True):
            rest = np.abs(column[~is_whole])
            if len(rest) and is_whole.any() and rest.min() >= 1 and np.array_equal(rest, rest.round(3)):
                return None
    return list(values.T) if values.shape[1] == width else None


def _any_columns(
    body: list[str], delimiter: str, numeric: list[bool], line_numbers: list[int], source: object
) -> list[np.ndarray]:
    width = len(numeric)
    rows = [_cells(line, delimiter) for line in body]
    for number, row in zip(line_numbers, rows, strict=True):
        if any(row[width:]) or any(numeric[len(row) :]):
            raise EpinetError(
                f"{source}: line {number} has {len(row)} cells where the others have {width}. Mend or remove that line."
            )
    columns: list[np.ndarray] = []
    for index in range(width):
        cells = [row[index] if index < len(row) else "" for row in rows]
        if numeric[index]:
            columns.append(_numbers(cells, text.decimal_mark(cells, source), line_numbers, source))
        else:
            columns.append(np.array(cells, dtype=object))
    return columns


def _rows_as_channels(rows: list[list[str]], preamble: list[str], line_numbers: list[int], source: object) -> Grid:
    named = all(not _is_value(row[0]) for row in rows)
    if len(rows) > 1 and not named:
        raise EpinetError(
            f"{source}: has {len(rows)} rows of {len(rows[0])} values, which could be channels or "
            "separate windows. Put each channel in a column, or begin each row with its name."
        )
    columns: list[np.ndarray] = []
    for number, row in zip(line_numbers, rows, strict=True):
        cells = row[named:] if row[-1] else row[named:-1]
        if columns and len(cells) != len(columns[0]):
            raise EpinetError(f"{source}: line {number} has {len(cells)} values where others have {len(columns[0])}.")
        columns.append(_numbers(cells, text.decimal_mark(cells, source), [number] * len(cells), source))
    header = [row[0] for row in rows] if named else None
    return Grid(columns, header, None, preamble, line_numbers[:1] * len(columns[0]))


def _numbering_width(cells: list[str]) -> int:
    """The width of a line like the header that pandas gives unnamed columns, `0,1,2` or `,0`; 0 for any other."""
    cells = cells[:-1] if len(cells) > 1 and not cells[-1] else cells
    numbers = cells[1:] if cells[0] == "" else cells
    return len(cells) if len(cells) > 1 and numbers == [str(n) for n in range(len(numbers))] else 0


def _is_numbering(cells: list[str], sample: list[list[str]]) -> bool:
    """Whether this can only be that header. `0,1` could be two samples, unless all others have decimals."""
    width = _numbering_width(cells)
    if width == 2 and cells[0]:
        return not any(cell.lstrip("+-").isdigit() for cell in chain(*sample))
    return width > 0


def _is_units(cells: list[str]) -> bool:
    known = [bool(channels.microvolts_per(cell) or _OTHER_UNIT.fullmatch(cell)) for cell in cells if cell]
    return bool(known) and 2 * sum(known) > len(known) - any(map(channels.microvolts_per, cells))


def _electrodes(cells: list[str] | None) -> int:
    return sum(map(channels.is_electrode, cells or ()))


def _heading(above: list[str], delimiter: str, width: int) -> tuple[list[str] | None, list[str] | None]:
    """The header and the row of units, from the lines above the body."""

    def fitted(line: str) -> list[str] | None:
        cells = _cells(line.lstrip("#% "), delimiter)
        if delimiter == " " and len(cells) != width:
            cells = re.split(r"\s{2,}", line.lstrip("#% ").strip())
        # R writes no heading over its row names.
        if len(cells) == width - 1 and line.startswith('"'):
            cells = ["", *cells]
        if any(cells[width:]) or len(cells) < width - 1 or 2 * sum(map(bool, cells)) < width:
            return None
        return [*cells, ""][:width]

    upper, lower = (fitted(above[-n]) if len(above) >= n else None for n in (2, 1))
    # Whatever stands between the electrodes' names and their samples tells of the columns, but does not name them.
    if lower and (_is_units(lower) or (width > 1 and _electrodes(upper) > width / 2 > _electrodes(lower))):
        return upper, lower
    return lower, None


def read_grid(content: str, source: object) -> Grid:
    numbered = [(n, line) for n, line in enumerate(content.split("\n"), 1) if line.strip(' \t,;|"')]
    line_numbers, lines = [n for n, _ in numbered], [line for _, line in numbered]
    while lines and lines[-1].startswith(("#", "%")) and not _FAILED_FORMULA.match(lines[-1]):
        del lines[-1], line_numbers[-1]
    if not lines:
        raise EpinetError(f"{source}: is empty.")
    # A single row of samples may stand below any number of title lines.
    single_row = len(lines[-1]) > _WIDE * max(map(len, lines[-_SAMPLE_LINES:-1]), default=0) / 8 and len(lines) < 20
    delimiter = _delimiter(lines[-1:] if single_row else lines, source)
    sample = [
        _cells(line, delimiter) for line in (lines[-1:] if single_row else lines[len(lines) // 2 :])[-_SAMPLE_LINES:]
    ]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row) == width]
    numeric = [2 * sum(_is_value(row[index]) for row in sample) > len(sample) for index in range(width)]
    if not any(numeric):
        raise EpinetError(f"{source}: holds no column of numbers (line {line_numbers[-1]} reads {lines[-1][:40]!r}).")

    def is_body(line: str) -> bool:
        cells = _cells(line, delimiter)
        values = [_is_value(cell) for cell, wanted in zip(cells, numeric, strict=False) if wanted]
        return not line.startswith(("# ", "%")) and any(values) and (values[0] or 2 * sum(values) > len(values))

    first = next(
        (i for i, line in enumerate(lines) if is_body(line) and not _is_numbering(_cells(line, delimiter), sample)), 0
    )
    above, body, line_numbers = lines[:first], lines[first:], line_numbers[first:]
    header, units = _heading(above, delimiter, width)
    if (len(body) == 1 and header is None and width > 1) or (width > max(_WIDE, len(body)) and header is None):
        return _rows_as_channels([_cells(line, delimiter) for line in body], above, line_numbers, source)
    if len(body) == 1 and width > _WIDE:
        return _rows_as_channels([_cells(body[0], delimiter)], above, line_numbers, source)
    if header and _is_numbering(header, sample):
        header = None
    elif any(text.is_number(cell) for cell, wanted in zip(units or header or (), numeric, strict=False) if wanted):
        warn(
            f"{source}: line {numbered[first - 1][0]} ({above[-1][:40]!r}) holds numbers, but is read as a heading. "
            "If it is a row of samples, mend its other cells."
        )
    elif header is None and _numbering_width(_cells(body[0], delimiter)):
        warn(
            f"{source}: line {line_numbers[0]} is read as samples, but may be pandas' header {body[0].strip()!r}. "
            "Name the channels in a header to settle it."
        )
    columns = _plain_columns(body, delimiter, width) or _any_columns(body, delimiter, numeric, line_numbers, source)
    return Grid(columns, header, units, above, line_numbers)


def clock_seconds(column: np.ndarray) -> np.ndarray | None:
    """Seconds since the first cell, if this text column holds times of day."""
    if not _CLOCK.search(column[0]):
        return None
    times = pd.to_datetime(pd.Series(column).str.replace(",", "."), format="mixed", errors="coerce", utc=True)
    return None if times.isna().any() else (times - times.iloc[0]).dt.total_seconds().to_numpy()
