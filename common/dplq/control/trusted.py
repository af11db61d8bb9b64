"""The loop without privacy: the same controller, given the true outputs and references."""

from functools import partial

import numpy as np

from dplq.algebra.arrays import Secret
from dplq.control.design import Scenario
from dplq.control.drift import Target
from dplq.control.kalman import Filter
from dplq.control.units import Unit, over_units
from dplq.problem.vectors import InputLimits, references


class TrustedLoop:
    """`prior` is the estimate for the coming tick. Agents with drift are steered to their targets."""

    def __init__(self, scenario: Scenario, prior: Secret) -> None:
        agents, units, self.prior = scenario.agents, scenario.units, prior
        self._controller, self._clip = scenario.controller, InputLimits.of(agents)
        filters = [unit.best_filter for unit in units]
        self._filter = Filter([(model, steady.F, u.count) for (model, steady), u in zip(filters, units, strict=True)])
        self._states_known = all(model.outputs_are_states and not model.measurement_noise.any() for model, _ in filters)
        self._drifts = np.repeat([a.drifts for a in agents], [a.count * a.model.n for a in agents])
        matrix = partial(over_units, units)
        self._G, self._U = matrix(lambda unit: _target(unit).G), matrix(lambda unit: _target(unit).U)
        self._departure = matrix(lambda unit: np.hstack([np.eye(unit.model.n), -_target(unit).G_d]))
        self._holding = matrix(lambda unit: np.hstack([np.zeros_like(unit.model.B.T), _target(unit).U_d]))
        self._any_drift = bool(self._drifts.any())
        self.aim(references(agents))

    def aim(self, reference: Secret) -> None:
        """Steer to these references from now on."""
        tracking = self._controller.feedforward(Secret(np.where(self._drifts, 0, reference)))
        self._feedforward = self._controller.inputs(Secret(-self._G(reference)), Secret(tracking + self._U(reference)))

    def inputs(self, y: Secret) -> Secret:
        z = y if self._states_known else self._filter.correct(self.prior, y)
        if self._any_drift:
            u = self._controller.inputs(Secret(self._departure(z)), Secret(self._feedforward + self._holding(z)))
        else:
            u = self._controller.inputs(z, self._feedforward)
        u = self._clip(u)
        if not self._states_known:
            self.prior = self._filter.predict(z, u)
        return u


def _target(unit: Unit) -> Target:
    n, m = unit.model.B.shape
    return unit.loop.target or Target(np.zeros((n, n)), np.zeros((m, n)), np.zeros((n, 0)), np.zeros((m, 0)))
