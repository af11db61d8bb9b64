"""Fleets as users run them: real processes, mutual TLS and OpenDP's noise."""

import json
import shutil
import signal

import numpy as np
import pytest
from scipy import optimize, stats

import dplq
from dplq.files.fleet_keys import new_signing_key
from dplq.files.records import read_record
from support.fleets import KEYHOLDERS, batteries, keyholder, measured, sums
from support.processes import rows, wait_for
from support.room import room
from support.scenarios import tanks, written


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.long
def test_a_run_releases_the_true_total_with_the_stated_noise(processes, cli):
    path = written(processes.folder, batteries(300, privacy={"epsilon": 20, "delta": 1e-5, "duration": 600}))
    result = processes.dplq("run", path, "--ticks", 400, "--out", "out", "--record", "home-7", "--json").result()
    totals, true = (read_record(processes.folder / "out" / name) for name in ("totals.csv", "true-totals.csv"))
    noise = json.loads(cli("analyze", path, "--json"))["fleet"]["totals"]["power"]["noise"]
    whole = totals["members"] == 300
    assert np.std((totals["power_released"] - true["power"])[whole]) == pytest.approx(noise, rel=0.2)
    error = np.sqrt(np.mean((true["power"][40:] / 300 - 0.5) ** 2))
    assert (result["fleet"]["totals"]["power"]["rms_error"], result["private"]) == (pytest.approx(error), True)
    assert (whole.mean() > 0.95, result["missed"], result["sites"]) == (True, 0, 5)
    cli("report", path, "--records", "out", "--agent", "home-7", "--figures", "figures")
    assert {path.stem for path in (processes.folder / "figures").iterdir()} == {"total-power", "run-home-7"}


@pytest.mark.long
def test_in_real_time_anyone_can_be_killed_and_the_ledger_never_counts_too_few(processes, cli):
    processes.deploy(batteries(2, period=0.2))
    cloud = processes.cloud("--out", processes.records)
    holders, homes = [keyholder(processes, name) for name in KEYHOLDERS], [processes.agent(f"home-{i}") for i in (1, 2)]
    sums(processes, 2)
    holders[0].kill()
    sums(processes, 0)
    status = ("status", processes.deployed / "operator", "--cloud", f"127.0.0.1:{processes.port}")
    wait_for(lambda: json.loads(cli(*status, "--json"))["fleet"]["keyholders_away"] == ["utility"])
    assert "AWAY" in cli(*status)
    keyholder(processes, "utility")
    sums(processes, 2)
    homes[0].kill()
    sums(processes, 1)
    homes[0] = processes.agent("home-1")
    sums(processes, 2)
    cloud.kill()
    processes.reaches("home-2", "fallback")
    processes.cloud("--out", processes.records)
    sums(processes, 2)
    table = rows(processes.records / "totals.csv")
    assert np.diff([int(row["round"]) for row in table]).max() >= 5  # the targets kept their time

    homes[0].send_signal(signal.SIGTERM)
    homes[0].ends()
    ledger = processes.dplq("ledger", processes.deployed / "agents" / "home-1", "--json").result()
    assert ledger["fleet"]["reports"] >= sum(row["members"] == "2" for row in table)


@pytest.mark.long
def test_a_simulator_off_its_model_is_steered_within_its_leeway_and_its_ledger_is_exact(processes):
    content = room(gain=0.8, swing=0.5)
    member = {key: content["agents"][0][key] for key in ("name", "model", "private")}
    member["private"]["leeway"] = {"air": 1}
    total = {"of": {"heat": 1}, "range": [0, 6], "weight": 1e4, "drift": 1e-3, "target": 0}
    fleet = {
        "privacy": {"epsilon": 1000, "delta": 1e-5, "duration": 540},
        "keyholders": ["one"],
        "totals": {"heat": total},
    }
    content["models"]["room"]["inputs"] = ["heat"]
    processes.deploy(content | {"agents": [member], "fleet": fleet})
    processes.cloud("--clock", "lockstep", "--ticks", 600)
    holder, agent = keyholder(processes, "one"), processes.agent("room")
    assert (agent.result()["ticks"], holder.result()["rounds"]) == (600, 600)
    assert np.load(processes.folder / "air.npy")[300:] == pytest.approx(20, abs=0.3)

    def delta(epsilon, mu):
        return (
            stats.norm.cdf(mu / 2 - epsilon / mu) - np.exp(epsilon + stats.norm.logcdf(-mu / 2 - epsilon / mu)) - 1e-5
        )

    mu = optimize.brentq(lambda mu: delta(1000, mu), 1, 100) * (600 / 10) ** 0.5
    ledger = processes.dplq("ledger", bundle := processes.deployed / "agents" / "room", "--json").result()["fleet"]
    assert (ledger["reports"], ledger["epsilon"]) == (
        600,
        pytest.approx(optimize.brentq(delta, 1, 1e6, (mu,)), rel=1e-4),
    )
    assert holder.says(r"fingerprint ([0-9a-f ]+)")[1] in processes.dplq("ledger", bundle).ends().output
    assert "simulator would start again" in processes.agent("room").ends(2).log


@pytest.mark.long
def test_other_terms_or_keyholders_are_refused_by_name_and_need_the_owners_word(processes):
    processes.deploy(batteries(2))
    agents, holders = processes.deployed / "agents", processes.deployed / "keyholders"
    processes.cloud("--clock", "lockstep", "--out", processes.records, "--patience", 0.1)
    edit(agents / "home-1" / "scenario.yaml", "epsilon: 100000.0", "epsilon: 1")
    keys = json.loads((path := agents / "home-2" / "keyholders.json").read_text())["keys"]
    edit(path, keys["co-op"], keys["utility"])
    shutil.copytree(holders / "utility", holders / "edited")
    edit(holders / "edited" / "terms.json", "100000.0", "2")
    assert "keyholder utility has other terms" in keyholder(processes, "edited").ends(2).log
    new_signing_key(other := processes.folder / "other")
    shutil.copytree(holders / "utility", holders / "edited", dirs_exist_ok=True)
    shutil.copytree(other, holders / "edited", dirs_exist_ok=True)
    assert "keyholder utility signs with another key" in keyholder(processes, "edited").ends(2).log
    for name in KEYHOLDERS:
        keyholder(processes, name).says("Joined")
    assert "site home-1 has other terms" in processes.agent("home-1").ends(2).log
    assert "key for keyholder co-op is not signed" in processes.agent("home-2").ends(2).log
    assert {row["members"] for row in rows(processes.records / "totals.csv")} <= {"0"}
    edit(path, f'"co-op": "{keys["utility"]}"', f'"co-op": "{keys["co-op"]}"')
    assert "terms have changed: keyholders from" in processes.agent("home-2").ends(2).log
    processes.agent("home-2", "--new-release")
    sums(processes, 1)


@pytest.mark.long
def test_a_fleets_parties_and_a_cloud_without_one_refuse_each_other(processes, tmp_path):
    processes.deploy(batteries(1))
    shutil.move(processes.deployed, fleet := tmp_path / "fleet")
    site = processes.deploy(tanks("a")).sites[0].manifest.site
    processes.cloud("--insecure")
    for party in (("agent", fleet / "agents" / "home-1"), ("keyholder", fleet / "keyholders" / "co-op")):
        refused = processes.dplq(*party, "--insecure", "--cloud", f"127.0.0.1:{processes.port}").ends(2)
        assert "its scenario has no fleet" in refused.log
    other = processes.dplq("cloud", fleet / "cloud", "--insecure", "--listen", "127.0.0.1:0", "--metrics", "off")
    processes.port = int(other.says(r"Listening on 127\.0\.0\.1:(\d+)")[1])
    assert "it serves a fleet" in processes.agent(site, "--insecure").ends(2).log


def test_a_sites_certificate_cannot_speak_as_a_keyholder(processes):
    processes.deploy(batteries(1))
    for name in ("tls.crt", "tls.key"):
        shutil.copy(processes.deployed / "agents" / "home-1" / name, processes.deployed / "keyholders" / "co-op")
    processes.cloud()
    assert "is not keyholder 'co-op'" in keyholder(processes, "co-op").ends(2).log


@pytest.mark.long
@pytest.mark.parametrize("capped", [False, True])
def test_the_measured_homes_with_real_masks_and_noise(processes, reference_data, capped):
    content = measured(reference_data)
    if capped:
        (total := content["fleet"]["totals"]["power"]).pop("target")
        total["at_most"] = 9000
    path = written(processes.folder, content)
    result = processes.dplq("run", path, "--out", "out", "--json").result()["fleet"]
    totals, true = (read_record(processes.folder / "out" / name) for name in ("totals.csv", "true-totals.csv"))
    noise = np.std((totals["power_released"] - true["power"])[totals["members"] == 10_000])
    peak = true["power"].reshape(7, 24, 12).mean(axis=2).max(axis=1).mean() / 10_000
    assert dplq.analyze_fleet(dplq.load(path)).totals["power"].noise == pytest.approx(1076.3, abs=0.05)
    assert noise == pytest.approx(1076.3, rel=0.08)
    assert result["beyond_limits"] < 0.007  # seven times the charge's own noise in a tick
    assert peak < 1.0 if capped else result["totals"]["power"]["rms_error"] <= 0.09
