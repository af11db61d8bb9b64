"""Two worlds that differ by an event, in which the cloud sends the same inputs."""

import numpy as np

from dplq import noise_multiplier
from dplq.control.local_feedback.law import SiteLaw


def secret_parts(unit, kicks, ticks, plant=None, missed=None):
    """What one agent's law gives up to be noised, when `kicks` are added to the state of its settled plant in turn."""
    unit = unit.with_agent(unit.agent.single(0))
    plant, n, m = plant or unit.model, unit.model.n, unit.model.m
    law = SiteLaw([unit], np.zeros(unit.loop.sensed.n), np.zeros(n), unit.agent.reference)
    x, parts, start = np.zeros(n), [], unit.loop.settling_ticks
    for tick in range(-start - 1, ticks):
        parts.append(np.zeros(plant.q) if tick == missed else law.sense(plant.C @ x))
        x = plant.A @ x + plant.B @ law.act(np.zeros(m), np.zeros(n))
        if 0 <= tick + 1 < len(kicks):
            x = x + kicks[tick + 1]
    return np.array(parts[start + 1 :])


def distance(unit, kicks, ticks, plant=None, budget=None):
    """Between the world with the kicks and that without, where the guarantee allows 1."""
    budget = budget or unit.agent.privacy.trajectory
    allowed = 1 / noise_multiplier(budget.epsilon, budget.delta, unit.agent.privacy.calibration)
    difference = secret_parts(unit, kicks, ticks, plant) - secret_parts(unit, [], ticks, plant)
    return np.linalg.norm(np.linalg.solve(unit.noise.factor, difference.T)) / allowed
