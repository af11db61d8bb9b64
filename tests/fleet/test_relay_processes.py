"""Relays as real processes, over mutual TLS."""

import json
import signal
import urllib.error

import grpc
import numpy as np
import pytest

from dplq.fleet.terms import Terms
from dplq.wire import control_pb2 as wire
from support.fleets import KEYHOLDERS, batteries, keyholder, relay, sums
from support.peers import Session, channel
from support.processes import free_port, get, rows, wait_for

Code = grpc.StatusCode


def behind(processes, site, one):
    return processes.agent(site, "--cloud", f"127.0.0.1:{one.port}")


@pytest.mark.long
def test_sites_behind_relays_outlast_their_relay_and_the_cloud(processes, cli):
    processes.deploy(batteries(3, period=0.3))
    cloud = processes.cloud("--out", processes.records)
    relays = [relay(processes), relay(processes)]
    homes = [behind(processes, "home-1", relays[0]), behind(processes, "home-2", relays[1]), processes.agent("home-3")]
    holders = [keyholder(processes, name) for name in KEYHOLDERS]
    sums(processes, 3)
    status = ("status", processes.deployed / "operator", "--cloud", f"127.0.0.1:{processes.port}")
    assert [one["sites"] for one in json.loads(cli(*status, "--json"))["fleet"]["relays"]] == [1, 1]
    assert "Relays: 2" in cli(*status)

    relays[0].kill()
    sums(processes, 2)
    relays[0] = relay(processes, port=relays[0].port)
    sums(processes, 3)
    relays[1].send_signal(signal.SIGSTOP)
    sums(processes, 2)
    relays[1].send_signal(signal.SIGCONT)
    sums(processes, 3)

    joins, before = homes[0].log.count("Joined"), int(rows(processes.records / "totals.csv")[-1]["round"])
    cloud.kill()
    processes.reaches("home-1", "fallback")
    assert int(processes.cloud().says(r"Starting at round (\d+)")[1]) >= before + 5  # with no records to go by
    processes.reaches("home-1", "cloud")
    assert homes[0].log.count("Joined") == joins
    for party in (relays[0], holders[0]):
        party.terminate()
        assert not party.result()["finished"]


def test_in_lockstep_a_relay_loses_no_report_and_ends_with_the_run(processes):
    processes.deploy(batteries(1))
    cloud = processes.cloud("--clock", "lockstep", "--ticks", 30, "--out", processes.records)
    holders, one = [keyholder(processes, name) for name in KEYHOLDERS], relay(processes)
    assert behind(processes, "home-1", one).result()["ticks"] == one.result()["rounds"] == 30
    assert (cloud.result()["missed"], holders[0].result()["finished"]) == (0, True)
    released = [float(row["power_released"]) for row in rows(processes.records / "totals.csv") if row["members"] == "1"]
    assert np.mean(released[-10:]) == pytest.approx(0.5, abs=0.5)


@pytest.mark.long
def test_a_site_or_a_relay_past_a_limit_is_cut_off_and_the_rest_go_on(processes, cli):
    processes.deploy(batteries(2, period=0.3))
    processes.cloud("--out", processes.records, "--patience", 0.1)
    one, terms = relay(processes), Terms.of(processes.scenario.fleet, 0.3)
    for name in KEYHOLDERS:
        keyholder(processes, name)
    home = behind(processes, "home-1", one)
    sums(processes, 1)

    def ending(port, bundle, method, *messages):
        return Session(
            channel(port, processes.deployed / bundle), *messages, method=f"/dplq.v1.Control/{method}"
        ).ending()

    groups = [{"name": "home-2", "count": 1, "inputs": 1}]
    join = wire.SiteMessage(join={"site": "home-2", "period": 0.3, "terms": terms.digest, "groups": groups})
    for port in (one.port, processes.port):
        for messages, cause in (
            ([wire.SiteMessage(masked_report={})] * 100, "more reports than it was polled for"),
            ([wire.SiteMessage(masked_report={"masked": bytes(1100)})], "larger than the limit of 1,024 bytes"),
        ):
            code, details = ending(port, "agents/home-2", "Member", join, *messages)
            assert (code, cause in details) == (Code.RESOURCE_EXHAUSTED, True)
    assert ending(one.port, "agents/home-2", "Member", bytes(10**6))[0] == Code.RESOURCE_EXHAUSTED
    assert ending(one.port, "agents/home-1", "Member", join)[0] == Code.PERMISSION_DENIED

    first, flood = wire.RelayMessage(join={}), [wire.RelayMessage(arrivals={})] * 20_000
    assert ending(processes.port, "relay", "Relay", first, *flood) == (
        Code.RESOURCE_EXHAUSTED,
        "it sent arrivals more than 20 times a second",
    )
    assert ending(processes.port, "relay", "Relay", first, bytes(2**26 + 1))[0] == Code.RESOURCE_EXHAUSTED
    assert "is not a relay's" in ending(processes.port, "agents/home-2", "Relay", first)[1]
    assert "this is a relay" in keyholder(processes, "co-op", "--cloud", f"127.0.0.1:{one.port}").ends(2).log
    sums(processes, 1)
    assert home.log.count("Joined") == 1


@pytest.mark.long
def test_a_relay_is_ready_once_it_has_a_roster_and_drops_its_sites_for_another(processes):
    def probe(path):
        try:
            return get(f"http://127.0.0.1:{metrics}/{path}") == ""
        except urllib.error.URLError:
            return False

    processes.deploy(batteries(2, period=0.3))
    processes.port, metrics, port = free_port(), free_port(), free_port()
    flags = (
        "--cloud",
        f"127.0.0.1:{processes.port}",
        "--listen",
        f"127.0.0.1:{port}",
        "--metrics",
        f"127.0.0.1:{metrics}",
    )
    processes.dplq("relay", processes.deployed / "relay", *flags)
    wait_for(lambda: probe("live"))
    assert not probe("ready")
    cloud = processes.cloud()
    wait_for(lambda: probe("ready"))
    home = processes.agent("home-2", "--cloud", f"127.0.0.1:{port}")
    wait_for(lambda: "dplq_relay_sites 1.0" in get(f"http://127.0.0.1:{metrics}/metrics"))
    cloud.kill()
    processes.deploy(batteries(1, period=0.3))
    processes.cloud()
    assert "has no site 'home-2'" in home.ends(2).log
