import json

import mpmath
import numpy as np
import pytest
from dp_accounting import gaussian_mechanism
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dplq
from dplq.problem.privacy import GRID, calibrate_noise
from dplq_agent.privacy.audit import audit
from dplq_agent.privacy.release import Mechanism
from support.scenarios import PRIVACY, REFERENCE

TABLE = json.loads((REFERENCE / "expected.json").read_text())["noise multiplier [epsilon, delta, kappa, analytic]"]


@pytest.mark.parametrize(("epsilon", "delta", "kappa", "analytic"), [*TABLE, (1e-9, 1e-5, 4.26489e9, 39892.2)])
def test_multipliers_match_the_table(epsilon, delta, kappa, analytic):
    assert dplq.noise_multiplier(epsilon, delta, "kappa") == pytest.approx(kappa, rel=1e-5)
    assert dplq.noise_multiplier(epsilon, delta) == pytest.approx(analytic, rel=1e-5)


@given(st.floats(0.01, 30), st.floats(-10, -0.5))
def test_analytic_multiplier_matches_dp_accounting(epsilon, exponent):
    expected = gaussian_mechanism.get_sigma_gaussian(epsilon, 10**exponent)
    assert dplq.noise_multiplier(epsilon, 10**exponent) == pytest.approx(expected, rel=1e-7)


@given(st.floats(-12, 6), st.floats(-100, -0.31))
def test_analytic_multiplier_is_on_the_safe_side_and_tight(log_epsilon, log_delta):
    epsilon, delta = 10**log_epsilon, 10**log_delta

    def exact(s):
        s, e = mpmath.mpf(s), mpmath.mpf(epsilon)
        return mpmath.ncdf(1 / (2 * s) - e * s) - mpmath.exp(e) * mpmath.ncdf(-1 / (2 * s) - e * s)

    multiplier = dplq.noise_multiplier(epsilon, delta)
    with mpmath.workdps(150):
        assert exact(multiplier) <= delta < exact(multiplier * (1 - 1e-6))


@pytest.mark.parametrize(
    ("C", "calibration", "shaped"),
    [
        ([[1, 0, 0], [0.5, 2, 0]], "analytic", True),
        ([[1, 0, 0], [0.5, 2, 0]], "kappa", False),
        ([[1, 2, 0], [2, 4, 0]], "analytic", False),
    ],
)
def test_noise_is_shaped_only_by_analytic_with_full_row_rank(C, calibration, shaped):
    CD, s = np.array(C) * [0.5, 0.2, 1], dplq.noise_multiplier(1, 0.001, calibration)
    noise = calibrate_noise(dplq.Budget(1, 0.001, [0.5, 0.2, 1]), np.array(C), calibration)
    expected = s**2 * (CD @ CD.T if shaped else np.linalg.norm(CD, 2) ** 2 * np.eye(2))
    np.testing.assert_allclose(noise.covariance, expected, rtol=1e-12)


def site(count=1, privacy=PRIVACY, C=1):
    agent = dplq.Agent("a", dplq.Model(np.eye(2) / 2, [1, 0], W=1, C=C), privacy, count=count, site="s")
    return dplq.Scenario([agent], Q=1, R=1)


def test_opendp_noise_is_gaussian_independent_and_of_the_calibrated_covariance():
    scenario = site(100, C=[[1, 0], [0.5, 2]])
    with Mechanism.for_outputs(scenario, None) as mechanism:
        noise = np.array([mechanism.release(np.full(200, 7.0)) - 7 for _ in range(60)])
    white = noise.reshape(-1, 2) @ np.linalg.inv(scenario.agents[0].output_noise.factor).T
    np.testing.assert_allclose(np.cov(white.T), np.eye(2), atol=0.11)  # six standard errors
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-8
    assert len(np.unique(noise)) == noise.size


def test_releases_lie_on_the_grid_and_forget_the_low_bits():
    def released(value):
        with Mechanism.for_outputs(site(), 1) as mechanism:
            return mechanism.release(np.array([value, 0.0]))

    step = site().agents[0].output_noise.factor[0, 0] * GRID
    assert released(1000 * step).tobytes() == released(1000.3 * step).tobytes()
    assert released(1001 * step)[0] - released(1000 * step)[0] == pytest.approx(step, rel=1e-2)
    assert np.abs(released(0.1) / step - np.rint(released(0.1) / step)).max() < 1e-2


def test_noise_is_enlarged_for_the_rounding_of_a_whole_horizon():
    noise = site().agents[0].output_noise
    sigma = noise.multiplier  # the sensitivity is 1
    assert sigma * noise.enlargement >= noise.multiplier * (1 + sigma * GRID * 2**20) * (1 - 1e-15)


@pytest.mark.parametrize("size", [1e16, 1e200, 1.7e308])
def test_a_huge_true_value_is_still_released_and_can_be_sent(size):
    with Mechanism.for_outputs(site(C=[[1, 0], [0.5, 2]]), 1) as mechanism:
        assert np.abs(mechanism.release(np.array([size, -size]))).max() <= 1e15


def test_a_multiplier_past_the_grid_is_never_released():
    with pytest.raises(dplq.InputError, match="multiplier"):
        Mechanism.for_outputs(site(privacy=dplq.Privacy(dplq.Budget(1e-6, 1e-5, 1), PRIVACY.reference, "kappa")), None)


def test_audit_passes_the_real_mechanism():
    findings = audit(dplq.load(REFERENCE / "scalar.yaml"), 5000)
    if not all(finding.passed for finding in findings):  # a sound mechanism fails once in a thousand audits
        findings = audit(dplq.load(REFERENCE / "scalar.yaml"), 5000)
    assert [(finding.what, finding.passed) for finding in findings] == [("trajectory", True), ("reference", True)]


@pytest.mark.parametrize("name", ["ten-area", "mixed"])
def test_audit_fails_release_code_that_draws_half_the_noise(name, monkeypatch):
    scenario = dplq.load(REFERENCE / f"{name}.yaml")
    assert all(finding.passed for finding in audit(scenario, 30_000, seed=1))
    monkeypatch.setattr("dplq.problem.privacy.Noise.enlargement", 0.5)
    for finding in audit(scenario, 30_000, seed=1):
        assert not finding.passed
        assert finding.delta_at_least > finding.delta


def test_audit_follows_a_push_through_the_sites_own_law(monkeypatch):
    scenario = dplq.load(REFERENCE / "mixed.yaml").with_feedback("local")
    findings = audit(scenario, 10_000, seed=1)
    assert all(finding.passed for finding in findings)
    assert [f.noise for f in findings if f.what == "push"] == pytest.approx([1, 1], abs=0.02)
    monkeypatch.setattr(
        "dplq.control.local_feedback.law.LocalFeedback.sense", lambda law, y: y
    )  # the plant, and not its twin
    assert not next(finding for finding in audit(scenario, 10_000, seed=1) if finding.what == "push").passed


def test_audit_command_exits_with_1_on_failure(cli):
    assert "FAIL" in cli("audit", "starter", "--seed", 1, "--noise-factor", 0.5)
    assert cli.status == 1
    assert json.loads(cli("audit", "starter", "--seed", 1, "--json"))["passed"]
