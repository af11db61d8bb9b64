"""Sites with local feedback and the cloud, joined in memory."""

import numpy as np
import pytest

import dplq
from dplq.errors import MismatchError, PeerError
from dplq.problem.sites import sites
from dplq_agent.state.store import decoded
from dplq_cloud.loop.admission import Admission
from support.dense_local import tracking_law
from support.memory import MemorySite, lockstep
from support.scenarios import PRIVACY

A, B = np.array([[1.02, 0.1], [0, 0.8]]), np.array([[0.1], [1]])


def pair(feedback="local", links=(), **model):
    model = dplq.Model(A, B, **({"W": 0.1, "name": "tank"} | model))
    agents = [
        dplq.Agent("a", model, PRIVACY, count=3, site="a", feedback=feedback, reference=[3, 0]),
        dplq.Agent("b", model, PRIVACY, feedback=feedback, reference=[-1, 0]),
    ]
    return dplq.Scenario(agents, Q=1, R=dplq.Blocks(1, 0.2), links=links)


def one_site(scenario, number=0):
    site = sites(scenario)[number]
    return MemorySite(site, site.part_of(scenario))


def test_tighter_limits_change_no_message_by_more_than_rounding():
    loose, tight = (lockstep(pair(input_limits=(-limit, limit)), 200) for limit in (100, 0.5))
    assert np.abs([step.u for step in tight.steps]).max() == 0.5 < np.abs([step.u for step in loose.steps]).max()
    for ours, theirs in zip(tight.reports, loose.reports, strict=True):
        assert [field.name for field, _ in ours.ListFields()] == [field.name for field, _ in theirs.ListFields()]
        for name in ("noisy_output", "estimate"):
            values = (np.frombuffer(getattr(report, name)) for report in (ours, theirs))
            np.testing.assert_allclose(*values, atol=1e-9, rtol=0)


def test_without_a_cloud_a_site_runs_its_own_law_on_true_values():
    site, (L, N) = one_site(pair(), 1), tracking_law(A, B, np.eye(2), np.eye(1))
    for _ in range(20):
        x = site.plant.state
        site.release()
        np.testing.assert_allclose(site.finish().u, L @ x + N @ [-1, 0], atol=1e-12)


def test_agents_of_one_group_with_different_links_each_bring_their_gain():
    scenario = pair(links=[dplq.Link(("a-2", "b"), 5)])
    run, simulated = lockstep(scenario, 50), dplq.simulate(scenario, ticks=50, runs=1, seed=0, record=True)
    assert len(one_site(scenario).protocol.join().join.groups[0].filter_gain) == 3 * 4 * 8
    np.testing.assert_allclose(run.estimates, simulated.series("estimate"), atol=1e-9)


@pytest.mark.parametrize(("at_site", "at_cloud"), [("local", "cloud"), ("cloud", "local")])
def test_a_site_with_another_kind_of_feedback_is_refused_by_name(at_site, at_cloud):
    with pytest.raises(MismatchError, match=f"a has `feedback: {at_cloud}` in the cloud's scenario"):
        Admission(one_site(pair(at_site)).protocol.join().join, sites(pair(at_cloud))[0], 1, realtime=False)


@pytest.mark.parametrize("gain", [np.zeros(8), np.full(4, np.nan), np.full(4, 1e31)])
def test_a_bad_gain_is_refused(gain):
    join = one_site(pair()).protocol.join().join
    join.groups[0].filter_gain = gain.tobytes()
    with pytest.raises(PeerError, match="the gain of a"):
        Admission(join, sites(pair())[0], 1, realtime=False)


def test_a_restart_keeps_the_sites_estimate_and_starts_the_twin_at_the_clouds():
    site = one_site(pair(C=[1, 0], measurement_noise=0.1))
    for _ in range(80):
        site.release()
        site.finish()
    own, public = site.protocol.law.controller.prior, site.protocol.prior
    site.stop()
    site.start(seed=1)
    np.testing.assert_array_equal(site.protocol.law.controller.prior, own)
    np.testing.assert_array_equal(site.protocol.law.twin.output(site.protocol.law.sense(np.full(3, 50.0))), public[::2])


def test_a_change_of_feedback_is_a_new_release_that_keeps_the_noisy_reference():
    site = one_site(pair("cloud"))
    reference = site.protocol.join().join.noisy_reference
    site.stop()
    site.part = site.part.with_feedback("local")
    with pytest.raises(dplq.InputError, match=r"the feedback, of a has changed.*--new-release"):
        site.start(seed=1)
    site.start(seed=1, new_release=True)
    assert site.protocol.join().join.noisy_reference == reference
    assert decoded(site.store.data, "").ledger[-1]["privacy"]["feedback"] == "local"


def test_across_a_crash_no_release_depends_on_a_true_reference_or_a_neighbours_schedule():
    def first_release(reference, scheduled):
        model = dplq.Model(A, B, W=0.1)
        agents = [
            dplq.Agent("a", model, PRIVACY, site="s", reference=reference),
            dplq.Agent("b", model, PRIVACY, site="s", feedback="local", schedule=[(5, scheduled)]),
        ]
        site = one_site(dplq.Scenario(agents, Q=dplq.Blocks(1, 0.5), R=dplq.Blocks(1, 0.5)))
        site.release()
        state = site.store.load()
        state.groups["a"].noisy_reference = np.ones(2)  # two worlds in which the cloud has seen the same
        site.store.save(state).result()
        site.start(seed=1)
        site.release()
        return np.frombuffer(site.protocol.report().report.noisy_output)

    np.testing.assert_allclose(first_release(5, 5), first_release(25, -25), atol=1e-9, rtol=0)
