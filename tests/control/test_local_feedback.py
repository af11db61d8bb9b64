"""Local feedback in the library: exact figures against dense algebra and Monte Carlo, and what plants do."""

import json

import numpy as np
import pytest

import dplq
from dplq.control.local_feedback.law import LocalFeedback
from support.dense_local import DenseLocal
from support.scenarios import (
    PRIVACY,
    assert_calibrates,
    definite,
    document,
    first_quick,
    local,
    random_model,
    random_privacy,
    random_scenario,
    tanks,
    written,
)

SEEDS = first_quick(12, 3)


@pytest.mark.parametrize("seed", SEEDS)
def test_exact_values_agree_with_dense_algebra_and_monte_carlo(seed):
    scenario = random_scenario(seed, mixed=True)
    exact, simulated = dplq.analyze(scenario), dplq.simulate(scenario, ticks=450, warmup=200, runs=400, seed=seed)
    assert (exact.cost.private, exact.mse_posterior) == pytest.approx(DenseLocal(scenario).cost_and_error(), rel=1e-7)
    assert abs(simulated.cost - exact.cost.private) < 4 * simulated.cost_stderr
    assert abs(simulated.cost_of_privacy - exact.cost.of_privacy) < 4 * simulated.cost_of_privacy_stderr + 1e-12
    assert abs(simulated.mse_posterior - exact.mse_posterior) < 4 * simulated.mse_posterior_stderr


@pytest.mark.parametrize("seed", SEEDS)
def test_shares_add_up_and_each_moves_with_that_agents_noise_alone(seed):
    scenario = random_scenario(seed, mixed=True)
    analysis, first = dplq.analyze(scenario), scenario.agents[0].privacy
    assert sum(agent.cost_of_privacy for agent in analysis.agents) == pytest.approx(analysis.cost.of_privacy)
    assert sum(agent.share for agent in analysis.agents) == pytest.approx(1 if analysis.cost.of_privacy else 0)
    looser = scenario.with_privacy(lambda privacy: privacy.at(20) if privacy is first else privacy)
    saved = analysis.agents[0].cost_of_privacy - dplq.analyze(looser).agents[0].cost_of_privacy
    assert analysis.cost.private - DenseLocal(looser).cost_and_error()[0] == pytest.approx(saved, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_derivative_agrees_with_finite_differences_and_calibration_meets_its_cap(seed):
    assert_calibrates(random_scenario(seed, mixed=True))


@pytest.mark.parametrize("seed", SEEDS)
def test_class_path_equals_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    models, agents = [random_model(rng, n, m) for _ in range(2)], []
    for number in range(4):
        count, feedback = int(rng.integers(2, 5)), ["local", "local", "cloud", "local"][number]
        options = {"count": count, "feedback": feedback, "reference": rng.normal(size=(count, n))}
        agents.append(dplq.Agent(f"a{number}", models[number % 2], random_privacy(rng, n), **options))
    Q, R = (dplq.Blocks(definite(rng, size) + (cross := 0.3 * definite(rng, size)), cross) for size in (n, m))
    by_classes = dplq.Scenario(agents, Q=Q, R=R)
    dense = dplq.Scenario(agents, Q=by_classes.Q.dense(), R=by_classes.R.dense())
    assert (by_classes.controller.by_classes, dense.controller.by_classes) == (True, False)
    ours, theirs = dplq.analyze(by_classes), dplq.analyze(dense)
    assert vars(ours.cost) == pytest.approx(vars(theirs.cost), rel=1e-8)
    assert [agent.share for agent in ours.agents] == pytest.approx([agent.share for agent in theirs.agents], rel=1e-8)
    assert ours.cost.private == pytest.approx(DenseLocal(by_classes).cost_and_error()[0], rel=1e-7)
    runs = [dplq.simulate(scenario, ticks=60, runs=2, seed=0).cost for scenario in (by_classes, dense)]
    assert runs[0] == pytest.approx(runs[1], rel=1e-8)


@pytest.mark.long
def test_a_hundred_thousand_agents_with_local_feedback_are_analysed_and_simulated():
    area = dplq.load("ten-area").agents[0]
    fleet = dplq.Agent("a", area.model, area.privacy, count=100_000, feedback="local")
    scenario = dplq.Scenario([fleet], Q=100, R=dplq.Blocks(100, 1e-4))
    simulated = dplq.simulate(scenario, runs=1, ticks=80, warmup=70, seed=0, compare=False)
    assert simulated.cost == pytest.approx(dplq.analyze(scenario).cost.private, rel=0.02)


def run(folder, content, ticks=300):
    return dplq.simulate(dplq.load(written(folder, content)), ticks=ticks, runs=1, seed=3, record=True)


def test_tighter_limits_change_the_plant_but_nothing_that_the_cloud_sees(tmp_path):
    loose, tight = (
        run(
            tmp_path,
            local(tanks("a", "b", C=[1, 0], measurement_noise=0.1, input_limits={"min": -limit, "max": limit})),
        )
        for limit in (50, 0.4)
    )
    assert np.abs(tight.series("input")).max() == 0.4
    assert np.abs(loose.series("state") - tight.series("state")).max() > 1
    for name in ("output", "estimate", "noisy_reference", "unclipped_input"):
        np.testing.assert_allclose(tight.series(name), loose.series(name), atol=1e-9, rtol=0)


def test_the_initial_state_stays_out_of_the_releases(tmp_path):
    content = local(tanks("a", "b", C=[1, 0], measurement_noise=0.1))
    near = run(tmp_path, content).series("output")
    content["agents"][0]["private"]["initial_state"] = [100, -50]
    assert np.abs(run(tmp_path, content).series("output") - near).max() < 100 * 2e-3


def law_of(model):
    scenario = dplq.Scenario([dplq.Agent("a", model, PRIVACY, feedback="local")], Q=1, R=1)
    return LocalFeedback(scenario.cohorts, *np.zeros((3, model.n)))


def test_what_a_plant_did_while_it_gave_no_reading_stays_out_of_the_releases():
    law, x, secret_parts = law_of(dplq.Model(1.2, 1, W=1)), np.zeros(1), []
    for tick in range(60):
        if not 10 <= tick < 40:
            secret_parts.append(law.sense(x))
        x = 1.2 * x + law.act(np.zeros(1), np.zeros(1)) + (tick == 10)
    assert np.abs(secret_parts).max() < 1e-9
    assert abs(x[0]) < 1e-3


def test_no_input_from_the_cloud_changes_what_goes_through_the_noise():
    def secret_parts(c):
        law, x, rng = law_of(dplq.Model(0.9, 1, W=1, input_limits=(-1, 1))), np.zeros(1), np.random.default_rng(0)
        for _ in range(50):
            yield law.sense(x)
            x = 0.9 * x + law.act(np.full(1, c), np.zeros(1)) + rng.normal()

    np.testing.assert_allclose(list(secret_parts(1e15)), list(secret_parts(0.0)), atol=1e-12, rtol=0)


def test_theorems_give_their_reason_for_local_feedback(cli, tmp_path):
    path = written(tmp_path, local(document("scalar")))
    paper = json.loads(cli("analyze", path, "--json"))["paper"]
    reasons = [*paper.pop("reasons").values()]
    for flags in (("--max-cost", 100), ("--mse", 0.1, 4)):
        calibrated = json.loads(cli("calibrate", path, *flags, "--json"))["paper"]
        reasons.append(calibrated.pop("reason"))
        paper |= calibrated
    assert set(paper.values()) == {None}
    assert ["tank has local feedback" in reason for reason in reasons] == [True] * 6


def test_an_agent_that_cannot_control_itself_is_refused_by_name(tmp_path):
    content = local(tanks("a", "b", A=[[1, 0.1], [0, 0.8]]), "b")
    content["cost"]["Q"] = [1, 1, 0, 1]
    with pytest.raises(
        dplq.InputError, match=r"agents\[1\].feedback needs a law from b's own .* can't see a mode at 1"
    ):
        dplq.load(written(tmp_path, content))
    with pytest.raises(dplq.InputError, match="feedback must be cloud or local, not 'site'"):
        dplq.load("starter").with_feedback("site")
