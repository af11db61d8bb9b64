"""A real site's state machine, around a plant of the test's own, under a cloud that sends what it likes."""

from types import SimpleNamespace

import numpy as np

import dplq
from dplq.algebra.arrays import square_root
from dplq.problem.sites import sites
from dplq.problem.vectors import initial_states
from dplq.wire import control_pb2 as wire
from support.memory import MemorySite
from support.scenarios import document

LATE = "late"

# Each gives what is added to the site's fallback law: a number, a value per input, None for no input, or LATE.
ATTACKS = {
    "constant": lambda tick, rng: 40,
    "off": lambda tick, rng: -40,
    "alternating": lambda tick, rng: 40 * (-1) ** tick,
    "slowly alternating": lambda tick, rng: 40 * (-1) ** (tick // 7),
    "huge": lambda tick, rng: rng.choice([-1, 1], 2) * 10 ** rng.uniform(-1, 15),
    "late": lambda tick, rng: LATE if rng.random() < 0.4 else rng.normal(size=2) * 20,
    "missing": lambda tick, rng: None if tick % 11 > 6 else 40 * (-1) ** (tick // 22),
}


def flat(*, reference=21, valid_readings=None, **private):
    """The flat of the thermostat example, alone."""
    section = document("thermostat")["models"]["flat"]
    section |= {"operating_point": tuple(section["operating_point"].values()), "input_limits": (0, 6)}
    section |= {"valid_readings": valid_readings} if valid_readings else {}
    privacy = dplq.Privacy(dplq.Budget(1, 0.001, 0.5))
    agent = dplq.Agent(
        "flat", dplq.Model(**section, period=300), privacy, feedback="local", reference=reference, **private
    )
    return dplq.Scenario([agent], Q=dplq.Blocks([10, 0]), R=1)


def drive(
    scenario, attack, ticks, *, gain=1, calm=0, noisy=False, honest=False, seed=0, sensor=lambda tick, y: y, pushes=None
):
    """The attack starts after `calm` ticks. Returns the plant's states and inputs, and every value that was sent."""
    site, model = MemorySite(sites(scenario)[0], scenario, seed), scenario.agents[0].model
    protocol, rng, noise = site.protocol, np.random.default_rng(seed), np.random.default_rng(seed + 1)
    x, run = initial_states(scenario.agents).reshape(-1, model.n), SimpleNamespace(x=[], u=[], sent=[], site=site)
    process, sensing = (square_root(covariance) * noisy for covariance in (model.W, model.measurement_noise))
    for tick in range(ticks):
        x = x + (pushes or {}).get(tick, 0)
        y = x @ model.C.T + noise.normal(size=(len(x), model.q)) @ sensing
        protocol.release(sensor(tick, y.ravel()))
        report = protocol.report().report
        run.sent.append(np.frombuffer(report.noisy_output + (report.estimate or bytes(8 * len(protocol.prior)))))
        added = attack(tick, rng) if tick >= calm and not honest else None
        if added is LATE:
            protocol.accept(wire.Inputs(tick=max(tick - 1, 0), inputs=np.full(model.m, 40.0).tobytes()))
        elif added is not None:
            law = scenario.controller.on_releases
            estimate = scenario.filter().correct(protocol.prior, np.frombuffer(report.noisy_output))
            own = law.inputs(estimate, law.feedforward(protocol._mirror.noisy_reference))
            c = (own + np.resize(added, model.m)).clip(-1e15, 1e15)
            protocol.accept(wire.Inputs(tick=tick, inputs=c.tobytes()))
        site.set_points.update(tick, protocol.local)
        u = protocol.finish().u
        run.x.append(x.ravel())
        run.u.append(u)
        x = x @ model.A.T + gain * u.reshape(len(x), -1) @ model.B.T + noise.normal(size=x.shape) @ process
    run.x, run.u, run.sent = map(np.array, (run.x, run.u, run.sent))
    return run
