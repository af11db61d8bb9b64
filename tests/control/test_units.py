"""No answer depends on the units of a model, or on where along an integrator it is."""

import json
from dataclasses import replace

import numpy as np
import pytest

import dplq
from dplq.algebra.arrays import square_root
from support.scenarios import PRIVACY, REFERENCE, definite, first_quick, random_model, random_privacy


def in_units(seed, spread):
    """Each state, output and input in a unit of its own, up to 10^spread times larger or smaller."""
    rng, units = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    n, m = int(rng.integers(2, 5)), int(rng.integers(1, 3))
    x, u = (10 ** (spread * units.choice([-1, 1, units.uniform(-1, 1)], size)) for size in (n, m))
    agents = []
    for number, kind in enumerate(["cloud", "local", "drift", "pooled"]):
        plain, privacy = random_model(rng, n, m, full_state=seed % 2 == 0), random_privacy(rng, n, "analytic")
        y = 10 ** (spread * units.uniform(-1, 1, plain.q))
        options = {"E": x * rng.normal(size=n), "drift": 0.01 if kind == "drift" else None}
        options |= {"W": plain.W * np.outer(x, x), "measurement_noise": plain.measurement_noise * np.outer(y, y)}
        model = dplq.Model(x[:, None] * plain.A / x, x[:, None] * plain.B / u, C=y[:, None] * plain.C / x, **options)
        budgets = [dplq.Budget(b.epsilon, b.delta, b.adjacency * x) for b in (privacy.trajectory, privacy.reference)]
        on_load = dplq.Budget(1, 1e-3, 0.5) if kind == "drift" else None
        options = {
            "count": 3,
            "site": f"s{number % 2}",
            "pooled": kind == "pooled",
            "reference": x * rng.normal(size=n),
        }
        feedback = "cloud" if kind == "cloud" else "local"
        agents.append(
            dplq.Agent(kind, model, dplq.Privacy(*budgets, disturbance=on_load), feedback=feedback, **options)
        )
    weights = [(definite(rng, len(scale)), 0.3 * definite(rng, len(scale)), np.outer(scale, scale)) for scale in (x, u)]
    Q, R = (dplq.Blocks((apart + cross) / scale, cross / scale) for apart, cross, scale in weights)
    return dplq.Scenario(agents, Q=Q, R=R), x


def answers(scenario):
    analysis = dplq.analyze(scenario)
    cap = analysis.cost.non_private + analysis.cost.of_privacy / 2
    return analysis, [*vars(analysis.cost).values(), dplq.calibrate_cost(scenario, cap).epsilon, analysis.delay_margin]


@pytest.mark.parametrize("seed", first_quick(40, quick=6))
def test_a_change_of_units_changes_no_cost_and_no_epsilon(seed):
    (plain, _), (scaled, x) = in_units(seed, 0), in_units(seed, 6)
    (before, expected), (after, found) = answers(plain), answers(scaled)
    assert found == pytest.approx(expected, rel=1e-6)
    for ours, theirs in zip(after.agents, before.agents, strict=True):
        assert ours.hidden.push / x == pytest.approx(theirs.hidden.push, rel=1e-5)
        assert ours.hidden.pulse + ours.hidden.step == pytest.approx(theirs.hidden.pulse + theirs.hidden.step, rel=1e-5)


@pytest.mark.parametrize("seed", first_quick(5))
@pytest.mark.parametrize("name", ["starter", "platoon", "thermostat", "two-area", "load-step", "homes"])
def test_nor_does_it_in_the_examples_with_their_integrators_and_states_without_weight(name, seed):
    plain = dplq.load(name).with_privacy(lambda privacy: replace(privacy, calibration="analytic"))
    n, m = plain.agents[0].model.B.shape
    rng = np.random.default_rng(seed)
    x, u = (10.0 ** rng.integers(-6, 7, size) for size in (n, m))

    def rescaled(agent):
        model, origin = agent.model, agent.model.operating_state
        y = 10.0 ** rng.integers(-6, 7, model.q)
        options = {"W": model.W * np.outer(x, x), "measurement_noise": model.measurement_noise * np.outer(y, y)}
        options |= {"C": y[:, None] * model.C / x, "E": x[:, None] * model.E, "drift": model.drift}
        model = dplq.Model(x[:, None] * model.A / x, x[:, None] * model.B / u, **options)
        budgets = {k: replace(b, adjacency=b.adjacency * x) for k, b in agent.budgets.items() if k != "disturbance"}
        options = {"count": agent.count, "site": agent.site, "feedback": agent.feedback, "pooled": agent.pooled}
        privacy = replace(agent.privacy, **budgets)
        return dplq.Agent(agent.name, model, privacy, reference=(agent.reference - origin) * x, **options)

    def weight(given, scale):
        if hasattr(given, "matrix"):
            return given.matrix / np.outer(*[np.tile(scale, plain.count)] * 2)
        return dplq.Blocks(*(blocks[len(scale)] / np.outer(scale, scale) for blocks in (given.own, given.cross)))

    scaled = dplq.Scenario(map(rescaled, plain.agents), Q=weight(plain.Q, x), R=weight(plain.R, u))
    before, after = dplq.analyze(plain), dplq.analyze(scaled)
    assert vars(after.cost) == pytest.approx(vars(before.cost), rel=1e-6, abs=1e-9 * before.cost.private)
    assert after.delay_margin == before.delay_margin
    for ours, theirs in zip(after.agents, before.agents, strict=True):
        pushes = (np.array(agent.hidden.push, dtype=float) for agent in (ours, theirs))
        assert next(pushes) / x == pytest.approx(next(pushes), rel=1e-5, nan_ok=True)


@pytest.mark.parametrize("seed", range(4))
def test_nor_does_it_change_a_simulated_cost(seed):
    plain, scaled = (dplq.simulate(in_units(seed, spread)[0], ticks=60, runs=300, seed=0) for spread in (0, 6))
    assert abs(scaled.cost - plain.cost) < 4 * np.hypot(scaled.cost_stderr, plain.cost_stderr)


@pytest.mark.parametrize("seed", range(10))
def test_a_covariance_keeps_every_entry_whatever_its_units(seed):
    rng = np.random.default_rng(seed)
    root, scale = rng.normal(size=(5, 3 + seed % 3)), 10.0 ** rng.integers(-8, 9, 5)
    found = square_root(root @ root.T * np.outer(scale, scale)) / scale[:, None]
    np.testing.assert_allclose(found @ found.T, root @ root.T, atol=1e-9)
    np.testing.assert_allclose(square_root(root @ root.T), square_root(root @ root.T).T, atol=1e-7)


@pytest.mark.parametrize("W", [[1e10, -5], [[1e10, 2e5], [2e5, 1]], [[1e10, 0, 0], [0, 1, 0.5], [0, 0.1, 1]]])
def test_a_large_entry_does_not_hide_a_fault_among_the_small_ones(W):
    with pytest.raises(dplq.InputError, match=r"W must be (positive semidefinite, .* -[35]\.|symmetric)"):
        dplq.Model(0.5, 1, W=W)


def test_what_rounding_leaves_of_a_zero_is_no_fault():
    assert dplq.Model(0.5, 1, W=[[1, 1e-17], [0, -1e-18]]).n == 2


def test_map_coordinates_give_the_answers_of_the_origin(cli):
    for scenario in ("starter", REFERENCE / "far-from-origin.yaml"):
        assert json.loads(cli("analyze", scenario, "--json"))["cost"]["non_private"] == pytest.approx(0.118, abs=5e-4)
        assert json.loads(cli("calibrate", scenario, "--max-cost", 1, "--json"))["epsilon"] == pytest.approx(
            1.646, abs=5e-4
        )


@pytest.mark.parametrize("seed", range(6))
def test_a_shift_along_an_integrator_changes_no_cost_and_no_epsilon(seed):
    def shifted(distance):
        rng, agents = np.random.default_rng(seed), []
        for name, feedback in (("a", "cloud"), ("b", "local")):
            A = np.triu(rng.uniform(-0.9, 0.9, (3, 3)))
            A[0, 0], shift = 1, np.array([distance * rng.uniform(-1, 1), 0, 0])
            places = {"reference": shift + rng.normal(size=3), "initial_state": shift, "initial_estimate": shift}
            model = dplq.Model(A, rng.normal(size=(3, 2)), W=definite(rng, 3))
            agents.append(dplq.Agent(name, model, PRIVACY, feedback=feedback, **places))
        scenario = dplq.Scenario(agents, Q=definite(rng, 6), R=definite(rng, 4))
        return [*answers(scenario)[1], dplq.simulate(scenario, ticks=30, runs=3, seed=0).cost]

    assert shifted(1e7) == pytest.approx(shifted(0), rel=1e-6)


def test_a_system_of_either_kind_of_time_is_refused_until_the_user_says_which():
    import control

    system = control.ss(-0.5, 1, 1, 0, None)
    with pytest.raises(dplq.InputError, match="dt is None, which python-control takes for either"):
        dplq.Model.from_system(system, period=1, W=1)
    poles = [dplq.Model.from_system(system, period=1, W=1, continuous=kind).A.item() for kind in (True, False)]
    assert poles == pytest.approx([np.exp(-0.5), -0.5])
