"""The total over all agents that `cross` prices, such as a feeder's power, under each way to control them."""

import itertools
from typing import NamedTuple

import numpy as np

from dplq.algebra.arrays import Array
from dplq.control.cohorts import own_starts
from dplq.control.design import Scenario
from dplq.problem.sites import shared_sites, stream_groups
from dplq.problem.weights import Blocks, BlockWeight
from dplq.simulated.plant import SimulatedPlant
from dplq.study.loops import PrivateLoop, closed
from dplq.study.non_private import NonPrivateLoop


class Total(NamedTuple):
    """The sum over agents of `row` times each one's state less its reference, or else times its input."""

    of_states: bool
    row: Array


def priced_total(scenario: Scenario) -> Total | None:
    """The one that weighs most in Q, or failing that in R. Its largest coefficient is 1."""
    for weight, of_states in ((scenario.Q, True), (scenario.R, False)):
        if isinstance(weight, BlockWeight) and (cross := next(iter(weight.cross.values()))).any():
            row = np.linalg.eigh(cross)[1][:, -1]
            return Total(of_states, row / row[np.abs(row).argmax()])
    return None


def totals(scenario: Scenario, total: Total, ticks: int, seed: int) -> dict[str, Array]:
    """One run of each way, all on the same process noise and disturbances."""

    def run(part: Scenario, *, private: bool = False) -> Array:
        law = PrivateLoop(part, 1, seed) if private else NonPrivateLoop(part, own_starts(part.cohorts))
        plant = SimulatedPlant(stream_groups(part), part.period, seed, runs=(1,))
        outcomes = itertools.islice(closed(part, plant, law), ticks)
        values = (each.state - each.reference if total.of_states else each.u for each in outcomes)
        return np.array([(each.reshape(-1, len(total.row)) @ total.row).sum() for each in values])

    parts = [site.own_part(scenario) for site in shared_sites(scenario)]
    if alone := [agent for agent in scenario.agents if not agent.site]:
        assert isinstance(scenario.Q, BlockWeight)
        assert isinstance(scenario.R, BlockWeight)
        Q, R = Blocks(scenario.Q.blocks.own), Blocks(scenario.R.blocks.own)
        parts.append(Scenario(alone, Q=Q, R=R, period=scenario.period))
    return {
        "each site alone": np.sum([run(part) for part in parts], axis=0),
        "pooled": run(scenario, private=True),
        "without privacy": run(scenario),
    }
