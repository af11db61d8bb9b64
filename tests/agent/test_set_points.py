"""Schedules and `dplq set-reference`."""

import json
import os
import time
from types import SimpleNamespace

import numpy as np
import pytest

import dplq
from dplq.problem.agent import Device
from dplq.problem.sites import sites
from dplq_agent.state.requests import Request, leave_request, waiting_requests
from dplq_agent.state.store import decoded
from support.memory import MemorySite, lockstep
from support.processes import columns, wait_for
from support.scenarios import PRIVACY, local, tanks, written

DAILY = [("22:00", 17), ("6:30", 21)]


def rooms(schedule=None, *, period=1800, drift=0.1, reference=20, **options):
    model = dplq.Model(0.9, 0.5, W=1e-4, drift=drift, operating_point=(20, 1), input_limits=(0, 3))
    agents = [
        dplq.Agent(
            "room",
            model,
            PRIVACY,
            count=2,
            site="s",
            feedback="local",
            reference=reference,
            schedule=schedule,
            **options,
        ),
        dplq.Agent("other", model, PRIVACY, feedback="local"),
    ]
    return dplq.Scenario(agents, Q=1, R=dplq.Blocks(0.1, 0.02), period=period)


def site_of(scenario):
    return MemorySite(first := sites(scenario)[0], first.part_of(scenario), seed=None if scenario.agents[0].real else 0)


def aims(site, ticks):
    """The set points of the coming ticks."""
    found = []
    for _ in range(ticks):
        site.release()
        site.finish()
        found.append((site.set_points.current + 20).tolist())
    return found


def test_a_daily_schedule_starts_at_midnight_in_the_evenings_entry_and_the_plant_follows():
    run = dplq.simulate(rooms(DAILY), ticks=96, runs=1, seed=0, record=True)
    expected = np.tile(np.repeat([17, 21, 17], [13, 31, 4]), 2)
    assert run.series("reference")[:, 0].tolist() == expected.tolist()
    assert np.abs(run.series("state")[[12, 43, 60, 91], 0] - [17, 21, 17, 21]).max() < 0.1
    assert run.cost == pytest.approx(run.cost_non_private, rel=0.02)


def test_seconds_count_from_the_start_and_each_agent_can_have_its_own_value():
    run = dplq.simulate(rooms([(0.3, [[22], [18]]), (0.7, 19)], period=0.1), ticks=8, runs=1, record=True)
    assert run.series("reference")[:, :2].tolist() == [[20, 20]] * 3 + [[22, 18]] * 4 + [[19, 19]]


@pytest.mark.parametrize("drift", [0.1, None])
def test_two_schedules_under_one_seed_send_the_same_values_and_add_nothing_to_the_ledger(drift):
    plain, daily, other = (lockstep(rooms(s, drift=drift), 150) for s in (None, DAILY, [(9000, 24), (50_000, 16)]))
    for run in (daily, other):
        assert np.abs(np.subtract([s.u for s in run.steps], [s.u for s in plain.steps])).max() > 0.9
        sent = ([np.frombuffer(report.noisy_output + report.estimate) for report in r.reports] for r in (run, plain))
        np.testing.assert_allclose(*map(np.concatenate, sent), atol=1e-9, rtol=0)
        assert (
            run.sites["s"].protocol.join().join.noisy_reference == plain.sites["s"].protocol.join().join.noisy_reference
        )
        run.sites["s"].stop()
        assert len(decoded(run.sites["s"].store.data, "").ledger) == (1 if drift else 2)


def test_a_set_point_from_the_owner_outlives_a_crash_and_lasts_until_the_next_scheduled_change():
    site = site_of(rooms([(36_000, 18)]))
    aims(site, 3)
    site.store.waiting += [Request(None, "room", [23], 0), Request(None, "room-2", [22], 0)]
    assert aims(site, 1) == [[23, 22]]
    state = decoded(site.store.data, "")
    state.reserved = 10  # as in real time, where few ticks are reserved at once
    site.store.save(state).result()
    site.start(seed=1)
    assert aims(site, 11) == [[23, 22]] * 10 + [[18, 18]]


def test_a_reference_that_is_edited_in_the_bundle_wins_over_an_earlier_request():
    site = site_of(rooms())
    site.store.waiting.append(Request(None, "room", [23], 0))
    aims(site, 1)
    site.stop()
    site.part = site_of(rooms(reference=19)).part
    site.start(seed=1)
    assert aims(site, 1) == [[19, 19]]


def test_a_real_plants_schedule_follows_local_time_and_is_not_undone_when_the_clocks_go_back(monkeypatch):
    site = site_of(rooms([("01:30", 21), ("12:00", 17)], device=Device({}, np.zeros(1))))
    midnight = 1_792_886_400  # UTC, on the day in October 2026 when British clocks go from 02:00 back to 01:00
    found = []
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "GMT0BST,M3.5.0/1,M10.5.0/2")
        time.tzset()
        for minutes in (10, 40, 70, 100):
            clock = SimpleNamespace(time=lambda minutes=minutes: midnight + 60 * minutes, localtime=time.localtime)
            patch.setattr("dplq_agent.state.set_points.time", clock)
            site.set_points.update(0, site.protocol.local)
            found.append(site.set_points.current[0] + 20)
    time.tzset()
    site.stop()
    assert found == [17, 21, 21, 21]


def test_set_reference_moves_a_running_plant_within_two_ticks_and_outlives_a_restart(processes, cli, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(processes.folder / "home"))
    processes.deploy(local(tanks("a", A=[0.5, 0.5], B=[1, 1], W=1e-6, drift=1e-3)))
    processes.cloud()
    agent, record = processes.agent("a"), processes.records / "a.csv"
    processes.reaches("a", "cloud")
    ledger = cli("ledger", "deployed/agents/a", "--json")

    left = []
    monkeypatch.setattr("dplq_agent.state.requests.wait_until_taken", lambda *_: left.append(len(processes.rows("a"))))
    cli("set-reference", "deployed/agents/a", "a", -4, -4)
    wait_for(lambda: np.abs(columns(record, "x")[-1] + 4).max() < 0.01)
    assert columns(record, "ref")[left[0] + 1].tolist() == [-4, -4]
    assert columns(record, "x")[:, 0].min() > -4.1

    agent.kill()
    agent.wait()
    before = len(processes.rows("a"))
    processes.agent("a")
    processes.reaches("a", "cloud")
    assert (columns(record, "ref")[before:] == -4).all()
    assert np.abs(columns(record, "x")[before:] + 4).max() < 0.1
    assert json.loads(cli("ledger", "deployed/agents/a", "--json"))["releases"] == json.loads(ledger)["releases"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("a", 1), "holds no state"),
        (("nobody", 1), "No agent is named 'nobody'"),
        (("a", 1, 2, 3), "VALUE has 3 values, but needs 2"),
        (("a", "nan"), "VALUE must be finite"),
        (("a", -400, 0), "has 1 at -400, outside the model's state_limits of -9 to 9"),
        (("b", 1), "b needs `feedback: local`"),
    ],
)
def test_set_reference_names_what_is_wrong(cli, tmp_path, arguments, cause):
    content = local(tanks("a", "b", drift=1, input_limits={"min": -1, "max": 1}), "a")
    content["models"]["limited"] = content["models"]["tank"] | {"state_limits": {"1": [-9, 9]}}
    content["agents"] = [agent | {"site": "s"} for agent in content["agents"]]
    content["agents"][0]["model"] = "limited"
    cli("deploy", written(tmp_path, content), "--out", "out")
    with pytest.raises(dplq.InputError, match=cause):
        cli("set-reference", "out/agents/s", *arguments, "--state", "state")


def test_requests_are_private_in_order_and_a_damaged_one_is_put_aside(tmp_path, caplog):
    if os.geteuid() == 0:
        os.chown(tmp_path, 10001, -1)
    paths = [leave_request(tmp_path, "a", [value]) for value in (1, 2, 3)]
    assert {(path.stat().st_uid, path.stat().st_mode & 0o777) for path in paths} == {(tmp_path.stat().st_uid, 0o600)}
    paths[1].write_text("{")
    assert [request.reference for _ in range(2) for request in waiting_requests(tmp_path)] == [[1], [3]] * 2
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    ("feedback", "schedule", "cause"),
    [
        ("cloud", [{"at": 1, "reference": 0}], "private.schedule needs `feedback: local`"),
        ("local", [{"at": "24:00", "reference": 0}], r"schedule\[0\].at must be seconds from the start, or a time"),
        ("local", [{"at": -1, "reference": 0}], r"schedule\[0\].at must be seconds"),
        ("local", [{"at": 5, "reference": 0}, {"at": "06:00", "reference": 0}], r"schedule\[1\].at mixes"),
        ("local", [{"at": "6:00", "reference": 0}, {"at": "06:00", "reference": 0}], "gives 06:00 a second time"),
        ("local", [{"at": 1, "reference": [1, 2, 3]}], r"schedule\[0\].reference has 3 values"),
        ("local", [{"at": 1, "reference": None}], r"schedule\[0\].reference must hold real numbers"),
    ],
)
def test_a_wrong_schedule_names_its_cause(tmp_path, feedback, schedule, cause):
    content = tanks("a", drift=1, input_limits={"min": -1, "max": 1})
    content["agents"][0] |= {"feedback": feedback, "private": {"schedule": schedule}}
    with pytest.raises(dplq.InputError, match=cause):
        dplq.load(written(tmp_path, content))
