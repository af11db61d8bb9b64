"""The events that a guarantee covers, against what the site's own code gives up for release."""

import json

import numpy as np
import pytest
from scipy import stats

import dplq
from dplq.control.local_feedback.law import LocalFeedback
from dplq.study.smoother import smoothed_mse
from support.dense_local import DenseLocal
from support.scenarios import PRIVACY, REFERENCE, document, first_quick, local, random_scenario, tanks, written
from support.worlds import distance, secret_parts

EXPECTED = json.loads((REFERENCE / "expected-local.json").read_text())


@pytest.mark.parametrize("case", [case for case in EXPECTED if "hidden_push" in EXPECTED[case]])
def test_analyze_gives_the_expected_pushes(case, cli, tmp_path):
    content = document(case.partition(".")[0])
    found = json.loads(cli("analyze", written(tmp_path, local(content) if "local" in case else content), "--json"))
    for agent in found["agents"]:
        assert agent["hidden"]["push"] == pytest.approx(EXPECTED[case]["hidden_push"][agent["name"]], rel=1e-4)
        assert any("integrator" in reason for reason in agent["not_hidden"]) == (0 in agent["hidden"]["push"])


@pytest.mark.parametrize("seed", first_quick(12, 3))
def test_a_push_of_the_hidden_size_moves_the_values_before_noise_by_the_allowed_distance(seed):
    scenario = random_scenario(seed, mixed=True).one_by_one()
    for cohort, found in zip(scenario.cohorts, dplq.analyze(scenario).agents, strict=True):
        for push, size in zip(np.eye(cohort.model.n), found.hidden.push, strict=True):
            if size:
                assert distance(cohort, [size * push], ticks=600) == pytest.approx(1, rel=1e-5)
            else:
                assert distance(cohort, [push], ticks=600) > 1.5 * distance(cohort, [push], ticks=200)


def test_a_pulse_is_hidden_with_local_feedback_and_a_step_is_not(cli):
    scenario = dplq.load("load-step").with_feedback("local")
    hidden, cohort = dplq.analyze(scenario).agents[0].hidden, scenario.cohorts[0]
    assert distance(cohort, [cohort.model.E @ hidden.pulse], ticks=600) == pytest.approx(1, rel=1e-5)
    assert hidden.step == [0]
    text = " ".join(cli("analyze", "load-step").split())
    assert "a push to any state or a pulse of a disturbance, however small: that moves an integrator" in text
    assert "does not cover a lasting disturbance" in text


def test_only_the_states_that_reach_an_integrator_go_uncovered_and_one_that_never_shows_is_always_covered():
    model = dplq.Model([1, 0.5, 0.5], 1, C=[[1, 0, 0], [0, 1, 0]], W=1)
    (agent,) = dplq.analyze(dplq.Scenario([dplq.Agent("a", model, PRIVACY)], Q=1, R=1)).agents
    assert agent.hidden.push == [0, pytest.approx(0.75**0.5), None]
    assert (agent.hidden.pulse, agent.hidden.step) == ([], [])


def test_the_best_observer_of_a_hidden_push_does_no_better_than_analyze_says():
    """It is told the process noise, and closes the loop itself, with a law that reacts to what it sees."""
    scenario, runs = dplq.load("platoon").with_feedback("local"), 20_000
    cohort, found, rng = scenario.cohorts[0], dplq.analyze(scenario).agents[0], np.random.default_rng(0)
    model, push, pushed = cohort.model, np.array([0, found.hidden.push[1]]), rng.random(runs) < 0.5
    signal = np.linalg.solve(cohort.noise.factor, secret_parts(cohort, [push], ticks=100).T).T
    law, x, score = LocalFeedback([cohort], *np.zeros((3, 2))), np.zeros((runs, 2)), np.zeros(runs)
    law.sense(x)
    for expected in signal:
        seen = law.twin.output(np.zeros(2))
        x = x @ model.A.T + law.act(-seen[..., :1] - score[:, None], np.zeros(2)) @ model.B.T + pushed[:, None] * push
        push = 0 * push
        noisy = law.twin.output(law.sense(x) + rng.normal(size=(runs, 2)) @ cohort.noise.factor.T)
        score += np.linalg.solve(cohort.noise.factor, (noisy - law.twin.output(np.zeros(2))).T).T @ expected
    right = int(((score > (signal**2).sum() / 2) == pushed).sum())
    assert stats.binomtest(right, runs, found.best_accuracy).pvalue > 1e-3


def test_calibrate_says_what_smoothing_does_to_its_floor(cli):
    assert "the cloud gets 74." in " ".join(cli("calibrate", "ten-area", "--mse", 100, 200).split())


@pytest.mark.parametrize("feedback", ["cloud", "local"])
def test_the_smoothed_error_is_what_regression_on_later_innovations_leaves(feedback):
    model = dplq.Model([[1, 0.3], [0, 0.9]], [0, 1], C=[1, 0], W=0.3, measurement_noise=0.5)
    scenario = dplq.Scenario([dplq.Agent("a", model, PRIVACY, feedback=feedback)], Q=0.1, R=1)
    dense, rng, runs = DenseLocal(scenario), np.random.default_rng(0), 40_000
    priors, errors, innovations = np.zeros((4, 2, runs)), [], []
    for _ in range(70):
        noises = (
            np.linalg.cholesky(V) @ rng.normal(size=(len(V), runs)) for V in (dense.W, dense.sensors, dense.noise)
        )
        following, _, released, error = dense.tick(*priors, *noises, *np.zeros((2, 2, 1)))
        innovations.append(released[0] - priors[3][0])
        errors.append(error)
        priors = following
    left = np.linalg.lstsq(np.transpose(innovations[41:]), errors[40].T)[1].sum() / runs
    assert smoothed_mse(scenario.cohorts[0]) == pytest.approx(left, rel=0.02)
    assert left < 0.9 * scenario.cohorts[0].mse_posterior


def test_a_reference_that_many_agents_share_is_warned_of_wherever_it_is_loaded(cli, caplog, tmp_path):
    content = tanks("a")
    content["agents"][0]["count"] = 100
    path, warning = written(tmp_path, content), "average the copies, which makes their noise 10 times smaller"
    assert warning in " ".join(dplq.analyze(dplq.load(path)).notes)
    cli("simulate", path, "--ticks", 2)
    assert caplog.text.count(warning) == 2
    assert warning in " ".join(cli("analyze", path).split())
    dplq.load("building")
    assert caplog.text.count(warning[:20]) == 2
