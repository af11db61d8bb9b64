"""Each limit on a scenario, just past its value: refused by name, in 5 s of CPU time and under 4 GB."""

import os

import pytest

import dplq
from dplq import limits
from dplq.problem.sites import stream_groups
from support.processes import rows
from support.scenarios import BUDGET, PRIVACY, tanks, written

CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
from dplq_cli.__main__ import main
main()
"""


def scalars(count=1, states=1, models=1, epsilon=1, **entry):
    budget = BUDGET | {"epsilon": epsilon, "delta": min(epsilon, 1e-3)}
    privacy = {"trajectory": budget, "reference": budget}
    return {
        "version": 1,
        "period": 1,
        "models": {f"m{i}": {"A": [0.5 + i / 10] * states, "B": 1, "W": 1} for i in range(models)},
        "agents": [
            {"name": f"a{i}", "model": f"m{i}", "count": count, "privacy": privacy} | entry for i in range(models)
        ],
        "cost": {"Q": 1, "R": 1},
    }


CASES = {
    "agents": (scalars(limits.AGENTS + 1), ["analyze"], "2,000,000 agents"),
    "states": (scalars(limits.STATES // 11 + 1, 11), ["analyze"], "20,000,000 states"),
    "one model": (scalars(states=3001), ["analyze"], "limit of 3,000"),
    "two models": (scalars(states=1501, models=2), ["analyze"], "limit of 3,000"),
    "links": (
        scalars(3001) | {"cost": {"Q": 1, "R": 1, "links": [{"between": ["a0-1", "a0-2"], "weight": 1}]}},
        ["analyze"],
        "limit of 3,000",
    ),
    "runs": (scalars(), ["simulate", "--runs", limits.RUNS + 1], "limit of 1,000,000"),
    "many more runs": (scalars(), ["simulate", "--runs", 50_000_000], "limit of 1,000,000"),
    "runs of a fleet": (scalars(10**6), ["simulate", "--runs", 51], "at most 50 runs"),
    "recorded ticks": (scalars(10**6), ["report", "--ticks", 51], "at most 50 runs or recorded ticks"),
    "name": (scalars(name="n" * 49), ["analyze"], "1 to 48 bytes"),
    "sites": (scalars(1001), ["deploy", "--out", "deployed"], "limit of 1,000"),
    "local sites": (scalars(101), ["run"], "at most 100 processes"),
    "multiplier": (scalars(epsilon=5e-7), ["deploy", "--out", "deployed"], "2¹⁹"),
    "message": (scalars(700_000, 4, site="s"), ["deploy", "--out", "deployed"], "past the limit of 64"),
}


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_a_scenario_just_past_a_limit_is_refused_at_once(processes, case):
    content, (command, *flags), cause = CASES[case]
    before = os.times()
    process = processes.python("-c", CAPPED, command, written(processes.folder, content), *flags).ends(2)
    after = os.times()
    assert cause in process.log
    assert after.children_user + after.children_system - before.children_user - before.children_system < 5


def test_entries_that_could_never_be_sites_are_simulated_whole():
    model = dplq.Model(0.5, 1, W=1)
    few, many = ([dplq.Agent(f"a{i}", model, PRIVACY, count=size) for i in range(200)] for size in (5, 1000))
    assert len(stream_groups(dplq.Scenario(few, Q=1, R=1))) == 1000
    scenario = dplq.Scenario(many, Q=1, R=1)
    assert len(stream_groups(scenario)) == 200
    simulated = dplq.simulate(scenario, ticks=20, warmup=10, runs=1, seed=0)
    assert simulated.cost_non_private == pytest.approx(dplq.analyze(scenario).cost.non_private, rel=0.01)


def test_a_name_that_starts_like_a_formula_stays_text_in_a_spreadsheet(cli, tmp_path):
    path = written(tmp_path, tanks("=1+1", "+24V bus"))
    cli("simulate", path, "--ticks", 5, "--runs", 1, "--out", "records")
    header = list(rows(tmp_path / "records" / "cloud.csv")[0])
    assert header[:3] == ["tick", "'=1+1:tick", "'+24V bus:tick"]
    assert not [name for name in header if name[0] in "=+-@"]
    cli("report", path, "--records", "records", "--agent", "=1+1")


@pytest.mark.long
def test_labels_that_the_font_lacks_give_one_note_at_most(processes):
    content = tanks("温室", states=["温度", "湿度"], units=["度", "％"])
    report = processes.dplq("report", written(processes.folder, content), "--ticks", 5, "--runs", 2).ends()
    assert len(report.log.splitlines()) <= 1
    assert "温室" in (processes.folder / "report.html").read_text()
