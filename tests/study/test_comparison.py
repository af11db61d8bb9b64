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
