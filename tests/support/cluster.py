"""A real Kubernetes of one node, which cluster.sh starts."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from support.engine import run
from support.programs import PROGRAMS

SCRIPT, TOOLS = Path(__file__).with_name("cluster.sh"), PROGRAMS / "kubernetes"
NEEDED = ("containerd", "ctr", "runc", "ip", "nft", "nsenter", "openssl", "curl")


class Cluster:
    """Commands run on its node, in `folder`."""

    def __init__(self, state):
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        self.environment, self.folder = os.environ | {"W": str(TOOLS), "S": state, "PATH": path}, Path(state)

    def script(self, *arguments, **options):
        return run("bash", SCRIPT, *arguments, env=self.environment, cwd=self.folder, **options)

    def shell(self, line, **options):
        return self.script("in", "bash", "-o", "pipefail", "-c", line, **options)

    def background(self, line):
        """It ends with the cluster, at the latest."""
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        return subprocess.Popen(
            ["bash", SCRIPT, "in", "bash", "-c", line], env=self.environment, cwd=self.folder, **quiet
        )

    def json(self, line):
        """None if the command fails."""
        done = self.shell(line, check=False)
        return None if done.returncode else json.loads(done.stdout)


@contextmanager
def running_cluster(image):
    lacking = [name for name in NEEDED if not shutil.which(name)]
    lacking += [] if (TOOLS / "installed").exists() else [n for n in ("micromamba", "apt-get") if not shutil.which(n)]
    lacking += ["root"] * bool(os.geteuid()) + ["cgroups v1"] * (not Path("/sys/fs/cgroup/cpuset").is_dir())
    if lacking:
        pytest.skip(f"the test's Kubernetes needs {', '.join(lacking)}")
    cluster = Cluster(tempfile.mkdtemp(prefix="dplq-cluster-"))
    try:
        if not (TOOLS / "installed").exists():
            cluster.script("install")
        cluster.script("up", image)
        yield cluster
    finally:
        cluster.folder = Path(tempfile.gettempdir())
        cluster.script("down")
