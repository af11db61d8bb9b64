"""The bundled examples of sites that hold their own set points do what their guides say."""

import re

import numpy as np
import pytest

import dplq
from dplq.study.eavesdropping import recovered_loads
from dplq_agent.example_grid import TwoAreas
from support.processes import columns
from support.scenarios import ROOT


def test_the_thermostat_follows_its_schedule_through_the_weather_and_the_cloud_sees_none_of_it():
    run = dplq.simulate(dplq.load("thermostat"), ticks=576, runs=1, seed=0, record=True)
    air, wanted, released = run.series("state")[:, 0], run.series("reference")[:, 0], run.series("output")[:, 0]
    steady = np.convolve(np.abs(np.diff(wanted, prepend=0)), np.ones(18))[:576] == 0
    assert set(wanted) == {17.5, 21}
    assert np.sqrt(np.mean((air - wanted)[steady] ** 2)) < 0.1
    assert abs(np.corrcoef(released, wanted)[0, 1]) < 0.15


def test_the_hidden_loads_adjacency_covers_its_day():
    scenario = dplq.load("hidden-load")
    for agent, found in zip(scenario.agents, dplq.analyze(scenario).agents, strict=True):
        assert found.series_adjacency[0].whole < agent.privacy.disturbance.adjacency


@pytest.mark.long
def test_the_best_observer_reads_the_load_unless_it_is_protected():
    load, guesses = recovered_loads(dplq.load("hidden-load"), "north-1", 8640, seed=0)
    errors = [np.linalg.norm(guess - load) / np.linalg.norm(load) for guess in guesses.values()]
    assert errors[0] < 0.02
    assert errors[1] < 0.3
    assert errors[2] > 0.9


@pytest.mark.long
def test_the_report_draws_the_load_beside_the_clouds_estimates(cli, tmp_path):
    cli("report", "hidden-load", "--ticks", 300, "--runs", 2, "--agent", "south-2", "--figures", "figures")
    assert (tmp_path / "figures" / "load-south-2.png").exists()


@pytest.mark.long
def test_two_areas_bring_frequency_and_tie_flow_back_after_a_load_step(processes, cli):
    processes.dplq("run", "two-area", "--ticks", 700, "--out", processes.records).ends()
    u, measured = (
        np.hstack([columns(processes.records / f"area-{n}.csv", part) for n in "12"]) for part in ("u", "measured")
    )
    grid, flows = TwoAreas(0.1), []
    for inputs, recorded in zip(u, measured, strict=True):
        np.testing.assert_allclose(grid.measure(), recorded, atol=1e-12)
        flows.append(grid.tie_flow)
        grid.apply(inputs)
    assert min(flows) < -3e-4 > measured[:, 0].min()
    assert max(np.abs(flows[400:]).max(), np.abs(measured[400:, ::4]).max()) < 3e-4
    assert u[-100:].mean(axis=0) == pytest.approx([0.01, 0], abs=3e-4)
    cli("report", "two-area", "--records", processes.records)


def test_the_manuals_first_loop_holds_its_set_point(cli, tmp_path):
    page = (ROOT / "docs" / "guides" / "set-points.md").read_text()
    (tmp_path / "room.yaml").write_text(re.search(r"```yaml\n(version.*?)```", page, re.DOTALL)[1])
    scenario = dplq.load(tmp_path / "room.yaml")
    assert not [note for note in dplq.analyze(scenario).notes if "will settle" in note or "harm" in note]
    run = dplq.simulate(scenario, ticks=600, runs=1, seed=0, record=True)
    assert run.series("state")[-200:, 0].mean() == pytest.approx(21, abs=0.05)
