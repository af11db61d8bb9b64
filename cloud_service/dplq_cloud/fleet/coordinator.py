"""A fleet's rounds, as a state machine without I/O. Times are seconds on the cloud's monotonic clock.

A round polls the sites, asks the keyholders for the masks of those that reported, and sends everyone their inputs.
In real time the first two steps have a deadline within the period. In lockstep each has the patience.
"""

import functools
import logging
import math
import statistics
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dplq.algebra.arrays import Array, Released
from dplq.control.design import Scenario
from dplq.errors import PeerError
from dplq.fleet.controller import FleetController
from dplq.fleet.design import check_design
from dplq.fleet.terms import Terms
from dplq.wire import control_pb2 as wire
from dplq.wire.values import pack, saturated
from dplq_cloud.fleet.roster import RemoteMember, roster
from dplq_cloud.fleet.screening import Screen
from dplq_cloud.fleet.unmasking import Keyholders, Reports

log = logging.getLogger(__name__)

KEYHOLDER = "keyholder:"
"""Comes before a keyholder's name, among those of the sites. No site's name has a colon."""

Outgoing = list[tuple[str, wire.CloudMessage]]

_ENOUGH = 0.99
_REPORTS_BY, _SUMS_BY = 0.5, 0.75  # in periods
_RESUME_SECONDS = 1.0
_ROUNDS_LEFT_OUT = 1000


class FleetRound(NamedTuple):
    """`released` is the noisy sum over `members`, or NaN. `estimate` and `target` are for all who are enrolled."""

    number: int
    opened: float
    readings: Reports
    members: int
    present: int
    released: Array
    estimate: Array
    target: Array


class FleetCoordinator:
    """`round` is the open round, or else the next. `deadline` is when there is next something to do unprompted."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        realtime: bool,
        patience: float,
        ticks: int | None = None,
        first_round: int = 0,
        observe: Callable[[FleetRound], None] = lambda _: None,
        pace: float = 0,
    ) -> None:
        assert scenario.fleet is not None
        self.scenario, self.fleet, self.period, self.realtime = scenario, scenario.fleet, scenario.period, realtime
        self.terms, self.enrolled = Terms.of(self.fleet, self.period), scenario.members
        self.remotes, self.keyholders = roster(scenario), Keyholders(self.fleet.keyholders, self.terms)
        self._controller = FleetController(check_design(scenario), self.enrolled)
        self._screen = Screen(self.terms, self.terms.noise(len(self.fleet.keyholders)))
        self._patience, self._ticks, self._observe, self._pace = patience, ticks, observe, pace
        self.round = self.first_round = first_round
        self.started = self.finished = False
        self.missed = self.rounds_without_sum = self.present = self._agents_connected = 0
        self.deadline, self._opened, self._next_opening = math.inf, 0.0, 0.0
        self._poll: wire.CloudMessage | None = None
        self._summing, self._may_lack = False, 0
        self._awaited: set[RemoteMember] = set()
        self._reports: dict[RemoteMember, wire.MaskedReport] = {}

    def join(self, join: wire.Join, now: float) -> Outgoing:
        """Of a site whose Join has been checked."""
        site = self.remotes[join.site]
        self._agents_connected += 0 if site.connected else site.agents
        site.connected, site.process = True, join.process
        site.position = join.position.round if join.HasField("position") else None
        if not self.started:
            resuming = self.realtime and site.position is not None and self._has_quorum()
            self.deadline = min(self.deadline, now + min(self._patience, _RESUME_SECONDS if resuming else math.inf))
        elif not (self.realtime or self._poll):
            self.deadline = min(self.deadline, max(now, self._opened + self._pace))
        if self.realtime or not self._poll or self._summing:
            return []
        self._awaited.add(site)
        return [(site.name, self._poll)]

    def leave(self, name: str) -> None:
        if name.startswith(KEYHOLDER):
            self.keyholders.leave(name.removeprefix(KEYHOLDER))
        else:
            site = self.remotes[name]
            site.connected, self._agents_connected = False, self._agents_connected - site.agents
            self._awaited.discard(site)

    def report(self, name: str, report: wire.MaskedReport, now: float) -> None:
        site, sizes = self.remotes[name], (len(report.key), len(report.masked))
        if report.round > self.round or sizes not in ((0, 0), (32, 8 * len(self.terms.totals))):
            raise PeerError("a report is for a round to come, or has a key or a value of the wrong size")
        site.heard = max(report.round, site.heard or 0)
        site.lateness = (
            now - self._opened + (self.round - (not self._poll) - report.round) * self.period * self.realtime
        )
        if self._poll and report.round == self.round and not self._summing:
            self._awaited.discard(site)
            if report.masked and not site.alarm:
                self._reports.setdefault(site, report)

    def advance(self, now: float) -> Outgoing:
        outgoing: Outgoing = []
        if not self.started and (now >= self.deadline or self._all_there()):
            self._start(now)
        while self.started and not self.finished:
            due = now >= self.deadline
            if not self._poll and due and (self.realtime or self._agents_connected):
                outgoing += self._open(now)
            elif self._poll and not self._summing and (due or self._has_enough()):
                outgoing += self._ask(now)
            elif self._summing and (due or self.keyholders.have_answered or not self._expects_sums()):
                outgoing += self._close(now)
            else:
                break
        if not (self.realtime or self._poll or self._agents_connected) and self.started:
            self.deadline = now + self._patience  # lockstep has no time of its own: it waits for someone
        return outgoing

    def _all_there(self) -> bool:
        return self._agents_connected >= self.enrolled and not self.keyholders.away

    def _has_quorum(self) -> bool:
        return self._agents_connected >= self.fleet.quorum * self.enrolled

    def _start(self, now: float) -> None:
        """A restarted cloud goes on where most of its sites are. It takes the word of a quorum, and not of a few."""
        positions = [site.position for site in self.remotes.values() if site.connected]
        if any(positions) and not self._has_quorum():
            self.deadline = now + self._patience
            return
        self.round = max(self.round, statistics.median_low([position or 0 for position in positions] or [0]))
        log.info("Starting at round %d, which is %g s into the targets.", self.round, self.round * self.period)
        self.started, self.deadline, self._next_opening = True, now, now

    def _open(self, now: float) -> Outgoing:
        sites = [site for site in self.remotes.values() if site.connected]
        lately = [site for site in sites if site.is_present(self.round)]
        self._awaited, self._reports = set((lately or sites) if self.realtime else sites), {}
        self._may_lack = int((1 - _ENOUGH) * len(self._awaited)) if self.realtime else 0
        self._opened, self.deadline = now, now + (_REPORTS_BY * self.period if self.realtime else self._patience)
        # Rounds keep to a fixed grid, and those that a stall has made impossible are passed over.
        if self.realtime:
            self.round += (lost := math.floor((now - self._next_opening) / self.period + 0.25))
            self._next_opening += self.period * (lost + 1)
        self._poll = wire.CloudMessage(poll=wire.Poll(round=self.round, epochs=self.keyholders.epochs(self.round)))
        return [(site.name, self._poll) for site in sites]

    def _has_enough(self) -> bool:
        return len(self._awaited) <= self._may_lack

    def _expects_sums(self) -> bool:
        return bool(self._reports) and self.keyholders.can_answer

    def _ask(self, now: float) -> Outgoing:
        self._summing = True
        self.deadline = self._opened + _SUMS_BY * self.period if self.realtime else now + self._patience
        if not self._expects_sums():
            return []
        requests = self.keyholders.requests(self._screen.split(self._reports), self._reports)
        return [(KEYHOLDER + name, wire.CloudMessage(sum_request=request)) for name, request in requests.items()]

    def _close(self, now: float) -> Outgoing:
        believed, liars = self._screen.judge(self.keyholders.parts(self._reports), self._controller.estimator)
        self._take_attendance(liars)
        if self.present > self.enrolled:
            log.warning("More members are present than the %d enrolled. All of them now count.", self.enrolled)
            self.enrolled = self._controller.members = self.present
        present = self.present / self.enrolled
        estimate = self._controller.totals(present) * (1 if self._controller.estimator.has_seen else np.nan)
        v = self._controller.steer(self.round, present)
        released = np.sum([part.totals for part in believed], axis=0) if believed else estimate * np.nan
        target, members = self.fleet.goals(np.array([self.round * self.period]))[0], sum(p.agents for p in believed)
        self._observe(
            FleetRound(self.round, self._opened, self._reports, members, self.present, released, estimate, target)
        )
        self.rounds_without_sum += not believed
        self.finished = self._ticks is not None and self.round + 1 - self.first_round >= self._ticks
        outgoing = self._inputs(v)
        self.round, self._poll, self._summing = self.round + 1, None, False
        self.deadline = self._next_opening if self.realtime else max(now, self._opened + self._pace)
        return outgoing

    def _take_attendance(self, liars: list[RemoteMember]) -> None:
        for site in liars:
            site.left_out_until = self.round + _ROUNDS_LEFT_OUT
            site.alarm = f"left out until round {site.left_out_until:,}, since it reported what no honest site can"
            log.warning("ALARM, site %s: %s.", site.name, site.alarm)
        self.present = 0
        for site in self.remotes.values():
            site.alarm = site.alarm if self.round < site.left_out_until else None
            self.present += site.agents * site.is_present(self.round)
            if site.heard is not None and site not in self._reports and self.keyholders.can_answer:
                site.missed, self.missed = site.missed + 1, self.missed + 1

    def _inputs(self, v: Array) -> Outgoing:
        @functools.cache
        def message(places: tuple[int, ...]) -> wire.CloudMessage:
            own = pack(saturated(Released(v[list(places)])))
            return wire.CloudMessage(inputs=wire.Inputs(tick=self.round, inputs=own, last=self.finished))

        return [(site.name, message(site.inputs)) for site in self.remotes.values() if site.connected]
