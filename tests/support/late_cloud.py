"""Flats that move in real time, and a cloud that answers late and pulses their heaters to learn their set points."""

import sys
import time

import numpy as np
from scipy.linalg import expm

from dplq.wire import control_pb2 as wire

RATES = np.array([[-6e-4, 5e-4, 1e-3], [5e-5, -5.5e-5, 0], [0, 0, 0]]) * 300  # per tick of the thermostat example


class Flats:
    """They follow the model exactly, between any two calls."""

    def __init__(self, count, period):
        self._x, self._period, self._time = np.zeros((count, 3)), period, time.monotonic()

    def _move(self):
        now = time.monotonic()
        self._x, self._time = self._x @ expm(RATES * (now - self._time) / self._period).T, now

    def measure(self):
        self._move()
        return self._x[:, 0] + 20

    def apply(self, inputs):
        self._move()
        self._x[:, 2] = inputs - 2.18

    def close(self):
        pass


def flats(example, count, period):
    """From the document of the thermostat example. Even flats are set to 21 °C, and odd ones to 15 °C."""
    model = {key: value for key, value in example["models"]["flat"].items() if key != "input_units"}
    model |= {key: (np.array(model[key]) * 300 / period).tolist() for key in "ABE"}
    plant = {"python": f"{__file__}:Flats", "options": {"count": count, "period": period}}
    private = {"reference": [[15 if row % 2 else 21] * 2 for row in range(count)], "plant": plant}
    agent = example["agents"][0] | {"name": "flat", "site": "flats", "count": count, "private": private}
    return {
        "version": 1,
        "period": period,
        "models": {"flat": model},
        "agents": [agent],
        "cost": example["cost"] | {"R": 1},
    }


def attack(scenario, ticks, seen, late=0.7):
    """A script for MockCloud. Every fourth input turns the heaters off. `seen` gets each tick's innovations."""
    kalman, law, period = scenario.filter(), scenario.controller.on_releases, scenario.period

    def script(inbox):
        prior = np.frombuffer(inbox.get().join.estimate)
        yield wire.CloudMessage(welcome=wire.Welcome(clock=wire.CLOCK_REALTIME))
        start = time.monotonic()
        for number in range(ticks):
            time.sleep(max(0, start + number * period - time.monotonic()))  # this cloud keeps real time
            yield wire.CloudMessage(poll=wire.Poll(round=number))
            time.sleep(max(0, start + (number + late) * period - time.monotonic()))
            while not inbox.empty() and (message := inbox.get()):
                report = message.report
                prior = np.frombuffer(report.estimate) if report.estimate else prior
                innovation = kalman.innovation(prior, np.frombuffer(report.noisy_output))
                estimate = kalman.update(prior, innovation)
                c = law.inputs(estimate, -20.0 * (number % 4 == 0))
                prior = kalman.predict(estimate, c)
                seen.append((number, innovation))
                yield wire.CloudMessage(inputs=wire.Inputs(tick=report.tick, inputs=c.tobytes()))
        seen.append(None)

    return script


def accuracy(seen, since):
    """How often a flat's set point is told from its mean innovation in each of the four phases.

    The difference between the two kinds is learnt from all the other flats, whose set points the observer is told.
    With white Gaussian innovations of one variance, that is the likelihood-ratio test.
    """
    features = np.array(
        [np.mean([v for n, v in seen if n >= since and n % 4 == phase], axis=0) for phase in range(4)]
    ).T
    cold, right = np.arange(len(features)) % 2 == 1, 0
    for row, own in enumerate(features):
        others = np.arange(len(features)) // 2 != row // 2
        distances = [np.linalg.norm(own - features[others & (cold == kind)].mean(axis=0)) for kind in (False, True)]
        right += np.argmin(distances) == cold[row]
    return right / len(features)


def experiment(processes, example, *, count=200, period=0.1, ticks=900, interpreter=sys.executable):
    """Runs a real agent against that cloud. Its filter has settled by tick 320."""
    import dplq
    from support.peers import MockCloud
    from support.processes import wait_for
    from support.scenarios import written

    path, seen = written(processes.folder, flats(example, count, period)), []
    with MockCloud(attack(dplq.load(path), ticks, seen)) as cloud, processes.using(interpreter):
        processes.dplq("deploy", path, "--out", processes.deployed).ends()
        processes.port = cloud.port
        processes.dplq(
            "agent", processes.deployed / "agents" / "flats", "--cloud", f"127.0.0.1:{cloud.port}", "--insecure"
        )
        wait_for(lambda: seen and seen[-1] is None, seconds=60 + 2 * ticks * period)
    assert len(seen) > 0.5 * ticks
    return accuracy(seen[:-1], since=330)
