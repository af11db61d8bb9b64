"""Matrices from .mat, .npz, .npy and text files. Sizes are checked first, and nothing is unpickled."""

import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO, Any

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Array
from dplq.errors import InputError
from dplq.files.disk import accessing, check_size
from dplq.files.numbers import is_gap, is_number, is_spreadsheet_error
from dplq.files.schema import MatrixFile
from dplq.files.table import Row, Table, is_footer, is_index_header

_MATLAB_NUMBERS = ("double", "single", "int", "uint", "sparse", "logical")
_SAVE_MATRICES = "In MATLAB: [A, B, C] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', '-v7')."


def read_matrix(path: Path, source: MatrixFile, *, square: bool) -> Array:
    check_size(path, limits.DATA_BYTES)
    reader = {".mat": _mat, ".npz": _npz, ".npy": _npy}.get(path.suffix.lower())
    if reader is None:
        return _text(Table(path, source, lambda rows, columns: square and rows == columns))
    with accessing(path, "read"), path.open("rb") as file:
        try:
            matrix = reader(file, path, source.name)
        except InputError:
            raise
        except Exception as error:  # these parsers fail on damaged files in many ways
            mend = f" {_SAVE_MATRICES}" if reader is _mat else ""
            raise InputError(f"{path} is not a readable {path.suffix} file ({error}).{mend}") from None
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold real numbers, not {matrix.dtype}.")
    return np.asarray(matrix, dtype=np.float64)


def _mat(file: IO[bytes], path: Path, name: str | None) -> Any:
    from scipy.io import loadmat, whosmat

    start = file.read(128)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or start[124:126] in (b"\x00\x02", b"\x02\x00"):
        raise InputError(f"{path} is in MATLAB's v7.3 (HDF5) format. Save it with '-v7'. {_SAVE_MATRICES}")
    try:
        variables = {found: (shape, kind) for found, shape, kind in whosmat(str(path))}
    except TypeError:  # an object has no shape to list
        raise InputError(f"{path} holds a MATLAB object, such as an ss. {_SAVE_MATRICES}") from None
    if {"None", "__function_workspace__"} & variables.keys() and name not in variables:
        raise InputError(f"{path} holds a MATLAB object, such as an ss. {_SAVE_MATRICES}")
    name = _chosen(variables, path, name)
    shape, kind = variables[name]
    if not kind.startswith(_MATLAB_NUMBERS):
        raise InputError(f"{path}: {name} is a MATLAB {kind}, not a matrix. {_SAVE_MATRICES}")
    _check_shape(path, shape)
    return loadmat(str(path), variable_names=[name])[name]


def _npz(file: IO[bytes], path: Path, name: str | None) -> Any:
    with zipfile.ZipFile(file) as archive:
        members = [member.removesuffix(".npy") for member in archive.namelist()]

        def member(wanted: str) -> Any:
            with archive.open(f"{wanted}.npy") as stream:
                return _npy(stream, path, None)

        if not {"format", "shape", "data"} <= set(members):
            return member(_chosen(members, path, name))
        for part in members:
            member(part)
        _check_shape(path, member("shape").tolist())
    from scipy.sparse import load_npz

    file.seek(0)
    matrix = load_npz(file)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _npy(file: IO[bytes], path: Path, name: str | None) -> Any:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject or dtype.itemsize > 16:
        raise InputError(f"{path} holds pickled objects or records, which are never loaded. Save a float array.")
    _check_shape(path, shape)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _text(table: Table) -> Array:
    """Title, header and footer rows are passed over, and so is a first column of labels."""
    rows = list(table.rows())
    _check_shape(table.path, (len(rows), table.width))
    indexed = False
    while _heading(rows[0], table):
        indexed = table.fits(rows[0][1]) and not rows[0][1][0]
        rows.pop(0)
        if not rows:
            raise InputError(f"{table.path} holds no rows of numbers only.")
    while len(rows) > 1 and is_footer(rows[-1][1], rows[0][1]):
        table.pass_over([rows.pop()])
    for row in rows:
        if not table.fits(row[1]):
            raise table.ragged(row)
    used = [index for index in range(table.width) if any(cells[index] for _, cells in rows)]
    if (indexed and used[0] == 0) or not any(is_number(cells[used[0]]) for _, cells in rows):
        del used[0]
    if not used:
        raise InputError(f"{table.path} holds no rows of numbers only.")
    columns = range(used[0], used[-1] + 1)
    lines = [line for line, _ in rows for _ in columns]
    cells = [cells[index] for _, cells in rows for index in columns]
    mark = table.decimal_mark(lines, cells)
    return np.reshape([table.number(*pair, mark) for pair in zip(lines, cells, strict=True)], (len(rows), -1))


def _heading(row: Row, table: Table) -> bool:
    cells = row[1]
    if not any(is_number(cell) or (cell and is_gap(cell)) for cell in cells) or is_index_header(cells):
        return True
    if is_spreadsheet_error(cells[0]) or is_gap(cells[0]):
        return False
    labelled = table.fits(cells) and all(map(is_number, cells[1 : table.width]))
    return cells[0].startswith(("#", "%")) or (cells[0][:1].isalpha() and not labelled)


def _chosen(names: Collection[str], path: Path, name: str | None) -> str:
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        raise InputError(f"must be one of the variables of {path}: {', '.join(names) or 'it has none'}.", "name")
    return name


def _check_shape(path: Path, shape: Collection[int]) -> None:
    if math.prod(shape) > limits.STATES:
        size = "×".join(map(str, shape))
        raise InputError(f"{path} holds a {size} matrix, past the limit of {limits.STATES:,} values.")
