"""The cloud's side of Algorithm 1, as a state machine without I/O.

Tell it of joins, reports and lost streams, and call `advance` after each and at `deadline`. It returns
the messages to send. A site gets its own inputs only, and one that is late or absent is predicted.
"""

import logging
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from dplq.algebra.arrays import Released
from dplq.control.design import Scenario
from dplq.errors import PeerError
from dplq.problem.sites import sites
from dplq.problem.vectors import initial_estimates
from dplq.wire import control_pb2 as wire
from dplq.wire.values import saturated
from dplq_cloud.admission import Admission
from dplq_cloud.member import Member, Reading
from dplq_cloud.resumption import resume

log = logging.getLogger(__name__)

_REPORT_WINDOW = 0.5
"""In real time, the share of a period in which reports must come."""
_RESUME_SECONDS = 1.0
"""How long a restarted real-time cloud waits for the rest, while those present are on their fallback law."""
_STEADY_ROUNDS = 10

Outgoing = list[tuple[str, wire.CloudMessage]]


@dataclass(frozen=True, slots=True)
class Round:
    """A closed round, with a reading or None for each site. The arrays are reused by the next."""

    number: int
    readings: list[Reading | None]
    estimate: Released
    noisy_reference: Released
    inputs: Released
    opened: float


class Coordinator:
    """A new run counts its rounds from `first_round`. `observe` sees a round before its inputs leave."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        realtime: bool,
        patience: float,
        ticks: int | None = None,
        first_round: int = 0,
        observe: Callable[[Round], None] = lambda _: None,
    ) -> None:
        self.period, self.realtime, self._patience, self._ticks = scenario.period, realtime, patience, ticks
        self.members = {site.name: Member(site) for site in sites(scenario)}
        self._controller, self._observe = scenario.controller, observe
        self._estimate, self._reference = (initial_estimates(scenario.agents), initial_estimates(scenario.agents))
        self._inputs = Released(np.zeros(scenario.m))
        self._feedforward: Released | None = None
        self.round = self.first_round = first_round
        self.started = self.finished = self._open = False
        self.deadline = math.inf
        self._opened = self._next_opening = 0.0
        self._awaited: set[Member] = set()
        self._last_missed: dict[Member, int] = {}
        self._heard = False

    @property
    def missed(self) -> int:
        return sum(member.missed for member in self.members.values())

    def join(self, admission: Admission, now: float) -> None:
        member = self.members[admission.site]
        member.join(admission)
        member.joined_in = member.next_poll = self.round + self._open
        self._reference[member.site.states], self._feedforward = admission.noisy_reference, None
        if not self.started:
            running = self.realtime and admission.position is not None
            self.deadline = min(self.deadline, now + min(self._patience, _RESUME_SECONDS if running else math.inf))
        elif self.realtime:
            member.away = False
            self._awaited.discard(member)  # a poll that is out went to its old stream
        elif not (member.away or member.replay):
            self._awaited.add(member)

    def leave(self, site: str) -> None:
        """Lockstep goes on waiting for the site, up to the patience, so that a reconnect changes nothing."""
        member = self.members[site]
        member.connected = False
        if self.realtime:
            self._awaited.discard(member)

    def report(self, site: str, report: wire.Report, now: float) -> Outgoing:
        member = self.members[site]
        if self.realtime:
            return self._timed_report(member, report, now)
        if message := member.repeated_answer(report):
            return [(site, message)]
        if member.pending:
            raise PeerError("a second report came before the first was answered")
        member.pending, member.lateness = member.read(report), now - self._opened if self.started else 0
        self._hear(member)
        return []

    def advance(self, now: float) -> Outgoing:
        outgoing: Outgoing = []
        if not self.started:
            present = [member for member in self.members.values() if member.connected]
            if len(present) < len(self.members) and now < self.deadline:
                return outgoing
            if not present:
                self.deadline = math.inf
                return outgoing
            self._start(present, now)
        while not self.finished:
            if not self._open:
                if now < self.deadline:
                    break
                outgoing += self._open_round(now)
            if now < self.deadline and (self._awaited or not self._heard):
                break
            if not (self._heard or self.realtime):
                self.deadline = now + self._patience  # lockstep has no time of its own: it waits for someone
                break
            outgoing += self._close_round(now)
        return outgoing

    def _start(self, present: list[Member], now: float) -> None:
        self.first_round, self.round = resume(present, self.round, self._ticks, realtime=self.realtime)
        self.started, self.deadline, self._next_opening = True, now, now
        for member in self.members.values():
            member.away, member.joined_in = not member.connected, self.round
        log.info("Starting at tick %d with %d of %d sites.", self.round, len(present), len(self.members))

    def _open_round(self, now: float) -> Outgoing:
        self._open, self._opened, members = True, now, self.members.values()
        if not self.realtime:
            self._awaited = {member for member in members if not (member.away or member.pending or member.replay)}
            self._heard = any(member.pending or member.replay for member in members)
            self.deadline = now + self._patience
            return []
        # Rounds keep to a fixed grid, and those that a stall has made impossible are dropped.
        self._next_opening += self.period * (math.floor((now - self._next_opening) / self.period + 0.25) + 1)
        self._awaited = {member for member in members if member.connected and not member.away}
        self._heard, self.deadline = False, now + _REPORT_WINDOW * self.period
        poll = wire.CloudMessage(poll=wire.Poll(round=self.round))
        return [(member.name, poll) for member in members if member.connected]

    def _timed_report(self, member: Member, report: wire.Report, now: float) -> Outgoing:
        latest = self.round + self._open - 1
        if not member.next_poll <= report.round <= latest:
            raise PeerError(f"round {report.round} is impossible: no poll for it awaits an answer")
        reading = member.read(report)
        member.next_poll = report.round + 1
        member.lateness = now - self._opened + (latest - report.round) * self.period
        if report.round == self.round:
            member.pending = reading
            self._hear(member)
        elif member.lateness <= _REPORT_WINDOW * self.period:
            member.away = False  # in time, had the round waited for it; the next one will
        return []

    def _hear(self, member: Member) -> None:
        self._heard, member.away = True, False
        self._awaited.discard(member)

    def _close_round(self, now: float) -> Outgoing:
        members, estimate = list(self.members.values()), self._estimate
        readings = [member.take() for member in members]
        for member, reading in zip(members, readings, strict=True):
            place = member.site.states
            if reading:
                estimate[place] = reading.estimate
            else:
                estimate[place] = member.predicted(
                    Released(estimate[place]), Released(self._inputs[member.site.inputs])
                )
        self._note_absences(members, readings)
        if self._feedforward is None:
            self._feedforward = self._controller.feedforward(self._reference)
        u = self._inputs = saturated(self._controller.inputs(estimate, self._feedforward))
        self._observe(Round(self.round, readings, estimate, self._reference, u, self._opened))

        position = wire.Position(round=self.round, first_round=self.first_round)
        self.round, self._open = self.round + 1, False
        self.finished = self._ticks is not None and self.round - self.first_round >= self._ticks
        self.deadline = math.inf if self.finished else self._next_opening if self.realtime else now
        return [
            (member.name, message)
            for member, reading in zip(members, readings, strict=True)
            if reading and (message := member.answer(reading, Released(u[member.site.inputs]), position, self.finished))
        ]

    def _note_absences(self, members: list[Member], readings: list[Reading | None]) -> None:
        """Names a site when it goes and when it is back for good, and not on the rounds between."""
        gone = []
        for member, reading in zip(members, readings, strict=True):
            if reading is None:
                member.away |= member in self._awaited or not member.connected
                member.missed += 1
                # A site that was ticking by itself needs a round or two to fall in with the polls.
                if not (self.realtime and member.connected and self.round < member.joined_in + 3):
                    gone += [member] * (member not in self._last_missed)
                    self._last_missed[member] = self.round
        if gone:
            log.warning("No report from %s at tick %d: predicting until there is one.", _some(gone), self.round)
        if back := [member for member, missed in self._last_missed.items() if self.round == missed + _STEADY_ROUNDS]:
            log.info("Reports from %s have been in use since tick %d.", _some(back), self.round - _STEADY_ROUNDS + 1)
            for member in back:
                del self._last_missed[member]


def _some(members: Collection[Member]) -> str:
    names = sorted(member.name for member in members)
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
