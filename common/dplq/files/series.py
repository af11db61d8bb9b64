"""One column of a recorded table, as a series."""

import logging
from pathlib import Path

import numpy as np

from dplq.algebra.arrays import Array
from dplq.errors import InputError
from dplq.files.disk import squeezed
from dplq.files.numbers import is_gap, is_number
from dplq.files.schema import TextFormat
from dplq.files.table import Row, Table, is_footer, is_index_header

log = logging.getLogger(__name__)

_FOOTER_ROWS = 20


def read_series(path: Path, column: str | int | None, form: TextFormat) -> Array:
    """`column` is a name or a number from 1; a table of one column needs none. Gaps are interpolated."""
    several = isinstance(column, int) and column > 1
    table = Table(path, form, lambda rows, columns: several, column if isinstance(column, str) else "")
    index, first_line = _by_name(table, column) if isinstance(column, str) else _by_number(table, column)
    lines, cells = _column(table, index, first_line)
    mark = table.decimal_mark(lines, cells)
    values = np.fromiter(
        (np.nan if is_gap(cell) else table.number(line, cell, mark) for line, cell in zip(lines, cells, strict=True)),
        dtype=np.float64,
    )
    gaps = np.isnan(values)
    if gaps.all():
        raise InputError(f"{path} has no numbers in column {column!r}.")
    if gaps.any():
        values[gaps] = np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), values[~gaps])
        first = lines[int(gaps.argmax())]
        log.warning("%s: interpolated %d of %d values, the first on line %d.", path, gaps.sum(), len(gaps), first)
    if table.width == 1 and (blank := lines[-1] - lines[0] + 1 - len(lines)):
        log.warning("%s: skipped %d blank lines. If they are missing values, write NA there.", path, blank)
    return values


def _column(table: Table, index: int, first_line: int) -> tuple[list[int], list[str]]:
    """The column's cells and their lines. Rows that look like a footer are dropped if no data follows."""
    lines: list[int] = []
    cells: list[str] = []
    doubtful: list[Row] = []
    usual: list[str] = []
    for row in table.rows():
        if row[0] < first_line:
            continue
        usual = usual or row[1]
        if lines and len(doubtful) < _FOOTER_ROWS and is_footer(row[1], usual):
            doubtful.append(row)
            continue
        if doubtful:
            raise table.error(doubtful[0][0], f"{doubtful[0][1][0]!r} stands among the rows of numbers.")
        if not table.fits(row[1]):
            raise table.ragged(row)
        lines.append(row[0])
        cells.append(row[1][index])
    table.pass_over(doubtful)
    return lines, cells


def _by_name(table: Table, name: str) -> tuple[int, int]:
    """The column's index, and the line on which its data starts."""
    for position, (line, cells) in enumerate(table.sample):
        cells = _uncommented(cells, table)
        matches = [index for index, cell in enumerate(cells) if squeezed(cell) == squeezed(name)]
        following = table.sample[position + 1 :]
        if not matches or any(squeezed(name) in map(squeezed, later) for _, later in following[:1]):
            continue
        if len(matches) > 1:
            raise table.error(line, f"{len(matches)} columns are named {name!r}. Choose one by its number.")
        width = max((len(_trimmed(row)) for _, row in following if table.fits(row)), default=0)
        if not width <= len(cells) or len(_trimmed(cells)) > table.width:
            raise table.error(line, f"the header has {len(cells)} names, but rows have {table.width} cells.")
        # A row of units may follow the names.
        units = following and not any(map(is_number, following[0][1])) and not _is_data(following[0][1], matches[0])
        return matches[0], (following[0][0] if units else line) + 1
    first = next(i for i, (_, cells) in enumerate(table.sample) if table.fits(cells) and any(map(is_number, cells)))
    headers = [cells for _, cells in table.sample[:first] if len(_trimmed(cells)) > 1 or table.width == 1]
    if not headers:
        raise InputError(f"is {name!r}, but {table.path} has no header. Give 1 to {table.width}.", "column")
    hint = " Names with spaces need quotation marks in this file." if table.delimiter == " " else ""
    names = ", ".join(map(repr, _trimmed(max(reversed(headers), key=lambda cells: len(_trimmed(cells))))))
    raise InputError(f"is {name!r}, but {table.path} has the columns {names}.{hint}", "column")


def _by_number(table: Table, number: int | None) -> tuple[int, int]:
    if number is None and table.width > 1:
        raise InputError(f"is needed: {table.path} has {table.width} columns.", "column")
    if number is not None and not 1 <= number <= table.width:
        raise InputError(f"is {number}, but {table.path} has columns 1 to {table.width}.", "column")
    index = (number or 1) - 1
    for (line, cells), (_, following) in zip(table.sample, [*table.sample[1:], table.sample[-1]], strict=True):
        if not table.fits(cells):
            if is_number(cells[0]) and len(cells) > 1:
                raise table.ragged((line, cells))
        elif _is_data(cells, index) and not _heads(cells, following):
            return index, line
    raise InputError(f"is {number}, but that column of {table.path} holds no numbers.", "column")


def _is_data(cells: list[str], index: int) -> bool:
    """As opposed to a title, or a row of units, which may have a dash or nothing in this column."""
    if index >= len(cells) or not is_gap(cells[index]):
        return index < len(cells) and is_number(cells[index])
    dashes = len(cells) > 1 and not "".join(cells).strip("-")
    return (all(map(is_gap, cells)) and not dashes) or any(cell[:1].isdigit() or is_number(cell) for cell in cells)


def _heads(cells: list[str], following: list[str]) -> bool:
    """Whether a row is a header in spite of its numbers, as `time,1,2` and pandas' `,0,1` are."""
    labelled = cells[0][:1].isalpha() and not is_gap(cells[0]) and following[0][:1].isdigit()
    return (labelled and not any("." in cell or "," in cell for cell in cells)) or is_index_header(cells)


def _uncommented(cells: list[str], table: Table) -> list[str]:
    """NumPy and MATLAB users start a header with # or %."""
    if table.delimiter == " " and cells[0] in ("#", "%") and len(cells) > table.width:
        return cells[1:]
    return [cells[0].removeprefix("# ").removeprefix("% "), *cells[1:]]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]
