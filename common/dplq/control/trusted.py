"""The loop without privacy: the same controller, given the true outputs and references."""

from dplq.algebra.arrays import Secret
from dplq.control.design import Scenario
from dplq.control.kalman import Filter, steady_state_without_privacy
from dplq.problem.vectors import InputLimits, references


class TrustedLoop:
    """`prior` is the estimate for the coming tick."""

    def __init__(self, scenario: Scenario, prior: Secret) -> None:
        agents, self.prior = scenario.agents, prior
        self._controller, self._clip = scenario.controller, InputLimits(agents)
        self._feedforward = scenario.controller.feedforward(references(agents))
        self._filter = Filter([(a.model, steady_state_without_privacy(a.model).F, a.count) for a in agents])
        self._states_known = all(a.model.outputs_are_states and not a.model.measurement_noise.any() for a in agents)

    def inputs(self, y: Secret) -> Secret:
        estimate = y if self._states_known else self._filter.correct(self.prior, y)
        u = self._clip(self._controller.inputs(estimate, self._feedforward))
        if not self._states_known:
            self.prior = self._filter.predict(estimate, u)
        return u
