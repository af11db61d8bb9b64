"""The tracking controller u = L x̂ + M g of the paper's Algorithm 1."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from dplq.algebra.arrays import Array, Values, require_dense
from dplq.algebra.blocks import block_diagonal
from dplq.algebra.riccati import NoSolutionError, unsteerable_mode
from dplq.control.classes import Classes, ClassMatrix
from dplq.control.regulator import Regulator
from dplq.errors import InputError
from dplq.problem.agent import Agent
from dplq.problem.model import Model
from dplq.problem.weights import BlockWeight, Weight


class Controller:
    """The design for all agents: split by classes where Q and R allow it, and dense otherwise."""

    def __init__(self, agents: Sequence[Agent], Q: Weight, R: Weight) -> None:
        self.by_classes = isinstance(Q, BlockWeight) and isinstance(R, BlockWeight)
        if not self.by_classes:
            require_dense(sum(max(agent.model.n, agent.model.m) * agent.count for agent in agents), "cost")
        self._classes = Classes(agents, shared=self.by_classes)
        models, counts = self._classes.models, self._classes.counts
        require_dense(sum(max(model.n, model.m) for model in models), "models")
        A = block_diagonal(model.A for model in models)
        B = block_diagonal(model.B for model in models)
        self._deviations: dict[int, Regulator] = {}
        try:
            if isinstance(Q, BlockWeight) and isinstance(R, BlockWeight):
                pairs = list(zip(models, counts, strict=True))
                on_states = Q.of_means([(model.n, count) for model, count in pairs])
                self._means = Regulator(A, B, on_states, R.of_means([(m.m, count) for m, count in pairs]))
                for number, (model, count) in enumerate(pairs):
                    if count > 1:
                        weights = Q.own[model.n] - Q.cross[model.n], R.own[model.m] - R.cross[model.m]
                        self._deviations[number] = Regulator(model.A, model.B, *weights)
            else:
                self._means = Regulator(A, B, Q.dense(), R.dense())
        except NoSolutionError as failure:
            raise explained(failure, models) from None
        self.spectral_radius = max(part.spectral_radius for part in (self._means, *self._deviations.values()))
        self._L = self.matrix(lambda part: part.L, to_inputs=True)
        self._on_reference = self.matrix(lambda part: part.N, to_inputs=True)

    def feedforward(self, reference: Values) -> Values:
        """M g, which changes only when a reference does."""
        return cast(Values, self._on_reference(reference))

    def inputs(self, estimate: Values, feedforward: Values) -> Values:
        """u = L x̂ + M g"""
        u = self._L(estimate)
        u += feedforward
        return cast(Values, u)

    def matrix(self, pick: Callable[[Regulator], Array], *, to_inputs: bool = False) -> ClassMatrix:
        """Any matrix of the design that acts on states, such as `lambda part: part.K`, over all agents."""
        return self._by_parts(lambda part, _: pick(part), to_inputs)

    def beside(self, own: Sequence[Regulator], pick: Callable[[Regulator, Sequence[Regulator]], Array]) -> ClassMatrix:
        """As `matrix`, where `pick` also gets the laws along its part's diagonal. `own` has one for each entry."""
        of_class = {number: own[entry] for entry, number, _ in self._classes.members}
        return self._by_parts(lambda part, numbers: pick(part, [of_class[number] for number in numbers]), False)

    def deviation_law(self, entry: int) -> Regulator | None:
        """Of an entry's agents' departures from the mean of their class, if that has several."""
        return self._deviations.get(self._class_of[entry])

    def means_law(self) -> tuple[list[int], Regulator]:
        """An entry of each class, and the law of the classes' means."""
        return list({number: entry for entry, number, _ in self._classes.members}.values()), self._means

    @cached_property
    def _class_of(self) -> dict[int, int]:
        return {entry: number for entry, number, _ in self._classes.members}

    def _by_parts(self, pick: Callable[[Regulator, Sequence[int]], Array], to_inputs: bool) -> ClassMatrix:
        blocks = [
            pick(self._deviations[number], [number])
            if number in self._deviations
            else np.zeros((model.m if to_inputs else model.n, model.n))
            for number, model in enumerate(self._classes.models)
        ]
        return ClassMatrix(self._classes, blocks, pick(self._means, range(len(blocks))))


def explained(failure: NoSolutionError, models: Sequence[Model]) -> InputError:
    for model in models:
        if stuck := unsteerable_mode(model.A, model.B):
            problem = f"can't steer the mode at {stuck.mode}, which does not decay. Give it an input."
            if stuck.mode == "1":
                problem += " If it is a constant that stands for a load, give the model E and `drift` in its place."
            return InputError(problem, "models", model.name, "B")
    if failure.blame == "Q":
        problem = (
            f"can't see a mode at {failure.mode}, so nothing asks the controller to settle it and the Riccati "
            "equation has no stabilising solution. Weigh every integrator, as Q = 100·I does."
        )
        return InputError(problem, "cost", "Q")
    return InputError("gives a Riccati equation too ill-conditioned to solve. Rescale the states.", "cost")
