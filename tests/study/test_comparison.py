"""The comparison of no privacy, both kinds of feedback, and no cloud."""

import json

import numpy as np
import pytest
from matplotlib import pyplot

import dplq
from support.dense_local import DenseLocal
from support.scenarios import PRIVACY, REFERENCE, assert_matches, document, local, random_scenario, written

EXPECTED = json.loads((REFERENCE / "expected-local.json").read_text())


@pytest.mark.parametrize("case", [case for case in EXPECTED if not case.startswith("homes")])
def test_analyze_gives_the_expected_values(case, cli, tmp_path):
    content, feedback = document(case.partition(".")[0]), case.split()[-1]
    found = json.loads(cli("analyze", written(tmp_path, local(content) if feedback == "local" else content), "--json"))
    assert_matches(found["cost"], EXPECTED[case]["cost"])
    for kind, cost in found["cost_by_feedback"].items():
        assert cost == pytest.approx(EXPECTED[case.replace(feedback, kind)]["cost"]["of_privacy"], rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_cost_without_a_cloud_is_that_of_each_site_alone(seed):
    scenario = random_scenario(seed, mixed=True)
    for agent in scenario.agents[:: 1 + seed % 2] if seed % 3 else ():
        agent.site = "shared"
    assert dplq.analyze(scenario).cost.without_cloud == pytest.approx(
        DenseLocal(scenario).cost_without_cloud(), rel=1e-8
    )


def test_a_cloud_that_does_harm_is_named_with_the_mend(cli, tmp_path):
    text = " ".join(cli("analyze", "ten-area").split())
    assert "privacy costs 177,231 a tick, and doing without the cloud only 1,627.99" in text
    assert "Set `feedback: local`, and privacy costs 718.851" in text
    assert "harm" not in cli("analyze", written(tmp_path, local(document("ten-area"))))
    assert "harm" not in cli("analyze", written(tmp_path, local(document("scalar"))))
    assert "Raise ε" in " ".join(cli("analyze", written(tmp_path, local(document("mixed")))).split())


@pytest.mark.filterwarnings("error")
def test_the_tradeoff_figure_has_the_same_lines():
    lines = {line.get_label(): line.get_ydata() for line in dplq.plot_tradeoff(dplq.load("ten-area")).axes[0].lines}
    middle = [lines[label][12] for label in ("kappa (the paper's)", "with feedback: local", "no cloud")]
    np.testing.assert_allclose(middle, [177230.7, 718.8508, 1628], rtol=1e-3)
    alone = dplq.plot_tradeoff(dplq.load(REFERENCE / "scalar.yaml").with_feedback("local"))
    alone.canvas.draw()
    assert "no cloud" in alone.axes[0].get_title()
    pyplot.close("all")


def test_a_kind_of_feedback_that_cannot_be_designed_is_left_out_of_the_comparison():
    agent = dplq.Agent("a", dplq.Model([1, 0.9], 1, W=[0, 1]), PRIVACY, feedback="local")
    assert list(dplq.analyze(dplq.Scenario([agent], Q=1, R=1)).cost_by_feedback) == ["local"]


def test_simulate_says_when_drift_gives_a_battery_a_higher_peak_than_no_battery():
    load = np.tile([0.0, 0, 0, -2, -2, 3, 0, 1], 9)
    model = dplq.Model([[0.999, 0], [0, 0]], [1, 1], E=[0, 1], W=[1e-6, 1e-4], drift=0.5, input_limits=(-5, 5))
    privacy, series = dplq.Privacy(dplq.Budget(1, 1e-3, 1)), dplq.Disturbance(load, 1)
    agent = dplq.Agent("home", model, privacy, feedback="local", disturbance=series)
    run = dplq.simulate(dplq.Scenario([agent], Q=[0, 1], R=0.01), ticks=72, runs=20, seed=0, record=True)
    assert run.cost_without_control == pytest.approx(np.sum(load[:-1] ** 2) / 72, rel=0.01)
    assert np.abs(run.series("state")[:, 1]).max() > 1.05 * np.abs(load).max()
    assert any(note.startswith("Control is worse than none: the states' cost") for note in run.notes)


@pytest.mark.parametrize("name", ["thermostat", "starter", "building"])
def test_and_says_nothing_where_control_helps(name):
    run = dplq.simulate(dplq.load(name), ticks=400, runs=5, seed=0)
    assert (run.notes, run.cost_without_control > run.cost) == ([], True)


def test_simulate_and_calibrate_say_what_their_figures_leave_out(cli):
    scenario = dplq.load("thermostat")
    settling = dplq.analyze(scenario).agents[0].settling_ticks
    short, long = (cli("simulate", "thermostat", "--ticks", n + 1, "--warmup", n, "--runs", 1) for n in (0, settling))
    assert [f"first {settling} ticks" in text for text in (short, long)] == [True, False]
    assert "can't be set beside" in long
    areas = dplq.load("ten-area")
    assert ["With no cloud" in str(dplq.calibrate_cost(areas, cap).notes) for cap in (6.5e6, 6.3425e6)] == [True, False]
