"""The cloud's side of the keyholders: it names the sites that reported, and takes their masks off the sum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dplq.algebra.arrays import Array
from dplq.errors import PeerError
from dplq.fleet.terms import Terms, Words
from dplq.wire import control_pb2 as wire
from dplq_cloud.fleet.roster import RemoteMember

Reports = Mapping[RemoteMember, wire.MaskedReport]


class Part(NamedTuple):
    """Some sites, and their `totals` with one noise."""

    sites: list[RemoteMember]
    agents: int
    totals: Array


@dataclass
class _Link:
    """`keys` are those that the keyholder has been sent in this epoch."""

    epoch: wire.Epoch
    keys: dict[int, bytes] = field(default_factory=dict)


class Keyholders:
    """A round is `epochs`, `requests`, an `answer` from each, and `parts`."""

    def __init__(self, names: Sequence[str], terms: Terms) -> None:
        self.names, self._terms = names, terms
        self._links: dict[str, _Link] = {}
        self._polled: dict[str, _Link] = {}
        self._answers: dict[str, wire.MaskSums] = {}
        self._round, self._asked = -1, list[list[RemoteMember]]()

    @property
    def away(self) -> list[str]:
        return [name for name in self.names if name not in self._links]

    @property
    def can_answer(self) -> bool:
        """Whether the epochs that this round's poll had are all still there."""
        return bool(self._polled) and all(self._links.get(name) is link for name, link in self._polled.items())

    @property
    def have_answered(self) -> bool:
        return len(self._answers) == len(self.names)

    def has_key(self, key: bytes) -> bool:
        return any(link.epoch.key == key for link in self._links.values())

    def join(self, epoch: wire.Epoch) -> None:
        self._links[epoch.keyholder] = _Link(epoch)

    def leave(self, name: str) -> None:
        self._links.pop(name, None)

    def epochs(self, number: int) -> list[wire.Epoch]:
        self._round, self._answers, self._asked = number, {}, []
        self._polled = {} if self.away else {name: self._links[name] for name in self.names}
        return [link.epoch for link in self._polled.values()]

    def requests(self, parts: list[list[RemoteMember]], reports: Reports) -> dict[str, wire.SumRequest]:
        self._asked, requests = parts, {}
        numbers = [np.array([site.number for site in part], "<u4").tobytes() for part in parts]
        for name, link in self._polled.items():
            requests[name] = request = wire.SumRequest(round=self._round, parts=numbers)
            for site, report in reports.items():
                if link.keys.get(site.number) != report.key:
                    link.keys[site.number] = request.keys.add(number=site.number, site=site.name, key=report.key).key
        return requests

    def answer(self, name: str, sums: wire.MaskSums) -> None:
        if sums.round != self._round or not self._asked or not self.can_answer:
            return  # it is too late
        if [len(each) for each in sums.sums] != [8 * len(self._terms.totals)] * len(self._asked):
            raise PeerError("its sums don't fit the request")
        self._answers[name] = sums

    def parts(self, reports: Reports) -> list[Part]:
        """A part is lost if the keyholders disagree on which of its keys are valid."""
        if not self.have_answered:
            return []
        named = [set(answer.invalid) for answer in self._answers.values()]
        invalid, found = set.intersection(*named), []
        disputed = set.union(*named) - invalid
        for place, asked in enumerate(self._asked):
            sites = [site for site in asked if site.number not in invalid]
            if sites and not any(site.number in disputed for site in sites):
                masked = self._sum([reports[site].masked for site in sites])
                words = masked - self._sum([answer.sums[place] for answer in self._answers.values()])
                agents = sum(site.agents for site in sites)
                found.append(Part(sites, agents, self._terms.decode(words, agents)))
        return found

    def _sum(self, rows: list[bytes]) -> Words:
        return np.asarray(np.frombuffer(b"".join(rows), "<u8").reshape(len(rows), -1).sum(axis=0, dtype=np.uint64))
