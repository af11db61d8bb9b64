"""Tables as operators, meters and programs write them. The files in cases/ are model-written."""

import datetime
import json
import re
import struct
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite, savemat

import dplq
from dplq.files.schema import MatrixFile
from dplq.files.tables import delimited
from support.files import CASES, disturbance, read_matrix, saved, workbook
from support.scenarios import tanks, written

A = [[0.9, 0.1], [-0.2, 0.8]]


def matrix(path, **keys):
    return read_matrix(path, MatrixFile(file="", **keys), square=False).tolist()


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("named-by-digits.csv", {"column": "1"}, [500, 510, 520, 530]),
        ("long-format.csv", {"column": "Load", "where": {"Zone": "East"}}, [100, 101, 102]),
        ("long-format.csv", {"column": 3, "where": {"2": "west"}, "time": 1}, [900, 901, 902]),
        ("dotted-clock.csv", {"column": "Taajuus", "decimal": ","}, [50.012, 49.987, 50.003]),
        ("aligned-by-tabs.txt", {"column": 7}, [10, 20, 30]),
        ("numeric-header.csv", {"column": 3}, [20.5, 21.5]),
        ("numeric-header.csv", {"column": "2", "time": "Time"}, [20.5, 21.5]),
        ("trailer.csv", {"column": 3}, [100, 110, 120]),
        ("trailer.csv", {"column": 3, "time": 2}, [100, 110, 120]),
        ("common-factor.txt", {}, [9e-4, 2e-4, 1e-4]),
    ],
)
def test_a_case_is_read_without_a_word(name, keys, expected, caplog):
    assert disturbance(CASES / name, **keys).values.tolist() == expected
    assert not caplog.messages


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("dotted-clock.csv", {"column": "Taajuus"}, ":2: 50,012 could have decimals or thousands. Set `decimal"),
        ("aligned-by-tabs.txt", {"column": "Solar total"}, ":1: runs of tabs.*values are in 1, 3, 5, 7"),
        ("gap-word.csv", {"column": "Load"}, r":3: 'unavailable' is not a finite number\. .*`missing`"),
        ("nul-in-label.csv", {"column": "Load"}, ":2: this line has a NUL character"),
        ("long-format.csv", {"column": "Load", "where": {"Zone": "North"}}, "where.Zone is 'North'.*'East', 'West'"),
        ("long-format.csv", {"column": "Load", "where": {"Area": "East"}}, "where is 'Area'.*has the columns 'Time'"),
        ("long-format.csv", {"column": "Load", "sheet": "May"}, "sheet is for workbooks"),
    ],
)
def test_a_case_is_refused_with_its_cause(name, keys, cause):
    with pytest.raises(dplq.InputError, match=cause):
        disturbance(CASES / name, **keys)


def test_a_number_counts_columns_with_a_note_if_another_has_it_as_its_name(caplog):
    assert disturbance(CASES / "named-by-digits.csv", column=1).values.tolist() == [1, 2, 3, 4]
    assert "Another column is named 1" in caplog.text


@pytest.mark.parametrize(
    ("text", "keys", "expected"),
    [
        ("site,load\nSummer Hill,1\nMinden,2\nTotal Energies,3\nMaxwell,4\n", {"column": "load"}, [1, 2, 3, 4]),
        ("zone,t,load\nEast,0,1\nTotal,0,5\nEast,1,2\nTotal,1,6\n", {"column": 3, "where": {"zone": "Total"}}, [5, 6]),
        ("Plant,North,South\nQuantity,Load,Wind\nUnit,MW,MW\n00:00,100,1\n01:00,110,2\n", {"column": 2}, [100, 110]),
        ("Plant,North,South\nQuantity,Load,Wind\n,MW,MW\n00:00,100,1\n01:00,110,2\n", {"column": "North"}, [100, 110]),
        ("101,102\n1.5,2.5,\n3.5,4.5,\n", {"column": "102"}, [2.5, 4.5]),
        ('"t","load"\n"0","1.5"\n"","2.5"\n', {"column": "load"}, [1.5, 2.5]),
        ('"t","load"\n"0","1.5"\n"1","1,002.5"\n', {"column": "load"}, [1.5, 1002.5]),
        ("a b\n1 2\n3 4\n2 rows\n", {"column": 1}, [1, 3]),
        ("Meter,4711\nday,load\nMon,5\nTue,6\n", {"column": "load"}, [5, 6]),
        ("zone,2023,2024\nEast,5,6\nWest,7,8\n", {"column": "2024"}, [6, 8]),
        ("t,load\n0,1.2 kW\n1,1.3kW\n", {"column": "load"}, [1.2, 1.3]),
        ('t,"net\nload",note\n0,1,"two\nlines"\n1,2,5" pipe\n', {"column": "net load"}, [1, 2]),
        ("t;load\n0;1\u00a0234,5\n1;\u00a07\n", {"column": "load"}, [1234.5, 7]),
        ("t,load\n0,-9999\n1,5\n", {"column": "load", "missing": []}, [-9999, 5]),
    ],
)
def test_a_table_is_read_without_a_word(tmp_path, text, keys, expected, caplog):
    assert disturbance(saved(tmp_path, text), **keys).values.tolist() == expected
    assert not caplog.messages


@pytest.mark.parametrize(
    ("text", "keys", "expected", "note"),
    [
        ("t,load\n0,100\n1,n/e\n2,I/O Timeout\n3,130\n", {"column": 2}, [100, 110, 120, 130], "interpolated 2 of 4"),
        ("t,load\n0,100\n1,-9999.0\n2,120\n", {"column": 2, "missing": "-9999"}, [100, 110, 120], "interpolated 1"),
        ("t,load\n0,100\n1,\u22129999\n2,120\n", {"column": 2}, [100, -9999, 120], ":3: -9999 is far .*`missing"),
        ("t,load\n0,off\n1,Off\n2,7\n", {"column": 2, "missing": ["off"]}, [7, 7, 7], "interpolated 2 of 3"),
        ("load\noff\noff\n7\n8\n", {"missing": ["off"]}, [7, 7, 7, 8], "interpolated 2 of 4"),
        ("day,load\nMon,n/e\nTue,7\nWed,8\n", {"column": 2}, [7, 7, 8], "interpolated 1 of 3"),
        ("load\nunavailable\n7\n8\n", {"column": "load"}, [7, 8], ":2: .*'unavailable'.*`missing`"),
        ("day,load\nMon,unavailable\nTue,7\n", {"column": 2}, [7], ":2: .*'unavailable'.*`missing`"),
        ("load\n7\n8\nunavailable\n", {}, [7, 8], ":4: left out 'unavailable'.*`missing`"),
        ("t,load\n0,100\n1,110\n2,120\n3", {"column": 2}, [100, 110, 120], ":5: left out the last row"),
        ("t,load\n0,100\n1,110\n2,120\n3", {"column": 1}, [0, 1, 2], ":5: left out the last row"),
        ("site,load\nNorth,1\nSouth,2\nTotal Energies,3\n", {"column": 2}, [1, 2, 3], ":4: read 'Total Energies' as a"),
        ("hour,load\nHE01,1\nHE02,2\nSum of all,3\n", {"column": 2}, [1, 2], ":4: left out 'Sum of all'"),
        ("101,102\n0.5,1.5\n0.6,1.6\n", {"column": 2}, [102, 1.5, 1.6], ":1: read 102 as the first value"),
        ("a,1\nb,2,x\nc,3,y\n", {"column": 2}, [2, 3], ":1: took this row, which is shorter"),
        ("day,load,wind\nMon,1,5\nTue,2,6\nWed,3", {"column": 2}, [1, 2], ":4: left out 'Wed'"),
        ("Plant\n\n71,83\n53,8\n", {}, [71.83, 53.8], "71,83 could be one number or two"),
        ("15 minute data\nt a b\n0 1 2\n1 3 4\n", {"column": 2}, [1, 3], ":1: took the row .* the header"),
        ("a,load\n5,100\n,\n7,120\n", {"column": 2}, [100, 120], "skipped 1 blank lines"),
        ("t,load\n0,937\n1,1.204\n", {"column": 2}, [937, 1.204], ":3: 1.204 could have decimals or thousands"),
        ("a;load\n0.125;241.150\n0.5;241.860\n", {"column": 2}, [241.15, 241.86], "read as 241.15.*`decimal"),
    ],
)
def test_what_is_filled_in_or_left_out_is_named(tmp_path, text, keys, expected, note, caplog):
    assert disturbance(saved(tmp_path, text), **keys).values.tolist() == expected
    (message,) = caplog.messages
    assert re.search(note, message)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("t,load\n00:00,unavailable\n01:00,7\n", ":2: 'unavailable' is not a finite number.*`missing`"),
        ("t,load\n0,1.2 kW\n1,900 Wh\n", ":3: '900 Wh' is not in kW"),
        ("t,load\n0,1.2\n1,1.3\n2,1.4 kW\n", ":4: .* has 'kW' after it"),
        ("t,load\n0,1\n1,2\u200b\n", ":3: .*U\\+200B ZERO WIDTH SPACE"),
        ("t,load\n0,(1.5)\n1,5\n", ":2: .*with a minus in front"),
        ("t,load\n0\n1,5\n2,6\n", ":2: this row has 1 cells"),
        ("day,load\nMon,5\nSubtotal,5\nTue,6\n", ":3: 'Subtotal' stands among"),
        ('t,load,note\n0,1,"open\n1,2,x\n2,3,y\n', ":2: .*quotation mark left open"),
        ("a;load\n0.5;50,012\n0.7;49,987\n", "could have decimals or thousands"),
        ("a\tload\n0,5\t1.234\n0,7\t1.300\n", "could have decimals or thousands"),
    ],
)
def test_a_row_of_the_body_is_never_passed_over(tmp_path, text, cause):
    with pytest.raises(dplq.InputError, match=cause):
        disturbance(saved(tmp_path, text), column=2)


def test_the_keys_of_a_series_are_taken_as_written(tmp_path):
    saved(tmp_path, "Meter,On,Load\n007,true,1\n7,true,50\n007,true,-9999\n007,false,60\n007,true,no\n007,true,4\n")
    text = written(tmp_path, tanks("a", E=[0, 1])).read_text()
    keys = "file: load.csv, column: Load, where: {Meter: 007, On: true}, missing: [-9999, no], sample_period: 1"
    text = text.replace("  private:\n", f"  private:\n    disturbance: {{{keys}}}\n")
    assert dplq.load(written(tmp_path, text)).agents[0].disturbance.values.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("common-factor.txt", [[9e-4], [2e-4], [1e-4]]),
        ("matrix-market.mtx", [[0.5], [0], [0.25]]),
        ("octave-text.mat", A),
        ("fortran.dat", A),
    ],
)
def test_a_matrix_as_a_program_printed_it(name, expected):
    assert matrix(CASES / name) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A =\n\n   1.0e+03 *\n\n    0.0009    1.2000\n         0   -0.0350\n", [[0.9, 1200], [0, -35]]),
        ("# a plant, 2024\nx 0,9 0,1\ny -0,2 0,8\n", A),
        (",a,b\nmean speed,1,2\nmaximum flow,3,4\n", [[1, 2], [3, 4]]),
        ("   9.0000000e-01   1.0000000e-01\n  -2.0000000e-01   8.0000000e-01\n", A),
    ],
)
def test_a_matrix_in_a_text_table(tmp_path, text, expected):
    assert matrix(saved(tmp_path, text, "m.mat" if text.startswith(" ") else "m.txt")) == expected


def test_a_matrix_with_its_labels_last_is_refused(tmp_path):
    with pytest.raises(dplq.InputError, match=":2: 'x' is not a finite number"):
        matrix(saved(tmp_path, "y,x,state\n2,1,x\n4,3,y\n"))


def test_a_matrix_printed_in_blocks_of_columns_is_refused(tmp_path):
    text = "A =\n\n  Columns 1 through 2\n\n  1  2\n  3  4\n\n  Columns 3 through 4\n\n  5  6\n  7  8\n"
    with pytest.raises(dplq.InputError, match=":8: 'Columns' stands among"):
        matrix(saved(tmp_path, text))


@pytest.mark.parametrize("given", [np.array(A), sparse.coo_array([[2.0, 1], [1, 0]])], ids=["array", "symmetric"])
def test_matrix_market_is_known_by_its_banner(tmp_path, given):
    mmwrite(tmp_path / "m.mtx", given)
    assert matrix((tmp_path / "m.mtx").rename(tmp_path / "m.txt")) == sparse.coo_array(given).toarray().tolist()


OCTAVE = """\
# Created by Octave 8.4.0
# name: plant
# type: scalar struct
# ndims: 2
 1 1
# length: 2
# name: A
# type: diagonal matrix
# rows: 2
# columns: 2
3
4


# name: label
# type: string
# elements: 1
# length: 4
tank


# name: A
# type: sparse matrix
# nnz: 1
# rows: 2
# columns: 2
1 2 0.5


# name: n
# type: int32 matrix
# ndims: 2
 2 2
  1
  2
  3
  4


# name: w
# type: scalar
0.25
"""


def test_octaves_text_has_variables_and_fields(tmp_path):
    path = saved(tmp_path, OCTAVE, "m.mat")
    found = [matrix(path, name=name) for name in ("plant.A", "A", "n", "w")]
    assert found == [[[3, 0], [0, 4]], [[0, 0.5], [0, 0]], [[1, 3], [2, 4]], [[0.25]]]
    with pytest.raises(dplq.InputError, match="is an Octave string"):
        matrix(path, name="plant.label")


@pytest.mark.parametrize("compressed", [False, True])
def test_a_mat_file_is_read_past_an_object_and_into_a_struct(tmp_path, compressed):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    path = tmp_path / "m.mat"
    savemat(path, {"ref": np.array([[1]], dtype=np.uint32)})
    names = b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss"))
    an_object = element(14, element(6, struct.pack("<II", 17, 0)) + names + path.read_bytes()[128:])
    savemat(path, {"A": A, "plant": {"inner": {"S": sparse.csc_array(A)}, "B": [[1], [2]]}}, do_compression=compressed)
    path.write_bytes(path.read_bytes()[:128] + an_object + path.read_bytes()[128:])
    assert [matrix(path, name=name) for name in ("A", "plant.inner.S", "plant.B")] == [A, A, [[1], [2]]]
    for name, cause in (("sys", "MATLAB object"), ("plant", "plant.inner, plant.B"), ("plant.C", "inner, B")):
        with pytest.raises(dplq.InputError, match=cause):
            matrix(path, name=name)


@pytest.mark.parametrize(
    "keys",
    [
        {"column": "load", "time": "t"},
        {"name": "load", "time": "t"},
        {"column": "log.load", "time": "log.t"},
        {"name": "both", "column": 2, "time": 1},
    ],
)
def test_a_series_in_a_mat_file(tmp_path, keys):
    log = {"t": [0, 1, 4], "load": [100, np.nan, 140]}
    savemat(tmp_path / "m.mat", log | {"log": log, "both": np.column_stack(list(log.values()))})
    assert disturbance(tmp_path / "m.mat", **keys).at(np.arange(5)).tolist() == [100, 110, 120, 130, 140]
    with pytest.raises(dplq.InputError, match=r"column must pick one series, but variable both .* is 3×2"):
        disturbance(tmp_path / "m.mat", name="both")


@pytest.mark.parametrize("suffix", [".xlsx", ".xls", ".ods"])
def test_a_workbook_gives_series_and_matrices(tmp_path, suffix):
    start, hour = datetime.datetime(2024, 5, 1, 23), datetime.timedelta(hours=1)
    rows = [["Load in May"], [None], ["Time", "Load"], [start, 1.234], [start + hour, 2], [start + 3 * hour, 0.1]]
    path = workbook(tmp_path / f"book{suffix}", {"Load": rows, "2024": [[None], [None, *A[0]], [None, *A[1]]]})
    series = disturbance(path, sheet="load", column="Load", time="Time")
    assert (series.values.tolist(), series.time.tolist()) == ([1.234, 2, 0.1], [0, 3600, 10_800])
    assert matrix(path, sheet="2024") == matrix(path, sheet="2") == A
    with pytest.raises(dplq.InputError, match=r"sheet is needed: .* has the sheets 'Load', '2024'"):
        matrix(path)


def test_a_fault_in_a_sheet_is_named_by_its_row(tmp_path):
    path = workbook(tmp_path / "book.xlsx", {"Empty": [], "Load": [[None], ["t", "load"], [0, 1], [1, "oops"], [2, 3]]})
    with pytest.raises(dplq.InputError, match=r"book.xlsx:4: 'oops'"):
        disturbance(path, column="load")


def test_analyze_and_deploy_show_what_was_read(cli, tmp_path):
    savemat(tmp_path / "plant.mat", {"A": A})
    content = tanks("a", A={"file": "plant.mat"}, E=[0, 1])
    content["agents"][0]["private"]["disturbance"] = {"file": "load.csv", "column": "Load", "time": "Time"}
    saved(tmp_path, (CASES / "uneven-times.csv").read_text())
    path = written(tmp_path, content)
    assert json.loads(cli("analyze", path, "--json"))["sources"] == [
        "models.tank.A: plant.mat, variable A: 2×2, -0.2 to 0.9",
        "agents[0].private.disturbance: load.csv, column 2 (Load): 4 values, 100 to 150; "
        "2024-05-01 00:00:00 to 2024-05-01 00:00:05, every 1 s; a gap of 3 s after 2024-05-01 00:00:01",
    ]
    assert "variable A" in cli("deploy", path, "--out", "out")


def test_a_file_named_many_times_is_read_once_and_listed_briefly(tmp_path, monkeypatch, caplog):
    rows = [[f"c{column}" for column in range(30)], [1] * 30, ["?", *[2] * 29], [3] * 30]
    saved(tmp_path, "\n".join(",".join(map(str, row)) for row in rows))
    content = tanks(*(f"a{number}" for number in range(40)), E=[0, 1])
    for agent, column in zip(content["agents"], [*["c0"] * 10, *rows[0]], strict=True):
        agent["private"]["disturbance"] = {"file": "load.csv", "column": column, "sample_period": 1}
    reads, table_bytes = [], delimited.table_bytes
    monkeypatch.setattr(delimited, "table_bytes", lambda *given, **keys: reads.append(1) or table_bytes(*given, **keys))
    sources = dplq.load(written(tmp_path, content)).sources
    assert (len(reads), caplog.text.count("interpolated"), len(sources)) == (1, 1, 21)
    assert sources[0].startswith("agents[0].private.disturbance and 10 more: load.csv, column 1 (c0): 3 values")
    assert sources[-1] == "… and 10 more from load.csv"


def test_a_scenario_without_data_files_imports_no_reader_of_them():
    script = "import sys, dplq; dplq.load('starter'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"python_calamine", "scipy.io", "ruamel.yaml", "dplq.files.tables.table"} & set(loaded)
