"""Other people's simulators as plants."""

import numpy as np
import pytest

import dplq
from dplq.problem.sites import sites
from support import office
from support.memory import MemorySite
from support.processes import columns
from support.scenarios import BUDGET, ROOT, document, tanks, written

SUPPORT = ROOT / "tests" / "support"
SET_BACK = [{"at": "06:00", "reference": 21}, {"at": "22:00", "reference": 17}]


def offices(*cases, **private):
    model = office.linearised() | {"C": [1, 0], "W": [1e-3, 1e-3], "measurement_noise": 1e-4, "drift": 1}
    model |= {"input_limits": {"min": 0, "max": 4}, "operating_point": {"state": [21, 20], "input": 0.7}}
    agents = [
        {
            "name": f"office{number}",
            "site": "building",
            "model": "office",
            "feedback": "local",
            "privacy": {"trajectory": BUDGET},
            "private": private
            | {
                "reference": 21,
                "plant": {
                    "python": f"{SUPPORT}/office.py:Office",
                    "simulator": True,
                    "options": {"outside": outside, "heater": heater},
                },
            },
        }
        for number, (outside, heater) in enumerate(cases)
    ]
    cost = {"Q": {"own": [1, 0]}, "R": {"own": 0.1, "cross": 0.01}}
    return {"version": 1, "period": 3600, "models": {"office": model}, "agents": agents, "cost": cost}


def air(processes, content, *flags):
    """Of each office, over the last ten of twenty days."""
    processes.dplq("run", written(processes.folder, content), "--ticks", 480, "--out", processes.records, *flags).ends()
    return [columns(processes.records / f"{agent['name']}.csv", "measured")[240:, 0] for agent in content["agents"]]


@pytest.mark.long
def test_an_office_holds_its_set_point_in_any_weather_with_a_heater_that_is_not_as_modelled(processes):
    for temperatures in air(
        processes, offices(*((outside, heater) for outside in (-5, 12) for heater in (0.75, 1, 1.25)))
    ):
        assert abs(temperatures.mean() - 21) < 0.1
        assert np.sqrt(np.mean((temperatures - 21) ** 2)) < 0.3


@pytest.mark.long
def test_an_office_follows_a_night_set_back(processes):
    for temperatures in air(processes, offices((-5, 0.75), (-5, 1.25), schedule=SET_BACK), "--seed", 1):
        by_hour = temperatures.reshape(-1, 24).mean(axis=0)
        for hours, set_point in ((by_hour[8:23], 21), (by_hour[:7], 17)):  # from two hours after each change
            assert np.sqrt(np.mean((hours - set_point) ** 2)) < 0.3


def with_simulator(folder, **faults):
    content = tanks("a", period=0.001)
    options = {"log": str(folder / "calls"), "faults": faults}
    content["agents"][0]["private"]["plant"] = {
        "python": f"{SUPPORT}/logged_plant.py:Logged",
        "options": options,
        "simulator": True,
    }
    return written(folder, content)


@pytest.mark.long
def test_a_simulator_is_waited_for_advanced_once_a_tick_and_repeats_under_a_seed(processes):
    path = with_simulator(processes.folder, **{"3": "slow"})
    for out in ("first", "second"):
        assert processes.dplq("run", path, "--ticks", 20, "--seed", 1, "--out", out, "--json").result()["missed"] == 0
    calls = [line.split('"')[1] for line in (processes.folder / "calls").read_text().splitlines()]
    assert calls == ["open", *["measure", "apply"] * 20, "close"] * 2
    assert (processes.folder / "first" / "a.csv").read_text() == (processes.folder / "second" / "a.csv").read_text()


@pytest.mark.long
@pytest.mark.parametrize(("fault", "cause"), [("raise", "OSError: sensor 7"), ("nan", "NaN")])
def test_a_simulator_that_fails_ends_the_run_with_the_cause(processes, fault, cause):
    log = processes.dplq("run", with_simulator(processes.folder, **{"3": fault})).ends(1).log
    assert "The simulator of a could not measure" in log
    assert cause in log


def test_a_simulator_that_would_repeat_its_past_under_new_noise_needs_the_flag(tmp_path):
    scenario = dplq.load(with_simulator(tmp_path))
    site = MemorySite(sites(scenario)[0], scenario, seed=None)
    site.protocol.release(np.zeros(2))
    site.stop()
    with pytest.raises(dplq.InputError, match=r"would start again.*--new-release"):
        site.start(None)
    site.start(None, new_release=True)
    site.stop()
    assert [entry["what"] for entry in site.store.load().ledger] == ["reference", "trajectory", "trajectory"]


def test_a_modbus_device_is_no_simulator(tmp_path):
    content = document("rtu")
    content["agents"][0]["private"]["plant"]["simulator"] = True
    with pytest.raises(dplq.InputError, match=r"plant\.simulator needs `python`"):
        dplq.load(written(tmp_path, content))
