"""The guarantee on a disturbance itself."""

import json
from dataclasses import replace

import numpy as np
import pytest

import control
import dplq
from dplq.algebra.systems import System
from dplq.problem.sites import sites
from dplq_agent.privacy.audit import audit
from dplq_agent.state.store import decoded
from support.memory import MemorySite
from support.processes import columns
from support.scenarios import BUDGET, random_model, tanks, written
from support.worlds import distance

AREA = {"inertia": 10, "damping": 1, "turbine_time": 0.3, "governor_time": 0.1, "droop": 0.05, "bias": 21}
SECOND_AREA = {"inertia": 12, "damping": 1.5, "turbine_time": 0.4, "governor_time": 0.17, "bias": 21.5}
DAY = 8640


def area(**options):
    model = dplq.Model.lfc(**AREA, period=0.1, W=1e-8, drift=1e-7, **options)
    privacy = dplq.Privacy(dplq.Budget(1, 0.001, [2e-4, 5e-3, 5e-3, 5e-3]), disturbance=dplq.Budget(0.8, 1e-4, 0.011))
    agent = dplq.Agent("area", model, privacy, count=2, feedback="local")
    return dplq.Scenario([agent], Q=dplq.Blocks([1e4, 1, 1, 100]), R=dplq.Blocks(100, 5))


def python_controls_norm(A, B, C):
    """Its bisection asks for a square system."""
    size = max(B.shape[1], len(C))
    padded = control.ss(
        A,
        np.pad(B, ((0, 0), (0, size - B.shape[1]))),
        np.pad(C, ((0, size - len(C)), (0, 0))),
        0,
        dt=True,
    )
    return control.norm(padded, "inf", tol=1e-9, method="scipy")


@pytest.mark.parametrize("seed", range(25))
def test_the_bound_on_the_norm_is_just_above_python_controls(seed):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(5, 5)), rng.normal(size=(5, 1 + seed % 3)), rng.normal(size=(1 + seed % 4, 5))
    A *= (1 - 10 ** rng.uniform(-3, -0.3)) / np.abs(np.linalg.eigvals(A)).max()
    cohorts = 10 ** rng.uniform(-4, 4, 5)
    bound = System(A * cohorts[:, None] / cohorts, C / cohorts).peak_gain(B * cohorts[:, None])
    assert 1 < bound / python_controls_norm(A, B, C) < 1 + 1e-5
    gains = C @ np.linalg.solve(np.exp(1j * np.angle(np.linalg.eigvals(A)))[:, None, None] * np.eye(5) - A, B)
    assert bound > np.linalg.norm(gains, 2, axis=(1, 2)).max()


def test_the_noise_is_the_adjacency_times_that_norm():
    cohort = area().cohorts[0]
    A, C = cohort.loop.response
    A = A + 1e-6 * np.eye(len(A))  # python-control refuses a pole at 0
    norm = python_controls_norm(A, np.eye(len(A), 1, -4), np.linalg.solve(cohort.noise.factor, C))
    assert 0.011 * norm * dplq.noise_multiplier(0.8, 1e-4) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_the_worst_disturbance_within_the_adjacency_comes_close_to_the_allowed_distance(seed):
    rng = np.random.default_rng(seed)
    drawn, budget = random_model(rng, 3, 1), dplq.Budget(1, 0.001, 50)
    model = dplq.Model(drawn.A, drawn.B, C=drawn.C, W=drawn.W, measurement_noise=0.1, drift=1)
    agent = dplq.Agent("a", model, dplq.Privacy(dplq.Budget(**BUDGET), disturbance=budget), feedback="local")
    cohort, ticks = dplq.Scenario([agent], Q=1, R=1).cohorts[0], np.arange(1200)
    A, C = cohort.loop.response
    angles = np.linspace(0, np.pi, 400)
    gains = C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, np.eye(len(A), 1, -3))
    changes = np.hanning(1200) * np.cos(
        ticks * angles[np.linalg.norm(np.linalg.solve(cohort.noise.factor, gains), axis=(1, 2)).argmax()]
    )
    load = np.cumsum(np.pad(50 * changes / np.linalg.norm(changes), (0, 300)))
    assert 0.97 < distance(cohort, load[:, None] * model.E.T, ticks=1500, budget=budget) <= 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("limit", "inertia", "gain", "most"), [(9, 1, 1, 1), (0.05, 1, 1, 1), (9, 0.8, 0.9, 1.3), (9, 1.2, 1.1, 1.3)]
)
def test_a_days_measured_load_is_as_near_a_flat_one_as_the_guarantee_allows(reference_data, limit, inertia, gain, most):
    for zone in dplq.load(reference_data / "reference" / "hidden-load.yaml").cohorts:
        plant = zone.model
        if inertia != 1:
            parameters = AREA if zone.model.name == "area1" else AREA | SECOND_AREA
            plant = wrong_area(parameters, inertia, gain)
        zone.model.input_min, zone.model.input_max = np.full(1, -limit), np.full(1, limit)
        load = zone.agent.disturbance.at(np.arange(DAY) * 0.1)
        assert np.abs(load).max() > 0.06
        assert 0.3 < distance(zone, load[:, None] * plant.E.T, DAY, plant, zone.agent.privacy.disturbance) <= most


def wrong_area(parameters, inertia, gain):
    inertia, damping, turbine, governor, droop, bias = (
        parameters | {"inertia": inertia * parameters["inertia"]}
    ).values()
    A = [
        [-damping / inertia, 1 / inertia, 0, 0],
        [0, -1 / turbine, gain / turbine, 0],
        [-1 / governor / droop, 0, -1 / governor, 0],
        [bias, 0, 0, 0],
    ]
    return dplq.Model(A, [0, 0, 1 / governor, 0], E=[-1 / inertia, 0, 0, 0], W=0, continuous=True, period=0.1)


@pytest.mark.long
def test_over_the_network_measured_load_is_held_and_does_not_show(processes, reference_data):
    path = reference_data / "reference" / "hidden-load.yaml"
    processes.dplq("run", path, "--ticks", DAY, "--out", processes.records).ends(seconds=600)
    for zone in dplq.load(path).agents:
        x, y = (columns(processes.records / f"{zone.name}.csv", part) for part in "xy")
        load = zone.disturbance.at(np.arange(DAY) * 0.1)[15:-14]
        correlations = [np.corrcoef(np.convolve(output, np.ones(30), "valid"), load)[0, 1] for output in y.T]
        assert np.sqrt(np.mean(x[:, 0] ** 2)) < 3.2e-4
        assert np.abs(correlations).max() < 0.25


def test_the_audit_measures_the_same_distance_and_fails_half_the_noise():
    full, half = ({f.what: f for f in audit(area(), 10_000, seed=1, noise_factor=factor)} for factor in (1, 0.5))
    assert {what: finding.passed for what, finding in full.items()} == dict.fromkeys(
        ("trajectory", "push", "disturbance"), True
    )
    assert full["disturbance"].noise == pytest.approx(1, abs=0.02)
    assert not half["disturbance"].passed


def test_calibration_moves_the_disturbances_epsilon_too():
    scenario = area().with_epsilon(1)
    below, now, above = (dplq.analyze(scenario.with_epsilon(epsilon)) for epsilon in (1 - 1e-4, 1, 1 + 1e-4))
    assert now.d_cost_d_epsilon == pytest.approx((above.cost.of_privacy - below.cost.of_privacy) / 2e-4, rel=1e-4)
    assert dplq.calibrate_cost(area(), now.cost.private).epsilon == pytest.approx(1, rel=1e-4)
    assert now.agents[0].disturbance_epsilon == 1


def test_the_ledger_has_the_guarantee_and_it_cannot_be_dropped_in_silence():
    site = MemorySite(first := sites(area())[0], first.part_of(area()))
    entries = {entry["what"]: entry["privacy"] for entry in decoded(site.store.data, "").ledger}
    assert (list(entries), entries["disturbance"]["adjacency"]) == (["trajectory", "disturbance"], [0.011])
    protected = site.part
    for budget in (None, dplq.Budget(0.8, 1e-4, 0.001)):
        site.part = protected.with_privacy(lambda privacy, budget=budget: replace(privacy, disturbance=budget))
        with pytest.raises(dplq.InputError, match="--new-release"):
            site.start(0)


@pytest.mark.parametrize("period", [60, 1200])
def test_analyze_gives_the_adjacency_that_covers_a_series_and_a_day_of_it(cli, tmp_path, period):
    values = np.random.default_rng(0).normal(size=1001).cumsum()
    content = tanks("a", E=[0, 1], period=period / 100)
    content["agents"][0]["private"]["disturbance"] = {"values": values.tolist(), "sample_period": 600, "speed": 100}
    path = written(tmp_path, content)
    squares = np.diff(np.interp(np.arange(0, 600_001, period), np.arange(1001) * 600, values)) ** 2
    days = np.convolve(squares, np.ones(86_400 // period), "valid")
    (found,) = json.loads(cli("analyze", path, "--json"))["agents"][0]["series_adjacency"]
    assert found == pytest.approx({"whole": squares.sum() ** 0.5, "day": days.max() ** 0.5})
    assert f"{found['day']:.3g}" in cli("analyze", path)


@pytest.mark.parametrize(
    ("drift", "feedback", "adjacency", "cause"),
    [
        (None, "local", 1, "privacy.disturbance needs `drift` in model tank:"),
        (1, "cloud", 1, "privacy.disturbance needs `feedback: local`"),
        (1, "local", [1, 1], "privacy.disturbance.adjacency has 2 values, but needs 1"),
    ],
)
def test_what_the_guarantee_needs_is_named(tmp_path, drift, feedback, adjacency, cause):
    content = tanks("a", drift=drift)
    content["agents"][0]["feedback"] = feedback
    content["agents"][0]["privacy"]["disturbance"] = BUDGET | {"adjacency": adjacency}
    with pytest.raises(dplq.InputError, match=cause):
        dplq.load(written(tmp_path, content))
