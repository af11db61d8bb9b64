"""Alarms fire on plants that fail, and stay quiet on those that work."""

import numpy as np
import pytest

import dplq
from dplq.control.innovation_tests import BLOCK, Saturation, Unchanged
from dplq.problem.sites import sites
from dplq_agent.loop.base import TrueTick
from dplq_agent.owner.alarms import Alarms
from dplq_cloud.loop.admission import Admission
from dplq_cloud.loop.coordinator import Coordinator
from support.memory import MemorySite
from support.scenarios import PRIVACY, first_quick, slow


class Loop:
    """A lockstep run in memory. A site's `dead` inputs do nothing, and its `stuck` outputs keep their last value."""

    def __init__(self, scenario, seed=0):
        self.cloud = Coordinator(scenario, realtime=False, patience=1)
        self.sites = {site.name: MemorySite(site, site.part_of(scenario), seed) for site in sites(scenario)}
        self.alarms = {name: Alarms(site.part, list) for name, site in self.sites.items()}
        self.dead, self.stuck, self._readings = {}, {}, {}
        self.join()

    def join(self):
        for site in self.sites.values():
            self.cloud.join(Admission(site.protocol.join().join, site.site, self.cloud.period, realtime=False), 0)

    def run(self, ticks):
        """Returns the first cause that the cloud gave for each site, and that each site gave for each kind."""
        at_cloud, at_sites = {}, {}
        for _ in range(ticks):
            self._tick()
            for name, member in self.cloud.remotes.items():
                at_cloud = ({name: member.alarm} if member.alarm else {}) | at_cloud
                at_sites = {(name, kind): cause for kind, cause in self.alarms[name].raised.items()} | at_sites
        return at_cloud, at_sites

    def _tick(self):
        for name, site in self.sites.items():
            y = site.plant.measure()
            if name in self.stuck:
                y[self.stuck[name]] = self._readings[name][self.stuck[name]]
            site.protocol.release(y)
            self._readings[name] = y
            self.cloud.report(name, site.protocol.report().report, 0)
        for name, message in self.cloud.advance(0):
            site = self.sites[name]
            site.protocol.accept(message.inputs)
            site.set_points.update(site.protocol.tick, site.protocol.local)
            step = site.protocol.finish()
            site.plant.apply(np.full_like(step.u, self.dead[name]) if name in self.dead else step.u)
            self.alarms[name].observe(
                step, TrueTick(site.set_points.current, None, self._readings[name], site.protocol.local)
            )


def heated_room(feedback):
    model = dplq.Model(0.95, 1, W=0.01, measurement_noise=0.01, input_limits=(0, 2))
    privacy = dplq.Privacy(dplq.Budget(1, 1e-3, 0.5), dplq.Budget(1, 1e-3, 0.1))
    options = {"reference": 16, "initial_state": 16, "initial_estimate": 16, "feedback": feedback}
    return dplq.Scenario([dplq.Agent(name, model, privacy, **options) for name in ("room", "hall")], Q=1, R=0.1)


@pytest.mark.parametrize("seed", first_quick(10))
@pytest.mark.parametrize("feedback", ["cloud", "local"])
@pytest.mark.parametrize("fault", ["dead", "stuck"])
def test_a_dead_actuator_or_a_stuck_sensor_in_the_ten_areas_raises_an_alarm_within_100_ticks(fault, feedback, seed):
    loop = Loop(dplq.load("ten-area").with_feedback(feedback), seed)
    assert loop.run(100 + seed) == ({}, {})
    # The frequency, output 0, moves about as much as its privacy noise. If it alone sticks, only its site can be sure.
    stuck = [slice(None), 1, 2, 3, 0][seed % (4 if feedback == "cloud" else 5)]
    getattr(loop, fault)["south-2"] = 0 if fault == "dead" else stuck
    at_cloud, at_sites = loop.run(100)
    assert set(at_cloud) <= {"south-2"}
    if feedback == "cloud":
        assert "south-2" in at_cloud["south-2"]
    else:
        assert ("south-2", "actuator" if fault == "dead" else "sensor") in at_sites


@pytest.mark.parametrize("feedback", ["cloud", "local"])
def test_a_dead_heater_is_named_and_the_alarm_ends_once_it_is_mended(feedback, caplog):
    loop = Loop(heated_room(feedback))
    assert loop.run(200) == ({}, {})
    loop.dead["room"] = 0
    at_cloud, at_sites = loop.run(100)
    assert "room does not answer its input" in (
        at_cloud["room"] if feedback == "cloud" else at_sites["room", "actuator"]
    )
    kinds = {kind for _, kind in loop.run(100)[1]}
    assert feedback == "cloud" or kinds == {"actuator", "saturation", "tracking"}
    loop.dead.clear()
    loop.run(400)
    assert loop.run(200) == ({}, {})
    assert any(message.startswith("ALARM") and "room" in message for message in caplog.messages)


def test_a_site_that_keeps_reconnecting_still_raises_its_alarm_and_keeps_it():
    loop = Loop(heated_room("cloud"))
    loop.run(100)
    loop.dead["room"] = 0
    for _ in range(5):
        loop.run(20)
        loop.join()
    assert "does not answer its input" in loop.cloud.remotes["room"].alarm


def test_the_cloud_names_long_saturation_and_a_site_that_is_left_out():
    model = dplq.Model(0.5, 1, W=0.01, input_limits=(-1, 1))
    agents = [dplq.Agent("a", model, PRIVACY.at(5), reference=50), dplq.Agent("b", model, PRIVACY.at(5))]
    loop = Loop(dplq.Scenario(agents, Q=1, R=1))
    assert loop.run(130)[0] == {"a": "input 1 of a has long been at its limit"}
    loop.sites["b"].plant.state = np.array([1e6])
    assert loop.run(2)[0]["b"].startswith("left out, since its releases are far")


@pytest.mark.parametrize("test", [Unchanged(8), Saturation(np.zeros(2), np.ones(2))])
def test_a_value_that_moves_only_within_each_block_is_neither_stuck_nor_saturated(test):
    for _ in range(20):
        for tick in range(BLOCK):
            test.see(np.array([1, 0.5 if tick == 3 else 1]))
        test.look()
    assert test.raised.tolist() == [True, False]


@pytest.mark.parametrize("pooled", [False, True])
def test_a_large_entry_is_tested_by_its_mean(pooled):
    room = heated_room("local" if pooled else "cloud").agents[0]
    options = {
        "reference": 16,
        "initial_state": 16,
        "initial_estimate": 16,
        "feedback": room.feedback,
        "pooled": pooled,
    }
    loop = Loop(
        dplq.Scenario([dplq.Agent("rooms", room.model, room.privacy, count=500, site="s", **options)], Q=1, R=0.1)
    )
    assert loop.run(200) == ({}, {})
    loop.dead["s"] = 0
    at_cloud, at_sites = loop.run(100)
    assert "rooms" in at_cloud["s"] or "far from what its model predicts" in at_cloud["s"]
    assert not pooled or "rooms-1 (and 499 more) is far from" in at_sites["s", "tracking"]


@pytest.mark.parametrize("feedback", ["cloud", "local"])
@pytest.mark.parametrize("ticks", [500, slow(10_000), pytest.param(100_000, marks=pytest.mark.exhaustive)])
def test_healthy_areas_raise_none(feedback, ticks):
    assert Loop(dplq.load("ten-area").with_feedback(feedback)).run(ticks) == ({}, {})


@pytest.mark.long
@pytest.mark.parametrize("name", ["starter", "platoon", "building", "thermostat", "hidden-load", "homes"])
def test_nor_do_the_examples(name):
    assert Loop(dplq.load(name)).run(2000) == ({}, {})
