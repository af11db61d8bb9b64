"""What a site has released, and the rule that nothing is released again without its owner's word."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dplq.agent import Agent, references
from dplq.arrays import Array, as_vector, spans
from dplq.errors import InputError
from dplq_agent.release import Mechanism


@dataclass
class GroupState:
    """One group's vectors, all of one length. `reference` and `plant` are true values."""

    reference: Array
    noisy_reference: Array
    estimate: Array
    plant: Array


@dataclass
class SiteState:
    """The groups' `estimate` and `plant` are those of `tick`. Ticks below `reserved` may be released."""

    site: str
    seeded: bool
    tick: int = 0
    reserved: int = 0
    groups: dict[str, GroupState] = field(default_factory=dict, repr=False)
    ledger: list[dict[str, Any]] = field(default_factory=list)


def enter_releases(state: SiteState, agents: Sequence[Agent], seed: int | None, *, allow_new: bool) -> None:
    """Bring `state` up to date with the scenario, noising the references that are new. Save it before use."""
    latest = {(entry["group"], entry["what"]): entry["privacy"] for entry in state.ledger}
    due = []
    for agent in agents:
        known = state.groups.get(agent.name)
        for what in ("reference", "trajectory"):
            same = latest.get((agent.name, what)) == _privacy(agent, what)
            if known and what == "reference":
                same &= np.array_equal(known.reference, references([agent]))
            if known and not same and not allow_new:
                changed = "reference, or its privacy," if what == "reference" else "trajectory privacy"
                raise InputError(
                    f"The {changed} of {agent.name} differs from what this site has released under. Going on is a "
                    "new release, whose ε and δ add to those in the ledger. Undo the change, or pass --new-release."
                )
            if not same:
                due.append((agent, what))
    if fresh := [agent for agent, what in due if what == "reference"]:
        _noise_references(state, fresh, seed)
    now = datetime.now(UTC).isoformat(timespec="seconds")
    for agent, what in due:
        entry = {"time": now, "tick": state.reserved, "group": agent.name, "count": agent.count, "what": what}
        state.ledger.append(entry | {"privacy": _privacy(agent, what)})


def _noise_references(state: SiteState, agents: Sequence[Agent], seed: int | None) -> None:
    with Mechanism.of(agents, "reference", seed, start=len(state.ledger)) as mechanism:
        noisy = mechanism.release(references(agents))
    for agent, place in zip(agents, spans([agent.count * agent.model.n for agent in agents]), strict=True):
        estimate, plant = agent.flat(agent.initial_estimate), agent.flat(agent.initial_state)
        if known := state.groups.get(agent.name):
            kept = min(len(plant), len(known.plant))  # agents that were there before don't start again
            estimate = np.concatenate([known.estimate[:kept], estimate[kept:]])
            plant = np.concatenate([known.plant[:kept], plant[kept:]])
        state.groups[agent.name] = GroupState(references([agent]), noisy[place], estimate, plant)


def _privacy(agent: Agent, what: str) -> dict[str, Any]:
    budget = getattr(agent.privacy, what)
    return {
        "epsilon": float(budget.epsilon),
        "delta": float(budget.delta),
        "adjacency": as_vector(budget.adjacency, "adjacency", agent.model.n).tolist(),
        "calibration": agent.privacy.calibration,
    }
