"""Models with `delay`, against the same plants written out by hand, and through every command."""

import json
import shutil

import numpy as np
import pytest
from scipy import signal

import dplq
from dplq.files.records import read_record
from dplq.files.scenario.writer import scenario_files
from dplq.problem.sites import sites
from support.fleets import batteries
from support.scenarios import ROOT, document, written

A, B = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[0.2], [1.0]])
BUDGET = dplq.Budget(1, 1e-3, 1)


def late(content, seconds):
    for model in content["models"].values():
        model["delay"] = seconds
    return content


@pytest.mark.parametrize("seconds", [0.5, 2, 6, 7.5])
def test_the_response_is_that_of_the_plant_without_it_only_later(seconds):
    model = dplq.Model(A, np.hstack([B, 1 - B]), W=1, period=2, delay=seconds)
    u = np.random.default_rng(0).normal(size=(30, 2))
    earlier = np.column_stack([np.interp(np.arange(30) - seconds / 2, np.arange(-1, 30), [0, *each]) for each in u.T])
    found = signal.dlsim((model.A, model.B, model.C, np.zeros((2, 2)), 1), u)[1]
    np.testing.assert_allclose(
        found, signal.dlsim((A, np.hstack([B, 1 - B]), np.eye(2), np.zeros((2, 2)), 1), earlier)[1], atol=1e-12
    )
    assert (model.states, model.outputs) == (("1", "2"), ("1", "2"))


@pytest.mark.parametrize("feedback", ["cloud", "local"])
@pytest.mark.parametrize("delays", [(1, 1), (1, 0), (2, 1)])
def test_costs_are_those_of_the_states_written_out_and_a_bundle_reads_back_the_same(tmp_path, feedback, delays):
    def by_hand(ticks):
        big = np.eye(2 + ticks, k=-1)
        big[:3], big[:2, :2] = 0, A
        big[:2, -1:] += B * (ticks > 0)
        return dplq.Model(big, np.eye(2 + ticks)[:, 2] if ticks else B, C=np.eye(2, 2 + ticks), W=[1, 1] + [0] * ticks)

    def agents(models):
        privacy, start = dplq.Privacy(BUDGET, BUDGET), [[3, 1, 0, 0][: model.stated] for model in models]
        return [
            dplq.Agent(n, m, privacy, feedback=feedback, reference=x)
            for n, m, x in zip("ab", models, start, strict=True)
        ]

    models = [dplq.Model(A, B, W=1, period=1, delay=ticks, name=f"m{i}") for i, ticks in enumerate(delays)]
    scenario = dplq.Scenario(agents(models), Q=dplq.Blocks([2, 1], [-0.5, 0]), R=1)
    pick = np.eye(4 + sum(delays))[[0, 1, 2 + delays[0], 3 + delays[0]]]
    Q = pick.T @ (np.kron(np.eye(2), np.diag([2.5, 1])) - np.kron(np.ones((2, 2)), np.diag([0.5, 0]))) @ pick
    expected = dplq.analyze(dplq.Scenario(agents(list(map(by_hand, delays))), Q=Q, R=1)).cost
    found = dplq.analyze(scenario)
    assert (found.cost.private, found.cost.non_private) == pytest.approx((expected.private, expected.non_private))
    run = dplq.simulate(scenario, ticks=400, runs=200, seed=0, warmup=50, record=True)
    assert (run.mse_posterior, run.series("state").shape) == (pytest.approx(found.mse_posterior, rel=0.05), (400, 4))
    for part in (scenario, sites(scenario)[0].part_of(scenario)):
        for name, data in scenario_files(part, private=True).items():
            (tmp_path / name).write_bytes(data)
        again = dplq.load(tmp_path / "scenario.yaml")
        assert [agent.digest() for agent in again.agents] == [agent.digest() for agent in part.agents]
        np.testing.assert_array_equal(*((each.fallback_Q or each.Q).dense() for each in (again, part)))


def test_a_delay_of_too_many_ticks_or_below_zero_is_refused():
    for delay, cause in ((201, "adds 201 states"), (-1, "delay must be")):
        with pytest.raises(dplq.InputError, match=cause):
            dplq.Model(A, B, W=1, period=1, delay=delay)


@pytest.mark.parametrize("delay", [0, 600])
@pytest.mark.long
def test_a_heater_that_is_ten_minutes_late_holds_its_room_only_with_the_delay(processes, delay):
    shutil.copytree(ROOT / "tests" / "cases" / "plants", processes.folder, dirs_exist_ok=True)
    path = processes.folder / "dead-time.yaml"
    path.write_text(path.read_text().replace("    drift:", f"    delay: {delay}\n    drift:"))
    processes.dplq("run", path, "--ticks", 600, "--out", "out", "--seed", 0).ends()
    record = read_record(processes.folder / "out" / "room.csv")
    assert (np.abs(record["measured_1"][300:] - 21).max() < 0.1) == bool(delay)
    assert list(record) == ["tick", "measured_1", "y_1", "u_1", "ref_1", "ref_2", "source"]


@pytest.mark.long
@pytest.mark.parametrize("example", ["thermostat", "ten-area", "platoon", "fleet"])
def test_every_command_takes_a_delay_and_shows_none_of_its_states(processes, cli, example):
    content = batteries(20) if example == "fleet" else document(example)
    names = next(iter(dplq.load(written(processes.folder, content)).agents)).model.states
    path = written(processes.folder, late(content, 1.5 * content["period"]))
    found = json.loads(cli("analyze", path, "--json"))["agents"][0]
    assert len(found["reach"]) == len(names)
    cli("analyze", path)
    cli("report", path, "--ticks", 20, "--runs", 2)
    cli("simulate", path, "--ticks", 5, "--runs", 1, "--out", "simulated", "--seed", 0)
    assert json.loads(cli("audit", path, "--trials", 300, "--seed", 0, "--json"))["passed"]
    processes.dplq("run", path, "--ticks", 5, "--out", "run", "--seed", 0).ends()
    cli("report", path, "--records", "run")
    for record in (processes.folder / "simulated").glob("*.csv") if example != "fleet" else ():
        simulated, run = read_record(record), read_record(processes.folder / "run" / record.name)
        assert run.keys() == simulated.keys()
        np.testing.assert_allclose([*run.values()], [*simulated.values()], atol=1e-6)
