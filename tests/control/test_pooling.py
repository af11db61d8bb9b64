"""Pooled entries in the library: exact figures against dense algebra and Monte Carlo, and what one agent shows."""

import json

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

import dplq
from dplq.control.local_feedback.law import LocalFeedback
from dplq.study.totals import priced_total, totals
from support.dense_local import DenseLocal, tracking_law
from support.scenarios import (
    PRIVACY,
    REFERENCE,
    assert_calibrates,
    assert_matches,
    definite,
    document,
    first_quick,
    pooled_tanks,
    random_model,
    random_privacy,
    written,
)

SEEDS = first_quick(8, 3)
EXPECTED = json.loads((REFERENCE / "expected-local.json").read_text())


def random_pools(seed):
    """Two pools of unequal size share a class with agents that are not pooled. A third pool has a model of its own."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    models, agents = [random_model(rng, n, m) for _ in range(2)], []
    kinds = [(0, 2, "pooled"), (0, 2, "local"), (1, 3, "pooled"), (0, 4, "pooled"), (seed % 2, 1, "cloud")]
    for number, (model, count, kind) in enumerate(kinds):
        options = {"count": count, "site": f"s{number % 3}", "reference": rng.normal(size=(count, n))}
        options |= {"feedback": "cloud" if kind == "cloud" else "local", "pooled": kind == "pooled"}
        agents.append(dplq.Agent(f"a{number}", models[model], random_privacy(rng, n), **options))
    Q, R = (dplq.Blocks(definite(rng, size) + (cross := 0.3 * definite(rng, size)), cross) for size in (n, m))
    return dplq.Scenario(agents, Q=Q, R=R)


class DensePooled(DenseLocal):
    """Every agent keeps a twin, under the law of its whole cohort. The cloud filters all of them from the means."""

    def __init__(self, scenario):
        super().__init__(scenario.unpooled())
        cohorts = [(a, range(a.count) if a.pooled else [row]) for a in scenario.agents for row in range(a.rows)]
        laws, n, m = [], 0, 0
        for agent, rows in cohorts:
            states, inputs = slice(n, n := n + len(rows) * agent.model.n), slice(m, m := m + len(rows) * agent.model.m)
            blocks = self.A[states, states], self.B[states, inputs], self.Q[states, states], self.R[inputs, inputs]
            laws.append([agent.local * matrix for matrix in tracking_law(*blocks)])
        self.L0, self.N0 = (block_diag(*blocks) for blocks in zip(*laws, strict=True))

        def averaging(size):
            return block_diag(*(np.kron([1 / len(r)] * len(r), np.eye(getattr(a.model, size))) for a, r in cohorts))

        M, self.of_states = averaging("q"), averaging("n")
        A0, C = self.A + self.B @ self.L0, self.C
        S = C @ solve_discrete_are(self.A.T, C.T, self.W, self.sensors) @ C.T + self.sensors
        V = block_diag(*(a.output_noise.covariance / len(rows) ** 2 for a, rows in cohorts))
        J, both = A0 @ self.F0, M @ S @ M.T + V
        JSJ = J @ S @ J.T
        P = solve_discrete_are(A0.T, (M @ C).T, (JSJ + JSJ.T) / 2, (both + both.T) / 2, s=J @ S @ M.T, balanced=False)
        self.F = (P @ C.T + self.F0 @ S) @ M.T @ np.linalg.inv(M @ C @ P @ C.T @ M.T + both) @ M
        # One draw for a whole cohort is the same draw at each of its agents.
        self.noise = np.linalg.pinv(M) @ V @ np.linalg.pinv(M).T
        spread = np.linalg.pinv(self.of_states)
        on_means = block_diag(*(a.reference_noise.covariance / len(rows) ** 2 for a, rows in cohorts))
        self.W_bar = spread @ on_means @ spread.T


@pytest.mark.parametrize("case", [case for case in EXPECTED if case.startswith("homes")])
def test_the_homes_cost_what_is_expected(case, cli, tmp_path):
    content = document("homes")
    changes = {"pooled": "pooled" not in case, "feedback": "cloud" if "cloud" in case else "local"}
    content["agents"] = [agent | changes for agent in content["agents"]]
    found = json.loads(cli("analyze", written(tmp_path, content), "--json"))
    assert_matches(found["cost"], EXPECTED[case]["cost"])


def test_the_bundled_homes_are_compared_with_every_other_way(cli):
    found, costs = (
        json.loads(cli("analyze", "homes", "--json")),
        [e["cost"] for k, e in EXPECTED.items() if "homes" in k],
    )
    ours = [found["cost"]["of_privacy"], found["cost_unpooled"], found["cost_by_feedback"]["cloud"]]
    assert ours == pytest.approx([cost["of_privacy"] for cost in costs], rel=1e-4)
    assert "with pooled: false" in cli("analyze", "homes")


@pytest.mark.parametrize("seed", SEEDS)
def test_the_pooled_cost_agrees_with_dense_algebra_and_monte_carlo(seed):
    scenario = random_pools(seed)
    exact, simulated = dplq.analyze(scenario), dplq.simulate(scenario, ticks=350, warmup=200, runs=200, seed=seed)
    assert exact.cost.private == pytest.approx(DensePooled(scenario).cost_and_error()[0], rel=1e-7)
    assert exact.cost.without_cloud == pytest.approx(DenseLocal(scenario.unpooled()).cost_without_cloud(), rel=1e-7)
    assert sum(agent.cost_of_privacy for agent in exact.agents) == pytest.approx(exact.cost.of_privacy)
    assert abs(simulated.cost - exact.cost.private) < 4 * simulated.cost_stderr
    assert abs(simulated.cost_of_privacy - exact.cost.of_privacy) < 4 * simulated.cost_of_privacy_stderr
    assert abs(simulated.mse_posterior - exact.mse_posterior) < 4 * simulated.mse_posterior_stderr


@pytest.mark.parametrize("seed", range(3))
def test_calibration_and_the_derivative_know_of_pooling(seed):
    assert_calibrates(random_pools(seed))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_push_of_the_hidden_size_at_one_agent_moves_the_pooled_release_by_the_allowed_distance(seed):
    scenario = random_pools(seed)
    cohort, found = scenario.cohorts[3], dplq.analyze(scenario).agents[3]
    model, x = cohort.model, np.zeros((cohort.count, cohort.model.n))
    law, parts = LocalFeedback([cohort], x.ravel(), x[0], x[0]), []
    law.controller.law.set_reference(x.ravel())
    for tick in range(found.settling_ticks + 1500):
        x[2, 0] += found.hidden.push[0] * (tick == found.settling_ticks)
        parts.append(law.sense((x @ model.C.T).ravel()))
        x = x @ model.A.T + law.act(np.zeros(model.m), np.zeros(model.n)).reshape(cohort.count, -1) @ model.B.T
    of_one_agent = cohort.agent.output_noise.shape
    assert np.linalg.norm(np.linalg.solve(of_one_agent / cohort.count, np.transpose(parts))) == pytest.approx(
        1, rel=1e-5
    )
    assert found.output_noise == pytest.approx(cohort.agent.output_noise.deviations / cohort.count)


@pytest.mark.long
def test_the_feeders_power_is_nearly_as_smooth_when_pooled_as_without_privacy():
    homes = dplq.load("homes")
    total = priced_total(homes)
    assert total.row == pytest.approx([0, 1, 1])
    power = {label: np.std(values[100:]) for label, values in totals(homes, total, 400, 0).items()}
    assert power["without privacy"] < power["pooled"] < 1.2 * power["without privacy"] < power["each site alone"]


def rooms(limit=50, night=17):
    """Four rooms with set points of their own, under a load that the model does not know."""
    model = dplq.Model(0.9, 0.5, W=1e-4, E=1, drift=1e-4, input_limits=(0, limit), operating_point=(20, 1))
    cold = dplq.Disturbance([0, -0.3], 20)
    options = {"count": 4, "feedback": "local", "pooled": True, "disturbance": cold, "reference": [19, 20, 21, 22]}
    privacy = dplq.Privacy(dplq.Budget(1, 1e-3, 0.05), disturbance=dplq.Budget(1, 1e-3, 0.02))
    agents = [dplq.Agent(s, model, privacy, site=s, schedule=[(150, [night, 20, 21, 19])], **options) for s in "ab"]
    scenario = dplq.Scenario(agents, Q=1, R=dplq.Blocks(0.2, 0.1))
    return dplq.simulate(scenario, ticks=300, runs=1, seed=1, record=True, agents=[f"a-{row}" for row in (1, 2, 3, 4)])


def test_pooled_agents_hold_their_own_set_points_under_load_and_send_nothing_of_schedules_or_limits():
    run, other = rooms(night=19), rooms(limit=2.05, night=20.5)
    x = run.series("state")
    assert x[100:150, 2:].mean(axis=0) == pytest.approx([19, 20, 21, 22], abs=0.03)
    assert x[200:, 2:].mean(axis=0) == pytest.approx([19, 20, 21, 19], abs=0.03)
    np.testing.assert_allclose(x[:, 0], x[:, 2:].mean(axis=1))
    assert other.series("input").max() == 2.05
    for name in ("output", "estimate", "unclipped_input"):
        np.testing.assert_allclose(other.series(name), run.series(name), atol=1e-9, rtol=0)


def test_pooling_that_lacks_what_it_needs_names_the_cause(tmp_path):
    def refused(pattern, entry=None, **cost):
        content = pooled_tanks()
        content["agents"][0] = {k: v for k, v in (content["agents"][0] | (entry or {})).items() if v is not None}
        content["cost"] |= cost
        with pytest.raises(dplq.InputError, match=pattern):
            dplq.load(written(tmp_path, content))

    refused(r"scenario.yaml:\d+: agents\[0\].pooled needs `count`", {"count": None})
    refused("pooled needs `site`.*; and `feedback: local`", {"site": None, "feedback": None})
    refused("pooled needs Q and R .* but R is a whole matrix", R=[1] * 9)
    refused(r"links\[0\].between names a-2, but a is pooled", links=[{"between": ["c-1", "a-2"], "weight": 1}])
    refused("links make Q a whole matrix", links=[{"between": ["c-1", "c-2"], "weight": 1}])
    refused("cloud.csv is the cloud's record", {"name": "cloud"})


def test_a_secret_that_pooled_agents_share_is_said_to_be_less_hidden():
    agent = dplq.Agent(
        "a", dplq.Model(0.5, 1, W=1), PRIVACY, count=50, site="a", feedback="local", pooled=True, reference=3
    )
    assert any("multiply its adjacency by 50" in note for note in dplq.analyze(dplq.Scenario([agent], Q=1, R=1)).notes)
