"""Docker, for the deployment tests."""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from support.scenarios import ROOT

NAME = f"dplqtest{os.getpid()}"
OFFICIAL = "python:3.11-slim"
PINS = [ROOT / "deploy" / name for name in ("requirements.txt", "build-requirements.txt")]


def run(*command, check=True, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert not (check and done.returncode), f"{command}:\n{done.stdout[-3000:]}\n{done.stderr[-3000:]}"
    return done


def docker(*arguments, **options):
    return run("docker", *arguments, **options).stdout.strip()


def inspect(name):
    return json.loads(docker("inspect", name))[0]


def base_image():
    """The official image, unless it can't be pulled or DPLQ_NO_REGISTRY is set."""
    if not os.environ.get("DPLQ_NO_REGISTRY") and not run("docker", "pull", OFFICIAL, check=False).returncode:
        return OFFICIAL
    tag = "dplq-stand-in:" + hashlib.sha256(b"".join(path.read_bytes() for path in PINS)).hexdigest()[:12]
    if not docker("images", "--quiet", tag):
        _build_stand_in(tag)
    return tag


def _build_stand_in(tag):
    """Debian with Python 3.11 and every pinned wheel. Needs root and debootstrap."""
    with tempfile.TemporaryDirectory() as folder:
        tree = Path(folder) / "tree"
        run("debootstrap", "--variant=minbase", "--include=python3-venv,python-is-python3", "bookworm", tree)
        for pins in PINS:
            wheels = ("--only-binary", ":all:", "--python-version", "3.11", "--dest", tree / "wheelhouse")
            run(sys.executable, "-m", "pip", "download", *wheels, "-r", pins)
        run("tar", "-C", tree, "--exclude=./var/cache/apt", "-cf", archive := Path(folder) / "tree.tar", ".")
        settings = "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheelhouse PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        docker("import", "--change", settings, archive, tag)
