"""What homes and buildings export: short rows, rows at changes, marks and statuses, and packed files."""

import bz2
import gzip
import lzma
import sys
import tracemalloc
import zipfile

import numpy as np
import pyarrow
import pytest
from pyarrow import parquet

import dplq
from dplq import limits
from dplq.files.scenario.writer import scenario_files
from support.files import CASES, disturbance, saved, scenario_with

CHANGED, METER = {"column": "state", "time": "last_changed"}, {"column": "value", "time": "start"}
HOURS = [f"2025-02-03T{hour:02}:00:00Z" for hour in range(24)]


@pytest.mark.parametrize(
    ("name", "keys", "expected", "warning"),
    [
        ("short-rows-first.csv", CHANGED | {"column": "current_temperature"}, (12, 15, 13.5, 18.75, 3600), ""),
        (
            "notes-left-off.csv",
            {"column": "USAGE (kWh)", "time": ["DATE", "START TIME"]},
            (5, 0.31, 0.28, 1.2, 3600),
            "",
        ),
        ("sensor-and-climate.csv", CHANGED | {"where": {"entity_id": "sensor.outside"}}, (3, 4.5, 3.8, 4.5, 3600), ""),
        ("on-off.csv", CHANGED, (3, 0, 0, 1, 3600), "Set `hold: true`"),
        ("on-off.csv", CHANGED | {"hold": True}, (3, 0, 0, 1, 3600), ""),
        ("weather-missing.epw", {"column": 7, "sample_period": 3600}, (48, 3, 3, 14.5, 3600), "interpolated 2 of 48"),
        ("status-flags.csv", {"column": "Value", "time": "Timestamp"}, (7, 41.2, 0, 43.9, 3600), "`where: {Status"),
        ("eplus-times.csv", {"column": 2, "time": "Date/Time"}, (48, 2.25, 2.25, 9, 3600), ""),
        ("eplus-times.csv", {"column": 2, "sample_period": 3600}, (48, 2.25, 2.25, 9, 3600), ""),
        ("header-repeats.csv", {"column": "value", "time": "time"}, (6, 400, 400, 405, 60), ""),
        ("unit-prefixes.csv", {"column": "Load", "time": "Time"}, (5, 850, 640, 2450, 300), ""),
        *((f"meter.{kind}", METER, (3, 0.29, 0.29, 1.47, 3600), "") for kind in ("csv.gz", "zip", "parquet")),
    ],
)
def test_an_export_is_read_whole(caplog, name, keys, expected, warning):
    series = disturbance(CASES / name, **keys)
    values = series.values
    assert (len(values), values[0], values.min(), values.max(), series.sample_period) == pytest.approx(expected)
    assert warning in caplog.text if warning else not caplog.text


def test_where_keeps_the_rows_whose_status_is_good(caplog):
    series = disturbance(CASES / "status-flags.csv", column="Value", time="Timestamp", where={"Status": "{ok}"})
    assert (series.values.min(), "where" in caplog.text) == (41.2, False)


def test_days_for_sizing_before_a_run_get_a_warning_that_the_dates_jump(caplog):
    disturbance(CASES / "eplus-design-days.csv", column=2, sample_period=3600)
    assert "the dates jump" in caplog.text


@pytest.mark.parametrize(
    "dates",
    [["12/30", "12/31", "01/01"], ["02/28", "02/29", "03/01"], ["01/03", "02/03", "03/03"], ["1/2", "1/3", "1/4"]],
)
def test_dates_without_a_year_follow_each_other(tmp_path, dates):
    path = saved(tmp_path, "Date/Time,T\n" + "".join(f" {date}  24:00:00,{n}\n" for n, date in enumerate(dates)))
    series = disturbance(path, column="T", time="Date/Time")
    assert (series.values.tolist(), series.sample_period, series.time) == ([0, 1, 2], 86400, None)


def test_rows_at_changes_hold_until_the_next_also_in_a_bundle_and_get_a_warning_if_they_do_not(tmp_path, caplog):
    for name, data in scenario_files(
        scenario_with(tmp_path, CASES / "changes-only.csv", **CHANGED, hold=True), private=True
    ).items():
        (tmp_path / name).write_bytes(data)
    watts = dplq.load(tmp_path / "scenario.yaml").agents[0].series[0].at(np.arange(0, 86400, 60.0))
    assert (watts.sum() / 60_000, watts[60], caplog.text) == (3, 0, "")
    disturbance(CASES / "changes-only.csv", **CHANGED)
    assert "Set `hold: true`" in caplog.text


def test_with_hold_a_gap_keeps_the_value_before_it_and_a_target_steps(tmp_path):
    rows = zip(HOURS, ["1", "unavailable", "5"], strict=False)
    path = saved(tmp_path, "last_changed,state\n" + "".join(f"{time},{state}\n" for time, state in rows))
    assert disturbance(path, **CHANGED, hold=True, missing=["unavailable"]).at(
        np.array([0, 3600, 7199, 7200, 1e6])
    ).tolist() == [1, 1, 1, 5, 5]
    np.testing.assert_array_equal(
        dplq.Target([1, None, 3], 10, hold=True).at(np.array([9, 10, 19, 20])), [1, np.nan, np.nan, 3]
    )


@pytest.mark.parametrize("short", [range(1), range(4), range(20), range(9, 12), range(20, 24), range(0, 24, 2)])
@pytest.mark.parametrize("labelled", [False, True])
def test_no_short_row_is_lost_wherever_it_stands(tmp_path, short, labelled):
    rows = [f"{time},{hour}.5" + ("" if hour in short else ",,idle") for hour, time in enumerate(HOURS)]
    lines = ["time,value,low,action", *rows]
    text = "\n".join(
        f"{('entity' if not n else 'ab'[n > 20])},{line}" if labelled else line for n, line in enumerate(lines)
    )
    assert disturbance(saved(tmp_path, text + "\n"), column="value", time="time").values.tolist() == [
        h + 0.5 for h in range(24)
    ]


def test_short_rows_are_kept_beside_a_total_a_first_gap_or_a_row_of_units(tmp_path):
    def read(name, change, **keys):
        return disturbance(saved(tmp_path, change((CASES / name).read_text())), **keys).values.tolist()

    keys = CHANGED | {"column": "current_temperature"}
    whole = read("short-rows-first.csv", str, **keys)
    assert read("short-rows-first.csv", lambda text: text + "Total,,,200,,,,160\n", **keys) == whole
    assert read("short-rows-first.csv", lambda text: text.replace(",15,", ",,"), **keys) == [whole[1], *whole[1:]]
    with pytest.raises(dplq.InputError, match=":2: 'about 15' is not a finite number"):
        read("short-rows-first.csv", lambda text: text.replace(",15,", ",about 15,"), **keys)
    keys = {"column": "USAGE (kWh)", "time": ["DATE", "START TIME"]}
    assert read("notes-left-off.csv", lambda text: text.replace("NOTES\n", "NOTES\n,,,,kWh,\n"), **keys)[0] == 0.31


def test_one_row_that_has_lost_a_cell_is_still_refused(tmp_path):
    rows = [f"{time},7" + ("" if hour == 5 else ",1") for hour, time in enumerate(HOURS)]
    with pytest.raises(dplq.InputError, match=":7: this row has 2 cells"):
        disturbance(saved(tmp_path, "\n".join(["time,a,b", *rows])), column="a", time="time")


def test_off_among_other_numbers_is_no_reading_of_zero(tmp_path):
    for text in ("t,T\n0,off\n1,19.5\n2,20\n", "t,T\n0,19.5\n1,off\n2,20\n"):
        with pytest.raises(dplq.InputError, match="'off' is not a finite number"):
            disturbance(saved(tmp_path, text), column="T")


@pytest.mark.parametrize(("name", "cause"), [("nem12.csv", "is NEM12"), ("green-button.xml", "is Green Button XML")])
def test_a_format_that_is_not_read_is_refused_by_its_name(name, cause):
    with pytest.raises(dplq.InputError, match=cause):
        disturbance(CASES / name, column=3)


def zipped(data, **others):
    def write(path):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in {"load.csv": data, **others}.items():
                archive.writestr(name, content)

    return write


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, None, "parquet"])
def test_a_packed_file_is_refused_as_it_passes_the_limit(tmp_path, monkeypatch, pack):
    path, data = tmp_path / "load", b"1\n" * 10**7
    if pack == "parquet":
        parquet.write_table(pyarrow.table({"load": ["1." + "0" * 97] * 200_000}), path)
    else:
        path.write_bytes(pack(data[: 10**6]) * 20) if pack else zipped(data)(path)
    monkeypatch.setattr(limits, "DATA_BYTES", limits.MIB)
    tracemalloc.start()
    with pytest.raises(dplq.InputError, match="unpacks to more than the limit of 1 MiB"):
        disturbance(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * limits.MIB


def test_what_is_wrong_with_a_packed_file_is_named(tmp_path, monkeypatch):
    def refused(cause):
        with pytest.raises(dplq.InputError, match=cause):
            disturbance(path)

    zipped(b"1\n2\n", **{"README.txt": "5", "__MACOSX/._load.csv": "6"})(path := tmp_path / "load")
    assert disturbance(path).values.tolist() == [1, 2]
    zipped(b"1\n", **{"other.csv": "2"})(path)
    refused(r"must hold one table, but has load\.csv, other\.csv")
    path.write_bytes(gzip.compress(b"1\n" * 99)[:-9])
    refused("can't be unpacked")
    path.write_bytes(gzip.compress(gzip.compress(b"1\n")))
    refused("holds an archive")
    path.write_bytes(b"PAR1 and no more")
    refused("not a readable Parquet file")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    refused("install dplq with its `parquet` extra")
