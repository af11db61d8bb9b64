"""Benchmarks of the running loop, with real processes on loopback."""

import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dplq.files.scenario.reader import EXAMPLES
from dplq.wire import control_pb2 as wire
from harness import DPLQ, HERE, Row, children, dplq_json, fleet, measured_cloud, medians, timed

QUIET = subprocess.DEVNULL


def tick_rate():
    def run(*flags):
        return lambda: dplq_json("run", *flags, "--ticks", 2000)["ticks_per_second"]

    with tempfile.TemporaryDirectory() as folder:
        local, plain = Path(folder) / "local.yaml", ("--seed", 1, "--insecure")
        local.write_text((EXAMPLES / "ten-area.yaml").read_text().replace("count: 5", "count: 5\n    feedback: local"))
        runs = run(*plain), run(local, *plain), run(), run(local)
        echo, *rates = medians(5, lambda: _echo(1, 2000)["ticks_per_second"], *runs)
    for work, (rate, of_local), target in (("seeded, plaintext", rates[:2], 0.8), ("OpenDP and TLS", rates[2:], 0.65)):
        result = f"{rate:.0f} a second; echo {echo:.0f}; {rate / echo:.2f}×"
        yield Row(f"Ticks, ten agent processes, {work}", result, f"≥ {target}×", rate / echo >= target)
        yield Row("… with local feedback", f"{of_local:.0f}; {of_local / rate:.2f}×", "≥ 0.9×", of_local / rate >= 0.9)


def cloud_cpu():
    with tempfile.TemporaryDirectory() as folder:
        scenario = fleet(folder, 100_000)
        echo, cloud = medians(3, lambda: _echo(10_000, 200)["cpu"], lambda: measured_cloud(scenario, 200)["cpu"])
    result = f"{1000 * cloud:.1f} ms; echo {1000 * echo:.1f} ms; {cloud / echo:.2f}×"
    yield Row("The cloud's CPU per tick, 100,000 agents, seeded", result, "≤ 3×", cloud / echo <= 3)


def scaling():
    sizes, runs = (1_000, 10_000, 100_000, 1_000_000), {}
    with tempfile.TemporaryDirectory() as folder:

        def cpu(agents):
            runs[agents] = measured_cloud(fleet(folder, agents), 300 if agents < 10**6 else 60)
            return runs[agents]["cpu"]

        times = dict(zip(sizes, medians(3, *(lambda agents=agents: cpu(agents) for agents in sizes)), strict=True))
    for fewer, agents in itertools.pairwise((sizes[0], *sizes)):
        slower, larger = times[agents] / times[fewer], runs[agents]["memory"] / runs[fewer]["memory"]
        result = f"{1000 * times[agents]:.1f} ms ({slower:.1f}×); {runs[agents]['memory'] / 1e6:.0f} MB ({larger:.1f}×)"
        yield Row(f"The cloud per tick, {agents:,} agents, seeded", result, "≤ 12× the last", max(slower, larger) <= 12)


def realtime():
    with tempfile.TemporaryDirectory() as folder:
        cases = [("ten-area", "ten agents, OpenDP", False), (fleet(folder, 10_000), "10,000 agents, seeded", True)]
        for scenario, name, seeded in cases:
            run = measured_cloud(scenario, 600, clock="realtime", security="tls", seeded=seeded)
            latency = "median {:.1f}, 99% {:.1f}, worst {:.1f} ms".format(*(1000 * value for value in run["latency"]))
            yield Row(f"Latency at 10 Hz, {name}, TLS", f"{latency}; {run['missed']} of 6,000 reports missed")


def start_up():
    def imports():
        with children() as start:
            for process in [start(sys.executable, "-c", "import numpy, scipy.linalg, grpc, opendp") for _ in range(11)]:
                process.wait()

    def first_tick():
        with tempfile.TemporaryDirectory() as folder, children() as start:
            began, record = time.perf_counter(), Path(folder) / "cloud.csv"
            run = start(*DPLQ, "run", "--ticks", 50, "--out", folder, stdout=QUIET, stderr=QUIET)
            while run.poll() is None and not (record.exists() and record.read_bytes().count(b"\n") > 1):
                time.sleep(0.01)
            took = time.perf_counter() - began
            assert run.wait() == 0
            return took

    baseline, ours = medians(5, lambda: timed(imports), first_tick)
    result = f"{ours:.2f} s; imports {baseline:.2f} s; {ours / baseline:.2f}×"
    yield Row("`dplq run`, start to first tick", result, "≤ 1.5×", ours / baseline <= 1.5)


def _echo(agents_per_site, ticks):
    report = wire.SiteMessage(report=wire.Report(tick=ticks, noisy_output=bytes(32 * agents_per_site)))
    inputs = wire.Inputs(tick=ticks, inputs=bytes(8 * agents_per_site), position=wire.Position(round=ticks))
    with children() as start:
        down = wire.CloudMessage(inputs=inputs).ByteSize()
        server = start(sys.executable, HERE / "echo.py", "server", 10, ticks, down, stdout=subprocess.PIPE)
        port = int(server.stdout.readline())
        for _ in range(10):
            start(sys.executable, HERE / "echo.py", "client", port, report.ByteSize(), stderr=QUIET)
        return json.loads(server.stdout.readline())
