import json
import tracemalloc

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy import signal
from scipy.linalg import block_diag, solve_discrete_are

import control
import dplq
from dplq.algebra.blocks import BlockDiagonal
from dplq.algebra.riccati import _doubling, solve_riccati
from dplq.control.kalman import steady_state, steady_state_without_privacy
from support.dense import Dense
from support.scenarios import PRIVACY, REFERENCE, definite, first_quick, random_model, random_privacy, random_scenario

NAMES = ["ten-area", "scalar", "mixed"]


def single(A, B, Q, R, **model):
    return dplq.Scenario([dplq.Agent("a", dplq.Model(A, B, **({"W": 1, "name": "m"} | model)), PRIVACY)], Q=Q, R=R)


@pytest.mark.parametrize("name", NAMES)
def test_gains_match_python_control(name):
    scenario = dplq.load(REFERENCE / f"{name}.yaml")
    dense, gains = Dense(scenario), scenario.gains()
    gain, K, _ = control.dlqr(dense.A, dense.B, dense.Q, dense.R, method="scipy")
    for ours, theirs in ((gains["L"], -gain), (gains["K"], K), (gains["M"], dense.M)):
        np.testing.assert_allclose(ours, theirs, atol=1e-9 * np.abs(theirs).max())


@pytest.mark.parametrize("name", NAMES)
def test_estimates_match_filterpy(name):
    scenario, rng = dplq.load(REFERENCE / f"{name}.yaml"), np.random.default_rng(0)
    dense, ours, prior = Dense(scenario), scenario.filter(), np.zeros(scenario.n)
    theirs = KalmanFilter(scenario.n, len(dense.C))
    theirs.F, theirs.B, theirs.H, theirs.Q, theirs.R = dense.A, dense.B, dense.C, dense.W, dense.V
    theirs.x, theirs.P = prior.copy(), dense.prior
    for _ in range(50):
        y, u = rng.normal(size=len(dense.C)), rng.normal(size=scenario.m)
        theirs.update(y)
        estimate = ours.correct(prior, y)
        np.testing.assert_allclose(estimate, theirs.x, atol=1e-9)
        theirs.predict(u)
        prior = ours.predict(estimate, u)


def test_filter_gain_is_not_the_predictor_gain():
    assert steady_state(dplq.Model(0.5, 1, W=1), np.eye(1)).F[0, 0] == pytest.approx(0.531129, abs=1e-6)


def test_all_reference_riccati_problems_are_solved(reference_data):
    problems = json.loads((reference_data / "reference" / "riccati.json").read_text())
    assert len(problems) == 15
    for problem in problems:
        A, B, Q, R = (np.array(problem[name]) for name in "ABQR")
        K = single(A, B, Q, R).gains()["K"]
        L = -np.linalg.solve(R + B.T @ K @ B, B.T @ K @ A)
        assert np.linalg.norm(A.T @ K @ (A + B @ L) + Q - K) <= 1e-12 * np.linalg.norm(K), problem["name"]
        assert np.abs(np.linalg.eigvals(A + B @ L)).max() < 1, problem["name"]
        expected = np.array(problem["X"]) if "X" in problem else solve_discrete_are(A, B, Q, R)
        tolerance = 1e-4 if "4 decimals" in problem.get("X_kind", "") else 1e-8 * np.abs(expected).max()
        np.testing.assert_allclose(K, expected, atol=tolerance, rtol=0, err_msg=problem["name"])


@pytest.mark.parametrize("seed", range(25))
def test_doubling_alone_equals_scipy(seed):
    dense = Dense(random_scenario(seed))
    K = _doubling(dense.A, dense.B, dense.Q, dense.R)
    np.testing.assert_allclose(K, dense.K, atol=1e-8 * np.abs(dense.K).max())


def test_an_unstable_mode_that_q_ignores_falls_back_on_scipy():
    assert solve_riccati(*(np.array([[value]]) for value in (2.0, 1.0, 0.0, 1.0))).K[0, 0] == pytest.approx(3)


@pytest.mark.parametrize("seed", first_quick(20, quick=2))
def test_class_path_equals_the_dense_answer(seed):
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    models = [random_model(rng, n, m) for _ in range(rng.integers(1, 4))]
    agents = []
    for number in range(rng.integers(2, 12)):
        count = int(rng.integers(1, 14))
        model, references = models[rng.integers(len(models))], rng.normal(size=(count, n))
        agents.append(
            dplq.Agent(f"a{number}", model, random_privacy(rng, n), count=count, reference=references.squeeze())
        )
    total = sum(agent.count for agent in agents)
    blocks = [(definite(rng, size), definite(rng, size) * rng.choice([0.3, -0.02 / total])) for size in (n, m)]
    scenario = dplq.Scenario(agents, **{k: dplq.Blocks(a + b, b) for k, (a, b) in zip("QR", blocks, strict=True)})
    dense = Dense(scenario, *(np.kron(np.eye(total), a) + np.kron(np.ones((total, total)), b) for a, b in blocks))
    assert scenario.controller.by_classes

    x, reference, controller = rng.normal(size=scenario.n), rng.normal(size=scenario.n), scenario.controller
    expected = dense.L @ x + dense.M @ dense.g(reference)
    u = controller.on_releases.inputs(x, controller.on_releases.feedforward(reference))
    np.testing.assert_allclose(u, expected, atol=1e-8 * np.abs(expected).max())
    assert scenario.Q(x) == pytest.approx(x @ dense.Q @ x, rel=1e-10)

    analysis, S = dplq.analyze(scenario), dense.R + dense.B.T @ dense.K @ dense.B
    assert analysis.cost.private == pytest.approx(dense.cost(), rel=1e-8)
    assert analysis.spectral_radius == pytest.approx(
        np.abs(np.linalg.eigvals(dense.A + dense.B @ dense.L)).max(), rel=1e-6
    )
    floor = block_diag(*(steady_state_without_privacy(a.model).posterior_covariance for a in dense.each))
    G = np.linalg.solve(
        np.eye(scenario.n) - dense.A - dense.B @ dense.L, dense.B @ dense.M @ dense.g(np.eye(scenario.n))
    )
    per_state = np.diag(dense.L.T @ S @ dense.L @ (dense.posterior - floor) + dense.Q @ G @ dense.W_bar)
    shares = np.add.reduceat(per_state, np.cumsum([0] + [agent.count * n for agent in agents[:-1]]))
    np.testing.assert_allclose([agent.cost_of_privacy for agent in analysis.agents], shares, rtol=1e-8)


def test_a_hundred_thousand_agents_are_analysed_calibrated_and_simulated_in_little_memory():
    area = dplq.load("ten-area").agents[0]
    tracemalloc.start()
    scenario = dplq.Scenario([dplq.Agent("a", area.model, area.privacy, count=100_000)], Q=100, R=dplq.Blocks(100, 5))
    analysis = dplq.analyze(scenario)
    result = dplq.calibrate_cost(scenario, analysis.cost.private, per_agent=True)
    dplq.simulate(scenario, runs=1, ticks=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.epsilon == pytest.approx(area.privacy.trajectory.epsilon)
    assert peak < 200e6


@pytest.mark.parametrize("runs", [1, 3, 30])
@pytest.mark.parametrize("count", [1, 8, 41])
@pytest.mark.parametrize("leading", [(), (2, 3)])
def test_block_diagonal_equals_the_whole_matrix(runs, count, leading):
    rng = np.random.default_rng(runs)
    blocks = [rng.normal(size=rng.integers(1, 5, 2)) for _ in range(runs)]
    whole = block_diag(*(block for block in blocks for _ in range(count)))
    x = rng.normal(size=(*leading, whole.shape[1]))
    np.testing.assert_allclose(BlockDiagonal((block, count) for block in blocks)(x), x @ whole.T, atol=1e-12)


@pytest.mark.parametrize(
    "Q",
    [
        np.array([[1, 0.3 + 1e-12], [0.3, 1]]),
        1e9 * np.array([[1, 0.3 + 1e-12], [0.3, 1]]),
        np.outer([-100, 1], [-100, 1]),
    ],
)
def test_rounding_in_q_is_accepted(Q):
    A, B = np.array([[0.5, 1], [0, 0.9]]), np.eye(2)
    np.testing.assert_allclose(single(A, B, Q, 1).gains()["K"], solve_discrete_are(A, B, (Q + Q.T) / 2, B), rtol=1e-7)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (([0.5, 0.5], 1, [[1, 2], [0, 1]], 1), r"cost.Q must be symmetric, but entry \(1, 2\) is 2"),
        (([0.5, 0.5], 1, [1, -0.1], 1), "cost.Q must be positive semidefinite, but has the eigenvalue -0.1"),
        (([0.5, 0.5], 1, 1, [1, 0]), "cost.R must be positive definite"),
        (([1, 1], 1, np.full((2, 2), 100), [[100, 5], [5, 100]]), "cost.Q can't see a mode at 1,"),
        (([[0, 1], [-1, 0]], 1, 0, 1), "cost.Q can't see a mode at -?0 ± 1j"),
        (([[1, 1], [0, 1]], [0, 1], [0, 1], 1), "cost.Q can't see a mode at 1,"),
        (([1, 0.5], [0, 1], 1, 1), "models.m.B can't steer the mode at 1,"),
        (([1.5, 0.5], [0, 1], 1, 1), "models.m.B can't steer the mode at 1.5"),
        (([0.5, 0.5], [1, 2, 3], 1, 1), "B is 3×1, but A is 2×2"),
        (([0.5, 0.5], 1, [1, 2, 3], 1), "cost.Q is 3×3, but must be 2×2"),
        (([[1, 2, 3], [4, 5, 6]], 1, 1, 1), "A is 2×3, but must be square"),
    ],
)
def test_a_problem_without_a_solution_is_refused_with_its_cause(problem, cause):
    with pytest.raises(dplq.InputError, match=cause):
        single(*problem).gains()


def test_the_papers_literal_q_is_refused_with_its_cause():
    with pytest.raises(dplq.InputError, match="can't see a mode at 1,"):
        dplq.Scenario(dplq.load("ten-area").agents, Q=np.full((40, 40), 100), R=dplq.Blocks(100, 5)).gains()
    with pytest.raises(dplq.InputError, match="can't see a mode at 1,"):
        dplq.Scenario(dplq.load("ten-area").agents, Q=dplq.Blocks(*[np.full((4, 4), 100)] * 2), R=100).gains()


@pytest.mark.parametrize(
    ("model", "cause"), [({"C": [0, 1]}, "C can't observe the mode at 1,"), ({"W": [0, 1]}, "W puts no noise")]
)
def test_a_filter_that_cannot_settle_is_refused(model, cause):
    with pytest.raises(dplq.InputError, match=cause):
        single([1, 0.5], 1, 1, 1, **model).filter()


def test_an_unsteerable_mode_that_decays_is_accepted():
    np.testing.assert_allclose(single([1.2, 0.5], [1, 0], 1, 1).gains()["K"], np.diag([1.95223, 1.33333]), atol=1e-5)


def test_singular_integer_matrices_are_discretised_as_scipy_does():
    A, B = np.array([[0, 1], [0, 0]]), np.array([[0], [1]])
    model = dplq.Model(A, B, E=[1, 0], W=1, continuous=True, period=0.3)
    held_A, held_B, *_ = signal.cont2discrete((A, np.array([[0, 1], [1, 0]]), np.eye(2), 0), 0.3)
    np.testing.assert_allclose(np.hstack([model.A, model.B, model.E]), np.hstack([held_A, held_B]), atol=1e-14)
    assert single(A, B, 1, 1).gains()["K"].dtype == np.float64


def test_links_add_the_difference_of_two_agents_errors():
    rng, weight = np.random.default_rng(0), np.array([[2, 0.5], [0.5, 1]])
    agents = [dplq.Agent("car", dplq.Model([0.5, 0.9], 1, W=1), PRIVACY, count=3)]
    scenario = dplq.Scenario(agents, Q=3, R=1, links=[dplq.Link(("car-3", "car-1"), weight)])
    e = rng.normal(size=6)
    assert scenario.Q(e) == pytest.approx(3 * e @ e + (e[4:] - e[:2]) @ weight @ (e[4:] - e[:2]))
