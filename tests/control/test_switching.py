"""Plants that are only ever on or off."""

import itertools
import shutil

import numpy as np
import pytest

import dplq
from dplq.files.records import read_record
from support.room import room
from support.scenarios import ROOT, written


def boiler(reference=21, **plant):
    content = room()
    content["agents"][0]["private"]["reference"] = reference
    content["agents"][0]["private"]["plant"] |= {"on_off": {"min_on": 600, "min_off": 300}} | plant
    return content


def spells(u, value):
    """The lengths of the whole ones."""
    return [len(list(run)) for each, run in itertools.groupby(u[np.argmax(u != u[0]) :]) if each == value][:-1]


@pytest.mark.long
@pytest.mark.parametrize("late", [0, 5])
def test_a_boiler_with_least_times_gives_a_mean_of_21_degrees(processes, late):
    shutil.copytree(ROOT / "tests" / "cases" / "plants", processes.folder, dirs_exist_ok=True)
    text = (path := processes.folder / "on-off.yaml").read_text().replace("min_cycle", f"delay: {late}, min_cycle")
    path.write_text(
        text.replace("simulator: true", "simulator: true, on_off: {min_on: 600, min_off: 600}").replace(
            "    drift:", f"    delay: {60 * late}\n    drift:"
        )
    )
    processes.dplq("run", path, "--ticks", 2880, "--out", "out", "--seed", 0).ends()
    record = read_record(processes.folder / "out" / "room.csv")
    assert record["measured_1"][1440:].mean() == pytest.approx(21, abs=0.05)  # the walls take a day to warm
    assert (set(record["u_1"]), min(spells(record["u_1"], 0) + spells(record["u_1"], 6))) == ({0, 6}, 10)


@pytest.mark.long
def test_off_its_model_and_under_a_load_it_keeps_its_mean_and_its_times(processes):
    content = boiler()
    content["agents"][0]["private"]["plant"]["options"] |= {"gain": 0.8, "swing": 0.5}
    processes.dplq("run", written(processes.folder, content), "--ticks", 2000, "--out", "out", "--seed", 0).ends()
    u = read_record(processes.folder / "out" / "room.csv")["u_1"]
    assert np.load(processes.folder / "air.npy")[560:].mean() == pytest.approx(21, abs=0.05)
    assert (min(spells(u, 6)) >= 10, min(spells(u, 0))) == (True, 5)


def test_on_the_model_neither_the_switching_nor_the_set_point_shows_in_the_releases(tmp_path):
    runs = [
        dplq.simulate(dplq.load(written(tmp_path, content)), ticks=2500, runs=2, seed=0, record=True, compare=False)
        for content in (room(), boiler(), boiler(19))
    ]
    for run in runs[1:]:
        assert set(run.series("input").ravel()) == {0, 6}
        np.testing.assert_allclose(run.series("output"), runs[0].series("output"), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: content["models"]["room"].pop("input_limits"), "on_off needs both input_limits"),
        (lambda content: content["agents"][0].pop("feedback"), "on_off needs `feedback: local`"),
        (lambda content: content["agents"][0]["private"]["plant"].update(safe_input=2), "must be one of the model's"),
        (lambda content: content["models"]["room"].update(A=[1e-3, -1e-3]), "stable by itself"),
    ],
)
def test_what_cannot_be_switched_is_refused(tmp_path, change, cause):
    change(content := boiler())
    with pytest.raises(dplq.InputError, match=cause):
        dplq.load(written(tmp_path, content))
