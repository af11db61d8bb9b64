"""Study works without what Windows lacks. No test here runs on Windows: those modules and calls are taken away."""

import json
import subprocess
import sys

import pytest

from support.scenarios import ROOT

AS_ON_WINDOWS = """
import os, signal, sys
import asyncio, pathlib, shutil, subprocess, tempfile  # these choose their own way by the platform
for module in ("fcntl", "resource", "uvloop", "pwd", "grp", "termios", "tty"):
    sys.modules[module] = None
for name in "chown fchown fchmod fork getuid geteuid getgid pwrite sched_setscheduler O_DIRECTORY".split():
    delattr(os, name)
for name in ("SIGHUP", "SIGKILL", "pthread_kill"):
    delattr(signal, name)
import json, dplq
from dplq_cli.__main__ import main
statuses = []
for sys.argv[1:] in json.loads(sys.argv[1]):
    try:
        main()
    except SystemExit as leaving:
        statuses.append(leaving.code)
assert dplq.simulate(dplq.load("scenario.yaml"), ticks=5, runs=2, record=True).plot()
print(statuses)
"""


@pytest.mark.long
def test_study_works_and_the_services_say_what_they_need(processes):
    study = [
        "init",
        "analyze scenario.yaml --gains gains.npz",
        "calibrate scenario.yaml --max-cost 1",
        "simulate scenario.yaml --ticks 20 --runs 2 --out records",
        "report scenario.yaml --records records",
        "deploy scenario.yaml --out deployed --kubernetes",
        "deploy scenario.yaml --out deployed",
        "audit scenario.yaml --trials 100",
    ]
    services = ["run", "cloud deployed/cloud", "agent deployed/agents/left", "ledger deployed/agents/left"]
    commands = json.dumps([line.split() for line in study + services])
    process = processes.python("-c", AS_ON_WINDOWS, commands, env={"PYTHONIOENCODING": "cp1252"})
    process.wait(120)
    assert process.log.count("needs Linux or macOS") == len(services), process.log
    assert (processes.folder / "process-0.out").read_text("cp1252").splitlines()[-1] == str([0] * 8 + [2] * 4)
    assert "user: '10001:10001'" in (processes.deployed / "compose.yaml").read_text()


@pytest.mark.install
def test_every_dependency_has_a_wheel_for_windows():
    target = ("--python-platform", "x86_64-pc-windows-msvc", "--python-version", "3.11", "--only-binary", ":all:")
    command = (sys.executable, "-m", "uv", "pip", "compile", ROOT / "pyproject.toml", "--extra", "modbus", *target)
    resolved = subprocess.run(command, capture_output=True, text=True)
    assert resolved.returncode == 0, resolved.stderr
    assert "opendp==" in resolved.stdout
    assert "uvloop" not in resolved.stdout
