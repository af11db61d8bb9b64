"""What the benchmarks share: alternating runs, scenarios of any size, and child processes."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from dplq.files.scenario_reader import EXAMPLES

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


def fleet(folder, agents, sites=10):
    """The ten-area case with this many areas: two classes, shared out among the sites."""
    head, rest = (EXAMPLES / "ten-area.yaml").read_text().split("\nagents:\n")
    budgets = "trajectory: {epsilon: 1, delta: 0.001, adjacency: 1}, reference: {epsilon: 1, delta: 0.01, adjacency: 1}"
    entries = "".join(
        f"  - {{name: a{site}, site: s{site}, count: {agents // sites}, model: area{1 + 2 * site // sites}, "
        f"privacy: {{{budgets}}}}}\n"
        for site in range(sites)
    )
    path = Path(folder) / f"fleet-{agents}.yaml"
    path.write_text(f"{head}\nagents:\n{entries}{rest[rest.index('cost:') :]}")
    return path


def dplq_json(*arguments):
    done = subprocess.run([*DPLQ, *map(str, arguments), "--json"], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)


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
