"""Sensors that glitch, freeze or are coarse, and members of a pool that read NaN: judged by the plant."""

from types import SimpleNamespace

import numpy as np
import pytest

import dplq
from dplq.problem.agent import Device
from dplq.problem.sites import sites
from dplq_agent.loop.base import TrueTick
from dplq_agent.owner.alarms import Alarms
from support.hostile import ATTACKS, drive, flat
from support.memory import MemorySite
from support.processes import columns, rows
from support.room import Room, room
from support.scenarios import PRIVACY, local, tanks, written

VALID = {"valid_readings": {"min": -20, "max": 60}}
HEATER = Device({"python": "a:B", "simulator": True}, np.zeros(1))


def alone(scenario, plant, ticks):
    """A site without a cloud, around a plant in its own units. Returns its inputs, and each alarm's first tick."""
    site, model = MemorySite(sites(scenario)[0], scenario), scenario.agents[0].model
    alarms, run = Alarms(scenario, list), SimpleNamespace(u=[], alarms={})
    for tick in range(ticks):
        site.protocol.release(y := np.array(plant.measure(), float) - model.C @ model.operating_state)
        step = site.protocol.finish()
        plant.apply(u := step.u + model.operating_input)
        alarms.observe(step, TrueTick(site.set_points.current, None, y, site.protocol.local))
        run.u.append(u[0])
        run.alarms = dict.fromkeys(alarms.raised, tick) | run.alarms
    return run


def heated(tmp_path, ticks, model=None, **options):
    plant = Room(None, **options)
    run = alone(dplq.load(written(tmp_path, room(model=model))), plant, ticks)
    return np.array(plant._air), np.array(run.u), run.alarms


@pytest.mark.parametrize("step", [0, 0.1])
@pytest.mark.parametrize("drift", [1e-4, 1e-2, None])
def test_a_frozen_sensor_leads_to_the_safe_input_and_control_returns_with_it(tmp_path, step, drift):
    air, u, alarms = heated(tmp_path, 2000, {"drift": drift}, window=(608, 611), frozen=(610, 1200), step=step)
    assert not u[635:1200].any()
    assert alarms["sensor"] < 645
    assert not [kind for kind, tick in alarms.items() if 645 < tick < 1200]
    assert air.max() < 24
    assert air[-1] == pytest.approx(air[600], abs=0.15)


def test_so_does_one_that_sticks_just_below_the_set_point_or_from_the_start(tmp_path):
    for options in (
        {"window": (0, 0), "frozen": (25, 3000)},
        {"frozen": (0, 3000)},
        {"frozen": (700, 3000), "swing": 1},
    ):
        air, u, _ = heated(tmp_path, 3000, **options)
        assert air.max() < 24, options
        assert u[-1] == 0


@pytest.mark.parametrize("drift", [1e-6, 1e-4, 1e-2, None])
@pytest.mark.parametrize(("step", "gain", "swing"), [(0.1, 1, 0), (0.1, 0.7, 1), (0.1, 1.3, 1), (0.5, 1, 1), (0, 1, 0)])
def test_a_coarse_but_healthy_sensor_raises_no_alarm(tmp_path, step, gain, swing, drift):
    model = {"drift": drift, "measurement_noise": max(0.001, step**2 / 12)}
    _, _, alarms = heated(tmp_path, 3000, model, step=step, gain=gain, swing=swing, window=(1500, 1503))
    assert "sensor" not in alarms


def test_a_reading_out_of_range_is_passed_over_and_counted(tmp_path, caplog):
    calm, spiked = (heated(tmp_path, 700, VALID, glitches=glitches)[0] for glitches in (None, {"600": -127}))
    assert np.abs(spiked - calm).max() < 1e-3
    assert "Passed over a reading of room that is outside valid_readings (1 so far)" in caplog.text
    assert heated(tmp_path, 700, glitches={"600": -127})[0][600:].max() > 22.5


def test_a_long_run_of_them_leads_to_the_safe_input(tmp_path):
    _, u, alarms = heated(tmp_path, 700, VALID, glitches=dict.fromkeys(map(str, range(600, 650)), 85))
    assert np.flatnonzero(u[600:] == 0).tolist() == list(range(20, 50))
    assert 620 <= alarms["sensor"] < 630


FAULTS = {
    "a spike": lambda tick, y: np.full(1, -127.0) if tick == 500 else y,
    "out of range until the safe input": lambda tick, y: np.full(1, 85.0) if 500 <= tick < 600 else y,
    "NaN until the safe input": lambda tick, y: y * np.nan if 500 <= tick < 600 else y,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_on_the_model_a_fault_changes_nothing_that_is_sent(fault):
    scenario = flat(valid_readings=(-20, 60), device=HEATER, leeway={"air": 1})
    sound, faulty = (drive(scenario, ATTACKS["missing"], 1000, sensor=s) for s in (lambda _, y: y, FAULTS[fault]))
    assert faulty.site.protocol.local.controller.sensors.out_of_range.any() == ("NaN" not in fault)
    assert fault == "a spike" or np.abs(sound.x - faulty.x).max() > 2
    np.testing.assert_allclose(sound.sent, faulty.sent, atol=1e-9, rtol=0)


def test_with_the_plants_noise_a_lone_spike_changes_it_by_one_innovation_and_soon_by_nothing():
    scenario = flat(valid_readings=(-20, 60))
    sound, faulty = (
        drive(scenario, ATTACKS["missing"], 900, noisy=True, sensor=s) for s in (lambda _, y: y, FAULTS["a spike"])
    )
    difference = np.abs(sound.sent - faulty.sent)[:, 0] / scenario.cohorts[0].noise.deviations[0]
    assert np.linalg.norm(difference) < 0.2
    assert difference[520:].max() < 1e-3


def pool(count=4):
    model, device = (
        dplq.Model(0.9, 1, W=0.01, input_limits=(-5, 5)),
        Device({"python": "a:B", "simulator": True}, np.full(1, -0.2)),
    )
    options = {"count": count, "site": "a", "pooled": True, "feedback": "local", "device": device, "reference": 3}
    return dplq.Scenario([dplq.Agent("a", model, PRIVACY, **options)], Q=1, R=0.1)


def test_a_silent_member_of_a_pool_counts_as_0_and_the_rest_go_on():
    def run(silent, pushed):
        def sensor(tick, y):
            y = y + np.eye(4)[pushed] * (tick == 60) if pushed is not None else y
            return np.where((np.arange(4) == silent) & (tick >= 30), np.nan, y)

        return drive(pool(), ATTACKS["missing"], 100, sensor=sensor, honest=True)

    calm, full, lacking = run(None, None), run(None, 1), run(0, 1)
    assert np.abs(full.sent - calm.sent)[60, 0] == pytest.approx(1 / 4), "its neighbour's sensitivity is still 1/n"
    np.testing.assert_allclose(lacking.sent, full.sent, atol=1e-9)
    np.testing.assert_allclose(run(0, 0).sent, calm.sent, atol=1e-9)
    assert lacking.u[-1, 0] == -0.2
    np.testing.assert_allclose(lacking.x[-1, 1:], calm.x[-1, 1:], atol=1e-6)


class Battery:
    """It takes no more than 1 kWh, while its owner would like 1.5."""

    def __init__(self):
        self.charge, self.rng = 0.0, np.random.default_rng(0)

    def measure(self):
        return [self.charge + self.rng.normal() * 1e-3]

    def apply(self, inputs):
        self.charge = min(1.0, self.charge + 0.1 * inputs[0])


@pytest.mark.parametrize("limits", [None, {"1": (-1, 1)}])
def test_a_full_battery_raises_no_alarm_once_its_limits_are_known(limits):
    model = dplq.Model([1, 1 - 1e-6], [0.1, 0], C=[[1, 0], [0, 1]], W=1e-6, measurement_noise=1e-6, state_limits=limits)
    agent = dplq.Agent("a", model, PRIVACY, feedback="local", reference=[1, 0], device=HEATER)
    scenario, battery = dplq.Scenario([agent], Q=[[1, -0.5], [-0.5, 0.25]], R=1), Battery()
    plant = SimpleNamespace(measure=lambda: [*battery.measure(), 1 + battery.measure()[0] * 1e-3], apply=battery.apply)
    assert set(alone(scenario, plant, 400).alarms) == (set() if limits else {"actuator", "tracking"})


def test_valid_readings_need_local_feedback_and_an_order(tmp_path):
    with pytest.raises(dplq.InputError, match=r"has valid_readings, which .* `feedback: local`"):
        dplq.load(written(tmp_path, tanks("a", **VALID)))
    with pytest.raises(dplq.InputError, match=r"valid_readings.min must be below max for every output"):
        dplq.load(written(tmp_path, local(tanks("a", valid_readings={"min": [0, 2], "max": 1}))))


@pytest.mark.long
def test_a_run_that_ends_on_a_frozen_sensor_fails_with_the_cause_and_has_missed_no_report(processes):
    path = written(processes.folder, room(window=[608, 611], frozen=[610, 1200], model=VALID, glitches={"300": -127}))
    log = processes.dplq("run", path, "--ticks", 1000, "--out", "records").ends(1).log
    assert "output 1 of room is frozen" in log.splitlines()[-1]
    assert "outside valid_readings (1 so far)" in log
    assert np.load(processes.folder / "air.npy").max() < 24
    assert np.isfinite(columns(processes.records / "cloud.csv", "y")).all()
    assert len(rows(processes.records / "cloud.csv")) == 1000


@pytest.mark.parametrize("dropout", [np.nan, -127])
def test_a_frozen_sensor_is_found_although_it_also_drops_readings(dropout):
    def sensor(tick, y):
        return y if tick < 400 else np.full(1, dropout if tick % 7 == 0 else 0.7)

    run = drive(flat(valid_readings=(-20, 60), device=HEATER), None, 900, honest=True, noisy=True, sensor=sensor)
    assert (run.u[430:] == -2.18).all()


def test_a_cloud_gets_no_further_while_a_frozen_sensor_is_not_yet_found():
    scenario, stuck = flat(leeway={"air": 1}, device=HEATER), lambda tick, y: y if tick < 400 else np.ones(1)
    assert drive(scenario, ATTACKS["constant"], 500, calm=400, noisy=True, sensor=stuck).x[400:, 0].max() < 1 + 1.5


@pytest.mark.parametrize("cross", [0.5, 0.9])
def test_a_pool_does_not_make_up_for_a_member_on_its_safe_input(cross):
    agent = flat(device=HEATER, count=4, site="s", pooled=True).agents[0]
    scenario = dplq.Scenario([agent], Q=dplq.Blocks([10, 0]), R=dplq.Blocks(1, cross))
    run = drive(scenario, None, 1200, honest=True, sensor=lambda tick, y: y * [np.nan if tick > 450 else 1, 1, 1, 1])
    assert run.x[-1, 0] + 20 < 10
    assert run.x[-1, 2::2] + 20 == pytest.approx([21] * 3, abs=0.01)


def test_valid_readings_must_include_the_set_point():
    with pytest.raises(dplq.InputError, match="has output 1 at 21, outside the model's valid_readings of -20 to 20"):
        _ = flat(valid_readings=(-20, 20)).controller
