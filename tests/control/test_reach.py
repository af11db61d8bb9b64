"""The default bound on the cloud's inputs, and how far `analyze` says that a cloud can move a plant."""

import numpy as np
import pytest

import dplq
from dplq.control.reach import input_bounds, unprotected
from dplq.problem.agent import Device
from dplq.problem.sites import sites
from dplq.wire import control_pb2 as wire
from dplq_cloud.loop.admission import Admission
from dplq_cloud.loop.coordinator import Coordinator
from support.hostile import drive, flat
from support.memory import MemorySite, lockstep
from support.scenarios import PRIVACY, document, first_quick, random_scenario, slow, written


def two_flats(tmp_path, once):
    """The cloud sends `once` upstairs at tick 300. That agent then restarts, and a new cloud takes over."""
    content = document("thermostat")
    for agent in content["agents"]:
        agent["private"] = {"reference": 21}
    scenario = dplq.load(written(tmp_path, content))
    made, air = [MemorySite(site, site.part_of(scenario)) for site in sites(scenario)], []
    for tick in range(700):
        if tick == 301:
            made[0].stop()
            made[0].start(0)
        if tick in (0, 301):
            cloud = Coordinator(scenario, realtime=False, patience=1)
            for site in made:
                cloud.join(Admission(site.protocol.join().join, site.site, 300, realtime=False), 0)
        for site in made:
            site.release()
            cloud.report(site.site.name, site.protocol.report().report, 0)
        for site, (_, message) in zip(made, cloud.advance(0), strict=True):
            if once and tick == 300 and site is made[0]:
                message = wire.CloudMessage(inputs=wire.Inputs(tick=tick, inputs=np.float64(once).tobytes()))
            site.protocol.accept(message.inputs)
            site.finish()
        air.append([site.plant.state[0] for site in made])
    return np.array(air)


@pytest.mark.parametrize("once", [1e15, -1e15, 1e6, 1e3])
def test_one_absurd_input_moves_neither_flat(tmp_path, once):
    assert np.abs(two_flats(tmp_path, once) - two_flats(tmp_path, None)).max() < 0.01


def test_after_the_largest_input_that_is_taken_both_flats_are_back_within_two_hours(tmp_path):
    (bound,) = input_bounds(flat().cohorts, np.zeros(2))
    moved = np.abs(two_flats(tmp_path, 0.98 * bound) - two_flats(tmp_path, None))
    assert moved[300, 0] > 0.5
    assert moved[324:].max() < 0.1


def refused(scenario, ticks):
    return sum(site.protocol.refused_inputs for site in lockstep(scenario, ticks).sites.values())


@pytest.mark.parametrize("name", ["starter", "load-step", "platoon", *map(slow, ["ten-area", "building", "homes"])])
def test_an_honest_cloud_stays_far_within_the_bound_in_the_examples(name, monkeypatch):
    monkeypatch.setattr("dplq_agent.loop.protocol.input_bounds", lambda *given: input_bounds(*given) / 30)
    assert refused(dplq.load(name).with_feedback("local"), 300) == 0


@pytest.mark.parametrize("batch", first_quick(5))
def test_and_in_random_scenarios_with_tight_input_limits(batch, monkeypatch):
    monkeypatch.setattr("dplq_agent.loop.protocol.input_bounds", lambda *given: input_bounds(*given) / 3)
    for seed in range(20 * batch, 20 * batch + 20):
        scenario = random_scenario(seed, mixed=True)
        for model in (agent.model for agent in scenario.agents if agent.local):
            model.input_min[:], model.input_max[:] = -0.3, 0.3
        assert refused(scenario, 60) == 0, seed


@pytest.mark.parametrize("leeway", [None, {"air": 1.5}])
@pytest.mark.long
def test_analyze_gives_where_the_worst_cloud_does_take_the_flat(leeway):
    scenario = flat(leeway=leeway)
    found = [drive(scenario, lambda tick, rng, by=by: by, 6000, calm=300).x[-1, 0] + 20 for by in (-100, 100)]
    assert dplq.analyze(scenario).agents[0].reach[0] == pytest.approx(found, abs=0.05)


@pytest.mark.parametrize(
    ("A", "B", "limits", "expected"),
    [
        (-0.5, 1, (-1, 2), [[-8 / 3, 10 / 3]]),
        (1 - 1e-7, 1e-7, (0, 2), [[0, 2]]),
        ([1, 0.5], [[1], [1]], (-1, 1), [[None, None], [-2, 2]]),
        (1.5, 1, (-1, 1), [[None, None]]),
        (0.5, 1, (0, np.inf), [[0, None]]),
        ([0.5, 0.5], [[1], [0]], (-np.inf, np.inf), [[None, None], [0, 0]]),
    ],
)
def test_the_reach_of_simple_plants(A, B, limits, expected):
    agent = dplq.Agent("a", dplq.Model(A, B, W=1, input_limits=limits), PRIVACY)
    found = dplq.analyze(dplq.Scenario([agent], Q=1, R=1)).agents[0].reach
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), rtol=1e-6)


def test_the_reach_includes_where_the_site_itself_holds_the_plant():
    assert dplq.analyze(flat(reference=50, leeway={"air": 1})).agents[0].reach[0] == pytest.approx(
        [46.26] * 2, abs=0.01
    )
    scenario = flat()
    scenario.agents[0].model.state_max[1] = 15
    assert dplq.analyze(scenario).agents[0].reach[1][1] == pytest.approx(18.64 + 1 / 1.1, abs=0.01)


def test_a_real_plant_without_limits_gets_a_warning_in_its_own_units():
    device = Device({"python": "a:B"}, np.zeros(1))
    (warning,) = unprotected(flat(device=device).cohorts)
    assert "air from 5.01 to 46.3 °C. Give it `private.leeway`" in warning
    assert not unprotected(flat(device=device, leeway={"air": 1}).cohorts) + unprotected(flat().cohorts)
