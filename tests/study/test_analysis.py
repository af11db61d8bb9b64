import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import eigvalsh, inv
from scipy import optimize, signal, stats

import control
import dplq
from support.dense import Dense
from support.scenarios import (
    PRIVACY,
    REFERENCE,
    ROOT,
    assert_matches,
    definite,
    first_quick,
    random_model,
    random_scenario,
    written,
)

EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
SEEDS = first_quick(12, 3)


@pytest.mark.parametrize("case", [case for case in EXPECTED if ".yaml" in case])
def test_commands_give_the_expected_values(case, cli, tmp_path):
    name, *words = case.split()
    path = REFERENCE / name
    if words[:1] == ["with"]:
        path, words = written(tmp_path, path.read_text().replace("kappa", "analytic")), []
    command, *flags = words or ["analyze"]
    assert_matches(json.loads(cli(command, path, *flags, "--json")), EXPECTED[case])
    assert "exact" in cli(command, path, *flags)


def test_the_bundled_ten_areas_are_the_reference_case():
    assert dplq.analyze(dplq.load("ten-area")) == dplq.analyze(dplq.load(REFERENCE / "ten-area.yaml"))


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_values_agree_with_monte_carlo(seed):
    scenario = random_scenario(seed)
    exact, simulated = dplq.analyze(scenario), dplq.simulate(scenario, ticks=400, warmup=150, runs=400, seed=seed)
    assert exact.cost.private == pytest.approx(Dense(scenario).cost(), rel=1e-8)
    assert abs(simulated.cost - exact.cost.private) < 4 * simulated.cost_stderr
    assert abs(simulated.cost_non_private - exact.cost.non_private) < 4 * simulated.cost_non_private_stderr
    assert abs(simulated.cost_of_privacy - exact.cost.of_privacy) < 4 * simulated.cost_of_privacy_stderr
    assert abs(simulated.mse_posterior - exact.mse_posterior) < 4 * simulated.mse_posterior_stderr


@pytest.mark.parametrize("seed", SEEDS)
def test_derivative_agrees_with_finite_differences(seed):
    scenario = random_scenario(seed)

    def cost(shift):
        def moved(privacy):
            trajectory, reference = (
                replace(b, epsilon=b.epsilon + shift) for b in (privacy.trajectory, privacy.reference)
            )
            return replace(privacy, trajectory=trajectory, reference=reference)

        return dplq.analyze(scenario.with_privacy(moved)).cost.of_privacy

    assert dplq.analyze(scenario).d_cost_d_epsilon == pytest.approx((cost(1e-4) - cost(-1e-4)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_shares_add_up_and_each_is_what_that_agent_alone_could_save(seed):
    scenario = random_scenario(seed)
    analysis, first = dplq.analyze(scenario), scenario.agents[0].privacy
    assert sum(agent.share for agent in analysis.agents) == pytest.approx(1)
    assert sum(agent.cost_of_privacy for agent in analysis.agents) == pytest.approx(analysis.cost.of_privacy)
    open_book = scenario.with_privacy(lambda privacy: privacy.at(1e8) if privacy is first else privacy)
    assert analysis.cost.private - Dense(open_book).cost() == pytest.approx(
        analysis.agents[0].cost_of_privacy, rel=1e-4
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_1_brackets_the_mse_and_theorem_3_is_as_printed(seed):
    scenario = random_scenario(seed, full_state=True)
    analysis, d = dplq.analyze(scenario), Dense(scenario)
    assert analysis.paper.mse_prior_bounds[0] <= analysis.mse_prior <= analysis.paper.mse_prior_bounds[1]
    assert analysis.paper.mse_posterior_bounds[0] <= analysis.mse_posterior <= analysis.paper.mse_posterior_bounds[1]
    H = d.M @ inv(np.eye(scenario.n) - (d.A + d.B @ d.L).T)
    printed = np.trace(d.K @ d.prior + (d.Q - d.K) @ d.posterior - d.K @ d.W + (d.Q + H.T @ d.R @ H) @ d.W_bar)
    assert analysis.paper.cost_of_privacy == pytest.approx(printed, rel=1e-8)


def papers_case(seed):
    """All of the paper's assumptions hold."""
    rng, budget = np.random.default_rng(seed), dplq.Budget(1, 0.001, 0.7)
    drawn = random_model(rng, 3, 2)
    model = dplq.Model(0.9 * drawn.A, drawn.B, W=drawn.W)
    agent = dplq.Agent("a", model, dplq.Privacy(budget, budget, "kappa"), count=2, reference=rng.normal(size=3))
    return dplq.Scenario([agent], Q=dplq.Blocks(definite(rng, 3), 0.1), R=1)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_4_is_as_printed(seed):
    d, K_delta, I = Dense(papers_case(seed)), stats.norm.isf(0.001), np.eye(6)  # noqa: E741
    sigma = np.sqrt(d.V[0, 0])
    slope = -sigma + 0.7 / (2 * np.sqrt(K_delta**2 + 2))
    F_bar = inv(d.prior + d.V) @ d.prior
    F, H = F_bar @ d.A.T, d.M @ inv(I - (d.A + d.B @ d.L).T)
    U, U_bar = eigvalsh((d.A.T - F) @ (d.A - F.T) - I), eigvalsh((I - F_bar) @ (I - F_bar.T))
    K, QK, FF, FF_bar = eigvalsh(d.K), eigvalsh(d.Q - d.K), 2 * sigma * np.sum(F**2), 2 * sigma * np.sum(F_bar**2)
    shared = 2 * sigma * np.trace(d.Q + H.T @ d.R @ H)
    lower = K[-1] * -FF / U[0] + shared + QK[-1] * (max(-FF / U[-1], 0) * U_bar[0] + FF_bar)
    upper = K[0] * max(-FF / U[-1], 0) + shared + QK[0] * (-FF / U[0] * U_bar[-1] + FF_bar)
    analysis = dplq.analyze(papers_case(seed))
    assert analysis.paper.cost_rate_bounds == pytest.approx((slope * lower, slope * upper), rel=1e-8)
    inside = slope * lower <= analysis.d_cost_d_epsilon <= slope * upper
    assert inside != any("miss the exact" in note for note in analysis.notes)


@pytest.mark.parametrize("seed", SEEDS)
def test_theorems_2_and_5_are_safe_where_they_answer(seed):
    scenario = papers_case(seed)
    cap = 50 * dplq.analyze(scenario).cost.private
    by_cost, by_error = dplq.calibrate_cost(scenario, cap), dplq.calibrate_mse(scenario, 0.01, 50)
    assert by_cost.epsilon <= by_cost.paper["epsilon"]
    assert by_error.epsilon_min <= by_error.paper["epsilon_min"] < by_error.paper["epsilon_max"] <= by_error.epsilon_max


def test_theorems_2_and_5_on_paper():
    scenario, K = dplq.load(REFERENCE / "scalar.yaml"), 4.66706897
    band = dplq.calibrate_mse(scenario, 0.01, 100).paper
    assert (band["epsilon_min"], band["epsilon_max"]) == pytest.approx((0.5, np.sqrt(99)))
    H = -1 / (1 + K) / (1 - 0.158812255)
    eta = np.sqrt((100 - K) / (K * 0.81 + H**2 + 4))
    assert dplq.calibrate_cost(scenario, 100).paper["epsilon"] == pytest.approx(
        ((1 + np.sqrt(36 * eta + 1)) / eta) ** 2 / 8
    )


def test_outside_their_assumptions_theorems_give_a_reason_and_no_number(cli):
    paper = json.loads(cli("analyze", REFERENCE / "mixed.yaml", "--json"))["paper"]
    reasons = paper.pop("reasons")
    assert paper == dict.fromkeys(reasons)
    assert len(paper) == 4
    assert "Theorem 3 assumes an invertible C" in cli("analyze", REFERENCE / "mixed.yaml")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_calibrated_epsilon_fed_back_meets_its_target(seed):
    scenario = random_scenario(seed)
    now = dplq.analyze(scenario)
    cap = now.cost.non_private + 0.6 * now.cost.of_privacy
    result = dplq.calibrate_cost(scenario, cap, per_agent=True)
    assert cap * (1 - 1e-7) < dplq.analyze(scenario.with_epsilon(result.epsilon)).cost.private <= cap

    each = iter(result.agents)
    fed_back = scenario.one_by_one().with_privacy(lambda privacy: privacy.at(next(each).epsilon))
    assert cap * (1 - 1e-7) < dplq.analyze(fed_back).cost.private <= cap
    assert sum(agent.epsilon for agent in result.agents) <= scenario.count * result.epsilon

    low, high = (dplq.analyze(scenario.with_epsilon(epsilon)).mse_posterior for epsilon in (4, 0.5))
    band = dplq.calibrate_mse(scenario, low, high)
    assert (band.epsilon_min, band.epsilon_max) == pytest.approx((0.5, 4), rel=1e-6)
    assert all(
        low <= dplq.analyze(scenario.with_epsilon(e)).mse_posterior <= high
        for e in (band.epsilon_min, band.epsilon_max)
    )


@pytest.mark.long
def test_per_agent_epsilon_has_the_least_sum_that_an_optimiser_finds():
    scenario = dplq.load("ten-area")

    def slack(epsilons):
        each = iter(epsilons)
        return 650 - dplq.analyze(scenario.with_privacy(lambda privacy: privacy.at(next(each)))).cost.private / 1e4

    best = optimize.minimize(
        sum, [1.5, 1.5], bounds=[(0.05, 9)] * 2, constraints={"type": "ineq", "fun": slack}, tol=1e-9
    )
    found = [agent.epsilon for agent in dplq.calibrate_cost(scenario, 6.5e6, per_agent=True).agents]
    assert sum(found) == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--max-cost", 4), "Reachable costs lie above 4.667"),
        (("--mse", 10, 20), r"can reach from 0, without privacy, to 5\.26"),
        (("--mse", 2, 1), "low < high"),
        (("--max-cost", "nan"), "must be finite"),
        ((), "either --max-cost"),
    ],
)
def test_a_target_out_of_reach_gives_the_reachable_range(cli, flags, cause):
    with pytest.raises(dplq.InputError, match=cause):
        cli("calibrate", REFERENCE / "scalar.yaml", *flags)


def test_a_band_with_an_open_end_says_so():
    band = dplq.calibrate_mse(dplq.load(REFERENCE / "scalar.yaml"), 0, 100)
    assert (band.epsilon_min, band.epsilon_max) == (1e-6, None)
    assert "met even at" in band.notes[0]


def test_exact_figures_say_what_they_leave_out(cli):
    for command in (("analyze",), ("calibrate", "--max-cost", 1), ("calibrate", "--mse", 1e-7, 1)):
        assert "recorded disturbances and input limits" in cli(command[0], "load-step", *command[1:])


def test_gains_are_saved(cli):
    cli("analyze", "ten-area", "--gains", "gains.npz")
    np.testing.assert_allclose(np.load("gains.npz")["L"], Dense(dplq.load("ten-area")).L, atol=1e-9)


@pytest.mark.long
def test_an_output_replaces_an_earlier_one_but_no_other_file(cli, tmp_path):
    np.savez("plant.npz", A=1)
    for command, flag, own, other in (
        ("analyze", "--gains", "g.npz", "plant.npz"),
        ("report", "--out", "r.html", "g.npz"),
    ):
        cli(command, REFERENCE / "scalar.yaml", flag, own)
        cli(command, REFERENCE / "scalar.yaml", flag, own)
        with pytest.raises(dplq.InputError, match="left as it is"):
            cli(command, REFERENCE / "scalar.yaml", flag, other)
    assert list(np.load("plant.npz")) == ["A"]


def test_leaving_out_the_comparison_does_not_change_the_private_runs():
    alone, both = (dplq.simulate(random_scenario(1), runs=5, seed=1, compare=compare) for compare in (False, True))
    assert (alone.cost, alone.mse_posterior) == pytest.approx((both.cost, both.mse_posterior), rel=1e-12)
    assert alone.cost_non_private is alone.cost_of_privacy is None


def test_a_loop_that_diverges_is_reported_as_such():
    model = dplq.Model(1.5, 1, W=1, input_limits=(-0.1, 0.1))
    with pytest.raises(dplq.RunError, match="diverged"):
        dplq.simulate(dplq.Scenario([dplq.Agent("a", model, PRIVACY)], Q=1, R=1), ticks=2000, seed=0)


@pytest.mark.long
def test_simulation_memory_does_not_grow_with_ticks():
    def peak(ticks):
        tracemalloc.start()
        dplq.simulate(dplq.load("starter"), ticks=ticks, runs=100, seed=0)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(3000) < 1.1 * peak(300)


@pytest.mark.parametrize(
    "library", [control.ss, lambda *system, dt=None: signal.StateSpace(*system, **({"dt": dt} if dt else {}))]
)
def test_state_space_objects_are_taken_in_either_time(library):
    system = ([[0, 1], [0, -0.2]], [[0], [1]], [[1, 0]], [[0]])
    held = control.c2d(control.ss(*system), 0.5)
    continuous = dplq.Model.from_system(library(*system), period=0.5, W=1)
    discrete = dplq.Model.from_system(library(held.A, held.B, held.C, held.D, dt=0.5), W=1)
    for model in (continuous, discrete):
        np.testing.assert_allclose(np.hstack([model.A, model.B]), np.hstack([held.A, held.B]), atol=1e-14)
        assert dplq.Scenario([dplq.Agent("a", model, PRIVACY)], Q=1, R=1).period == 0.5
    with pytest.raises(dplq.InputError, match="period is needed"):
        dplq.Model.from_system(library(*system), W=1)
    with pytest.raises(dplq.InputError, match=r"sampled every 0\.5"):
        dplq.Scenario([dplq.Agent("a", discrete, PRIVACY)], Q=1, R=1, period=0.1)


@pytest.mark.long
def test_the_example_script_runs_without_grpc(tmp_path):
    check = "import runpy, sys; runpy.run_path(sys.argv[1]); assert not {'grpc', 'ruamel'} & set(sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", check, ROOT / "examples" / "choose_epsilon.py"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "tradeoff.png").read_bytes().startswith(b"\x89PNG")
