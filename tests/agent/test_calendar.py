"""Schedules by the day of the week, in a zone of their own, and across the changes of the clocks."""

import time
from datetime import datetime
from types import SimpleNamespace

import pytest

import dplq
from dplq.files.bundle import Bundle
from dplq_agent.privacy.ledger import SiteState
from dplq_agent.state import set_points
from dplq_agent.state.store import StateFolder
from support.room import room
from support.scenarios import written

WEEK = [
    {"at": "06:30", "reference": 21, "days": ["mon", "tue", "wed", "thu", "fri"]},
    {"at": "09:00", "reference": 22, "days": ["Saturday", "sun"]},
    {"at": "22:00", "reference": 17},
]


def scheduled(schedule, **private):
    content = room()
    content["agents"][0]["private"] |= {"schedule": schedule, **private}
    content["agents"][0]["private"]["plant"] = {"python": "dplq_agent.example_grid:Grid"}
    return content


@pytest.fixture
def set_point_at(tmp_path, monkeypatch, cli):
    """Deploys a real plant, and gives its set point at each of these times in turn, on a host in this zone."""

    def run(content, times, host="UTC"):
        cli("deploy", written(tmp_path, content), "--out", "out")
        monkeypatch.setenv("TZ", host)
        time.tzset()
        scenario, found = Bundle.open(tmp_path / "out" / "agents" / "room", "site").scenario(), []
        law = SimpleNamespace(controller=SimpleNamespace(law=SimpleNamespace(set_reference=lambda _: None)))
        with StateFolder(tmp_path / "state") as store:
            keeper = set_points.SetPointKeeper(scenario, SiteState("room", False), store)
            for text in times:
                monkeypatch.setattr(set_points, "time", SimpleNamespace(time=datetime.fromisoformat(text).timestamp))
                keeper.update(0, law)
                found.append(keeper.current[0] + scenario.agents[0].model.operating_state[0])
        return found

    yield run
    monkeypatch.undo()
    time.tzset()


def test_weekends_have_their_own_times_in_the_stated_zone_whatever_the_hosts(set_point_at, caplog):
    times = ["15T06:29", "15T06:30", "16T07:00", "16T09:00", "17T21:59", "18T06:00", "18T07:00"]  # from a Friday
    found = set_point_at(scheduled(WEEK, timezone="Asia/Tokyo"), [f"2027-01-{each}+09:00" for each in times])
    assert (found, "timezone" in caplog.text) == ([17, 21, 17, 22, 22, 17, 21], False)


@pytest.mark.parametrize("stated", [True, False])
def test_an_entry_in_the_hour_that_comes_twice_stays_and_one_that_is_skipped_takes_effect(set_point_at, caplog, stated):
    schedule = [{"at": "02:30", "reference": 21}, {"at": "03:00", "reference": 19}, {"at": "12:00", "reference": 17}]
    content = scheduled(schedule[::2], **{"timezone": "Europe/Berlin"} if stated else {})
    autumn = [f"2026-10-25T{each}" for each in ("02:29+02", "02:31+02", "02:00+01", "02:29+01", "03:00+01")]
    spring, host = ["2027-03-28T01:59+01", "2027-03-28T03:00+02"], "UTC" if stated else "Europe/Berlin"
    assert set_point_at(content, autumn + spring, host) == [17, 21, 21, 21, 21, 17, 21]
    assert ("Set `private.timezone`" in caplog.text) != stated
    content["agents"][0]["private"]["schedule"] = schedule
    assert set_point_at(content, autumn[2:], host) == [21, 21, 19]  # also for a process that starts in that hour


def test_a_simulation_starts_on_a_monday_and_its_week_is_analysed(tmp_path):
    content = scheduled(WEEK) | {"period": 3600}
    scenario = dplq.load(written(tmp_path, content))
    run = dplq.simulate(scenario, ticks=168, runs=1, seed=0, record=True)
    assert run.series("reference")[12::24, 0].tolist() == [21] * 5 + [22] * 2
    assert dplq.analyze(scenario).agents[0].schedule_leak[1].days_to_show > 0


@pytest.mark.parametrize(
    ("private", "cause"),
    [
        ({"schedule": [{"at": "06:30", "reference": 1, "days": ["weekend"]}]}, "days must list some of mon"),
        ({"schedule": [{"at": "06:30", "reference": 1, "days": []}]}, "days must list some of mon"),
        ({"schedule": [{"at": 60, "reference": 1, "days": ["sat"]}]}, "days needs a time of day"),
        ({"schedule": [*WEEK, {"at": "22:00", "reference": 1, "days": ["sun"]}]}, "a second time on sun"),
        ({"schedule": WEEK, "timezone": "Tokyo"}, "timezone is 'Tokyo', but must be a name such as"),
    ],
)
def test_a_bad_day_or_zone_is_named(tmp_path, private, cause):
    with pytest.raises(dplq.InputError, match=cause):
        dplq.load(written(tmp_path, scheduled(**private)))
