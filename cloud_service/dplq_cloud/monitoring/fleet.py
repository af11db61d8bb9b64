"""What a fleet's cloud shows of itself: who is there, and each total over the latest rounds."""

import heapq
from collections import deque
from collections.abc import Callable, Mapping
from urllib.parse import unquote

import numpy as np

from dplq.wire import control_pb2 as wire
from dplq.wire.history import TICKS, History, Row
from dplq.wire.metrics import Reading, Samples
from dplq_cloud.fleet.coordinator import FleetCoordinator, FleetRound

_MOST_SITES = 200
_NOTE = "Each masked number is uniform from 0 to 2⁶⁴, whatever the site reads. Only the sum over all sites is unmasked."


def fleet_status(core: FleetCoordinator, peers: Mapping[str, str]) -> wire.StatusReply:
    fleet = wire.FleetStatus(
        enrolled=core.enrolled,
        present=core.present,
        keyholders=core.keyholders.names,
        keyholders_away=core.keyholders.away,
        rounds_without_sum=core.rounds_without_sum,
    )
    clock = wire.CLOCK_REALTIME if core.realtime else wire.CLOCK_LOCKSTEP
    reply = wire.StatusReply(clock=clock, period=core.period, ticking=core.started, round=core.round, fleet=fleet)
    # Sites that have never joined come last, since most of them may not have signed up.
    order = heapq.nsmallest(_MOST_SITES, core.remotes.values(), lambda s: (not s.alarm, s.heard is None, s.connected))
    for site in order:
        reply.sites.add(
            name=site.name,
            agents=site.agents,
            connected=site.connected,
            controlled=site.connected and site.is_present(core.round),
            tick=0 if site.heard is None else site.heard + 1,
            lateness=site.lateness,
            missed=site.missed,
            alarm=site.alarm,
            epsilon=core.terms.epsilon,
            delta=core.terms.delta,
            address=unquote(peers.get(site.name, "")).partition(":")[2],
        )
    return reply


class FleetTraces:
    def __init__(self, core: FleetCoordinator) -> None:
        self._core, self._masked = core, History[FleetRound](self._follow)
        self._masked.start(list(core.remotes)[:1])
        self._rounds: deque[FleetRound] = deque(maxlen=TICKS)

    def observe(self, closed: FleetRound) -> None:
        self._masked.observe(closed)
        self._rounds.append(closed._replace(readings={}))

    def readings(self) -> list[Reading]:
        def latest(field: str) -> Samples:
            values = getattr(self._rounds[-1], field) if self._rounds else ()
            return [({"total": name}, value) for name, value in zip(self._core.fleet.totals, values, strict=False)]

        core = self._core
        return [
            ("dplq_fleet_present", "Members that were lately heard from.", lambda: core.present),
            ("dplq_fleet_keyholders_away", "Keyholders without a live stream.", lambda: len(core.keyholders.away)),
            ("dplq_fleet_rounds_without_sum_total", "Rounds that were predicted.", lambda: core.rounds_without_sum),
            ("dplq_fleet_estimate", "Each total, as estimated.", lambda: latest("estimate")),
            ("dplq_fleet_target", "Its target or cap.", lambda: latest("target")),
        ]

    def reply(self, request: wire.TraceRequest) -> wire.TraceReply:
        core, rounds = self._core, list(self._rounds)
        site = core.remotes.get(request.site) or next(iter(core.remotes.values()))
        group = site.groups[0][0]
        reply = wire.TraceReply(
            site=site.name, agent=group, agents=[group], ticks=[r.number for r in rounds], note=_NOTE
        )
        masked = {row.tick: row.outputs["masked"] for row in self._masked.rows(site.name)}
        for place, (name, total) in enumerate(core.fleet.totals.items()):
            unit = total.unit([agent.model for agent in core.scenario.agents])
            series = {
                "received": [r.released[place] * core.enrolled / (r.members or 1) for r in rounds],
                "estimate": [r.estimate[place] for r in rounds],
            }
            if total.goal:
                series["cap" if total.is_cap else "target"] = [r.target[place] for r in rounds]
            reply.totals.append(_panel(f"{name} ({unit})" if unit else name, series))
            numbers = [masked[r.number][place] if r.number in masked else np.nan for r in rounds]
            reply.panels.append(_panel(f"{name}, masked", {"received": numbers}))
        reply.totals.append(_panel("members", {"present": [r.present for r in rounds]}))
        return reply

    def _follow(self, name: str) -> Callable[[FleetRound], Row]:
        site, nothing = self._core.remotes[name], np.full(len(self._core.terms.totals), np.nan)

        def take(closed: FleetRound) -> Row:
            report = closed.readings.get(site)
            return Row(
                closed.number, {"masked": np.frombuffer(report.masked, "<u8").astype(float) if report else nothing}, {}
            )

        return take


def _panel(label: str, series: Mapping[str, list[float]]) -> wire.Panel:
    return wire.Panel(label=label, series=[wire.Series(name=name, values=values) for name, values in series.items()])
