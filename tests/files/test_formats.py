"""Files as each format version wrote them. The samples are never regenerated: a new version gets a new folder."""

import json
import shutil

import numpy as np
import pytest

import dplq
from dplq.files.bundle import Bundle
from dplq.files.records import read_record
from dplq_agent.loop.startup import start_site
from dplq_agent.state.store import StateFolder, read_state
from dplq_cli.deployment.bundles import write_bundles
from support.scenarios import ROOT


@pytest.fixture
def first(tmp_path):
    return shutil.copytree(ROOT / "tests" / "formats" / "1", tmp_path / "1")


def test_a_site_goes_on_from_a_version_1_bundle_and_state(first):
    bundle, seen = Bundle.open(first / "bundle", "site"), read_record(first / "records" / "cloud.csv", "left:ref")
    with StateFolder(first / "state") as store, start_site("left", bundle.scenario(), store, seed=2) as site:
        join = site.protocol.join().join
    assert join.tick == 3
    assert np.frombuffer(join.noisy_reference).tolist() == [seen["left:ref_position"][0], seen["left:ref_speed"][0]]
    assert len(read_state(first / "state").ledger) == 2


def test_a_version_1_scenario_deployment_and_records_open(first, cli):
    deployment = write_bundles(dplq.load("starter"), first.parent / "new")
    shutil.copy(first / "deployment.json", deployment.folder)
    again = write_bundles(dplq.load(first / "scenario.yaml"), deployment.folder)
    assert again.sites[0].manifest == Bundle.open(first / "bundle", "site").manifest
    cli("report", first / "scenario.yaml", "--records", first / "records")
    assert "3 ticks, 0 of them on the fallback law" in (first.parent / "report.html").read_text()


def test_a_site_goes_on_from_a_version_2_state_and_takes_a_waiting_request(tmp_path):
    second = shutil.copytree(ROOT / "tests" / "formats" / "2", tmp_path / "2")
    saved, scenario = read_state(second / "state"), dplq.load(second / "scenario.yaml")
    with StateFolder(second / "state") as store, start_site("flats", scenario, store) as site:
        assert (site.protocol.tick, site.protocol.join().join.identity) == (5, saved.identity)
        assert site.protocol.law.controller.prior.tolist() == [
            *saved.groups["upstairs"].own_estimate,
            *saved.groups["downstairs"].own_estimate,
        ]
        site.set_points.update(5, site.protocol.local)
        assert (site.set_points.current[::2] + 20).tolist() == [23, 16]
    assert read_state(second / "state").ledger == saved.ledger


def test_a_version_1_bundle_deployment_and_records_with_local_feedback_open(tmp_path, cli):
    sample = shutil.copytree(ROOT / "tests" / "formats" / "1-local-feedback", tmp_path / "sample")
    bundle, thermostat = Bundle.open(sample / "bundle", "site"), dplq.load("thermostat")
    (flat,) = bundle.scenario().agents
    assert (flat.digest().hex(), flat.drifts) == (
        "5d7dd3656cce6b1b00172b083a8e92d0570e8342ef48af4ff0d0e6f17708523c",
        True,
    )
    for key in "ABCEW":  # the last bit of a matrix exponential depends on the version of SciPy
        assert getattr(flat.model, key) == pytest.approx(getattr(thermostat.agents[0].model, key), rel=1e-13)
    assert [(at, to[0]) for at, to in flat.schedule.entries] == [("06:30", 21), ("22:30", 17.5)]
    deployment = write_bundles(thermostat, tmp_path / "new")
    shutil.copy(sample / "deployment.json", deployment.folder)
    assert write_bundles(thermostat, deployment.folder).sites[0].manifest == bundle.manifest
    cli("report", sample / "bundle" / "scenario.yaml", "--records", sample / "records")
    assert "3 ticks, 0 of them on the fallback law" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("file", "opening"),
    [
        ("bundle/bundle.json", lambda folder: Bundle.open(folder / "bundle", "site")),
        ("deployment.json", lambda folder: write_bundles(dplq.load("starter"), folder)),
        ("records/records.json", lambda folder: read_record(folder / "records" / "left.csv")),
    ],
)
def test_a_newer_format_is_refused_by_its_version(first, file, opening):
    (first / file).write_text(json.dumps(json.loads((first / file).read_text()) | {"version": 2}))
    with pytest.raises(dplq.InputError, match="format version 2"):
        opening(first)
