"""A simulated plant in closed loop, under the parts that the services use or without privacy."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dplq.algebra.arrays import Array, Released, Secret
from dplq.control.algorithm1 import Algorithm1Cloud
from dplq.control.cohorts import over_rows, own_starts
from dplq.control.design import Scenario
from dplq.control.local_feedback.law import LocalFeedback, site_law
from dplq.problem.privacy import Noise
from dplq.problem.set_points import SetPoints, simulated_moment
from dplq.problem.sites import stream_groups
from dplq.problem.vectors import InputLimits, cloud_references, initial_estimates, means, released, stated
from dplq.simulated.plant import SimulatedPlant
from dplq.simulated.random_streams import normals
from dplq.study.non_private import NonPrivateLoop


class Outcome(NamedTuple):
    """One tick of a closed loop, with a row for each run."""

    state: Secret
    reference: Secret
    u: Secret
    cost: Array
    state_cost: Array


def closed(
    scenario: Scenario, plant: SimulatedPlant, law: "PrivateLoop | NonPrivateLoop | NoControl"
) -> Iterator[Outcome]:
    set_points = SetPoints(scenario)
    for tick in itertools.count():
        if set_points.changed(simulated_moment(tick, scenario.period)):
            law.set_reference(set_points.current)
        state, u = plant.state, law.inputs(plant.measure())
        plant.apply(u)
        state_cost = scenario.Q(state - set_points.current)
        yield Outcome(state, set_points.current, u, state_cost + scenario.R(u), state_cost)


class PrivateLoop:
    """Every site and the cloud, with seeded noise between them. The public attributes are of the latest tick."""

    def __init__(self, scenario: Scenario, runs: int, seed: int) -> None:
        agents, streams = scenario.agents, stream_groups(scenario)
        on_outputs = over_rows(scenario.cohorts, lambda c: _drawn(c.released_noise))
        on_references = over_rows(scenario.cohorts, lambda c: _drawn(c.agent.reference_noise.of_mean(c.pool)))
        self._noise = normals(seed, "output", streams, runs=(runs,), colour=on_outputs)
        noise = next(normals(seed, "reference", streams, runs=(runs,), colour=on_references))
        self.noisy_reference = Released(cloud_references(released(agents)) + noise)
        self._cloud = Algorithm1Cloud(scenario.controller, self.noisy_reference, scenario.filter())
        self._clip, self._means = InputLimits.of(agents, public=True), means(agents, "n")
        self._prior, self._stated = initial_estimates(agents), stated(released(agents))
        self._sites = site_law(scenario.cohorts, own_starts(scenario.cohorts), self._prior, self.noisy_reference)

    def set_reference(self, reference: Secret) -> None:
        if isinstance(self._sites, LocalFeedback):
            self._sites.controller.law.set_reference(reference)

    def inputs(self, y: Secret) -> Secret:
        self.output = self._sites.release(y, lambda true: Released(true + next(self._noise)))
        self.estimate, self.innovation = self._cloud.correct(self._prior, self.output)
        self.sent = self._cloud.inputs(self.estimate)
        c = self._clip(self.sent)
        self._prior = self._cloud.predict(self.estimate, c)
        return self._sites.act(c, self.estimate)

    def squared_error(self, state: Secret) -> Array:
        law, estimate = self._sites, self.estimate
        error = self._means(state) - (law.estimate_of_plant(estimate) if isinstance(law, LocalFeedback) else estimate)
        return np.asarray(np.vecdot(error[..., self._stated], error[..., self._stated]))


class NoControl:
    """Every input stays at its operating point, or at the limit nearest to that."""

    def __init__(self, scenario: Scenario) -> None:
        self._u = InputLimits.of(scenario.agents)(Secret(np.zeros(scenario.m)))

    def set_reference(self, reference: Secret) -> None:
        pass

    def inputs(self, y: Secret) -> Secret:
        return self._u


def _drawn(noise: Noise) -> Array:
    return noise.factor * noise.enlargement
