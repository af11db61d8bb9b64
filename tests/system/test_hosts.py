"""Hosts as they really are: full disks, wrong clocks, second copies, strict authorities and other YAML readers."""

import errno
import fcntl
import json
import os
import re
import shutil
import signal
import stat
import subprocess
import time
import tomllib
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
import yaml
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import dplq
from dplq.files.disk import write_atomically
from dplq.files.scenario.writer import to_yaml
from dplq.problem.sites import sites
from dplq.wire import control_pb2 as wire
from dplq_agent.loop.startup import start_site
from dplq_agent.state.store import StateFolder
from dplq_cloud.loop.admission import Admission
from dplq_cloud.loop.coordinator import Coordinator
from support.memory import MemorySite
from support.processes import wait_for
from support.scenarios import ROOT, tanks, written

MAIN = "from dplq_cli.__main__ import main; main()"


def test_state_reaches_the_disk_before_it_replaces_the_old_and_so_does_its_name(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(
        os,
        "fsync",
        lambda handle: synced.append((stat.S_ISDIR(os.fstat(handle).st_mode), (tmp_path / "state.dplq").exists())),
    )
    scenario = dplq.load(written(tmp_path, tanks("a")))
    with StateFolder(tmp_path) as store, start_site("a", scenario, store, seed=0) as site:
        assert synced == [(False, False), (True, True)]
        site.protocol.release(site.simulation.measure())
        assert len(synced) == 4  # the reservation, too


def test_on_macos_it_is_flushed_past_the_drives_cache(tmp_path, monkeypatch):
    asked = []
    monkeypatch.setattr("sys.platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, command: asked.append(command))
    write_atomically(tmp_path / "state", b"", durable=True)
    assert asked == [51, 51]


def test_a_full_disk_is_a_failure_that_a_restart_may_mend(processes):
    processes.deploy(tanks("a"))
    full = f"import os\ndef full(_): raise OSError({errno.ENOSPC}, 'No space left on device')\nos.fsync = full\n{MAIN}"
    assert (
        "No space left"
        in processes.python("-c", full, "agent", "deployed/agents/a", "--cloud", "127.0.0.1:9").ends(1).log
    )


@pytest.mark.long
def test_a_clock_before_the_certificates_start_is_waited_out(processes, monkeypatch):
    processes.deploy(tanks("a"))
    certificates = [processes.deployed / party / "tls.crt" for party in ("agents/a", "cloud")]
    valid = certificates[1].read_bytes()
    for path in certificates:
        path.unlink()
    monkeypatch.setattr("dplq_cli.deployment.authority.timedelta", lambda days: timedelta(days=-days))
    processes.deploy(tanks("a"))
    assert "Check the clock" in processes.dplq("cloud", "deployed/cloud", "--listen", "127.0.0.1:0").ends(1).log
    certificates[1].write_bytes(valid)
    processes.cloud()
    (agent := processes.agent("a")).says("Check the clock. Trying again")
    agent.says("Tick 0: no cloud")
    assert "time-sync.target" in (ROOT / "deploy" / "dplq-agent.service").read_text()


@pytest.mark.long
def test_too_few_open_files_are_raised_or_named(processes):
    def run(soft, hard):
        limited = f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, ({soft}, {hard})); {MAIN}"
        return processes.python(
            "-c", limited, "run", written(processes.folder, tanks(*"abc")), "--ticks", 2, "--seed", 1
        )

    assert "open files" in run(14, 14).ends(1).log
    run(14, 500).ends()


@pytest.mark.long
def test_of_two_copies_of_a_site_the_first_stays_and_a_clean_stop_is_logged_as_one(processes):
    processes.deploy(tanks("a"))
    cloud = processes.cloud()
    first = processes.agent("a", "--state", "first")
    processes.reaches("a", "cloud")
    shutil.copytree(processes.folder / "first", processes.folder / "copy")
    flags = ("agent", "deployed/agents/a", "--cloud", f"127.0.0.1:{processes.port}", "--state", "copy")
    assert "another process is connected as site a" in processes.dplq(*flags).ends(2).log
    assert first.log.count("Joined") == 1

    first.send_signal(signal.SIGSTOP)  # as if its host had lost power: the next process gets in once that is known
    (second := processes.dplq(*flags)).says("Joined")
    second.terminate()
    second.ends()
    wait_for(lambda: "Site a has stopped" in cloud.log)
    assert cloud.log.count("is gone") == 1


def test_other_input_limits_at_the_cloud_are_named_at_the_join(processes):
    bundle = processes.deploy(tanks("a", input_limits={"min": -7.5, "max": 7.5})).cloud.folder / "scenario.yaml"
    bundle.write_text(bundle.read_text().replace("7.5", "0.5"))
    cloud = processes.cloud("--clock", "lockstep")
    (agent := processes.agent("a")).says("other input_limits for a")
    cloud.says("Site a has other input_limits for a")
    processes.reaches("a", "cloud")
    agent.terminate()
    agent.ends()
    cloud.says("Site a has stopped")


@pytest.mark.parametrize("realtime", [False, True])
def test_the_tick_goes_on_when_the_cloud_restarts_with_a_new_site(tmp_path, realtime):
    scenario = dplq.load(written(tmp_path, tanks("old", "new")))
    cloud = Coordinator(scenario, realtime=realtime, patience=1)
    for site in sites(scenario):
        join = MemorySite(site, site.part_of(scenario)).protocol.join().join
        if site.name == "old":
            join.position.CopyFrom(wire.Position(round=499))
        cloud.join(Admission(join, site, scenario.period, realtime=realtime), 0)
    cloud.advance(0)
    assert cloud.round == 500


def test_the_environment_can_consent_to_one_release_within_an_hour_and_no_more(tmp_path, monkeypatch):
    def start(reference):
        content = tanks("a")
        content["agents"][0]["private"]["reference"] = reference
        with StateFolder(tmp_path / "state") as store, start_site("a", dplq.load(written(tmp_path, content)), store):
            pass

    def refusal(reference):
        with pytest.raises(dplq.InputError, match="DPLQ_NEW_RELEASE=") as refused:
            start(reference)
        return re.search(r"DPLQ_NEW_RELEASE=(\S+)", str(refused.value))[1]

    start(1)
    shutil.copytree(tmp_path / "state", tmp_path / "before")
    token = refusal(2)
    assert refusal(2) == token
    shutil.copytree(tmp_path / "state", tmp_path / "offered")
    monkeypatch.setenv("DPLQ_NEW_RELEASE", token)
    start(2)
    start(2)
    assert refusal(3) != token
    for backup, later in (("before", 0), ("before", 0), ("offered", 3601)):
        shutil.rmtree(tmp_path / "state")
        shutil.copytree(tmp_path / backup, tmp_path / "state")
        monkeypatch.setattr("dplq_agent.state.consent.time", SimpleNamespace(time=lambda by=later: time.time() + by))
        assert refusal(2) != token


def test_git_ignores_a_deployment_state_and_records_but_not_the_users_own_files(cli, tmp_path):
    def untracked():
        status = subprocess.run(
            ["git", "ls-files", "-o", "--exclude-standard"], capture_output=True, text=True, check=True
        )
        return {name for name in status.stdout.split() if not name.endswith(".gitignore")}

    subprocess.run(["git", "init", "-q"], check=True)
    (tmp_path / ".gitignore").write_text("mine.log")
    for name in ("mine.log", "load.csv"):
        (tmp_path / name).touch()
    for folder in (".", "deployed"):
        cli("deploy", "starter", "--out", folder, "--kubernetes")
    cli("simulate", "starter", "--ticks", 2, "--runs", 1, "--out", "records")
    with StateFolder(tmp_path / "state") as store, start_site("a", dplq.load(written(tmp_path, tanks("a"))), store):
        pass
    public = {f"{folder}{name}" for folder in ("", "deployed/") for name in ("compose.yaml", "deployment.json")}
    assert untracked() == public | {"load.csv", "scenario.yaml", "records/records.json"}


def test_what_is_written_for_orchestrators_reads_the_same_in_yaml_1_1():
    texts = ["501:20", "0:0", "no", "on", "010", "1_000", "plain"]
    assert yaml.safe_load(to_yaml(texts)) == texts


def test_manifests_leave_out_backups_state_kubectls_limit_and_meet_the_restricted_profile(cli, tmp_path, caplog):
    content = tanks("a", E=[0, 1])
    written(tmp_path, "\n".join(map(str, range(26_000))), "load.csv")
    content["agents"][0]["private"]["disturbance"] = {"file": "load.csv", "sample_period": 1}
    cli("deploy", written(tmp_path, content), "--out", "out")
    written(tmp_path / "out" / "agents" / "a", "", "scenario.yaml~")
    cli("deploy", "scenario.yaml", "--out", "out", "--kubernetes")
    assert "--server-side" in caplog.text
    resources = list(yaml.safe_load_all((tmp_path / "out" / "kubernetes.yaml").read_text()))
    assert "~" not in json.dumps(resources) + (tmp_path / "out" / "compose.yaml").read_text()
    pods = [resource["spec"]["template"]["spec"] for resource in resources if "template" in resource.get("spec", ())]
    assert [pod["securityContext"]["seccompProfile"] for pod in pods] == [{"type": "RuntimeDefault"}] * 3


def authority(folder, *extensions):
    key, name, now = (
        ec.generate_private_key(ec.SECP256R1()),
        x509.Name.from_rfc4514_string("CN=Works"),
        datetime.now(UTC),
    )
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    for extension in (x509.BasicConstraints(ca=True, path_length=None), *extensions):
        builder = builder.add_extension(extension, critical=True)
    pem = serialization.Encoding.PEM
    (folder / "ca.crt").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "ca.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return (
        "deploy",
        written(folder, tanks("a")),
        "--out",
        "deployed",
        "--authority-cert",
        "ca.crt",
        "--authority-key",
        "ca.key",
    )


def test_an_authority_with_name_constraints_gives_certificates_that_connect(processes, cli, caplog):
    deploy = authority(processes.folder, x509.NameConstraints([x509.DNSName("example.org")], None))
    with pytest.raises(dplq.InputError, match=r"no site could connect to cloud\.example\.net. Its name constraints"):
        cli(*deploy, "--cloud-host", "cloud.example.net")
    cli(*deploy, "--cloud-host", "127.0.0.1", "--cloud-host", "cloud.example.org")
    assert "forbid the name `cloud`" in caplog.text
    processes.cloud("--clock", "lockstep", "--ticks", 3)
    assert processes.agent("a").result()["ticks"] == 3


def test_the_image_has_a_pin_for_every_dependency():
    def names(lines):
        return {re.match(r"[\w.-]+", line)[0].lower().replace("_", "-") for line in lines}

    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert not names(needed) - names((ROOT / "deploy" / "requirements.txt").read_text().split()), "run make pins"
