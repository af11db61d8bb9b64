"""A Disturbance whose samples each have a time."""

import numpy as np
import pytest

import dplq
from dplq.files.bundle import Bundle
from dplq.study import series_adjacency as adjacency
from support.scenarios import tanks, written


def test_samples_are_ordered_and_interpolated_on_their_time():
    series = dplq.Disturbance([150, 100, 140, 110], time=[1005, 1000, 1004, 1001], speed=2)
    assert series.at(np.arange(8) / 2).tolist() == [100, 110, 120, 130, 140, 150, 150, 150]
    assert (series.duration, series.time.tolist(), series.values.tolist()) == (2.5, [0, 1, 4, 5], [100, 110, 140, 150])


def test_even_times_are_a_sample_period():
    series = dplq.Disturbance([1, 2, 3], time=np.arange("2024-05-01T00", "2024-05-01T03", dtype="datetime64[h]"))
    assert (series.time, series.sample_period) == (None, 3600)
    assert dplq.Disturbance([1, 2, 3, 4], time=[0, 0.1, 0.2, 0.3]).time is None


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "sample_period is missing"),
        ({"time": [0, 1, 2], "sample_period": 1}, "sample_period can't stand beside `time`"),
        ({"time": [0, 1]}, "time has 2 values, but needs 3"),
        ({"time": [5, 1, 5]}, "samples 1 and 3 have the same"),
        ({"time": [0, 1, np.nan]}, "time must be finite"),
    ],
)
def test_times_that_do_not_space_the_samples_are_refused(keys, cause):
    with pytest.raises(dplq.InputError, match=cause):
        dplq.Disturbance([1, 2, 3], **keys)


@pytest.mark.parametrize("samples", [5, 500])
def test_an_uneven_series_is_deployed_to_the_same_bits_and_an_even_one_without_new_keys(cli, tmp_path, samples):
    rng, content = np.random.default_rng(0), tanks("uneven", "even", E=[0, 1])
    for agent, time in zip(content["agents"], (rng.uniform(7, 99, samples), np.arange(samples) * 60.0), strict=True):
        agent["private"]["disturbance"] = {"values": rng.normal(size=samples).tolist(), "time": time.tolist()}
    cli("deploy", written(tmp_path, content), "--out", "out")
    seconds = np.linspace(0, 100, 999)
    for agent in dplq.load(tmp_path / "scenario.yaml").agents:
        (again,) = Bundle.open(tmp_path / "out" / "agents" / agent.name, "site").scenario().agents
        assert again.disturbance.at(seconds).tobytes() == agent.disturbance.at(seconds).tobytes()
        assert agent.disturbance.at(np.zeros(1)) == 0
    assert "time:" not in (tmp_path / "out" / "agents" / "even" / "scenario.yaml").read_text()


def test_the_adjacency_of_an_uneven_series_covers_its_changes_from_tick_to_tick(monkeypatch):
    rng = np.random.default_rng(0)
    time = np.concatenate([[0], np.cumsum(rng.uniform(100, 4000, 200))])
    series = dplq.Disturbance(rng.normal(size=201), time=time)
    squares = np.diff(np.interp(np.arange(0, time[-1] + 20, 20), time, series.values)) ** 2
    exact = np.sqrt([squares.sum(), np.convolve(squares, np.ones(86_400 // 20), "valid").max()])
    found = adjacency.series_adjacency(series, 20)
    assert [found.whole, found.day] == pytest.approx(exact)
    monkeypatch.setattr(adjacency, "_MOST_TICKS", 1000)
    bound = adjacency.series_adjacency(series, 20)
    assert (exact <= [bound.whole, bound.day]).all()
    assert [bound.whole, bound.day] == pytest.approx(exact, rel=0.03)
