"""Series that know their time, and the check of those that don't."""

import datetime
import re
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import dplq
from support.files import CASES, disturbance, saved, scenario_with


def timed(folder, times, header="Time", **keys):
    """The seconds that the rows were given, in the file's order."""
    text = f"{header};Load\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))
    series = disturbance(saved(folder, text), column="Load", time=header.split(";"), **keys)
    seconds = np.arange(len(series.values)) * series.sample_period if series.time is None else series.time
    return seconds[series.values.argsort()].tolist()


@pytest.mark.parametrize(
    ("name", "expected"),
    [("newest-first.csv", [100, 110, 120, 130]), ("uneven-times.csv", [100, 110, 120, 130, 140, 150])],
)
def test_rows_are_ordered_and_interpolated_on_their_time(tmp_path, name, expected):
    series = scenario_with(tmp_path, CASES / name, column="Load", time="Time", speed=2).agents[0].disturbance
    assert series.at(np.arange(len(expected)) / 2).tolist() == expected


def test_the_offset_is_the_earliest_value(tmp_path):
    scenario = scenario_with(tmp_path, CASES / "newest-first.csv", column="Load", time="Time", offset=None)
    assert scenario.agents[0].disturbance.values.tolist() == [0, 10, 20, 30]


@pytest.mark.parametrize(
    ("name", "first", "note"),
    [
        ("long-format.csv", 100, ':3: times repeat.*`where: .*`time: "Time"`'),
        ("newest-first.csv", 130, ':3: time runs backwards.*`time: "Time"`'),
        ("uneven-times.csv", 100, ':4: times are uneven.*`time: "Time"`'),
    ],
)
def test_without_time_rows_play_as_they_stand_with_a_warning(name, first, note, caplog):
    assert disturbance(CASES / name, column="Load").values[0] == first
    assert re.search(note, caplog.text)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Date,Time,Load\n1/5/2024,23:00,1\n2/5/2024,00:00,2\n2/5/2024,01:00,3\n", None),
        ("Date,Time,Load\n1/5/2024,23:00,1\n2/5/2024,00:00,2\n2/5/2024,03:00,3\n", '`time: ["Date", "Time"]`'),
        ("Date,Hour,Load\n2024-05-01,1,1\n2024-05-01,2,2\n2024-05-01,3,3\n", None),
        ("Date,Hour,Load\n2024-05-01,1,1\n2024-05-01,1,2\n2024-05-01,2,3\n", "times repeat"),
        ("Month,Load\n2024-01-01,1\n2024-02-01,2\n2024-03-01,3\n", None),
        ("Clock,Load\n23:00,1\n00:00,2\n01:00,3\n", None),
        ("t (s),Load\n0,1\n1,2\n5,3\n", "times are uneven"),
        ("Hour,Load\n4,1\n3,2\n2,3\n", "time runs backwards"),
        ("Hour,Load\n23,1\n24,2\n1,3\n2,4\n", None),
        ("When,Load\n1714521660,1\n1714521600,2\n", "time runs backwards"),
        ("Wind,Load\n7,1\n3,2\n4,3\n", None),
    ],
)
def test_only_times_that_are_at_fault_are_warned_of(tmp_path, text, note, caplog):
    disturbance(saved(tmp_path, text), column="Load")
    assert note in caplog.text if note else not caplog.messages


@pytest.mark.parametrize(
    ("times", "keys", "expected"),
    [
        (["2024-05-01T23:59:59.5", "2024-05-02T00:00:00.25", "2024-05-02 00:01"], {}, [0, 0.75, 60.5]),
        (["2024-10-27T02:30:00+02:00", "2024-10-27T02:30:00+0100", "2024-10-27T03:30Z"], {}, [0, 3600, 10_800]),
        (["2024-11-03 01:00-04:00", "2024-11-03 01:00-05:00", "2024-11-03 02:00-05"], {}, [0, 3600, 7200]),
        (["11/03/2024 01:30:00;EDT", "11/03/2024 01:30:00;EST"], {"header": "Time;Zone"}, [0, 3600]),
        (["20240501T000000Z", "20240501T000130Z"], {}, [0, 90]),
        (["20240430235500", "20240501000000"], {}, [0, 300]),
        (["20240228", "20240301"], {}, [0, 172_800]),
        (["12/05/2024 23:00", "13/5/2024 0:00"], {}, [0, 3600]),
        (["05/12/2024 11:00 PM", "5/13/2024 12:00 AM", "5/13/2024 12:30:00 pm"], {}, [0, 3600, 48_600]),
        (["01/05/2024 00:00", "01/05/2024 00:15"], {}, [0, 900]),
        (["01/05/2024", "02/05/2024"], {"date_order": "dmy"}, [0, 86_400]),
        (["01/05/2024", "02/05/2024"], {"date_order": "mdy"}, [0, 31 * 86_400]),
        (["24/05/01", "24/05/02"], {"date_order": "ymd"}, [0, 86_400]),
        (["30-Apr-2024 23:00:00", "1 May 2024 01:00", "Wed, May 1, 2024 2:00"], {}, [0, 7200, 10_800]),
        (["31.5.2024;23.45", "31.5.2024;24.00", "1.6.2024;0.30"], {"header": "Date;Time"}, [0, 900, 2700]),
        (["2024-05-01;23", "2024-05-01;24", "2024-05-02;1"], {"header": "Date;Hour Ending"}, [0, 3600, 7200]),
        (["31.05.2024 23:45 - 01.06.2024 00:00", "01.06.2024 00:00 - 01.06.2024 00:15"], {}, [0, 900]),
        (["2024-05-01T00:00Z/2024-05-01T01:00Z", "2024-05-01T01:00Z/2024-05-01T02:00Z"], {}, [0, 3600]),
        (["2024-05-01;00:00-01:00", "2024-05-01;01:00-02:00"], {"header": "Date;Time"}, [0, 3600]),
        (["2024-05-01 00:00 \u2013 00:30", "2024-05-01 00:30 \u2013 01:00"], {}, [0, 1800]),
        (["1714521600", "1714521600.1", "1714521660"], {}, [0, 0.1, 60]),
        (["1714521600000", "1714521600250"], {}, [0, 0.25]),
        (["0,5", "2"], {}, [0, 1.5]),
        (["1", "2", "4"], {"header": "Hour", "time_unit": "h"}, [0, 3600, 10_800]),
        (["45413.25", "45413.5"], {"time_unit": "d"}, [0, 21_600]),
        (["0.59", "1.00"], {"time_unit": "clock"}, [0, 60]),
        (["23:30", "00:00", "00:45"], {}, [0, 1800, 4500]),
        (["Sun 23:00", "Mon 00:00", "Wed 00:00"], {}, [0, 3600, 176_400]),
    ],
)
def test_times_as_they_are_written(tmp_path, times, keys, expected):
    assert timed(tmp_path, times, **keys) == expected


@pytest.mark.parametrize(
    ("times", "keys", "cause"),
    [
        (["01/05/2024", "02/05/2024"], {}, ":3: .*`date_order: dmy` for 02 May 2024 or `date_order: mdy` for 05 Feb"),
        (["13/05/2024", "05/14/2024"], {}, ":3: '05/14/2024' is not a date in any order"),
        (["13/05/2024"], {"date_order": "mdy"}, ":2: .*not a date with `date_order: mdy`"),
        (["2024-02-28", "2024-02-30"], {}, ":3: '2024-02-30' is not a date"),
        (["2024-05-01 10:00", "2024-05-01 10:60"], {}, ":3: .* is not a time"),
        (["2024-05-01 10:00", "", "2024-05-01 12:00"], {}, ":3: '' is not a time"),
        (["2024-05-01 10:00Z", "2024-05-01 11:00"], {}, ":3: .* has no zone"),
        (["2024-05-01;1", "2024-05-01;2"], {"header": "Date;Period"}, ":2: .* is not a time"),
        (["2024-05-01 10:00", "2024-05-01 10:00"], {}, ":3: times repeat: .* also on line 2.*`where"),
        (["1", "2"], {"header": "Hour"}, "may not be seconds. Set `time_unit`"),
        (["45413.25", "45413.5"], {}, "spreadsheet's days. Set `time_unit`"),
        (["0.59", "1.00"], {}, "`time_unit: clock`"),
        (["10:00", "12:00", "11:00"], {}, ":4: 11:00 is out of order, and has no date"),
        (["2024-03-31 02:30", "2024-03-31 03:30"], {"timezone": "Europe/Berlin"}, ":2: the clocks skipped"),
        (["2024-05-01"], {"timezone": "Berlin"}, "timezone is 'Berlin', but must be a name such as"),
        (["00:00", "00:10"], {"sample_period": 6}, "sample_period is 6, but by `time` the rows are 600 s apart"),
    ],
)
def test_times_that_fit_two_readings_or_none_are_refused(tmp_path, times, keys, cause):
    with pytest.raises(dplq.InputError, match=cause):
        timed(tmp_path, times, **keys)


@pytest.mark.parametrize("step", [900, 3600])
@pytest.mark.parametrize("order", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("Europe/Berlin", "2024-03-30"),
        ("Europe/Berlin", "2024-10-26"),
        ("America/New_York", "2024-11-03"),
        ("Australia/Sydney", "2024-04-06"),
    ],
)
def test_the_hours_when_the_clocks_change_need_a_zone_and_are_then_even(tmp_path, zone, day, order, step):
    start, seconds = datetime.datetime.fromisoformat(f"{day}T00:00Z").timestamp(), range(0, 30 * 3600, step)[::order]
    times = [f"{datetime.datetime.fromtimestamp(start + second, ZoneInfo(zone)):%Y-%m-%d %H:%M}" for second in seconds]
    with pytest.raises(dplq.InputError, match=r"as when the clocks change. Set `timezone`"):
        timed(tmp_path, times)
    assert timed(tmp_path, times, timezone=zone) == list(seconds)


def test_a_days_periods_are_numbered_from_its_midnight(tmp_path):
    days = {"2024-10-26": 48, "2024-10-27": 50, "2024-10-28": 48}
    times = [f"{day};{period + 1}" for day, count in days.items() for period in range(count)]
    with pytest.raises(dplq.InputError, match=r":98: period 49 starts after its day.*`timezone`"):
        timed(tmp_path, times, "Date;Period", sample_period=1800)
    found = timed(tmp_path, times, "Date;Period", sample_period=1800, timezone="Europe/London")
    assert found == list(range(0, 146 * 1800, 1800))


def test_hours_named_for_their_end_cross_a_change_of_clocks(tmp_path):
    times = [f"2024-11-03;{hour}" for hour in (1, 2, *range(2, 25))]
    assert timed(tmp_path, times, "Date;HE", timezone="America/New_York") == list(range(0, 25 * 3600, 3600))


def test_an_empty_row_for_the_hour_that_was_skipped_is_no_sample(tmp_path):
    path = saved(tmp_path, "Time,Load\n31.03.2024 01:00,1\n31.03.2024 02:00,\n31.03.2024 03:00,2\n")
    series = disturbance(path, column="Load", time="Time", timezone="Europe/Berlin")
    assert (series.values.tolist(), series.sample_period) == ([1, 2], 3600)


def test_a_long_gap_is_named_and_a_change_of_step_is_not(tmp_path, caplog):
    minutes = [0, 1, 2, 3, 4, 5, 6, 7, 15, 23, 31]
    assert timed(tmp_path, [f"00:{minute:02}" for minute in minutes]) == [60 * minute for minute in minutes]
    assert not caplog.messages
    timed(tmp_path, ["00:00", "00:01", "00:02", "03:02", "03:03"])
    assert ":5: a gap of 3 h after 00:02" in caplog.text


def test_a_gap_is_filled_on_time_and_a_row_written_twice_counts_once(tmp_path, caplog):
    path = saved(tmp_path, "t,Load\n0,100\n1,off\n4,140\n4,140\n")
    assert disturbance(path, column="Load", time="t", missing="off").values.tolist() == [100, 110, 140]
    assert ":5: left out 1 rows that repeat" in caplog.text


@pytest.mark.parametrize(
    ("name", "column", "time", "step"),
    [
        ("tetouan_zone_load_2017-01.csv", "Zone 2 Power Consumption", "DateTime", 600),
        ("uci_household_power_2010-07.txt", "Voltage", ["Date", "Time"], 60),
    ],
)
def test_the_published_files_are_the_same_by_their_times(reference_data, name, column, time, step, caplog):
    path = reference_data / "data" / name
    by_time = disturbance(path, column=column, time=time)
    np.testing.assert_allclose(by_time.values, disturbance(path, column=column).values, rtol=1e-15)
    assert (by_time.time, by_time.sample_period) == (None, step)
    assert "as they stand" not in caplog.text
