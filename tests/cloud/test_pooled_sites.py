"""Pooled entries in the services: the wire, the cloud's memory, restarts, records and the audit."""

import json
import tracemalloc

import numpy as np
import pytest

import dplq
from dplq.errors import MismatchError
from dplq.problem.sites import sites
from dplq_cloud.loop.admission import Admission
from dplq_cloud.loop.coordinator import Coordinator
from support.memory import MemorySite, lockstep
from support.processes import columns
from support.scenarios import pooled_tanks, written


def loaded(folder, content):
    return dplq.load(written(folder, content))


@pytest.mark.long
def test_run_equals_simulate_and_records_the_mean_and_the_agents_asked_for(processes, cli, tmp_path):
    path, flags = (
        written(tmp_path, pooled_tanks(C=[1, 0], measurement_noise=0.1)),
        ("--ticks", 60, "--seed", 4, "--json"),
    )
    named = [word for row in (1, 2, 3, 4) for word in ("--record", f"b-{row}")]
    run = processes.dplq("run", path, *flags, "--out", "run", *named).result()
    simulated = json.loads(cli("simulate", path, *flags, "--runs", 1, "--out", "simulated", *named))
    assert (run["cost"], run["mse_posterior"]) == pytest.approx((simulated["cost"], simulated["mse_posterior"]))
    names = sorted(path.stem for path in (tmp_path / "run").glob("*.csv"))
    assert names == ["a", "b", "b-1", "b-2", "b-3", "b-4", "c-1", "c-2", "cloud"]
    for name in names:
        ours, theirs = (
            columns(tmp_path / folder / f"{name}.csv", "(x|xhat|y|u|ref)") for folder in ("run", "simulated")
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-8)
    each = [columns(tmp_path / "run" / f"b-{row}.csv", "(x|y|u|ref)") for row in (1, 2, 3, 4)]
    np.testing.assert_allclose(columns(tmp_path / "run" / "b.csv", "(x|y|u|ref)"), np.mean(each, axis=0), atol=1e-12)
    cli("report", path, "--records", "run", "--agent", "a", "--agent", "b-2", "--figures", "figures")
    assert sorted(path.name for path in (tmp_path / "figures").glob("*.png")) == ["run-a.png", "run-b-2.png"]
    with pytest.raises(dplq.InputError, match="No agent is named 'b-5'"):
        cli("run", path, "--out", "other", "--record", "b-5")


def test_neither_the_wire_nor_the_clouds_memory_grows_with_the_count(tmp_path):
    def sizes(count):
        scenario = loaded(tmp_path, pooled_tanks(count))
        made = [MemorySite(site, site.part_of(scenario)) for site in sites(scenario)]
        joins, reports = [site.protocol.join().join for site in made], []
        for site in made:
            site.release()
            reports.append(site.protocol.report().report)
        tracemalloc.start()
        cloud = Coordinator(loaded(tmp_path, pooled_tanks(count)), realtime=False, patience=1)
        for join, report in zip(joins, reports, strict=True):
            cloud.join(Admission(join, cloud.remotes[join.site].site, scenario.period, realtime=False), 0)
            cloud.report(join.site, report, 0)
        (_, inputs), *_ = cloud.advance(0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return [joins[0].ByteSize(), reports[0].ByteSize(), inputs.ByteSize()], peak

    (few, little), (many, much) = sizes(2**14), sizes(2**19)
    assert many == few
    assert much < little + 100_000


def test_a_site_and_a_cloud_that_disagree_on_pooling_are_refused_by_name(tmp_path):
    pooled = loaded(tmp_path, pooled_tanks())
    for ours, theirs in ((pooled, pooled.unpooled()), (pooled.unpooled(), pooled)):
        join = MemorySite(site := sites(ours)[0], site.part_of(ours)).protocol.join().join
        with pytest.raises(MismatchError, match="a is pooled"):
            Admission(join, sites(theirs)[0], ours.period, realtime=False)
    assert pooled.agents[0].digest() != pooled.unpooled().agents[0].digest()


def test_a_restart_repeats_the_pooled_reference_and_any_change_to_it_needs_consent(tmp_path):
    def part(content):
        return sites(scenario := loaded(tmp_path, content))[1].part_of(scenario)

    site = lockstep(loaded(tmp_path, content := pooled_tanks()), 5).sites["b"]
    told = site.protocol.join().join.noisy_reference
    site.start(1)
    site.release()
    assert (site.protocol.join().join.noisy_reference, site.protocol.tick, len(told)) == (told, 1024, 16)
    for change, what in (({"private": {"reference": [2, 0]}}, "reference"), ({"pooled": False}, "pooling")):
        content["agents"][1] |= change
        site.part = part(content)
        with pytest.raises(dplq.InputError, match=f"The {what}.* of b has changed"):
            site.start(2)
        site.start(2, new_release=True)
        site.release()
        assert site.finish().u.shape == (4,)
        assert site.protocol.join().join.noisy_reference[:16] != told


def test_a_pooled_site_that_is_long_away_is_left_out_as_its_agents_would_be(tmp_path):
    scenario = loaded(tmp_path, pooled_tanks(1000))
    cloud, made = Coordinator(scenario, realtime=False, patience=1), {}
    for site in sites(scenario):
        made[site.name] = MemorySite(site, site.part_of(scenario))
        cloud.join(Admission(made[site.name].protocol.join().join, site, scenario.period, realtime=False), 0)
    states = []
    for tick in range(200):
        if tick == 30:
            cloud.leave("a")
            del made["a"]
        for name, site in made.items():
            site.release()
            cloud.report(name, site.protocol.report().report, 2 * tick)
        for name, message in cloud.advance(2 * tick) + cloud.advance(2 * tick + 1.5):
            made[name].protocol.accept(message.inputs)
        assert not any(site.finish().fallback for site in made.values())
        states.append(made["b"].plant.state)
    assert cloud.remotes["a"].detector.cause
    assert np.abs(states).max() < 10


def test_the_audit_tries_one_agent_against_the_pooled_release(cli, tmp_path):
    content = pooled_tanks(40, E=[0, 1], drift=0.01)
    content["agents"] = content["agents"][:1]
    content["agents"][0]["privacy"] |= {"disturbance": {"epsilon": 1, "delta": 0.001, "adjacency": 1}}
    for path in (
        written(tmp_path, content, "drift.yaml"),
        written(tmp_path, pooled_tanks(40) | {"agents": pooled_tanks(40)["agents"][:1]}),
    ):
        flags = ("audit", path, "--trials", 5000, "--seed", 0, "--json")
        findings = json.loads(cli(*flags))["findings"]
        assert [finding["passed"] for finding in findings] == [True] * 3
        assert min(finding["noise"] for finding in findings) == pytest.approx(1, abs=0.04)
        assert not json.loads(cli(*flags, "--noise-factor", 0.5))["passed"]
