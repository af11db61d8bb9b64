"""Looks for true values in all that the cloud is given."""

import re

import grpc
import numpy as np
import pytest
from google.protobuf.message import Message
from google.protobuf.unknown_fields import UnknownFieldSet

from dplq.wire import control_pb2 as wire
from support import peers
from support.processes import columns
from support.scenarios import tanks

SECRETS = {"reference": [31.4159265358, -27.1828182845], "initial_state": [16.1803398874, 14.1421356237]}
WITHOUT_NOISE = (
    "import numpy; from dplq_agent import sampler; from dplq_cli.__main__ import main; "
    "sampler._gaussian = lambda scale: numpy.zeros; main()"
)


def numbers_in(message):
    assert not len(UnknownFieldSet(message))
    for _, value in message.ListFields():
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


@pytest.mark.parametrize("noised", [True, False])
def test_no_true_value_reaches_the_cloud_unless_the_noise_is_skipped(processes, noised):
    content = tanks("a", "b", E=[0, 1], input_limits={"min": -0.77, "max": 0.77})
    content["agents"][0]["private"] = SECRETS | {
        "disturbance": {"values": [0.123456789], "sample_period": 1, "offset": 0}
    }
    content["agents"][1]["private"] = {"reference": [5.772156649, 6.931471805], "initial_state": [1.2020569, 2.6854520]}
    bundle = processes.deploy(content).cloud.folder
    cloud = processes.cloud("--clock", "lockstep", "--ticks", 60, "--insecure", "--out", "seen")
    with peers.MockCloud(relay_to(processes.port)) as relay:
        program = ("-m", "dplq_cli") if noised else ("-c", WITHOUT_NOISE)
        flags = ("--cloud", f"127.0.0.1:{relay.port}", "--insecure", "--out", processes.records)
        agents = [processes.python(*program, "agent", processes.deployed / "agents" / name, *flags) for name in "ab"]
        for process in (*agents, cloud):
            process.ends()

    sent = [number for message in relay.heard for number in numbers_in(message)]
    kept = [number for file in bundle.iterdir() for number in numbers_in_text(file.read_text())]
    states = np.concatenate([columns(processes.records / f"{name}.csv", "x").ravel() for name in "ab"])
    references = [*(value for agent in processes.scenario.agents for value in agent.reference), 0.123456789]
    sigma = processes.scenario.agents[0].output_noise.multiplier

    def found(secrets, numbers):
        return int((np.abs(np.subtract.outer(secrets, numbers)) < 1e-9 * sigma).any(axis=1).sum())

    assert sum(message.HasField("join") for message in relay.heard) > 4
    assert any(message.report.applied_input for message in relay.heard)
    assert found([*states, *references], kept) == 0
    assert (found(states, sent), found(references, sent)) == ((0, 0) if noised else (len(states), 4))
