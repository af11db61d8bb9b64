"""Real programs for the tests: those on the PATH, or conda-forge's, kept beside the interpreter."""

import fcntl
import shutil
import sys
from pathlib import Path

import pytest

from support.engine import run

PROGRAMS = Path(sys.prefix) / "programs"


def from_conda(package, program):
    """The path of a program of that package, which is installed once. Skips where there is no micromamba."""
    place = PROGRAMS / package.partition("=")[0]
    if not (place / program).exists():
        if not shutil.which("micromamba"):
            pytest.skip(f"micromamba, which would install {package}, is not installed")
        PROGRAMS.mkdir(exist_ok=True)
        with (PROGRAMS / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (place / program).exists():
                run("micromamba", "create", "--yes", "--quiet", "--prefix", place, "--channel", "conda-forge", package)
    return place / program


def compose_command(version):
    """Version 1.29, where it is installed, or 2, which is Docker's own plugin or else conda-forge's."""
    if version == "2":
        plugin = not run("docker", "compose", "version", check=False).returncode
        return ["docker", "compose"] if plugin else [from_conda("docker-compose=2", "bin/docker-compose")]
    if not (shutil.which("docker-compose") and "version 1." in run("docker-compose", "--version").stdout):
        pytest.skip("docker-compose 1.29 is not installed")
    return ["docker-compose"]
