"""What the cloud keeps of one site, all of which the site can bring back.

The filter here runs the same code on the same values as the site's own, so on every tick whose report
is used, the two estimates are equal. Predictions for a site that is away never feed into it.
"""

from typing import NamedTuple

import numpy as np

from dplq import limits
from dplq.algebra.arrays import Released
from dplq.control.kalman import Filter
from dplq.errors import PeerError
from dplq.problem.sites import Site
from dplq.problem.vectors import InputLimits, initial_estimates
from dplq.wire import control_pb2 as wire
from dplq.wire.values import pack, saturated, unpack
from dplq_cloud.admission import Admission


class Reading(NamedTuple):
    """A report, filtered. `noisy_output` is None where only the estimate survived a restart."""

    tick: int
    noisy_output: Released | None
    estimate: Released


class Answer(NamedTuple):
    reading: Reading
    u: Released
    message: wire.CloudMessage


class Member:
    def __init__(self, site: Site) -> None:
        self.site, self.name = site, site.name
        self._n, self._q, self._m = (sum(a.count * getattr(a.model, size) for a in site.agents) for size in "nqm")
        self._filter = Filter([(a.model, np.zeros((a.model.n, a.model.q)), a.count) for a in site.agents])
        self._clip = InputLimits(site.agents, public=True)
        self._guess: Released | None = initial_estimates(site.agents)
        self._answer: Answer | None = None
        self.admission: Admission | None = None
        self.connected = False
        self.away = False
        """It has missed a round, so no round waits for it until it is heard from in time."""
        self.following = False
        """Its latest report showed that it had applied the cloud's inputs."""
        self.pending: Reading | None = None
        self.replay: Reading | None = None
        self.next_tick = self.next_poll = self.joined_in = self.missed = 0
        self.lateness = 0.0

    def join(self, admission: Admission) -> None:
        same_state = self.admission and self.admission.reference_digest == admission.reference_digest
        if not (same_state and self._answer and self._answer.reading.tick == admission.tick):
            self._answer = None
        self.admission, self._filter, self._guess = admission, admission.filter, admission.estimate
        self.connected, self.following, self.pending, self.next_tick = True, False, None, admission.tick

    def repeated_answer(self, report: wire.Report) -> wire.CloudMessage | None:
        """The inputs again, for a site that lost its stream before they reached it."""
        if not (self._answer and self._answer.reading.tick == report.tick == self.next_tick):
            return None
        self.next_tick += 1
        return self._answer.message

    def read(self, report: wire.Report) -> Reading:
        assert self.admission is not None
        tick, estimate, applied, answer = report.tick, report.estimate, report.applied_input, self._answer
        if not self.next_tick <= tick < limits.TICK:
            raise PeerError(f"tick {tick} is impossible: the next is {self.next_tick} or later")
        y = unpack(report.noisy_output, self._q, "the noisy output")
        u = unpack(applied, self._m, "the applied input") if applied else None
        if estimate:
            prior = unpack(estimate, self._n, "the estimate")
        elif tick == self.admission.tick:
            prior = self.admission.estimate
        elif answer and tick == answer.reading.tick + 1:
            prior = saturated(self._filter.predict(answer.reading.estimate, answer.u if u is None else u))
        else:
            raise PeerError(f"tick {tick} is impossible without an estimate: the one before it was not answered")
        self.next_tick, self.following = tick + 1, not estimate
        return Reading(tick, y, self._filter.correct(prior, y))

    def take(self) -> Reading | None:
        """What this round has of the site."""
        reading = self.replay or self.pending
        if reading:
            self._guess = None
        return reading

    def answer(self, reading: Reading, u: Released, position: wire.Position, last: bool) -> wire.CloudMessage | None:
        if reading is self.replay:  # the site had these inputs from the cloud before this one
            self.replay = None
            return None
        message = wire.CloudMessage()  # filled in place, since a constructor copies what it is given
        inputs = message.inputs
        inputs.tick, inputs.inputs, inputs.last = reading.tick, pack(u), last
        inputs.position.CopyFrom(position)
        self._answer, self.pending = Answer(reading, u, message), None
        return message

    def predicted(self, estimate: Released, u: Released) -> Released:
        """Its state one round on, as if it had applied the cloud's inputs."""
        guess, self._guess = self._guess, None
        return saturated(self._filter.predict(estimate, self._clip(u))) if guess is None else guess
