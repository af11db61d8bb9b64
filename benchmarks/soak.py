"""100,000 lockstep ticks with OpenDP and TLS, through a relay that keeps cutting the connections."""

import asyncio
import contextlib
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil

from harness import DPLQ, Row, children

TICKS = 100_000
_SECONDS_BETWEEN_CUTS = 1.0


def soak():
    with tempfile.TemporaryDirectory() as folder, children() as start:
        subprocess.run([*DPLQ, "deploy", "starter", "--out", folder], check=True, capture_output=True)
        samples, joins = asyncio.run(_run(Path(folder), start))
    memory = np.array(samples)
    tenth = len(memory) // 10
    warm, last = np.median(memory[tenth : 2 * tenth], axis=0), np.median(memory[-tenth:], axis=0)
    for side, before, after in zip(("cloud", "first agent", "second agent"), warm, last, strict=True):
        result = f"{before / 1e6:.1f} to {after / 1e6:.1f} MB ({after / before - 1:+.1%}); {joins} connections"
        yield Row(f"Resident memory over {TICKS:,} ticks, {side}", result, "< +5%", after < 1.05 * before)


async def _run(folder, start):
    flags = ("--listen", "127.0.0.1:0", "--clock", "lockstep", "--metrics", "off", "--ticks", TICKS, "--json")
    log = folder / "cloud.log"
    with log.open("w") as file:
        cloud = start(*DPLQ, "cloud", folder / "cloud", *flags, stdout=subprocess.PIPE, stderr=file)
    while "Listening on" not in log.read_text():
        await asyncio.sleep(0.1)
    port, live, joins = int(log.read_text().split("127.0.0.1:")[1].split()[0]), [], 0

    async def copy(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(data)

    async def relay(reader, writer):
        nonlocal joins
        with contextlib.suppress(OSError):
            from_cloud, to_cloud = await asyncio.open_connection("127.0.0.1", port)
            live.extend((writer, to_cloud))
            joins += 1
            await asyncio.gather(copy(reader, to_cloud), copy(from_cloud, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    agents = [
        start(*DPLQ, "agent", bundle, "--cloud", address, "--state", bundle / "state", stderr=subprocess.DEVNULL)
        for bundle in (folder / "agents").iterdir()
    ]
    samples = []
    while cloud.poll() is None:
        samples.append([psutil.Process(process.pid).memory_info().rss for process in (cloud, *agents)])
        while live:
            live.pop().transport.abort()
        await asyncio.sleep(_SECONDS_BETWEEN_CUTS)
    result = json.loads(cloud.stdout.readline())
    assert (result["ticks"], result["missed"]) == (TICKS, 0), result
    return samples[:-2], joins
