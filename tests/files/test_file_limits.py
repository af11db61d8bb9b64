"""Just past each limit on files, a scenario is refused within 5 s of CPU time and 4 GB of address space."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from dplq import limits
from support.files import workbook
from support.scenarios import tanks, written

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on address space needs Linux")

CHILD = """
import json, resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
import dplq
try:
    dplq.load(sys.argv[1])
except dplq.InputError as error:
    print(json.dumps([str(error), time.process_time()]))
"""
ROWS, COLUMNS = 6_666_667, 3
assert ROWS * COLUMNS == limits.STATES + 1


def text(folder, ending):
    return written(folder, written(folder, tanks("a")).read_text() + ending)


def naming(path, key="A"):
    content = tanks("a", E=[0, 1])
    if key == "A":
        content["models"]["tank"]["A"] = {"file": path.name}
    else:
        content["agents"][0]["private"]["disturbance"] = {"file": path.name, "column": 1, "sample_period": 1}
    return written(path.parent, content)


def made(folder, name, make, key="A"):
    make(folder / name)
    return naming(folder / name, key)


def hollow(path):
    with path.open("wb") as file:
        file.truncate(limits.DATA_BYTES + 1)


def padded_workbook(path):
    with zipfile.ZipFile(workbook(path, {"A": [[1]]}), "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/media/picture", bytes(limits.DATA_BYTES))


def far_cell(path):
    workbook(path, {"A": [[1], *[[]] * 1999, {10_000: 1}]})


def lines(line, count):
    return lambda path: path.write_text(line * count)


def case(name, make, cause, *, long=False):
    return pytest.param(make, cause, id=name, marks=[pytest.mark.long] if long else [])


def file_case(name, make, cause, key="A", *, long=False):
    return case(f"{name} as {key}", lambda folder: made(folder, name, make, key), cause, long=long)


VALUES = "limit of 20,000,000 values"
OCTAVE = f"# name: A\n# type: sparse matrix\n# nnz: 0\n# rows: {ROWS}\n# columns: {COLUMNS}\n"
MARKET = f"%%MatrixMarket matrix coordinate real general\n{ROWS} {COLUMNS} 0\n"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        case("scenario", lambda folder: written(folder, "#" * (limits.SCENARIO_BYTES + 1)), "limit of 4 MiB"),
        case("nesting", lambda folder: text(folder, "x: " + "[" * 33 + "]" * 33), "limit of 32"),
        case("inline values", lambda folder: text(folder, f"x: [{'1,' * limits.YAML_VALUES}1]"), "2,000,000 values"),
        case("aliases", lambda folder: text(folder, f"x: &x [{'1,' * 999}]\ny: [{'*x,' * 1999}]"), "2,000,000 values"),
        file_case("large.csv", hollow, "limit of 256 MiB", "series"),
        file_case("rows.csv", lines("1\n", limits.DATA_ROWS + 1), "20,000,001 rows, past the limit", "series"),
        file_case("number.csv", lines("1.1e100\n", 2), "limit of 1e100", "series"),
        file_case("m.mtx", lines(MARKET, 1), VALUES),
        file_case("octave.mat", lines(OCTAVE, 1), VALUES, long=True),
        file_case("full rows.csv", lines("1234.5,67.89\n", limits.DATA_ROWS + 1), "20,000,001 rows", long=True),
        file_case("values.csv", lines("0.5,1.5,2.5\n", ROWS), VALUES, long=True),
        file_case("values.txt", lines("0.5  1.5  2.5\n", ROWS), VALUES, long=True),
        file_case("quoted.csv", lines('"0.5","1.5","2.5"\n', ROWS), VALUES, long=True),
        file_case("square.csv", lines("0.5," * 4472 + "1\n", 4472), VALUES, long=True),
        file_case("m.npz", lambda path: np.savez_compressed(path, np.zeros((ROWS, COLUMNS), "u1")), VALUES, long=True),
        file_case("m.mat", lambda path: savemat(path, {"A": sparse.csc_array((ROWS, COLUMNS))}), VALUES, long=True),
        file_case(
            "struct.mat",
            lambda path: savemat(path, {"s": {"A": np.zeros(limits.DATA_BYTES, "u1")}}, do_compression=True),
            "unpacks to more than the limit of 256 MiB",
            long=True,
        ),
        file_case("padded.xlsx", padded_workbook, "unpacks to more than the limit of 256 MiB", long=True),
        file_case("far.xlsx", far_cell, "2001×10000 cells, past the limit", long=True),
    ],
)
def test_just_past_a_limit_a_scenario_is_refused_at_once(tmp_path, record_property, make, cause):
    child = subprocess.run([sys.executable, "-c", CHILD, make(tmp_path)], capture_output=True, text=True, check=False)
    assert child.stdout, child.stderr
    message, seconds = json.loads(child.stdout)
    record_property("seconds", seconds)
    assert cause in message
    assert seconds < 5
