"""Real `dplq` processes on loopback, and waiting for what they do."""

import csv
import json
import os
import re
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager

import numpy as np

import dplq
from dplq_cli.deployment.bundles import write_bundles
from support.scenarios import written


def wait_for(condition, what="", seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.02)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def get(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read().decode()


def rows(path):
    """The whole rows of a record that may be growing."""
    text = path.read_text() if path.exists() else ""
    return list(csv.DictReader(text[: text.rfind("\n") + 1].splitlines()))


def columns(path, part):
    table = rows(path)
    return np.array([[float(row[name] or "nan") for name in row if re.search(f"(^|:){part}_", name)] for row in table])


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self._log, self._output = log, log.with_suffix(".out")
        with log.open("w") as errors, self._output.open("w") as output:
            super().__init__(list(map(str, command)), stdin=subprocess.DEVNULL, stdout=output, stderr=errors, **options)

    @property
    def log(self):
        return self._log.read_text()

    @property
    def output(self):
        return self._output.read_text()

    def says(self, pattern, stream="log"):
        def found():
            ended = self.poll() is not None
            match = re.search(pattern, getattr(self, stream))
            assert match or not ended, f"ended without {pattern!r}:\n{self.log}"
            return match

        return wait_for(found, pattern)

    def ends(self, status=0, seconds=120):
        assert self.wait(seconds) == status, self.log
        assert "Traceback" not in self.log, self.log
        return self

    def result(self):
        return json.loads(self.ends().output)


class Processes:
    def __init__(self, folder):
        self.folder, self.deployed, self.records = folder, folder / "deployed", folder / "records"
        self.port, self._started, self._interpreter = 0, [], sys.executable

    @contextmanager
    def using(self, interpreter):
        self._interpreter = interpreter
        yield
        self._interpreter = sys.executable

    def python(self, *arguments, env=None, before=()):
        environment = os.environ | {"XDG_STATE_HOME": str(self.folder / "home"), "TMPDIR": str(self.folder)}
        log = self.folder / f"process-{len(self._started)}.log"
        self._started.append(
            Process([*before, self._interpreter, *arguments], log, cwd=self.folder, env=environment | (env or {}))
        )
        return self._started[-1]

    def dplq(self, *arguments, **options):
        return self.python("-m", "dplq_cli", *arguments, **options)

    def deploy(self, content, hosts=()):
        self.scenario = dplq.load(written(self.folder, content))
        return write_bundles(self.scenario, self.deployed, hosts)

    def cloud(self, *flags, program=("-m", "dplq_cli")):
        """On a free port at first, and after that on the same one."""
        listen = ("--listen", f"127.0.0.1:{self.port}", "--metrics", "off", "--json")
        cloud = self.python(*program, "cloud", self.deployed / "cloud", *listen, *flags)
        self.port = int(cloud.says(r"Listening on 127\.0\.0\.1:(\d+)")[1])
        return cloud

    def agent(self, site, *flags):
        where = ("--cloud", f"127.0.0.1:{self.port}", "--out", self.records, "--json")
        return self.dplq("agent", self.deployed / "agents" / site, *where, *flags)

    def rows(self, agent):
        return rows(self.records / f"{agent}.csv")

    def reaches(self, agent, source, ticks=5):
        """Waits for that many ticks in a row, all from now on, with inputs from this source."""
        start = len(self.rows(agent))
        wanted = [source] * ticks
        wait_for(lambda: [row["source"] for row in self.rows(agent)[start:][-ticks:]] == wanted, f"{agent} on {source}")

    def end_all(self):
        for process in self._started:
            process.kill()
            process.wait()
