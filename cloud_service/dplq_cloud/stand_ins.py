"""Keeps one site's trouble its own. In everyone else's inputs, a site that is left out is a stand-in."""

import logging
from collections.abc import Collection
from functools import cached_property

import numpy as np

from dplq.algebra.arrays import Array, Released
from dplq.control.controller import Controller
from dplq.control.design import Scenario
from dplq.wire.values import saturated
from dplq_cloud.absences import named
from dplq_cloud.member import Member
from dplq_cloud.watch import Cause

log = logging.getLogger(__name__)


class StandIns:
    def __init__(self, scenario: Scenario, members: Collection[Member]) -> None:
        self._scenario, self._members = scenario, members
        self._left_out: list[Member] = []
        self._own_laws: dict[Member, Controller] = {}

    def review(self, number: int, estimate: Released, reference: Released) -> None:
        """Name the sites that have gone out or come back in this round, and put the stand-ins in place."""
        before, self._left_out = self._left_out, [member for member in self._members if member.watch.cause]
        if before == self._left_out:
            return
        if back := set(before) - set(self._left_out):
            log.info("From tick %d, the other sites' inputs take account of %s again.", number, named(back))
        new = set(self._left_out) - set(before)
        for cause in Cause:
            if group := [member for member in new if member.watch.cause is cause]:
                log.warning("From tick %d, the other sites' inputs leave out %s: %s.", number, named(group), cause)
        if self._left_out and not self._scenario.controller.by_classes:
            self._place(estimate, reference)

    def undone(self, estimate: Released, u: Released) -> tuple[Released, Released]:
        """The sites' own estimates and inputs. One that is left out is steered to its stand-in, by its own law."""
        reporting = [(member, member.reading) for member in self._left_out if member.reading]
        if not reporting:
            return estimate, u
        estimate, u = Released(estimate.copy()), Released(u.copy())
        for member, reading in reporting:
            states, inputs = member.site.states, member.site.inputs
            if member not in self._own_laws:
                self._own_laws[member] = member.site.own_part(self._scenario).controller
            u[inputs] = self._own_laws[member].inputs(
                Released(reading.estimate - estimate[states]), Released(u[inputs])
            )
            estimate[states] = reading.estimate
        return estimate, saturated(u)

    def _place(self, estimate: Released, reference: Released) -> None:
        """Where the cost to go is least, given the others: in a platoon, at the right gap and speed."""
        K, G = self._K_and_G
        own = np.concatenate([np.r_[member.site.states] for member in self._left_out])
        estimate[own] -= np.linalg.lstsq(K[np.ix_(own, own)], K[own] @ (estimate - G @ reference))[0]

    @cached_property
    def _K_and_G(self) -> tuple[Array, Array]:
        controller = self._scenario.controller
        return controller.matrix(lambda part: part.K).dense(), controller.matrix(lambda part: part.G).dense()
