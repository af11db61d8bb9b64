"""Joins two network namespaces by a link with delay, loss and a rate: python slow_link.py A B SECONDS LOSS BITS_PER_S

It carries IP packets between a tun device in each, so TCP and TLS meet the link as they would a real one. The
kernel's own netem is not everywhere.
"""

import asyncio
import fcntl
import os
import random
import struct
import subprocess
import sys

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
ADDRESSES = "192.0.2.1", "192.0.2.2"
QUEUE_SECONDS = 4  # a slow link's buffer; what does not fit is dropped


def device(namespace, address):
    handle, name = os.open("/dev/net/tun", os.O_RDWR), f"dplq{os.getpid()}"
    fcntl.ioctl(handle, TUNSETIFF, struct.pack("16sH", name.encode(), TUN_WITHOUT_HEADER))
    subprocess.run(["ip", "link", "set", name, "netns", namespace], check=True)
    for command in (["address", "add", f"{address}/30", "dev", name], ["link", "set", name, "up"]):
        subprocess.run(["ip", "-n", namespace, *command], check=True)
    return handle


async def carry(first, second, round_trip, loss, rate):
    loop, rng, free_at = asyncio.get_running_loop(), random.Random(0), {first: 0, second: 0}

    def forward(source, target):
        packet, start = os.read(source, 65536), max(free_at[source], loop.time())
        if rng.random() >= loss and start < loop.time() + QUEUE_SECONDS:
            free_at[source] = start + 8 * len(packet) / rate
            loop.call_at(free_at[source] + round_trip / 2, os.write, target, packet)

    loop.add_reader(first, forward, first, second)
    loop.add_reader(second, forward, second, first)
    print("up", file=sys.stderr, flush=True)
    await asyncio.sleep(600)


if __name__ == "__main__":
    asyncio.run(carry(*map(device, sys.argv[1:3], ADDRESSES), *map(float, sys.argv[3:])))
