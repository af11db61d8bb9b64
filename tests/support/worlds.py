"""Two worlds that differ by an event, in which the cloud sends the same inputs."""

import numpy as np

from dplq import noise_multiplier
from dplq.control.local_feedback.law import LocalFeedback


def secret_parts(cohort, kicks, ticks, plant=None, missed=None):
    """What one agent's law gives up to be noised, when `kicks` are added to the state of its settled plant in turn."""
    cohort = cohort.with_agent(cohort.agent.single(0))
    plant, n, m = plant or cohort.model, cohort.model.n, cohort.model.m
    law = LocalFeedback([cohort], np.zeros(cohort.loop.sensed.n), np.zeros(n), cohort.agent.reference)
    x, parts, start = np.zeros(n), [], cohort.loop.settling_ticks
    for tick in range(-start - 1, ticks):
        parts.append(np.zeros(plant.q) if tick == missed else law.sense(plant.C @ x))
        x = plant.A @ x + plant.B @ law.act(np.zeros(m), np.zeros(n))
        if 0 <= tick + 1 < len(kicks):
            x = x + kicks[tick + 1]
    return np.array(parts[start + 1 :])


def distance(cohort, kicks, ticks, plant=None, budget=None):
    """Between the world with the kicks and that without, where the guarantee allows 1."""
    budget = budget or cohort.agent.privacy.trajectory
    allowed = 1 / noise_multiplier(budget.epsilon, budget.delta, cohort.agent.privacy.calibration)
    difference = secret_parts(cohort, kicks, ticks, plant) - secret_parts(cohort, [], ticks, plant)
    return np.linalg.norm(np.linalg.solve(cohort.noise.factor, difference.T)) / allowed
