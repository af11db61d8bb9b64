"""The latest ticks of a few agents, for the live page. A tick only appends, and any thread may read."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from dplq.algebra.arrays import Array
from dplq.problem.agent import Agent

T = TypeVar("T")

TICKS, _MOST_KEPT, _MOST_LISTED = 300, 32, 200
_MOST_OUTPUTS, _MOST_INPUTS = 6, 3


class Row(NamedTuple):
    """One agent at one tick. Each series has a value for each output or input, in the user's units."""

    tick: int
    outputs: dict[str, Array]
    inputs: dict[str, Array]


class Choice(NamedTuple):
    """An agent of an entry, or with `row` None the mean of them all."""

    entry: int
    row: int | None


def choices(agents: Sequence[Agent]) -> dict[str, Choice]:
    """What a page can show, by name: of a large entry, only the first agents."""
    found = {}
    for entry, agent in enumerate(agents):
        if agent.pooled and agent.numbered:
            found[agent.name] = Choice(entry, None)
        for row, name in zip(range(max(1, _MOST_LISTED // len(agents))), agent.names, strict=False):
            found[name] = Choice(entry, row)
    return found


class History(Generic[T]):
    """Keeps the agents that were last asked for. `follow` gives the function that takes an agent's row from a tick."""

    def __init__(self, follow: Callable[[Any], Callable[[T], Row]]) -> None:
        self._follow = follow
        self._kept: dict[Any, tuple[Callable[[T], Row], deque[Row]]] = {}

    def observe(self, tick: T) -> None:
        for take, rows in self._kept.values():
            rows.append(take(tick))

    def rows(self, key: Any) -> list[Row]:
        """The table is replaced and not changed, so that a tick needs no lock."""
        kept = dict(self._kept)
        kept[key] = kept.pop(key, None) or (self._follow(key), deque(maxlen=TICKS))
        self._kept = dict(list(kept.items())[-_MOST_KEPT:])
        return list(kept[key][1])

    def start(self, keys: Sequence[Any]) -> None:
        """Keep these from now on, as far as there is room."""
        for key in keys[:_MOST_KEPT]:
            self.rows(key)


def panels(agent: Agent, rows: Sequence[Row]) -> list[dict[str, Any]]:
    """A plot for each of the first outputs and inputs. A series that has no value at all is left out."""
    model, found = agent.model, []
    outputs = [model.output_label(number) for number in range(min(model.q, _MOST_OUTPUTS))]
    inputs = [model.input_label(number) for number in range(min(model.m, _MOST_INPUTS))]
    for labels, parts in ((outputs, [row.outputs for row in rows]), (inputs, [row.inputs for row in rows])):
        tables = {name: np.array([part[name] for part in parts]) for name in (parts[0] if parts else ())}
        for number, label in enumerate(labels):
            shown = {name: table[:, number] for name, table in tables.items() if not np.isnan(table[:, number]).all()}
            series = [{"name": name, "values": values.tolist()} for name, values in shown.items()]
            found.append({"label": label, "series": series})
    return found
