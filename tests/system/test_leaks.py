"""Looks for true values in all that the cloud is given."""

import json
import re

import grpc
import numpy as np
import pytest
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

import dplq
from dplq.wire import control_pb2 as wire
from support import peers
from support.processes import columns, free_port, get, wait_for
from support.scenarios import BUDGET, local, tanks

SECRETS = {"reference": [31.4159265358, -27.1828182845], "initial_state": [16.1803398874, 14.1421356237]}
WITHOUT_NOISE = (
    "import numpy; from dplq_agent.privacy import noise; from dplq_cli.__main__ import main; "
    "noise._gaussian = lambda scale: numpy.zeros; main()"
)
# The real agent, which also notes its estimates, and its twin once that is more than the cloud's own doing.
CONFIDING = """
import os
from dplq.control.local_feedback.law import LocalFeedback
from dplq_cli.__main__ import main
act = LocalFeedback.act
def confiding(self, *arguments):
    u = act(self, *arguments)
    z, (steered, surprised) = self.controller.estimate, (self.twin.input_response, self.twin.innovation_response.state)
    with open(f"inside-{os.getpid()}", "a") as file:
        print(*z, *self.controller.prior, *(steered + surprised)[surprised != 0], file=file)
    return u
LocalFeedback.act = confiding
main()
"""
SIGMA = dplq.noise_multiplier(BUDGET["epsilon"], BUDGET["delta"])


def numbers_in(message):
    assert not len(UnknownFieldSet(message))
    for field, value in message.ListFields():
        if field.name == "input_limits":  # they are the model's, and equal an input that saturates
            assert np.frombuffer(value).tolist() == [-0.77, 0.77]
            continue
        for item in [value] if isinstance(value, Message | bytes | str | int | float) else value:
            if isinstance(item, Message):
                yield from numbers_in(item)
            elif isinstance(item, bytes):
                yield from np.frombuffer(item, "<f8")
            else:
                yield from numbers_in_text(item) if isinstance(item, str) else [item]


def numbers_in_text(text):
    return map(float, re.findall(r"-?\d+\.\d+(?:e[-+]?\d+)?", text))


def relay_to(port):
    def script(inbox):
        call = peers.channel(port).stream_stream(
            peers.SESSION, wire.SiteMessage.SerializeToString, wire.CloudMessage.FromString
        )
        try:
            for number, message in enumerate(call(iter(inbox.get, None))):
                if number == 15:  # lose the stream, so that joins in mid-run are seen too
                    raise grpc.RpcError
                yield message
        finally:
            inbox.put(None)

    return script


def secretive():
    content = tanks("a", "b", E=[0, 1], input_limits={"min": -0.77, "max": 0.77})
    content["agents"][0]["private"] = SECRETS | {
        "disturbance": {"values": [0.123456789], "sample_period": 1, "offset": 0}
    }
    content["agents"][1]["private"] = {"reference": [5.772156649, 6.931471805], "initial_state": [1.2020569, 2.6854520]}
    return content


def shown(processes):
    """The operator's page for each site, once it has had a few ticks, and the status."""
    operator = ("deployed/operator", "--cloud", f"127.0.0.1:{processes.port}")
    url, texts = processes.dplq("status", *operator, "--web", 0).says(r"page is at (\S+)")[1], []
    for site in "ab":
        wait_for(
            lambda site=site: (
                len(json.loads(get(f"{url}data?site={site}"))["cloud"].get("trace", {}).get("ticks", ())) > 40
            )
        )
        texts.append(get(f"{url}data?site={site}"))
    return [*texts, processes.dplq("status", *operator, "--json").ends().output]


def overheard(processes, content, *program):
    """Runs both sites through a relay. Returns their messages, and the numbers in those and in the cloud's bundle."""
    bundle = processes.deploy(content).cloud.folder
    cloud = processes.cloud("--clock", "lockstep", "--ticks", 60, "--insecure", "--out", "seen")
    with peers.MockCloud(relay_to(processes.port)) as relay:
        flags = ("--cloud", f"127.0.0.1:{relay.port}", "--insecure", "--out", processes.records)
        agents = [processes.python(*program, "agent", processes.deployed / "agents" / name, *flags) for name in "ab"]
        for process in (*agents, cloud):
            process.ends()
    assert sum(message.HasField("join") for message in relay.heard) > 4
    sent = [number for message in relay.heard for number in numbers_in(message)]
    return relay.heard, sent, [number for file in bundle.iterdir() for number in numbers_in_text(file.read_text())]


def recorded(processes, part):
    return np.concatenate([columns(processes.records / f"{name}.csv", part).ravel() for name in "ab"])


def found(secrets, numbers):
    return int((np.abs(np.subtract.outer(secrets, numbers)) < 1e-9 * SIGMA).any(axis=1).sum())


@pytest.mark.parametrize("noised", [True, False])
def test_no_true_value_reaches_the_cloud_unless_the_noise_is_skipped(processes, noised):
    heard, sent, kept = overheard(processes, secretive(), *(("-m", "dplq_cli") if noised else ("-c", WITHOUT_NOISE)))
    states = recorded(processes, "x")
    references = [*(value for agent in processes.scenario.agents for value in agent.reference), 0.123456789]
    assert any(message.report.applied_input for message in heard)
    assert found([*states, *references], kept) == 0
    assert (found(states, sent), found(references, sent)) == ((0, 0) if noised else (len(states), 4))


def test_with_local_feedback_nor_does_the_applied_input_the_sites_estimate_or_its_twin(processes):
    content = local(secretive())
    content["models"]["tank"] |= {"measurement_noise": 0.01, "A": [[0.9, 0.1], [0, 0.8]]}
    content["agents"][1]["private"]["reference"] = [0.5772156649, 0.6931471805]
    heard, sent, kept = overheard(processes, content, "-c", CONFIDING)
    inside = [float(line) for path in processes.folder.glob("inside-*") for line in path.read_text().split()]
    inputs = recorded(processes, "u")
    assert 10 < (np.abs(inputs) == 0.77).sum() < len(inputs) - 10
    assert not any(message.report.applied_input for message in heard)
    assert len(inside) > 500
    seen = np.concatenate([columns(processes.folder / "seen" / "cloud.csv", "[a-z]+").ravel(), sent])
    assert found([*inputs, *inside, *recorded(processes, "x")], seen) == 0
    assert found([*inputs[np.abs(inputs) < 0.77], *inside], kept) == 0


@pytest.mark.long
@pytest.mark.parametrize("noised", [True, False])
def test_nor_do_true_values_reach_the_operators_page_the_status_or_the_clouds_metrics(processes, noised):
    content = local(secretive(), "b") | {"period": 0.02}
    content["models"]["tank"] |= {"measurement_noise": 0.01 * noised, "A": [[0.9, 0.1], [0, 0.8]]}
    processes.deploy(content)
    processes.cloud("--metrics", f"127.0.0.1:{(port := free_port())}", "--clock", "lockstep")
    for name in "ab":  # with all that an owner can ask for
        own = ("--true-values", "--web", 0, "--metrics", f"127.0.0.1:{free_port()}", "--out", processes.records)
        program = ("-c", CONFIDING if noised else WITHOUT_NOISE)
        processes.python(*program, "agent", f"deployed/agents/{name}", "--cloud", f"127.0.0.1:{processes.port}", *own)
    texts = [*shown(processes), get(f"http://127.0.0.1:{port}/metrics")]
    processes.end_all()
    seen = np.unique([number for text in texts for number in numbers_in_text(text) if number != round(number, 3)])
    inside = [float(word) for path in processes.folder.glob("inside-*") for word in path.read_text().split()[:-1]]
    references = [value for agent in processes.scenario.agents for value in agent.reference]
    secrets = [*recorded(processes, "x"), *columns(processes.records / "b.csv", "u").ravel(), *inside, *references]
    nearest = seen[np.searchsorted(seen, secrets).clip(1, len(seen) - 1) + np.array([[-1], [0]])]
    assert len(seen) > 300
    assert (np.abs(nearest - secrets).min() > 1e-11) == noised
    assert json.loads(texts[2])["sites"][1]["alarm"] is None  # though b is long saturated, as only its site knows
