"""The sites of a fleet, and the check of a site's Join. Nothing here is of a plant."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dplq import limits
from dplq.control.design import Scenario
from dplq.errors import MismatchError, PeerError
from dplq.fleet.design import Kinds
from dplq.problem.member_sites import MemberSites
from dplq.wire import control_pb2 as wire

LATELY = 4
"""Rounds. A site keeps its last input for that long."""


@dataclass(eq=False)
class RemoteMember:
    """`groups` has each one's name, count and number of inputs. `inputs` are their places in v."""

    number: int
    name: str
    groups: list[tuple[str, int, int]]
    inputs: tuple[int, ...]
    agents: int
    connected: bool = False
    process: int = 0
    position: int | None = None
    heard: int | None = None
    left_out_until: int = 0
    alarm: str | None = None
    missed: int = 0
    lateness: float = 0

    def is_present(self, number: int) -> bool:
        return self.heard is not None and number - self.heard < LATELY and not self.alarm

    def check(self, join: wire.Join, period: float, terms: bytes, *, realtime: bool) -> None:
        if join.period != period:
            raise MismatchError(f"site {self.name} has a period of {join.period:g} s, and the cloud {period:g} s")
        if join.terms != terms:
            raise MismatchError(f"site {self.name} has other terms than this fleet and its keyholders")
        if join.realtime_only and not realtime:
            raise MismatchError(f"site {self.name} has a real plant, and refuses lockstep. Use --clock realtime")
        if [(group.name, group.count, group.inputs) for group in join.groups] != self.groups:
            raise MismatchError(f"site {self.name} has other agents or inputs than in the cloud's scenario")
        if join.position.round >= limits.TICK // 4:
            raise PeerError("the round of the join is impossible")


def roster(scenario: Scenario) -> dict[str, RemoteMember]:
    places: list[NDArray[np.intp]] = Kinds(scenario.cohorts).inputs_of_entry
    return {
        name: RemoteMember(
            number,
            name,
            [(group.name, group.agents, len(places[group.entry])) for group in groups],
            tuple(int(place) for group in groups for place in places[group.entry]),
            sum(group.agents for group in groups),
        )
        for number, (name, groups) in enumerate(MemberSites(scenario).items())
    }
