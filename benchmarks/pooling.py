"""Benchmarks of pooled fleets, all with OpenDP's noise and TLS."""

import tempfile
import time

import numpy as np

import dplq
from harness import Row, fleet, measured_cloud, medians

SINGLE, POOLED = "feedback: local, ", "feedback: local, pooled: true, "
PRIVATE = {"security": "tls", "seeded": False}


def pooled_realtime():
    with tempfile.TemporaryDirectory() as folder:
        scenarios = fleet(folder, 10, keys=SINGLE), fleet(folder, 200_000, keys=POOLED)
        single, pooled = medians(3, *(lambda path=path: _in_real_time(path, 400)["share"] for path in scenarios))
    result = f"{pooled:.1%} of reports missed; ten single agents {single:.1%}"
    yield Row("200,000 pooled areas in ten sites, 10 Hz", result, "≤ 1% more", pooled <= single + 0.01)


def pooled_cloud():
    with tempfile.TemporaryDirectory() as folder:
        scenarios = fleet(folder, 10, keys=SINGLE), fleet(folder, 1_000_000, keys=POOLED)
        single, pooled = medians(
            3, *(lambda path=path: measured_cloud(path, 300, **PRIVATE)["cpu"] for path in scenarios)
        )
    result = f"{1000 * pooled:.2f} ms; ten single agents {1000 * single:.2f} ms; {pooled / single:.2f}×"
    yield Row("The cloud's CPU per tick, 1,000,000 pooled agents", result, "≤ 1.5×", pooled / single <= 1.5)


def pooled_site():
    with tempfile.TemporaryDirectory() as folder:
        path = fleet(folder, 100_000, 1, keys=POOLED)
        plain, site = medians(5, lambda: _stepping(path), lambda: measured_cloud(path, 300, **PRIVATE)["site_cpu"])
    result = f"{1000 * site:.1f} ms; plain NumPy {1000 * plain:.1f} ms; {site / plain:.2f}×"
    yield Row("A pooled site's CPU per tick, 100,000 agents", result, "≤ 2.5×", site / plain <= 2.5)


def largest_fleets():
    """Each size in turn, until more than 1% of the reports are missed."""
    with tempfile.TemporaryDirectory() as folder:
        for period, ticks, first in ((0.1, 400, 100_000), (1, 60, 500_000)):
            for agents in (first, 2 * first, 4 * first):
                run = _in_real_time(fleet(folder, agents, keys=POOLED, period=period), ticks)
                memory = f"cloud {run['memory'] / 1e6:.0f} MB, sites {run['site_memory'] / 1e6:,.0f} MB"
                yield Row(f"{agents:,} pooled areas at {1 / period:g} Hz", f"{run['share']:.1%} missed; {memory}")
                if run["share"] > 0.01:
                    break


def _in_real_time(path, ticks):
    """The share of reports missed leaves out the first ticks, while the sites are still starting."""
    run = measured_cloud(path, ticks, clock="realtime", **PRIVATE)
    return run | {"share": run["missed_a_tick"] / 10}


def _stepping(path, ticks=100):
    """The same noisy plants, under a fixed gain."""
    scenario, rng = dplq.load(path), np.random.default_rng(0)
    model, L = scenario.agents[0].model, scenario.cohorts[0].own_law.L
    x, root, start = np.zeros((scenario.count, model.n)), np.linalg.cholesky(model.W), time.process_time()
    for _ in range(ticks):
        x = x @ model.A.T + x @ L.T @ model.B.T + rng.standard_normal(x.shape) @ root.T
    return (time.process_time() - start) / ticks
