"""With local feedback, the cloud chooses neither when a real plant moves nor whether it is controlled at all."""

import asyncio

import grpc
import numpy as np
import pytest

import dplq
from dplq.wire import control_pb2 as wire
from support import late_cloud, logged_plant
from support.peers import MockCloud
from support.processes import wait_for
from support.scenarios import PRIVACY, document, local, tanks
from support.virtual import Plant, World

PERIOD = 0.4


class Timed(Plant):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.writes = []

    async def apply(self, u, only=None):
        self.writes.append(asyncio.get_running_loop().time())
        return await super().apply(u)


def under_a_fickle_cloud(reference, ticks=300):
    """An exact model. Round trips change on every tick, and the cloud keeps restarting on another beat."""
    model = dplq.Model(-0.3, 1, W=1e-3, continuous=True, period=PERIOD, input_limits=(0, 6), drift=0.01)
    agents = [dplq.Agent(name, model, PRIVACY, feedback="local", reference=reference) for name in "ab"]
    world = World(dplq.Scenario(agents, Q=10, R=dplq.Blocks(1, 0.9)), {name: Timed(-0.3, 1, [0]) for name in "ab"})

    async def story(world):
        rng = np.random.default_rng(0)
        for tick in range(ticks):
            world.round_trips = dict(zip("ab", rng.uniform(0, 0.6, 2) * PERIOD, strict=True))
            await world.ticks(rng.uniform(0.5, 1.5))
            if tick % 40 == 39:
                world.start_cloud()

    world.run(story)
    return world


def test_readings_and_inputs_keep_to_the_sites_own_grid():
    world = under_a_fickle_cloud(5)
    plant = world.plants["a"]
    reads = np.array([time for time, _ in plant.history])
    np.testing.assert_allclose(np.diff(reads), PERIOD, atol=1e-6)
    np.testing.assert_allclose(plant.writes, reads[: len(plant.writes)], atol=1e-6)
    assert 50 < sum(not step.fallback for step in world.steps["a"]) < 290


def test_so_the_clouds_timing_shows_nothing_of_the_set_point():
    warm, cold = (under_a_fickle_cloud(reference) for reference in (15, 0.5))
    assert warm.plants["a"].x[0] > cold.plants["a"].x[0] + 10
    sent = [np.concatenate([s.noisy_output for s in w.steps["a"] if s.noisy_output is not None]) for w in (warm, cold)]
    np.testing.assert_allclose(*sent, atol=1e-7, rtol=0)


def test_a_cloud_that_polls_slowly_does_not_slow_the_schedule():
    model = dplq.Model(-3, 1, W=1e-3, continuous=True, period=PERIOD, drift=0.01)
    agent = dplq.Agent("a", model, PRIVACY, feedback="local", schedule=[(100 * PERIOD, 5)])
    world = World(dplq.Scenario([agent], Q=10, R=1), {"a": Plant(-3, 1, [0])})

    async def story(world):
        world.cloud._clock._period = 1.25 * PERIOD
        return (await world.ticks(110))["a"][:, 0]

    assert np.flatnonzero(world.run(story) > 1)[0] == 101
    assert sum(not step.fallback for step in world.steps["a"]) > 50
    assert world.steps["a"][-1].tick >= 108


def test_no_reading_is_released_twice():
    world = under_a_fickle_cloud(5)
    assert sum(step.noisy_output is not None for step in world.steps["a"]) <= len(world.plants["a"].history)


@pytest.mark.long
def test_a_late_cloud_that_pulses_real_heaters_cannot_tell_their_set_points(processes):
    """`make test-install` shows that the same observer succeeds against the second release."""
    assert late_cloud.experiment(processes, document("thermostat")) < 0.65


def real_tanks(log, **private):
    content = local(tanks("a", "b"), "a")
    for agent in content["agents"]:
        plant = {"python": f"{logged_plant.__file__}:Logged", "options": {"log": str(log) + agent["name"]}}
        agent |= {"site": "s", "private": {"plant": plant} | (private if agent["name"] == "a" else {})}
    return content


def test_a_site_may_mix_both_kinds_of_feedback_on_real_plants(processes, tmp_path):
    processes.deploy(real_tanks(tmp_path / "log-"))
    processes.cloud()
    agent = processes.agent("s", "--true-values")
    processes.reaches("b", "cloud")
    for name in "ab":
        row = processes.rows(name)[-1]
        assert (row["measured_1"], bool(row["y_1"]), float(row["u_1"]) != 0) == ("0.5", True, True)
    assert "A faulty or hostile cloud can move the plant of a: state 1 without bound" in agent.log


@pytest.mark.parametrize("ending", ["last", "closed", grpc.StatusCode.ABORTED, grpc.StatusCode.NOT_FOUND])
def test_the_cloud_cannot_stop_a_site_whose_real_plant_has_limits(processes, tmp_path, ending):
    streams = []

    def script(inbox):
        streams.append(inbox.get())
        if ending != grpc.StatusCode.NOT_FOUND:
            yield wire.CloudMessage(welcome=wire.Welcome(clock=wire.CLOCK_REALTIME))
        if ending == "last":
            yield wire.CloudMessage(inputs=wire.Inputs(tick=0, last=True))
            inbox.get()
        elif ending != "closed":
            yield ending

    processes.deploy(real_tanks(tmp_path / "log-", leeway={"1": 1}))
    with MockCloud(script) as cloud:
        processes.port = cloud.port
        agent = processes.agent("s", "--insecure")
        wait_for(lambda: len(streams) > 2 or agent.poll() is not None)
        processes.reaches("a", "fallback")
    assert agent.poll() is None
