import re

import numpy as np
import pytest
from matplotlib import pyplot

import dplq
from dplq.files.records import AgentRecords
from dplq.study.plots.style import SMOOTHING_TICKS
from dplq_cli import report as page
from dplq_cli.summaries.findings import findings
from support.scenarios import REFERENCE, document, tanks, written


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    pyplot.close("all")


def test_the_report_is_one_page_with_its_tables_and_figures(cli, tmp_path):
    cli("report", "ten-area", "--out", "report.html", "--figures", "figures")
    html = (tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="([^;"]*)', html) == ["data:image/png"] * 4
    assert "177,231" in html
    names = {f"{name}.{form}" for name in ("tradeoff", "cost", "error", "states") for form in ("pdf", "png")}
    assert {path.name for path in (tmp_path / "figures").iterdir()} == names


@pytest.mark.long
def test_a_large_fleet_gets_a_short_report_from_a_shorter_simulation(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "_RECORDED_STATES", 2_000_000)
    content = tanks("a")
    content["agents"][0]["count"] = 100_000
    cli("report", written(tmp_path, content))
    html = (tmp_path / "report.html").read_text()
    assert "2 runs of 10 ticks" in html
    content["agents"][0]["count"] = 2
    cli("report", written(tmp_path, content), "--ticks", 10, "--out", "small.html")
    assert html.count("<tr>") == (tmp_path / "small.html").read_text().count("<tr>")


def test_users_text_stays_text(cli, tmp_path):
    path = written(tmp_path, tanks("[bold]a&b$x^$", states=["<script>", r"$\frac{$"], units=["$", "</td>"]), "<i>.yaml")
    cli("report", path, "--out", "report.html", "--runs", 2, "--ticks", 10)
    html = (tmp_path / "report.html").read_text()
    assert "[bold]a&amp;b$x^$" in html
    assert not re.search("<script>|<i>", html)
    assert "[bold]a&b$x^$" in cli("analyze", path)


def test_figures_draw_the_simulation_on_labelled_axes():
    simulation = dplq.simulate(dplq.load(REFERENCE / "mixed.yaml"), ticks=50, runs=5, seed=0, record=True)
    figures = simulation.plot("room")
    private, plain = figures["cost"].axes[0].lines
    assert (private.get_ydata()[-1], plain.get_ydata()[-1]) == pytest.approx(
        (simulation.cost, simulation.cost_non_private)
    )
    np.testing.assert_array_equal(figures["states"].axes[1].lines[0].get_ydata(), simulation.series("state")[:, 3])
    for figure in (*figures.values(), dplq.plot_tradeoff(simulation.scenario)):
        assert all("(" in axes.get_xlabel() and "(" in axes.get_ylabel() for axes in figure.axes)


def test_records_are_drawn_with_the_clouds_estimate_and_smoothing(cli, tmp_path):
    cli("simulate", "ten-area", "--ticks", 80, "--runs", 1, "--seed", 1, "--out", "records")
    simulation = dplq.simulate(scenario := dplq.load("ten-area"), ticks=80, runs=1, seed=1, record=True)
    picture = list(page.recorded(scenario, tmp_path / "records", ["south-1"]))[2]
    released, smoothed, estimate, true = (line.get_ydata() for line in picture.figure.axes[0].lines)
    for drawn, name in ((released, "output"), (estimate, "estimate"), (true, "state")):
        np.testing.assert_array_equal(drawn, simulation.series(name)[:, 20])
    assert smoothed[40] == pytest.approx(released[25 : 25 + SMOOTHING_TICKS].mean())
    with pytest.raises(dplq.InputError, match="holds no record"):
        cli("report", "starter", "--records", "records")


def test_a_real_plants_record_is_drawn_with_its_gaps_and_fallback(cli, tmp_path):
    records = AgentRecords(tmp_path / "records", dplq.load("rtu").agents, simulated=False)
    for tick in range(20):
        records.write(
            tick,
            None,
            None if tick == 6 else np.ones(4),
            np.ones(1),
            "fallback" if 5 <= tick < 9 else "cloud",
            np.zeros(4),
        )
    cli("report", "rtu", "--records", "records")
    assert "20 ticks, 4 of them on the fallback law" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ten-area", r"177,231 a tick, 2\.\d+% on top .* more harm than good: .* only 1,628, .* 718\.9\. No push"),
        ("homes", r"0\.08972 a tick, 7\.67% on top of 1\.17 .* lose 1\.011, so 91% .* Brief events, .* at best 55%"),
        ("hidden-load", r"Brief events and lasting loads are hidden"),
    ],
)
def test_the_findings_are_three_sentences(name, expected):
    text = findings(dplq.analyze(dplq.load(name)))
    assert re.search(expected, text), text
    assert len(re.findall(r"\.( |$)", text)) == 3


@pytest.mark.parametrize(("name", "covered"), [("load-step", False), ("hidden-load", True)])
def test_a_recorded_load_that_no_guarantee_covers_is_named(cli, name, covered):
    assert ("No guarantee on disturbances covers" in cli("analyze", name)) != covered


def parts_of(source, **size):
    return list(page.simulated(dplq.load(source), [], size.get("ticks"), size.get("runs"), 0))


@pytest.mark.parametrize(
    "name",
    ["building", *(pytest.param(n, marks=pytest.mark.long) for n in ("ten-area", "load-step", "homes", "platoon"))],
)
def test_figures_that_stand_side_by_side_agree(name):
    parts = parts_of(name, runs=8 if name == "homes" else None)
    (table,) = (part for part in parts if "exact" in getattr(part, "columns", ()) and "simulated" in part.columns)
    exact, simulated, stderr = np.array([[float(cell.replace(",", "")) for cell in row[1:]] for row in table.rows]).T
    assert (np.abs(exact - simulated) < 4 * stderr + 1e-4 * exact).all(), table
    figures = {part.name: part.figure for part in parts if isinstance(part, page.Picture)}
    assert figures["cost"].axes[0].lines[0].get_ydata()[-1] == pytest.approx(simulated[0], rel=1e-4)
    assert figures["error"].axes[0].lines[0].get_ydata().mean() == pytest.approx(exact[3], rel=0.8)
    assert len({axes.get_xlabel() for key, each in figures.items() if key != "tradeoff" for axes in each.axes}) == 1


def test_with_drift_the_picture_comes_first_and_the_plant_is_judged_in_its_own_units():
    _, picture, table, *rest = parts_of("thermostat", runs=2)
    assert {axes.get_xlabel() for axes in picture.figure.axes} == {"time (h)"}
    assert "input (kW of heating)" in [axes.get_ylabel() for axes in picture.figure.axes]
    air, set_point = (line.get_ydata() for line in picture.figure.axes[0].lines)
    ((label, private, trusted),) = table.rows
    assert label == "upstairs: air (°C)"
    assert [float(private), float(trusted)] == pytest.approx([np.sqrt(np.mean((air - set_point) ** 2))] * 2, rel=0.1)
    assert "simulated" not in str(rest).replace("dplq simulate", "").casefold()
    assert str(rest).count("Algorithm 1") == 1


def test_an_adjacency_that_is_too_small_gets_the_one_that_is_needed(cli, tmp_path):
    def advice(adjacency):
        for agent in content["agents"]:
            agent["privacy"]["disturbance"] = {"epsilon": 1, "delta": 1e-3, "adjacency": adjacency}
        return " ".join(cli("analyze", written(tmp_path, content)).split()).partition("No guarantee on dist")[2]

    content = document("thermostat")
    needed = float(re.search(r"upstairs \(([\d.]+)\)", text := advice(0.01))[1])
    assert ("needs `feedback: local`" in text, bool(advice(0.98 * needed)), advice(needed)) == (False, True, "")


def test_one_site_and_an_epsilon_that_hides_nothing_are_said_plainly(cli, tmp_path):
    content = tanks("a", "b")
    for agent in content["agents"]:
        agent["site"], agent["privacy"]["trajectory"]["epsilon"] = "street", 100
    assert cli("analyze", path := written(tmp_path, content)).startswith("Nothing is hidden for a, b: at ε = 100")
    assert re.match("Nothing is hidden.* There is only one site", parts_of(path, ticks=5, runs=2)[0])


def test_the_report_opens_with_a_picture_and_then_them(cli, tmp_path):
    cli("report", "starter", "--ticks", 3, "--runs", 2)
    before, _, first = (tmp_path / "report.html").read_text().partition("<p>")
    assert (before.count("<img"), "<table" in before) == (1, False)
    assert first.startswith("Privacy costs")
    assert "<code>feedback: local</code>" in first
