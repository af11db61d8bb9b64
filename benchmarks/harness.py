"""What the benchmarks share: alternating runs, scenarios of any size, and child processes."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from dplq.files.scenario.reader import EXAMPLES

HERE = Path(__file__).parent
DPLQ = [sys.executable, "-m", "dplq_cli"]
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "GRPC_VERBOSITY": "NONE"}


@dataclass(frozen=True)
class Row:
    """`met` is None for a figure without a target."""

    work: str
    result: str
    target: str = ""
    met: bool | None = None


def medians(repeats, *measures):
    """Takes each measure in turn, so that a busy spell of the machine hits all alike."""
    rounds = [[measure() for measure in measures] for _ in range(repeats)]
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def fleet(folder, agents, sites=10, *, keys="", period=0.1):
    """The ten-area case with this many areas: two classes, shared out among the sites. Entries get `keys` too."""
    head, rest = (EXAMPLES / "ten-area.yaml").read_text().split("\nagents:\n")
    budgets = "trajectory: {epsilon: 1, delta: 0.001, adjacency: 1}, reference: {epsilon: 1, delta: 0.01, adjacency: 1}"
    entries = "".join(
        f"  - {{name: a{site}, site: s{site}, count: {agents // sites}, model: area{1 + 2 * site // sites}, "
        f"{keys}privacy: {{{budgets}}}}}\n"
        for site in range(sites)
    )
    path = Path(tempfile.mkdtemp(dir=folder)) / "fleet.yaml"
    head = head.replace("period: 0.1 ", f"period: {period} ")
    path.write_text(f"{head}\nagents:\n{entries}{rest[rest.index('cost:') :]}")
    return path


def dplq_json(*arguments):
    done = subprocess.run([*DPLQ, *map(str, arguments), "--json"], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)


def measured_cloud(scenario, ticks, *, clock="lockstep", security="plain", seeded=True):
    """Runs a cloud and its sites. Also gives a site's CPU time per tick, and the sites' peak memory together."""
    with tempfile.TemporaryDirectory() as folder, children() as start:
        subprocess.run([*DPLQ, "deploy", scenario, "--out", folder], check=True, capture_output=True)
        program, pipes = (
            (sys.executable, HERE / "measured.py"),
            {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL},
        )
        cloud = start(*program, "cloud", Path(folder) / "cloud", security, ticks, clock, **pipes)
        flags = (security, int(cloud.stdout.readline()), "seeded" if seeded else "private")
        agents = [start(*program, "site", bundle, *flags, **pipes) for bundle in (Path(folder) / "agents").iterdir()]
        result, sites = json.loads(cloud.stdout.readline()), [_last_words(agent) for agent in agents]
        return result | {"site_cpu": sites[0]["cpu"], "site_memory": sum(site["memory"] for site in sites)}


def _last_words(site):
    """A site that was late for the last tick may not have heard that the run is over."""
    try:
        site.wait(5)
    except subprocess.TimeoutExpired:
        site.terminate()
    return json.loads(site.stdout.readline())


@contextlib.contextmanager
def children():
    """Yields a function that starts a process. All are ended on the way out."""
    started = []

    def start(*command, **options):
        started.append(subprocess.Popen(list(map(str, command)), env=ONE_THREAD, text=True, **options))
        return started[-1]

    try:
        yield start
    finally:
        for process in started:
            process.kill()
            process.communicate()
