import csv
import io
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

import dplq
from dplq.files.schema import MatrixFile, TextFormat
from support.files import read_matrix, read_series
from support.scenarios import document, written

values = st.integers(-(10**7), 10**7).map(lambda whole: whole / 100)
styles = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t "),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "newline": st.sampled_from(["\n", "\r\n", "\r"]),
        **dict.fromkeys(("title", "footer", "blanks", "header", "padded", "quoted"), st.booleans()),
    }
)


def saved(folder, header, rows, style):
    text = io.StringIO()
    quoting = csv.QUOTE_ALL if style["quoted"] else csv.QUOTE_MINIMAL
    writer = csv.writer(text, delimiter=style["delimiter"], lineterminator="\n", quoting=quoting)
    text.write("Export of 3 March 2024, meter 7\n\n" * style["title"])
    if style["header"]:
        writer.writerow(f" {name.upper()} ".replace(" ", "  ") if style["padded"] else name for name in header)
    for row in rows:
        writer.writerow(
            f"{cell:.2f}".replace(".", style["decimal"]) if isinstance(cell, float) else cell for cell in row
        )
        text.write("\n" * style["blanks"])
    text.write("\nSource: the utility, 2024\n" * style["footer"])
    path = folder / "table.csv"
    path.write_bytes(text.getvalue().replace("\n", style["newline"]).encode(style["encoding"]))
    return path


@settings(max_examples=400)
@given(st.lists(st.tuples(values, values), min_size=4, max_size=12), styles, st.booleans(), st.booleans())
def test_any_saving_of_a_series_reads_the_same(tmp_path_factory, pairs, style, dated, by_name):
    rows = [[f"2024-03-{day + 1:02}"] * dated + list(pair) for day, pair in enumerate(pairs)]
    path = saved(tmp_path_factory.getbasetemp(), ["Date"] * dated + ["Température", "Net load"], rows, style)
    column = "température" if by_name and style["header"] else 1 + dated
    assert read_series(path, column, TextFormat()).tolist() == [pair[0] for pair in pairs]


@settings(max_examples=300)
@given(
    st.integers(2, 4).flatmap(lambda n: st.lists(st.lists(values, min_size=n, max_size=n), min_size=3, max_size=5)),
    styles,
)
def test_any_saving_of_a_matrix_reads_the_same(tmp_path_factory, rows, style):
    path = saved(tmp_path_factory.getbasetemp(), list("wxyz")[: len(rows[0])], rows, style)
    assert read_matrix(path, MatrixFile(file=""), square=False).tolist() == rows


@settings(max_examples=400)
@given(st.text('0123456789,;. \t\n\n"?-ex#', max_size=60), st.sampled_from([None, 1, 2, "x"]))
def test_no_text_crashes_a_reader(tmp_path_factory, text, column):
    path = written(tmp_path_factory.getbasetemp(), text, "any.csv")
    for read in (
        lambda: read_series(path, column, TextFormat()),
        lambda: read_matrix(path, MatrixFile(file=""), square=True),
    ):
        try:
            found = read()
        except dplq.InputError:
            continue
        assert found.size
        assert np.isfinite(found).all()


def series(folder, text, column, **form):
    return read_series(written(folder, text, "load.csv"), column, TextFormat(**form)).tolist()


@pytest.mark.parametrize(
    ("text", "column", "expected"),
    [
        ("load\n0,5\n1,25\n", "load", [0.5, 1.25]),
        ("0,5\n1\n1,25\n", 1, [0.5, 1, 1.25]),
        ("1,20\n2,30\n", 2, [20, 30]),
        ("t;load\n1;1.234,5\n2;1.300\n", "load", [1234.5, 1300]),
        ('t,load\n1,"1,234.5"\n2,"1,300"\n', "load", [1234.5, 1300]),
        ("t;load\ns;kW\n1;5\n2;\u22126\nTotal;-1\n", "load", [5, -6]),
        ("t,load\n[s],-\n1,5\n2,6\n", "load", [5, 6]),
        ("t,x,load\ns,m,-\n1,about 2,5\n2,3,6\n", 3, [5, 6]),
        ("t,load\n,-\n1,5\n2,6\n", "load", [5, 6]),
        ("day,load\nMon,5\nTue,6\nTotal,11\n", "load", [5, 6]),
        ("sep=;\nReport;;\nt;load;\n1;5;\n;;\n2;6;\n", 2, [5, 6]),
        ("# t load\n1 5\n2 6\n", "load", [5, 6]),
        ("time,1,2\n0,5,7\n1,6,8\n", 2, [5, 6]),
        ("1,?\n2,4.0\n3,NA\n4,\n5,10\n6,?\n", 2, [4, 4, 6, 8, 10, 10]),
    ],
)
def test_series_as_people_have_them(tmp_path, text, column, expected):
    assert series(tmp_path, text, column) == expected


def test_gaps_are_counted_in_one_warning(tmp_path, caplog):
    series(tmp_path, "t,load\n1,2\n2,?\n3,NA\n4,\n5,10\n", "load")
    assert len(caplog.messages) == 1
    assert "interpolated 3 of 5 values, the first on line 3" in caplog.text


def test_the_code_page_is_the_one_that_spells_the_column(tmp_path):
    (tmp_path / "load.csv").write_bytes("Время;Нагрузка\n1;0,5\n".encode("cp1251"))
    assert read_series(tmp_path / "load.csv", "нагрузка", TextFormat()).tolist() == [0.5]


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("t;load\n1;1,234\n2;2,345\n", "load", ":2: 1,234 could have decimals or thousands"),
        ("t;load\n1;1.234\n2;2.345\n", "load", ":2: 1.234 could have decimals or thousands"),
        ("0,5\n1,25\n", 1, "could be one number or two"),
        ("t;load\n1;0.5\n2;0,5\n", "load", ":3: '0,5' is not a finite number"),
        ("t,load\n1,0.5\n2,0,5\n3,1.5\n", "load", ":3: this row has 3 cells"),
        ("t,load\n1,0,5\n2,0,7\n", "load", "header has 2 names, but rows have 3"),
        ("t,load\n1,0.5\n2,oops\n3,1.5\n", "load", ":3: 'oops' is not"),
        ("t,load\n1,0.5\n2,inf\n", "load", ":3: 'inf' is not"),
        ("t,load\n1,0.5\nSecond part\n3,1.5\n", "load", ":3: 'Second part' stands among"),
        ("t,load,Load\n1,2,3\n", "load", "2 columns are named"),
        ("Title\nt,a,b\n1,2,3\n", "load", "has the columns 't', 'a', 'b'"),
        ("t,load\n1,?\n2,?\n", "load", "no numbers in column"),
        ("t,load\n1,2\n", 3, "has columns 1 to 2"),
        ("t,load\n", "load", "no rows of numbers"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_cause(tmp_path, text, column, cause):
    with pytest.raises(dplq.InputError, match=cause):
        series(tmp_path, text, column)


def test_a_key_settles_what_is_ambiguous(tmp_path):
    assert series(tmp_path, "t;load\n1;1,234\n", "load", decimal=",") == [1.234]
    assert series(tmp_path, "t;load\n1;1,234\n", "load", decimal=".") == [1234]
    assert series(tmp_path, "0,5\n1,25\n", 1, delimiter=",") == [0, 1]
    assert series(tmp_path, "0,5\n1,25\n", 1, decimal=",") == [0.5, 1.25]


def test_reading_takes_memory_in_proportion_to_the_file(tmp_path):
    def peak(rows):
        path = written(tmp_path, "t;load\n" + "".join(f"{row};{row},5\n" for row in range(rows)), "load.csv")
        tracemalloc.start()
        assert read_series(path, "load", TextFormat())[-1] == rows - 0.5
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(30_000) < 12 * peak(3_000)


def test_a_disturbance_is_offset_scaled_interpolated_and_held(tmp_path):
    written(tmp_path, "t,load\n0,10\n1,14\n2,12\n", "load.csv")
    content = document("scalar")
    content["models"]["tank"] = {"A": 0, "B": 1e-9, "E": 1, "W": 0}
    content["agents"][0]["private"] = {
        "disturbance": {"file": "load.csv", "column": "load", "sample_period": 2, "scale": 0.5}
    }
    run = dplq.simulate(dplq.load(written(tmp_path, content)), ticks=8, runs=1, record=True)
    np.testing.assert_allclose(run.series("state")[1:, 0], [0, 1, 2, 1.5, 1, 1, 1], atol=1e-12)


def test_the_published_household_file_is_read_untouched(reference_data, caplog):
    path = reference_data / "data" / "uci_household_power_2010-07.txt"
    expected = np.genfromtxt(path, delimiter=";", skip_header=1, usecols=2)
    found = read_series(path, "global_active_power", TextFormat())
    np.testing.assert_array_equal(found[~np.isnan(expected)], expected[~np.isnan(expected)])
    assert f"interpolated {np.isnan(expected).sum()} of {len(expected)}" in caplog.text


A, B = np.array([[0.9, 0.08, 0], [0.05, 0.9, 0.02], [0, 0.1, 0.7]]), np.array([[0.3, 0], [0, 0.1], [0, 0.5]])


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("m.mat", lambda path: savemat(path, {"A": A, "other": B})),
        ("m.mat", lambda path: savemat(path, {"A": sparse.csc_array(A)}, do_compression=True)),
        ("m.mat", lambda path: savemat(path, {"A": A}, format="4")),
        ("m.npz", lambda path: np.savez_compressed(path, A=A, other=B)),
        ("m.npz", lambda path: sparse.save_npz(path, sparse.csr_array(A))),
        ("m.npy", lambda path: np.save(path, np.asfortranarray(A))),
        ("m.txt", lambda path: np.savetxt(path, A, header="a b c")),
        (
            "m.csv",
            lambda path: path.write_text(",0,1,2\n" + "".join(f"{i},{a},{b},{c}\n" for i, (a, b, c) in enumerate(A))),
        ),
        ("m.csv", lambda path: path.write_text('"","x","y","z"\n' + "".join(f'"r",{a},{b},{c}\n' for a, b, c in A))),
    ],
)
def test_a_matrix_from_a_file_is_the_matrix(tmp_path, name, save):
    save(tmp_path / name)
    content = document("mixed")
    content["models"]["room"]["A"] = {"file": name, "name": "A"}
    np.testing.assert_array_equal(dplq.load(written(tmp_path, content)).agents[1].model.A, A)


def test_matlab_numbers_and_vectors_stand_for_multiples_and_diagonals(tmp_path):
    savemat(tmp_path / "m.mat", {"W": 0.5, "noise": [1, 2], "x": [[1], [2], [3]]})
    content = document("mixed")
    content["models"]["room"] |= {
        "W": {"file": "m.mat", "name": "W"},
        "measurement_noise": {"file": "m.mat", "name": "noise"},
    }
    content["agents"][1]["private"]["reference"] = {"file": "m.mat", "name": "x"}
    room = dplq.load(written(tmp_path, content)).agents[1]
    assert room.model.W.tolist() == (0.5 * np.eye(3)).tolist()
    assert (room.model.measurement_noise.tolist(), room.reference.tolist()) == ([[1, 0], [0, 2]], [1, 2, 3])


def matlab_object(path):
    """An `ss` as MATLAB saves it: an opaque element with its name, its type system and its class."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    savemat(path, {"ref": np.array([[1]], dtype=np.uint32)})
    saved_before = path.read_bytes()
    names = b"".join(element(1, text) for text in (b"sys", b"MCOS", b"ss"))
    path.write_bytes(
        saved_before[:128] + element(14, element(6, struct.pack("<II", 17, 0)) + names + saved_before[128:])
    )


def huge_header(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("m.mat", lambda path: path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM"), "v7.3.*'-v7'"),
        ("m.mat", matlab_object, "MATLAB object.*ssdata"),
        ("m.mat", lambda path: savemat(path, {"A": {"a": A}}), "is a MATLAB struct"),
        ("m.mat", lambda path: savemat(path, {"a": A, "b": B}), "one of the variables of .*: a, b"),
        ("m.mat", lambda path: savemat(path, {"A": A * 1j}), "real numbers"),
        ("m.mat", lambda path: path.write_text("# Created by Octave"), "not a readable .mat"),
        ("m.npy", lambda path: np.save(path, np.array([{}], dtype=object)), "never loaded"),
        ("m.npz", lambda path: np.savez(path, A=np.array([{}], dtype=object)), "never loaded"),
        ("m.npy", huge_header, "past the limit"),
        ("m.npz", lambda path: sparse.save_npz(path, sparse.coo_array((10**6, 10**6))), "past the limit"),
        ("m.csv", lambda path: path.write_text("1,2,3\n4,,6\n7,8,9\n"), ":2: '' is not a finite number"),
        ("m.csv", lambda path: path.write_text("#REF!,2,3\n4,5,6\n7,8,9\n"), ":1: '#REF!' is not"),
        ("m.csv", lambda path: path.write_text("1,2,3\n4,5,6\n#REF!,8,9\n"), ":3: '#REF!' is not"),
        ("m.xlsx", lambda path: path.write_bytes(b"PK\x03\x04"), "Save a table as CSV"),
        ("m.csv", lambda path: None, "No such file"),
    ],
)
def test_an_unreadable_matrix_is_refused_with_the_mend(tmp_path, name, save, cause):
    save(tmp_path / name)
    content = document("mixed")
    content["models"]["room"]["A"] = {"file": name, "name": "A"}
    with pytest.raises(dplq.InputError, match=rf"scenario.yaml:\d+: models.room.A.*{cause}"):
        dplq.load(written(tmp_path, content))
