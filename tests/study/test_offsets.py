"""The warnings of `analyze` that a plant will miss its reference, against where it does settle."""

import re

import pytest

import dplq
from support.scenarios import document, written

QUIET = dplq.Privacy(dplq.Budget(1, 0.001, 0.01), dplq.Budget(1, 0.001, 1e-6))


def room(R=1e-4, *, feedback="cloud", reference=21, Q=(1, 0), load=None, **model):
    known = {
        "E": [0.05, 0.01],
        "C": [1, 0],
        "W": 1e-5,
        "measurement_noise": 1e-4,
        "states": ["air", "walls"],
        "units": ["°C"] * 2,
    }
    model = dplq.Model([[0.85, 0.1], [0.04, 0.95]], [0.3, 0], operating_point=(15, 1), **(known | model))
    disturbance = load and dplq.Disturbance([0, load], 1)
    return dplq.Scenario(
        [dplq.Agent("room", model, QUIET, feedback=feedback, reference=reference, disturbance=disturbance)], Q=Q, R=R
    )


def warnings(scenario):
    return [note for note in dplq.analyze(scenario).notes if re.search("settle|held|offset", note)]


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        (room(2), "R prices the input"),
        (room(2, feedback="local"), "R prices the input"),
        (room(load=-20), "no model of a lasting load"),
        (room(load=-20, feedback="local"), "no model of a lasting load"),
        (room(Q=(1, 5), feedback="local", drift=0.01), "No input holds the plant at that reference"),
    ],
)
def test_a_warning_gives_the_state_that_the_plant_settles_at(scenario, cause):
    (note,) = warnings(scenario)
    state, value = re.search(r"room will settle with (\w+) at (\S+) °C, not 21 °C", note).groups()
    settled = dplq.simulate(scenario, ticks=2000, runs=1, seed=0, record=True).series("state")[1000:].mean(axis=0)
    assert float(value) == pytest.approx(settled[["air", "walls"].index(state)], abs=0.02)
    assert cause in note
    assert cause != "R prices the input" or ("reference noise" in note) != scenario.agents[0].local


def test_there_is_no_warning_where_the_reference_is_reached():
    assert warnings(room()) == warnings(room(2, load=-20, feedback="local", drift=0.01)) == []
    assert warnings(dplq.load("ten-area")) == warnings(dplq.load("starter")) == warnings(dplq.load("platoon")) == []


def test_limits_that_cannot_hold_it_and_a_plant_with_unknown_loads_are_named(tmp_path):
    assert "can't be held: at the operating point it needs 2.4 of input 1" in warnings(room(input_limits=(0, 2)))[0]
    assert "`feedback: local` with `drift`" in warnings(dplq.load(written(tmp_path, document("rtu"))))[0]


def test_a_recorded_load_past_the_limits_and_a_drift_that_is_ignored_are_named():
    (note,) = warnings(room(feedback="local", drift=0.01, input_limits=(0, 3), load=-20))
    assert "can't be held: under a recorded load it needs 7.067 of input 1" in note
    assert "room ignores its model's `drift`. That needs `feedback: local`." in dplq.analyze(room(drift=0.01)).notes


def test_a_constant_series_and_times_of_day_written_as_numbers_are_warned_of(tmp_path, caplog):
    content = document("thermostat")
    content["agents"][0]["private"] = {
        "disturbance": {"values": [-1, -1], "sample_period": 1},
        "schedule": [{"at": 6.30, "reference": 21}, {"at": 22.30, "reference": 18}],
    }
    dplq.load(written(tmp_path, content))
    assert "Give `offset: 0`" in caplog.text
    assert 'A time of day is written "06:30"' in caplog.text
