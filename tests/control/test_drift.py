"""Sites that estimate their disturbances, judged by what plants do that differ from their models."""

import numpy as np
import pytest
from scipy.linalg import null_space

import dplq
from dplq.control.drift import target
from dplq.control.regulator import Regulator
from dplq.problem.sites import sites
from dplq_agent.state.store import decoded
from dplq_cloud.loop.admission import Admission
from support.memory import MemorySite, lockstep
from support.scenarios import BUDGET, PRIVACY, definite, local, random_model, tanks, written
from support.worlds import distance

NO_REFERENCE = dplq.Privacy(dplq.Budget(**BUDGET))


def heater(*, gain=1.0, loss=1.0, **options):
    A, B, E = [[-0.02 - 0.01 * loss, 0.02], [0.01, -0.01]], [0.05 * gain, 0], [0.01 * loss, 0]
    known = {"C": [1, 0], "W": [1e-4, 1e-5], "measurement_noise": 1e-4, "drift": 1e-2, "operating_point": (20, 2)}
    return dplq.Model(A, B, E=E, continuous=True, period=2, name="heater", **(known | options))


def heaters(model, privacy=NO_REFERENCE, **options):
    agents = [dplq.Agent(name, model, privacy, feedback="local", **({"reference": 40} | options)) for name in "ab"]
    return dplq.Scenario(agents, Q=dplq.Blocks([1, 0]), R=dplq.Blocks(5, 1))


def driven(scenario, plant, weather, delay=0):
    """Site a's air temperature and input, where its plant is `plant` and gets each input `delay` ticks late."""
    site = MemorySite(first := sites(scenario)[0], first.part_of(scenario))
    x, late, rng = np.zeros(2), [np.zeros(1)] * delay, np.random.default_rng(0)
    for d in weather:
        site.protocol.release(plant.C @ x + 0.01 * rng.normal(size=1))
        late.append(site.protocol.finish().u)
        x = plant.A @ x + plant.B @ late.pop(0) + plant.E[:, 0] * d
        yield x[0] + 20, 2 + (late[-1][0] if late else np.nan)


@pytest.mark.parametrize(("gain", "loss"), [(1, 1), (0.75, 1.3), (1.25, 0.7)])
def test_a_set_point_is_held_without_offset_on_a_wrong_late_and_limited_plant(gain, loss):
    scenario, plant = heaters(heater(input_limits=(0, 16))), heater(gain=gain, loss=loss)
    air, _ = np.transpose(list(driven(scenario, plant, np.full(1500, -15.0), delay=1)))
    assert abs(air[-300:].mean() - 40) < 0.01


def test_a_long_time_at_a_limit_winds_nothing_up():
    def overshoot(cold_ticks):
        weather = np.repeat([0, -60.0, 0], [600, cold_ticks, 1200])
        air, u = np.transpose(list(driven(heaters(heater(input_limits=(0, 8))), heater(gain=0.9), weather, delay=1)))
        assert u[590 + cold_ticks] == 8
        assert abs(air[-100:].mean() - 40) < 0.05
        return air[600 + cold_ticks :].max() - 40

    assert overshoot(3000) < min(overshoot(400) + 0.05, 0.5)


def test_the_cloud_and_the_trusted_loop_hold_it_too_and_a_run_equals_the_simulation():
    scenario = heaters(heater(), disturbance=dplq.Disturbance([0, -15], 200), initial_estimate=21)
    simulated = dplq.simulate(scenario, ticks=900, runs=1, seed=0, warmup=700, record=True)
    assert np.abs(simulated.series("state")[700:, ::2].mean(axis=0) - 40).max() < 0.05
    assert simulated.cost_non_private == pytest.approx(simulated.cost, rel=0.02)
    np.testing.assert_allclose(lockstep(scenario, 900).estimates, simulated.series("estimate"), atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_the_target_is_the_nearest_steady_state_and_the_cheapest_among_equals(seed):
    rng = np.random.default_rng(seed)
    model, R, E = random_model(rng, 3, 2), definite(rng, 2), rng.normal(size=(3, 2))
    root = rng.normal(size=(1 + seed % 3, 3))
    aim, reference, d = target(Regulator(model.A, model.B, root.T @ root, R), E), rng.normal(size=3), rng.normal(size=2)
    x, u = aim.G @ reference + aim.G_d @ d, aim.U @ reference + aim.U_d @ d
    np.testing.assert_allclose(model.A @ x + model.B @ u + E @ d, x, atol=1e-9)
    moves = null_space(np.hstack([model.A - np.eye(3), model.B]))
    np.testing.assert_allclose((root @ moves[:3]).T @ root @ (x - reference), 0, atol=1e-8)
    np.testing.assert_allclose((moves[3:] @ null_space(root @ moves[:3])).T @ R @ u, 0, atol=1e-8)


@pytest.mark.parametrize(("reference", "load"), [(21, -1.5), (30, 0)])
def test_an_input_with_room_takes_over_from_one_at_its_limit(reference, load):
    model = dplq.Model(
        0.9, [[0.3, 0.3]], E=1, W=1e-5, operating_point=(20, [0.5, 2]), input_limits=(0, [1, 10]), drift=1e-3
    )
    options = {"feedback": "local", "reference": reference, "disturbance": dplq.Disturbance([0, load], 20)}
    scenario = dplq.Scenario([dplq.Agent("a", model, NO_REFERENCE, **options)], Q=1, R=1)
    run = dplq.simulate(scenario, ticks=200, warmup=100, runs=1, seed=0, record=True)
    assert run.series("state")[100:].mean() == pytest.approx(reference, abs=0.01)
    assert run.cost_non_private == pytest.approx(run.cost)
    assert not any("held" in note for note in dplq.analyze(scenario).notes)


def test_exact_figures_are_those_of_the_twin():
    """Where the disturbance is the random walk of the model, the twin's moves have the spread that is assumed."""
    rng, model = np.random.default_rng(0), heater(drift=1.0)
    walks = [dplq.Disturbance(np.cumsum(rng.normal(size=12_000)), 2) for _ in "ab"]
    agents = [
        dplq.Agent(n, model, NO_REFERENCE, feedback="local", disturbance=d) for n, d in zip("ab", walks, strict=True)
    ]
    scenario = dplq.Scenario(agents, Q=dplq.Blocks([1, 0]), R=dplq.Blocks(0.5, 0.4))
    simulated, exact = (
        dplq.simulate(scenario, ticks=12_000, warmup=800, runs=1, seed=0, compare=False),
        dplq.analyze(scenario),
    )
    assert simulated.mse_posterior == pytest.approx(exact.mse_posterior, rel=0.15)
    assert any("figures are of the twin" in note for note in exact.notes)
    assert list(exact.cost_by_feedback) == ["local"]


@pytest.mark.parametrize("seed", range(8))
def test_a_step_of_the_hidden_size_moves_the_values_before_noise_by_the_allowed_distance(seed):
    rng = np.random.default_rng(seed)
    drawn = random_model(rng, 3, 2)
    E = rng.normal(size=(3, rng.integers(1, drawn.q + 1)))
    model = dplq.Model(drawn.A, drawn.B, C=drawn.C, E=E, W=drawn.W, measurement_noise=0.1, drift=1)
    scenario = dplq.Scenario([dplq.Agent("a", model, NO_REFERENCE, feedback="local")], Q=1, R=1)
    for column, size in zip(E.T, dplq.analyze(scenario).agents[0].hidden.step, strict=True):
        assert distance(scenario.cohorts[0], [size * column] * 1500, ticks=1500) == pytest.approx(1, rel=1e-4)


def test_no_reference_is_released_and_a_new_one_needs_no_flag():
    first = sites(scenario := heaters(heater(), PRIVACY))[0]
    site = MemorySite(first, first.part_of(scenario), seed=None)
    join = site.protocol.join().join
    assert join.noisy_reference == join.estimate == bytes(16)
    site.stop()
    site.part = sites(warmer := heaters(heater(), reference=45))[0].part_of(warmer)
    site.start(seed=None)
    assert [entry["what"] for entry in decoded(site.store.data, "").ledger] == ["trajectory"]
    other = MemorySite(first, site.part, seed=None)
    digests = [
        Admission(j, first, 2, realtime=True).reference_digest
        for j in (join, site.protocol.join().join, other.protocol.join().join)
    ]
    assert digests[0] == digests[1] != digests[2]
    site.stop()
    other.stop()


def test_each_column_of_e_has_its_own_series(tmp_path):
    content = tanks("a", E=[[1, 0], [0, 2]], A=[0.5, 0.5], W=1e-12)
    content["agents"][0] |= {"count": 2, "private": {"disturbance": [None, {"values": [0, 3], "sample_period": 0.05}]}}
    content["cost"] = {"Q": 0, "R": 1}
    states = dplq.simulate(dplq.load(written(tmp_path, content)), ticks=60, runs=1, record=True).series("state")
    np.testing.assert_allclose(states[-1], [0, 12, 0, 12], atol=1e-4)


@pytest.mark.parametrize(
    ("model", "agent", "cause"),
    [
        (
            {"E": [[1, 0], [0, 1]], "C": [1, 0]},
            {},
            r"tank.drift asks .* 2 disturbances, which its 1 outputs can't tell",
        ),
        ({"E": [[1, 2], [1, 2]]}, {}, "disturbances that the outputs can't tell apart"),
        ({"A": [0.5, 0.5], "E": [0, 1], "C": [1, 0]}, {}, "moves no output"),
        ({"drift": 0}, {}, "drift must be above 0"),
        ({"drift": [1, 1]}, {}, "drift has 2 values, but needs 1"),
        ({}, {"feedback": "cloud"}, r"privacy.reference is missing.* `feedback: local` on a model with `drift`"),
        ({"drift": None}, {}, r"privacy.reference is missing.* `drift`"),
        ({}, {"private": {"disturbance": [None, None]}}, "has 2 series, but E of model tank has 1 columns"),
        ({}, {"private": {"disturbance": [{"values": [1]}]}}, r"disturbance\[0\].sample_period is missing"),
        ({"A": [0.5, 1], "B": [1, 0], "drift": None}, {"privacy": tanks("a")["agents"][0]["privacy"]}, "E and `drift`"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, model, agent, cause):
    content = tanks("a", **({"drift": 1} | model))
    content["agents"][0] |= {"feedback": "local", "privacy": {"trajectory": BUDGET}} | agent
    with pytest.raises(dplq.InputError, match=cause):
        dplq.load(written(tmp_path, content))


def test_a_set_point_that_needs_more_than_the_limits_at_the_operating_point_gets_a_warning(tmp_path, caplog):
    """The real load is unknown. Here it helps, so the set point is held."""
    content = local(tanks("a", A=0.9, B=1, W=1e-6, drift=1e-4, input_limits={"min": 0, "max": 1}))
    content["agents"][0]["private"] = {
        "reference": 10.4,
        "disturbance": {"values": [0.5], "sample_period": 1, "offset": 0},
    }
    content["cost"]["R"] = 1
    scenario = dplq.load(written(tmp_path, content))
    assert dplq.simulate(scenario, ticks=300, runs=1, record=True).series("state")[-1] == pytest.approx(10.4, abs=0.02)
    del content["agents"][0]["private"]["disturbance"]
    dplq.load(written(tmp_path, content))
    assert "A set point of a may not be held: at the operating point it needs 1.04 of input 1" in caplog.text
