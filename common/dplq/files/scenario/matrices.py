"""A matrix from a file. In a table, a header, a trailer and a first column of labels are passed over."""

from pathlib import Path

from dplq.algebra.arrays import Array
from dplq.errors import InputError
from dplq.files.arrays.checks import check_shape
from dplq.files.arrays.variables import holds_variables, read_variable
from dplq.files.schema import MatrixFile
from dplq.files.tables import numbers
from dplq.files.tables.cells import distinct, shapes
from dplq.files.tables.delimited import read_grid
from dplq.files.tables.numeric_column import read_numbers
from dplq.files.tables.table import Kind, Table, is_index_header


def matrix_from(path: Path, source: MatrixFile, *, square: bool) -> tuple[Array, str]:
    """The matrix, and where in the file it was found."""
    if holds_variables(path):
        name, matrix = read_variable(path, source.name)
        return matrix, f"variable {name}" if name else "its array"
    grid = read_grid(path, source, lambda rows, columns: square and rows == columns, whole=True)
    table = Table(grid)
    _require_plain_header(table)
    table.require_even_rows()
    columns = _columns(table)
    check_shape(path, (len(table.body), len(columns)))
    matrix = read_numbers(table, grid.block(table.body, columns), source.decimal).reshape(len(table.body), -1)
    place = f"lines {table.body[0] + 1} to {table.body[-1] + 1}"
    return matrix, f"sheet {grid.sheet}, {place}" if grid.sheet else place


def _require_plain_header(table: Table) -> None:
    """A row of numbers with a word in front, right above rows without one, may be the first row with a slip in it."""
    for row, cells in list(table.header.items())[-1:]:
        is_comment = cells[0].startswith(("#", "%"))
        numbered = table.width > 1 and table.fits(cells) and all(map(numbers.is_number, cells[1 : table.width]))
        if numbered and not is_comment and not is_index_header(cells) and table.kinds[0] == Kind.NUMBER:
            raise table.grid.error(row, f"{cells[0]!r} is not a finite number. If this row is a header, take it out.")


def _columns(table: Table) -> range:
    """All but empty ones at either side, and a first one of labels or of pandas' index."""

    def texts(index: int) -> list[str]:
        return distinct(shapes(table.grid.column(table.body, index).cells))[0]

    first, last = 0, table.width - 1
    while first < last and texts(first) == [""]:
        first += 1
    while first < last and texts(last) == [""]:
        last -= 1
    headers = [cells for cells in table.header.values() if table.fits(cells)]
    is_index = first == 0 and bool(headers) and not headers[-1][0]
    if is_index or not any(map(numbers.is_number, texts(first))):
        first += 1
    if first > last:
        raise InputError(f"{table.path} holds no rows of numbers only.")
    return range(first, last + 1)
