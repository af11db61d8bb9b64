"""How much of an agent's recorded load the cloud can recover, with and without the guarantee on it."""

from dataclasses import replace

import numpy as np

from dplq.algebra.arrays import Array
from dplq.control.design import Scenario
from dplq.study.simulation import simulate
from dplq.study.smoother import best_loads


def recovered_loads(scenario: Scenario, name: str, ticks: int, seed: int) -> tuple[Array, dict[str, Array]]:
    """The true loads, a column for each, and the best estimates of them by the kind of protection.

    The agent is simulated alone. That loses nothing: the cloud knows its own inputs, and so their effect.
    A pooled entry's load is common to its agents, so all of them are simulated.
    """
    entry = scenario.pool_of(name)
    agent, states, _, inputs = scenario.find(name if entry is None else next(scenario.agents[entry].names))
    Q, R = scenario.Q.own_blocks(states, agent.model.n)[0], scenario.R.own_blocks(inputs, agent.model.m)[0]
    alone = protected = Scenario([agent], Q=Q[: agent.model.stated, : agent.model.stated], R=R, period=scenario.period)
    if entry is not None:
        Q_all, R_all = scenario.Q.part(states), scenario.R.part(inputs)
        protected = Scenario([scenario.agents[entry]], Q=Q_all, R=R_all, period=scenario.period)
    seconds = np.arange(ticks) * scenario.period
    loads = np.column_stack([one.at(seconds) if one else np.zeros(ticks) for one in agent.series])
    variants = {
        "Algorithm 1": alone.with_feedback("cloud"),
        "without privacy.disturbance": protected.with_privacy(lambda privacy: replace(privacy, disturbance=None)),
        "with it": protected,
    }
    guesses = {}
    for label, variant in variants.items():
        run = simulate(variant, ticks=ticks, runs=1, seed=seed, compare=False, record=True)
        guesses[label] = best_loads(variant.cohorts[0], run.series("innovation"), loads)
    return loads, guesses
