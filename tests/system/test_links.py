"""Sites and the cloud in network namespaces of their own, over links that are slow or lose packets. Needs root."""

import os
import shutil
import subprocess
import uuid
from pathlib import Path

import pytest

from support import slow_link
from support.processes import wait_for
from support.scenarios import local, tanks

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(os.geteuid() or not shutil.which("ip"), reason="network namespaces need root and iproute2"),
]

# Two name servers: the first never answers, and the second says that every name is 127.0.0.1.
NAME_SERVERS = """
import socket, sys
silent, server = (socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2))
silent.bind(("127.0.0.2", 53))
server.bind(("127.0.0.3", 53))
print("up", file=sys.stderr, flush=True)
while True:
    query, asker = server.recvfrom(512)
    question = query[12 : query.index(0, 12) + 5]
    answer = bytes.fromhex("c00c000100010000003c00047f000001") if question[-3] == 1 else b""
    server.sendto(query[:2] + bytes([0x81, 0x80, 0, 1, 0, bool(answer), 0, 0, 0, 0]) + question + answer, asker)
"""


@pytest.fixture
def hosts(processes):
    """The names of two new namespaces."""
    names = [f"dplq-{uuid.uuid4().hex[:8]}" for _ in range(2)]
    for name in names:
        subprocess.run(["ip", "netns", "add", name], check=True)
        subprocess.run(["ip", "-n", name, "link", "set", "lo", "up"], check=True)
    yield names
    processes.end_all()
    for name in names:
        subprocess.run(["ip", "netns", "delete", name], check=True)


def start(processes, host, *arguments):
    return processes.python(*arguments, before=("ip", "netns", "exec", host))


def linked(processes, hosts, content, link, *cloud_flags):
    processes.deploy(content, [slow_link.ADDRESSES[0]])
    processes.python(slow_link.__file__, *hosts, *link).says("up")
    cloud = start(processes, hosts[0], "-m", "dplq_cli", "cloud", "deployed/cloud", "--metrics", "off", *cloud_flags)
    cloud.says("Listening")
    return cloud


@pytest.mark.parametrize(
    ("period", "ticks", "link"), [(5, 8, (0.75, 0, 1e8)), (0.5, 80, (0.04, 0.02, 1e8))], ids=["far", "lossy"]
)
def test_sites_join_and_stay_joined(processes, hosts, period, ticks, link):
    cloud = linked(processes, hosts, local(tanks("a", "b", period=period), "b"), link, "--ticks", ticks)
    agents = [start(processes, hosts[1], "-m", "dplq_cli", "agent", f"deployed/agents/{n}", "--json") for n in "ab"]
    for agent in agents:
        assert agent.result()["fallback_ticks"] < ticks / 3
        assert agent.log.count("Joined") == 1
    assert "is gone" not in cloud.ends().log


def test_a_large_site_stays_joined_over_a_slow_link(processes, hosts):
    content = tanks("a", period=60, A=[0.5] * 4, B=[1] * 4)
    content["agents"][0] |= {"count": 45_000, "site": "big", "private": {}}
    cloud = linked(processes, hosts, content, (0.05, 0, 1e6), "--clock", "lockstep", "--patience", 200, "--ticks", 2)
    agent = start(processes, hosts[1], "-m", "dplq_cli", "agent", "deployed/agents/big", "--seed", 1)
    assert agent.ends(seconds=300).log.count("Joined") == 1
    assert "is gone" not in cloud.ends().log


def test_a_site_finds_its_cloud_when_the_first_name_server_is_silent(processes, hosts):
    settings = Path("/etc/netns") / hosts[0]  # `ip netns exec` lays these files over those in /etc
    settings.mkdir(parents=True)
    try:
        (settings / "resolv.conf").write_text("nameserver 127.0.0.2\nnameserver 127.0.0.3\n")
        processes.deploy(tanks("a"), ["cloud.works.local"])
        start(processes, hosts[0], "-c", NAME_SERVERS).says("up")
        start(processes, hosts[0], "-m", "dplq_cli", "cloud", "deployed/cloud", "--metrics", "off").says("Listening")
        agent = start(processes, hosts[0], "-m", "dplq_cli", "agent", "deployed/agents/a")
        wait_for(lambda: "Joined" in agent.log, "the site to join")
    finally:
        shutil.rmtree(settings)
