"""Inputs that land after their reading: the margin of `analyze`, and what the loops do in virtual time."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import dplq
from dplq.control.local_feedback.law import LocalFeedback
from support.scenarios import written
from support.virtual import Link, Plant, World

BUDGET, PERIOD = dplq.Budget(1, 0.001, 0.001), 0.4
FEEDBACKS = pytest.mark.parametrize("feedback", ["cloud", "local"])


def loops(feedback, A=0, B=1, Q=100, R=0.1, cross=0.1, **model):
    model = dplq.Model(A, B, W=1e-3, continuous=True, period=PERIOD, **model)
    agents = [dplq.Agent(name, model, dplq.Privacy(BUDGET, BUDGET), feedback=feedback) for name in "ab"]
    plants = {name: Plant(A, B, np.zeros(model.n), noise=0.03, seed=ord(name)) for name in "ab"}
    return World(dplq.Scenario(agents, Q=Q, R=dplq.Blocks(R, cross * R)), plants)


def worst(world, round_trips, ticks=150):
    """Of each plant, where round trips in periods grow after a calm start. None is no cloud."""

    async def story(world):
        await world.ticks(10)
        if round_trips is None:
            world.stop_cloud()
        else:
            world.round_trips = dict(zip("ab", np.multiply(round_trips, PERIOD), strict=True))
        return [np.abs(states).max() for states in (await world.ticks(ticks)).values()]

    return world.run(story)


@FEEDBACKS
@pytest.mark.parametrize("seed", range(6))
def test_the_margin_is_where_a_plant_with_late_inputs_turns_unstable(feedback, seed):
    rng = np.random.default_rng(seed)
    A, B = np.array([[0, 1], -rng.uniform(0, 2, 2)]), np.array([[0], [1]])
    model = dplq.Model(A, B, W=10, continuous=True, period=1, drift=100 if seed % 2 else None)
    agent = dplq.Agent("a", model, dplq.Privacy(BUDGET, BUDGET), feedback=feedback)
    scenario = dplq.Scenario([agent], Q=[100, 1], R=1e-3)
    margin, cohort = dplq.analyze(scenario).delay_margin, scenario.cohorts[0]

    def growth(delay):
        late, rest = (expm(np.block([[A, B], [np.zeros((1, 3))]]) * share)[:2] for share in (delay, 1 - delay))
        law, cloud = (
            LocalFeedback([cohort], np.zeros(cohort.loop.sensed.n), np.zeros(2), np.zeros(2)),
            scenario.filter(),
        )
        x, u, prior, sizes = np.full(2, 1e-30), np.zeros(1), np.zeros(2), []
        for _ in range(600):
            estimate = cloud.correct(prior, law.twin.output(law.sense(x)))
            c = scenario.controller.on_releases.inputs(estimate, np.zeros(1))
            x, u, prior = late @ [*x, *u], law.act(c, estimate), cloud.predict(estimate, c)
            x = rest @ [*x, *u]
            sizes.append(np.abs(x).max())
        return max(sizes[-50:]) / max(sizes[250:300])

    assert 0 < margin < 1
    assert growth(margin) < 1 < growth(margin + 1 / 64)


def test_analyze_warns_of_a_margin_below_what_the_protocol_allows(cli, tmp_path):
    privacy = {kind: {"epsilon": 1, "delta": 0.001, "adjacency": 0.001} for kind in ("trajectory", "reference")}
    content = {
        "version": 1,
        "period": 1,
        "models": {"quick": {"A": [[1, 1], [0, 1]], "B": [0.5, 1], "W": 1}, "slow": {"A": -0.5, "B": 0.1, "W": 1}},
        "agents": [{"name": name, "model": name, "privacy": privacy} for name in ("quick", "slow")],
        "cost": {"Q": 1, "R": 0.01},
    }
    found = json.loads(cli("analyze", written(tmp_path, content), "--json"))
    assert found["agents"][0]["delay_margin"] == found["delay_margin"] < 0.8 < found["agents"][1]["delay_margin"]
    assert any(note.startswith("The loop of quick is unstable") for note in found["notes"])
    assert "unstable if" not in cli("analyze", "ten-area")


STIFF = {"A": [[0, 1], [0, 0]], "B": [0, 1], "Q": dplq.Blocks([100, 1]), "R": 1e-3}


@FEEDBACKS
def test_a_cloud_that_keeps_being_late_is_no_worse_than_none_and_is_followed_again_when_it_is_not(feedback):
    async def story(world):
        await world.ticks(10)
        world.round_trips["a"] = 0.55 * PERIOD
        await world.ticks(15)
        late = await world.ticks(100)
        world.round_trips["a"] = 0.1 * PERIOD
        await world.ticks(15)
        return np.abs(late["a"]).max(), [step.fallback for step in world.steps["a"][-5:]]

    assert loops(feedback).run(story) == (pytest.approx(worst(loops(feedback), None)[0], rel=0.4), [False] * 5)


def test_a_site_that_no_longer_waits_reports_before_it_works_out_its_input(monkeypatch):
    """A large site takes long over that, so its reports would never be in time again."""
    world, write, finished = loops("local"), Link.write, []

    async def noted(link, message):
        if link is world.links["a"]:
            finished.append(message.report.tick < len(world.steps["a"]))
        await write(link, message)

    monkeypatch.setattr(Link, "write", noted)
    worst(world, [0.9, 0], ticks=30)
    assert all(step.fallback for step in world.steps["a"][-20:])
    assert len(finished) > 30
    assert not any(finished)


@FEEDBACKS
def test_a_stiff_loop_is_not_kept_waiting_for_a_slow_neighbour(feedback, caplog):
    world = loops(feedback, **STIFF)
    assert dplq.analyze(world.scenario).delay_margin < 0.42
    assert worst(world, [0, 0.42])[0] < 2 * worst(loops(feedback, **STIFF), None)[0]
    assert not any(step.fallback for step in world.steps["a"][-50:])
    assert "The loop of a is unstable if inputs come" in caplog.text


PLANTS = {
    "integrator": {},
    "unstable": {"A": 1, "Q": 1, "R": 1},
    "coupled": {"Q": 1, "R": 0.5, "cross": 0.95},
    "stiff": STIFF,
    "gentle": STIFF | {"R": 30},
    "drift": {"A": -1, "drift": 0.1},
}


@pytest.mark.long
@FEEDBACKS
@pytest.mark.parametrize("plant", PLANTS)
def test_no_round_trip_up_to_two_periods_unsettles_a_plant_that_is_stable_without_a_cloud(feedback, plant):
    alone = max(worst(loops(feedback, **PLANTS[plant]), None))
    for trip in (0, 0.1, 0.2, 0.3, 0.4, 0.49, 0.55, 0.7, 0.85, 1, 1.3, 1.6, 2):
        for trips in ([trip, trip], [0, trip]):
            assert max(worst(loops(feedback, **PLANTS[plant]), trips, ticks=80)) < 8 * alone, trips
