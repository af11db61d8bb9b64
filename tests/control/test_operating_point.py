"""Models of departures, with everything else in the user's own units."""

import numpy as np
import pytest

import dplq
from dplq.problem.sites import sites
from support.memory import MemorySite
from support.processes import columns
from support.scenarios import PRIVACY, local, tanks, written

STATE, INPUT = np.array([300.0, -20.0]), 0.3


def shifted(content):
    """The same problem, measured from elsewhere."""
    model = content["models"]["tank"] | {"operating_point": {"state": STATE.tolist(), "input": INPUT}}
    model["input_limits"] = {end: limit + INPUT for end, limit in model["input_limits"].items()}
    agents = [a | {"private": {"reference": (a["private"]["reference"] + STATE).tolist()}} for a in content["agents"]]
    return content | {"models": {"tank": model}, "agents": agents}


def test_an_operating_point_shifts_every_record_and_changes_no_cost(processes, cli):
    content = local(tanks("a", "b", C=[1, 0.5], input_limits={"min": -0.3, "max": 0.9}), "b")
    paths = [
        written(processes.folder, c, f"{name}.yaml") for name, c in (("plain", content), ("own", shifted(content)))
    ]
    run = processes.dplq("run", paths[1], "--ticks", 100, "--seed", 1, "--out", "run")
    plain, own = (dplq.analyze(dplq.load(path)) for path in paths)
    assert vars(own.cost) == pytest.approx(vars(plain.cost), rel=1e-9)
    for path in paths:
        cli("simulate", path, "--ticks", 100, "--seed", 1, "--runs", 1, "--out", path.stem)
    run.ends()
    shifts = {"x": STATE, "xhat": STATE, "ref": STATE, "y": [290.0], "u": [INPUT]}
    for file in ("a.csv", "b.csv", "cloud.csv"):
        for part, shift in shifts.items():
            expected = columns(processes.folder / "plain" / file, part)
            expected += np.resize(shift, expected.shape[1])
            for side in ("own", "run"):
                np.testing.assert_allclose(columns(processes.folder / side / file, part), expected, atol=1e-9, rtol=0)
    assert columns(processes.folder / "run" / "b.csv", "u").min() == 0


@pytest.mark.parametrize(
    ("point", "cause"), [(([1, 2, 3], 0), "operating_point.state has 3 values"), (20, "must be a pair")]
)
def test_a_wrong_operating_point_is_refused(point, cause):
    with pytest.raises(dplq.InputError, match=cause):
        dplq.Model([0.5, 0.5], [1, 0], W=1, operating_point=point)


def test_moving_the_operating_point_with_the_reference_is_a_new_release():
    def room(origin):
        model = dplq.Model(0.9, 1, W=1, operating_point=(origin, 0))
        return dplq.Scenario([dplq.Agent("a", model, PRIVACY, reference=origin + 1)], Q=1, R=1)

    site = MemorySite(sites(room(20))[0], room(20))
    site.part = room(23)
    with pytest.raises(dplq.InputError, match="--new-release"):
        site.start(0)
