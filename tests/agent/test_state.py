import errno
import json
import os
import threading
from dataclasses import replace

import numpy as np
import pytest

import dplq
from dplq.files.records import AgentRecords
from dplq_agent.loop.startup import start_site
from dplq_agent.state.store import StateFolder, read_state
from support.memory import MemoryStore
from support.processes import rows
from support.scenarios import PRIVACY, tanks, written

MODEL = dplq.Model([[1.2, 0.1], [0, 0.8]], [0.1, 1], W=0.1)


def scenario(reference=1, privacy=PRIVACY):
    return dplq.Scenario([dplq.Agent("a", MODEL, privacy, reference=reference, initial_state=[3, 4])], Q=1, R=1)


def join(folder, content=None, name="a", **options):
    with StateFolder(folder) as store, start_site(name, content or scenario(), store, **options) as site:
        return site.protocol.join().join


def test_the_noisy_reference_is_on_disk_before_it_can_be_sent_and_is_never_drawn_again(tmp_path):
    with StateFolder(tmp_path) as store, start_site("a", scenario(), store) as site:
        on_disk = read_state(tmp_path).groups["a"].noisy_reference.tobytes()
        assert site.protocol.join().join.noisy_reference == on_disk
    assert join(tmp_path).noisy_reference == join(tmp_path, new_release=True).noisy_reference == on_disk
    assert [entry["what"] for entry in read_state(tmp_path).ledger] == ["reference", "trajectory"]
    assert (tmp_path / "state.dplq").stat().st_mode & 0o777 == 0o600


def test_after_a_crash_a_site_goes_on_past_its_reservation_from_a_new_and_bounded_state(tmp_path):
    def crash():
        with StateFolder(tmp_path) as store, start_site("a", scenario(), store) as site:
            site.protocol.release(site.simulation.measure())
            raise SystemExit

    with pytest.raises(SystemExit):
        crash()
    with StateFolder(tmp_path) as store, start_site("a", scenario(), store) as site:
        assert site.protocol.tick == 1024
        assert site.simulation.state.tolist() != [3, 4]
        assert np.abs(site.simulation.state).max() < 50


def tick(site):
    site.protocol.release(site.simulation.measure())
    site.simulation.apply(site.protocol.finish().u)


def test_a_slow_disk_holds_up_no_tick_that_is_reserved_and_every_tick_that_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr("dplq_agent.loop.reservation._TICKS", 20)
    asked, disk_answers = threading.Event(), threading.Event()
    with StateFolder(tmp_path) as store, start_site("a", scenario(), store) as site:
        tick(site)
        monkeypatch.setattr(os, "fsync", lambda _: (asked.set(), disk_answers.wait(60)))
        while site.protocol.tick < 15:
            tick(site)
        state_at_save = site.simulation.state.copy()
        while site.protocol.tick < 20:
            tick(site)
        assert asked.wait(60)
        (unreserved := threading.Thread(target=tick, args=(site,))).start()
        unreserved.join(0.2)
        assert (site.protocol.tick, site.protocol.has_released, read_state(tmp_path).reserved) == (20, False, 20)
        disk_answers.set()
        unreserved.join()
        saved = read_state(tmp_path)
        assert (site.protocol.tick, saved.tick, saved.reserved) == (21, 15, 35)
        assert saved.groups["a"].plant.tolist() == state_at_save.tolist()


def test_every_release_is_reserved_when_the_cloud_turns_from_lockstep_to_real_time(monkeypatch):
    monkeypatch.setattr("dplq_agent.loop.reservation._TICKS", 40)
    with start_site("a", scenario(), store := MemoryStore()) as site:
        for number in range(60):
            site.protocol.realtime = number >= 10
            tick(site)
            assert number < store.load().reserved


def test_a_save_that_fails_between_ticks_stops_the_site_within_its_reservation(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def run_on(site):
        tick(site)
        monkeypatch.setattr(os, "fsync", full)
        for _ in range(40):
            tick(site)

    monkeypatch.setattr("dplq_agent.loop.reservation._TICKS", 20)
    with (
        pytest.raises(dplq.RunError, match="No space left"),
        StateFolder(tmp_path) as store,
        start_site("a", scenario(), store) as site,
    ):
        run_on(site)
    assert not site.protocol.has_released
    assert site.protocol.tick <= read_state(tmp_path).reserved == 20


def test_a_clean_stop_skips_only_the_tick_that_was_released(tmp_path):
    with StateFolder(tmp_path) as store, start_site("a", scenario(), store) as site:
        site.protocol.release(site.simulation.measure())
    assert join(tmp_path).tick == join(tmp_path).tick == 1


@pytest.mark.parametrize(
    ("changed", "added"),
    [
        (scenario(reference=2), ["reference"]),
        (scenario(privacy=replace(PRIVACY, trajectory=dplq.Budget(1, 0.001, 2))), ["trajectory"]),
        (scenario(privacy=PRIVACY.at(2)), ["reference", "trajectory"]),
    ],
)
def test_a_change_is_a_new_release_that_needs_the_flag_and_enters_the_ledger(tmp_path, changed, added):
    first = join(tmp_path)
    with pytest.raises(dplq.InputError, match="--new-release"):
        join(tmp_path, changed)
    second = join(tmp_path, changed, new_release=True)
    assert [entry["what"] for entry in read_state(tmp_path).ledger[2:]] == added
    assert (first.noisy_reference != second.noisy_reference) == ("reference" in added)
    assert join(tmp_path, changed).noisy_reference == second.noisy_reference


def test_a_renamed_agent_needs_the_flag_and_unchanged_agents_keep_their_noise(tmp_path):
    def fleet(name, references):
        return dplq.Scenario(
            [dplq.Agent(name, MODEL, PRIVACY, count=len(references), site="a", reference=references)], Q=1, R=1
        )

    before = np.frombuffer(join(tmp_path, fleet("x", [[1, 2], [3, 4]])).noisy_reference)
    with pytest.raises(dplq.InputError, match="y is new to this site"):
        join(tmp_path, fleet("y", [[1, 2], [3, 4]]))
    after = np.frombuffer(join(tmp_path, fleet("x", [[1, 2], [3, 5], [6, 7]]), new_release=True).noisy_reference)
    assert (after[:4] == before).tolist() == [True, True, False, False]


def test_the_ledger_command_adds_up_what_was_spent(cli, tmp_path):
    cli("deploy", written(tmp_path, tanks("a")), "--out", "d")
    join(tmp_path / "state")
    join(tmp_path / "state", scenario(reference=2), new_release=True)
    assert "2, 0.002" in cli("ledger", "d/agents/a", "--state", "state")
    assert len(json.loads(cli("ledger", "d/agents/a", "--state", "state", "--json"))["releases"]) == 3


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-9], lambda data: data[:-50] + bytes([data[-50] ^ 1]) + data[-49:], None],
)
def test_damaged_or_missing_state_stops_the_site(tmp_path, damage):
    join(tmp_path)
    path = tmp_path / "state.dplq"
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    with pytest.raises(dplq.InputError, match=r"damaged|missing"):
        join(tmp_path, new_release=True)


def test_state_is_refused_to_a_second_process_another_site_and_a_seeded_run(tmp_path):
    join(tmp_path)
    with StateFolder(tmp_path), pytest.raises(dplq.InputError, match="locked"):
        join(tmp_path)
    with pytest.raises(dplq.InputError, match="belongs to site a"):
        join(tmp_path, name="b")
    with pytest.raises(dplq.InputError, match="without --seed"):
        join(tmp_path, seed=1)


def test_a_restart_appends_to_records_and_drops_a_torn_row(tmp_path):
    def write(tick):
        AgentRecords(tmp_path, scenario().agents, tick, simulated=True).write(
            tick, *[np.full(2, 0.1 + 0.2)] * 2, np.ones(1), "cloud", np.zeros(2)
        )

    write(0)
    with (tmp_path / "a.csv").open("a") as file:
        file.write("1,0.25,0.")
    write(7)
    assert [(row["tick"], float(row["x_1"])) for row in rows(tmp_path / "a.csv")] == [
        ("0", 0.1 + 0.2),
        ("7", 0.1 + 0.2),
    ]
    with pytest.raises(dplq.InputError, match="holds another run"):
        write(0)
