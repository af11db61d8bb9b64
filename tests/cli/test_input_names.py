"""`inputs` and `input_units`, wherever an input is shown."""

import pytest

import dplq
from dplq.files.bundle import Bundle
from dplq.wire.history import panels
from support.processes import rows
from support.scenarios import local, tanks, written

NAMED = {"inputs": ["pump"], "input_units": ["l/s"]}


def test_records_plots_messages_and_the_page_use_them(cli, tmp_path):
    path = written(tmp_path, local(tanks("a", drift=1, **NAMED)))
    cli("simulate", path, "--ticks", 5, "--runs", 1, "--out", "records")
    assert "u_pump" in rows(tmp_path / "records" / "a.csv")[0]
    assert "a:u_pump" in rows(tmp_path / "records" / "cloud.csv")[0]
    figure = dplq.simulate(dplq.load(path), ticks=5, runs=1, record=True).plot()["states"]
    assert "pump (l/s)" in [axes.get_ylabel() for axes in figure.axes]
    cli("deploy", path, "--out", "out")
    for folder, role in (("cloud", "cloud"), ("agents/a", "site")):
        agent = Bundle.open(tmp_path / "out" / folder, role).scenario().agents[0]
        assert panels(agent, [])[-1]["label"] == "pump (l/s)"
    limited = tanks("a", input_limits={"min": 0}, **NAMED)
    assert "l/s of input pump" in " ".join(dplq.analyze(dplq.load(written(tmp_path, limited))).notes)


def test_a_name_that_looks_like_a_number_or_a_switch_stays_text(tmp_path):
    text = written(tmp_path, tanks("a", **NAMED)).read_text().replace("pump", "on").replace("l/s", "1")
    model = dplq.load(written(tmp_path, text)).agents[0].model
    assert (model.inputs, model.input_units) == (("on",), ("1",))


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"inputs": ["a"]}, "inputs has 1 entries, but B has 2 columns"), ({"inputs": ["a", "a"]}, "an input twice")],
)
def test_wrong_names_are_refused(keys, cause):
    with pytest.raises(dplq.InputError, match=cause):
        dplq.Model([0.5, 0.5], 1, W=1, **keys)
