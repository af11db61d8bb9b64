"""`state_limits` and `leeway`, judged by what plants do under a hostile cloud."""

import numpy as np
import pytest

import dplq
from dplq.control.local_feedback.controller import LocalController
from dplq.files.bundle import Bundle
from support.hostile import ATTACKS, drive, flat
from support.memory import lockstep
from support.scenarios import PRIVACY, first_quick, local, tanks, written


def random_plant(seed):
    """Stable or integrating, with one or two inputs that may have limits, and perhaps drift, a pool or leeway."""
    rng = np.random.default_rng(seed)
    n, m = int(rng.integers(1, 4)), int(rng.integers(1, 3))
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.3, 0.98) / np.abs(np.linalg.eigvals(A)).max()
    if seed % 2:
        A = np.triu(A) * 0.9 / max(0.9, np.abs(np.diag(A)).max())
        A[0, 0] = 1
        if n > 1 and seed % 3 == 0:
            A[1, 1] = 1
    width, by_leeway = rng.choice([0.3, 3, np.inf]), seed % 5 == 0
    names = [str(state + 1) for state in rng.permutation(n)[: rng.integers(1, n + 1)]]
    model = dplq.Model(
        A,
        rng.normal(size=(n, m)),
        W=1e-12,
        input_limits=(-width, width * rng.uniform(0.5, 2)),
        state_limits=None if by_leeway else dict.fromkeys(names, (-1, 1)),
        E=np.eye(n)[:, :1],
        drift=1e-12 if seed % 4 == 2 else None,
    )
    pool = {"count": 3, "site": "a", "pooled": True} if seed % 7 < 2 else {}
    leeway = dict.fromkeys(names, 1) if by_leeway else None
    agent = dplq.Agent("a", model, PRIVACY, feedback="local", leeway=leeway, **pool)
    return dplq.Scenario([agent], Q=dplq.Blocks(1, 0.8), R=10 ** rng.uniform(-2, 2)), agent.limited_states


@pytest.mark.parametrize("batch", first_quick(10))
def test_no_cloud_takes_a_plant_that_follows_its_model_past_its_limits(batch):
    furthest = []
    for seed in range(20 * batch, 20 * batch + 20):
        scenario, limited = random_plant(seed)
        runs = [drive(scenario, attack, 150, seed=seed).x for attack in ATTACKS.values()]
        furthest.append(np.abs(np.reshape(runs, (-1, len(limited)))[:, limited]).max())
        assert furthest[-1] < 1.005, seed
    assert np.median(furthest) > 0.99, "the attacks should get as far as they are allowed"


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize(("gain", "most"), [(1, 1.01), (0.7, 1.5), (1.3, 1.5)])
def test_the_flat_stays_within_its_leeway_and_within_half_more_with_its_gain_off(attack, gain, most):
    run = drive(flat(leeway={"air": 1}), ATTACKS[attack], 1500, gain=gain, calm=600)
    assert np.abs(run.x[600:, 0] + 20 - 21).max() < most


def test_a_site_follows_the_cloud_toward_an_open_end_and_stops_at_the_other():
    model = dplq.Model(0.9, 1, W=1e-12, state_limits={"1": (-1, np.inf)})
    scenario, ends = dplq.Scenario([dplq.Agent("a", model, PRIVACY, feedback="local")], Q=1, R=1), []
    for v in (50.0, -50.0):
        controller = LocalController(scenario.cohorts, np.zeros(1))
        ends.append(controller.act(np.array([v]))[0])
    assert ends == pytest.approx([50, -1])


def test_with_its_noise_the_flat_goes_no_further_than_that_noise_adds():
    calm = drive(flat(), ATTACKS["missing"], 2000, noisy=True, honest=True).x[600:, 0] - 1
    held = drive(flat(leeway={"air": 1}), ATTACKS["constant"], 2000, noisy=True, calm=600).x[600:, 0] - 1
    assert 0.9 < held[100:].mean() < 1.05
    assert held.max() < 1 + 5 * calm.std()


def test_without_limits_the_same_cloud_cooks_it():
    assert drive(flat(), lambda tick, rng: 80, 3000, calm=600).x[-1, 0] + 20 > 45


def test_the_share_is_the_largest_that_a_plain_prediction_allows():
    model = dplq.Model([[1, 0.2], [0, 0.9]], [0, 1], W=1, state_limits={"1": (-1, 2)})
    scenario = dplq.Scenario([dplq.Agent("a", model, PRIVACY, feedback="local")], Q=1, R=3)
    closed, rng = model.A + model.B @ scenario.gains()["L"], np.random.default_rng(0)
    ahead = np.array([np.linalg.matrix_power(closed, j)[0] for j in range(60)])
    for x, v in zip(rng.normal(size=(50, 2)) * 0.3, rng.normal(size=50) * 10, strict=True):
        alone, added, shares = ahead @ closed @ x, ahead @ model.B[:, 0] * v, np.linspace(0, 1, 2001)[:, None]
        moved = alone + shares * added
        allowed = ((moved >= np.minimum(-1, alone)) & (moved <= np.maximum(2, alone))).all(axis=1)
        controller = LocalController(scenario.cohorts, x)
        controller.act(np.array([v]))
        assert controller.law.limiter.share[0] == pytest.approx(shares[allowed].max(), abs=2e-3)


def test_one_agent_of_a_pool_at_its_limit_does_not_hold_back_the_others():
    model = dplq.Model(1, 0.1, W=1e-12, state_limits={"1": (-1, 1)})
    options = {"count": 3, "site": "a", "pooled": True, "feedback": "local", "leeway": {"1": 5}}
    agent = dplq.Agent("a", model, PRIVACY, reference=[1, 0, -1], initial_state=[1, 0, -1], **options)
    x = drive(dplq.Scenario([agent], Q=dplq.Blocks(1, 0.9), R=1), ATTACKS["constant"], 200).x
    assert x.max() < 1.001
    assert x[-1] == pytest.approx([1, 1, 1], abs=0.01)


def test_the_leeway_follows_the_schedule_and_does_not_keep_the_flat_from_getting_there():
    scenario = flat(leeway={"air": 0.5}, schedule=[("06:30", 21), ("22:30", 17.5)])
    air = drive(scenario, lambda tick, rng: -50, 4 * 288).x[-288:, 0] + 20
    assert air[12 * 12 : 22 * 12] == pytest.approx(20.5, abs=0.02)
    assert air.min() > 16.99


def test_holding_the_cloud_back_changes_nothing_that_is_sent():
    free, held = (drive(flat(**keys), ATTACKS["constant"], 900, noisy=True) for keys in ({}, {"leeway": {"air": 1}}))
    assert np.abs(free.x - held.x).max() > 10
    np.testing.assert_allclose(free.sent, held.sent, atol=1e-8, rtol=0)


def test_simulate_holds_both_of_its_loops_to_the_limits_and_agrees_with_the_services(tmp_path):
    content = local(tanks("a", "b", A=1, B=1, W=1e-10, state_limits={"1": [-0.05, 50]}))
    for agent, start in zip(content["agents"], (0, 40), strict=True):
        agent |= {"private": {"initial_state": start}, "initial_estimate": start}
    content["cost"]["Q"] = {"own": 1, "cross": 0.9}
    scenario = dplq.load(written(tmp_path, content))
    run = dplq.simulate(scenario, ticks=30, runs=1, seed=0, record=True)
    assert run.series("state")[:, 0].min() == pytest.approx(-0.05, abs=1e-3)
    assert run.cost_non_private == pytest.approx(run.cost, rel=0.05)
    steps = lockstep(scenario, 30).steps
    np.testing.assert_allclose([step.u[0] for step in steps], run.series("input")[:, 0], atol=1e-8)


def test_a_site_gets_its_limits_and_the_cloud_does_not(cli, tmp_path):
    content = local(tanks("a", states=["level", "flow"], state_limits={"level": [-np.inf, 3]}))
    content["agents"][0]["private"]["leeway"] = {"level": 0.5}
    cli("deploy", written(tmp_path, content), "--out", "out")
    (agent,) = Bundle.open(tmp_path / "out" / "agents" / "a", "site").scenario().agents
    assert (agent.model.state_max.tolist(), agent.leeway.tolist()) == ([3, np.inf], [0.5, np.inf])
    public = (tmp_path / "out" / "cloud" / "scenario.yaml").read_text()
    assert "leeway" not in public
    assert "state_limits" not in public


@pytest.mark.parametrize(
    ("model", "private", "feedback", "cause"),
    [
        ({"state_limits": {"level": [2, 3]}}, {}, "local", r"reference has level at 1.5, outside .* 2 to 3. Move"),
        (
            {"state_limits": {"level": [0, 3]}},
            {"schedule": [{"at": 9, "reference": 4}]},
            "local",
            r"schedule\[0\].reference has level at 4",
        ),
        (
            {"state_limits": {"lvl": [0, 3]}},
            {},
            "local",
            r"yaml:\d+: .*lvl is no state of model tank. Use one of level, flow",
        ),
        ({"state_limits": {"level": [3, 0]}}, {}, "local", r"state_limits.level must be \[low, high\]"),
        ({"state_limits": {"level": 3}}, {}, "local", r"state_limits.level must be \[low, high\]"),
        ({"state_limits": {"level": [0, 3]}}, {}, "cloud", "has state_limits, .* Give the agent `feedback: local`"),
        ({}, {"leeway": {"level": 1}}, "cloud", "leeway sets limits, .* Give the agent `feedback: local`"),
        ({}, {"leeway": {"lvl": 1}}, "local", "leeway.lvl is no state"),
        ({}, {"leeway": {"level": -1}}, "local", "leeway.level must be a number above 0"),
        ({}, {"leeway": {"flow": 1}}, "local", "leeway.flow has no weight in Q"),
        ({}, {"leeway": 1}, "local", "leeway must be a mapping"),
    ],
)
def test_bad_limits_name_the_cause_and_the_mend(tmp_path, model, private, feedback, cause):
    content = tanks("a", states=["level", "flow"], **model)
    content["agents"][0]["feedback"], content["cost"]["Q"] = feedback, {"own": [1, 0]}
    content["agents"][0]["private"] |= private
    with pytest.raises(dplq.InputError, match=cause):
        dplq.load(written(tmp_path, content))
