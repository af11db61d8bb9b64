"""Benchmarks of a fleet in the field: 10,000 real streams, and a million sites behind stand-ins for relays."""

import contextlib
import csv
import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import psutil

from dplq.files.bundle import Bundle
from dplq.files.scenario.reader import EXAMPLES
from dplq_cli.queries import Queries
from harness import DPLQ, HERE, Row, children

CROWD, SITES, ROUNDS = (sys.executable, HERE / "crowd.py"), 10_000, 5


def many_streams(period=30):
    with _fleet(SITES, period) as fleet:
        relay, idle = _crowded(fleet)
        missed, (ours, *_) = _rounds(fleet, [relay])
        yield Row(f"10,000 streams at a period of {period} s", f"{missed:.2%} of reports missed", "< 1%", missed < 0.01)
        memory = (_memory(relay) - idle) / SITES

        relay.kill()
        began, relay = time.monotonic(), _relay(fleet)
        _wait(lambda: _connected(fleet) < SITES, 60)
        _wait(lambda: _connected(fleet) == SITES, 600)
        took = time.monotonic() - began
        yield Row("… all back after their relay is killed", f"{took:.0f} s", "≤ 60 s", took <= 60)

        relay.kill()
        bare = fleet.start(*CROWD, "bare", fleet.folder, fleet.relay_port, stdout=subprocess.PIPE)
        bare.stdout.readline()
        idle = _memory(bare)
        while int(bare.stdout.readline()) < SITES:
            pass
        bare.stdout.readline()
        before = _cpu(bare)
        for _ in range(ROUNDS):
            bare.stdout.readline()
        cpu, least = (_cpu(bare) - before) / ROUNDS, (_memory(bare) - idle) / SITES
    result = f"{1e6 * ours / SITES:.0f} µs; bare {1e6 * cpu / SITES:.0f} µs; {ours / cpu:.2f}×"
    yield Row("A relay's CPU for a site and a round", result, "≤ 1.5×", ours / cpu <= 1.5)
    result = f"{memory / 1e3:.0f} kB; bare {least / 1e3:.0f} kB; {memory / least:.2f}×"
    yield Row("Its memory for a site", result, "≤ 1.5×", memory / least <= 1.5)


def shortest_period(periods=(15, 10, 8, 6)):
    for period in periods:
        with _fleet(SITES, period) as fleet:
            _crowded(fleet)
            missed, _ = _rounds(fleet, [])
        yield Row(f"10,000 streams at a period of {period} s", f"{missed:.2%} of reports missed")
        if missed >= 0.01:
            return


def million_sites(periods=(6, 4, 3, 2)):
    def measure(sites, period):
        with _fleet(sites, period) as fleet:
            fleet.start(*CROWD, "relays", fleet.folder, fleet.port, 100)
            began = time.monotonic()
            with contextlib.suppress(TimeoutError):
                _wait(lambda: sites in _members(fleet), 200)
            keyed, parties = time.monotonic() - began, [fleet.cloud, fleet.keyholders[0]]
            missed, cpu = _rounds(fleet, parties, 10)
            return missed, cpu, list(map(_memory, parties)), keyed

    (_, *small, _), (missed, *large, keyed) = measure(100_000, periods[0]), measure(10**6, periods[0])
    for party, cpu, memory, more_cpu, more_memory in zip(("The cloud", "A keyholder"), *small, *large, strict=True):
        slower, larger = more_cpu / cpu, more_memory / memory
        result = f"{1000 * more_cpu:.0f} ms a round, {slower:.1f}×; {more_memory / 1e6:.0f} MB, {larger:.1f}×"
        yield Row(f"{party}: 1,000,000 sites against 100,000", result, "≤ 12×", max(slower, larger) <= 12)
    yield Row("From a new epoch to the first sum of 1,000,000 sites", f"{keyed:.0f} s")
    for period in periods:
        missed = missed if period == periods[0] else measure(10**6, period)[0]
        yield Row(f"1,000,000 sites at a period of {period} s", f"{missed:.0%} of rounds without a sum")
        if missed:
            return


@contextlib.contextmanager
def _fleet(sites, period):
    """A running cloud and its keyholders."""
    text = (EXAMPLES / "fleet.yaml").read_text().partition("      target:")[0] + f"      target: {sites}\n"
    for key, value in (("count", sites), ("period", period), ("horizon", 12 * period), ("duration", 288 * period)):
        text = re.sub(rf"\b{key}: \d+", f"{key}: {value}", text)
    with tempfile.TemporaryDirectory() as scratch, children() as start:
        fleet = SimpleNamespace(
            folder=Path(scratch), sites=sites, start=start, port=_free_port(), relay_port=_free_port()
        )
        (scenario := fleet.folder / "fleet.yaml").write_text(text)
        deploy = (*DPLQ, "deploy", scenario, "--out", scratch, "--cloud-host", f"127.0.0.1:{fleet.port}")
        subprocess.run(deploy, check=True, capture_output=True)
        (fleet.folder / "cloud" / "members.json").unlink()  # all count as enrolled
        flags = ("--listen", "127.0.0.1", "--out", scratch, "--state", scratch, "--metrics", "off", "--patience", 5)
        fleet.cloud = start(*DPLQ, "cloud", fleet.folder / "cloud", *flags, stderr=subprocess.DEVNULL)
        holders = (fleet.folder / "keyholders").iterdir()
        fleet.keyholders = [start(*DPLQ, "keyholder", bundle, stderr=subprocess.DEVNULL) for bundle in holders]
        fleet.operator = Queries(Bundle.open(fleet.folder / "operator", "operator"), None, insecure=False)
        _wait(lambda: _listens(fleet.port) and not fleet.operator.status()["fleet"]["keyholders_away"], 120)
        yield fleet


def _relay(fleet):
    listen = ("--listen", f"127.0.0.1:{fleet.relay_port}")
    return fleet.start(*DPLQ, "relay", fleet.folder / "relay", *listen, stderr=subprocess.DEVNULL)


def _crowded(fleet):
    """A relay that has all the sites, in two processes, and its memory before they came."""
    relay = _relay(fleet)
    _wait(lambda: _listens(fleet.relay_port), 60)
    idle = _memory(relay)
    for first in (1, SITES // 2 + 1):
        fleet.start(*CROWD, "members", fleet.folder, fleet.relay_port, first, SITES // 2)
    _wait(lambda: _connected(fleet) == SITES, 600)
    joined = len(_members(fleet))
    _wait(lambda: len(_members(fleet)) >= joined + 3, 600)  # a member is silent in its first period
    return relay, idle


def _rounds(fleet, processes, count=ROUNDS):
    """The part of the reports that were in no sum, and each process's CPU time for a round."""
    first = len(_members(fleet)) + 1
    _wait(lambda: len(_members(fleet)) >= first, 600)
    before = list(map(_cpu, processes))
    _wait(lambda: len(_members(fleet)) >= first + count, 600)
    spent = [(_cpu(process) - earlier) / count for process, earlier in zip(processes, before, strict=True)]
    return 1 - sum(_members(fleet)[first : first + count]) / (count * fleet.sites), spent


def _members(fleet):
    text = (fleet.folder / "totals.csv").read_text()
    return [int(row["members"]) for row in csv.DictReader(text[: text.rfind("\n")].splitlines())]


def _connected(fleet):
    return fleet.operator.status()["fleet"]["connected_sites"]


def _cpu(process):
    return sum(psutil.Process(process.pid).cpu_times()[:2])


def _memory(process):
    return psutil.Process(process.pid).memory_info().rss


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def _listens(port):
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


def _wait(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.25)
