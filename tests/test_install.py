"""The package as users get it. These fetch its dependencies, so `make test` leaves them out."""

import json
import subprocess
import sys

import pytest

from support.scenarios import ROOT

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_from_another_folder(tmp_path, source):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True).stdout

    run(sys.executable, "-m", "venv", "clean")
    if source == "wheel":
        run("clean/bin/pip", "wheel", "--no-deps", ROOT)
    run("clean/bin/pip", "install", next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+file://{ROOT}")
    result = json.loads(run("clean/bin/dplq", "run", "--ticks", "20", "--json"))
    assert (result["agents"], result["ticks"], result["private"]) == (10, 20, True)
    run("clean/bin/dplq", "report", "starter")
    assert (tmp_path / "report.html").exists()
    assert len(list(tmp_path.glob("clean/lib/*/site-packages/dplq*/py.typed"))) == 4
