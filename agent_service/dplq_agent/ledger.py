"""What a site has released, and the rule that nothing is released again without its owner's word."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from dplq.algebra.arrays import Array, as_vector
from dplq.errors import InputError
from dplq.problem.agent import Agent
from dplq.problem.vectors import initial_estimates, initial_states, places, references
from dplq_agent.release import Mechanism

log = logging.getLogger(__name__)

_NEEDS_FLAG = (
    "Going on is a new release, whose ε and δ add to those in the ledger, and which shows the cloud whose "
    "reference changed. Undo the change, or pass --new-release."
)


@dataclass
class GroupState:
    """One group's vectors. Only `noisy_reference` and `estimate` are public. `own_estimate` needs local feedback."""

    reference: Array
    noisy_reference: Array
    estimate: Array
    plant: Array
    own_estimate: Array = field(default_factory=lambda: np.zeros(0))


@dataclass
class SiteState:
    """The groups' estimates and `plant` are those of `tick`. Ticks below `reserved` may be released."""

    site: str
    seeded: bool
    tick: int = 0
    reserved: int = 0
    groups: dict[str, GroupState] = field(default_factory=dict, repr=False)
    ledger: list[dict[str, Any]] = field(default_factory=list)

    def require_site(self, name: str) -> None:
        if self.site != name:
            raise InputError(f"This state belongs to site {self.site}, not {name}. Give each site its own --state.")


def enter_releases(state: SiteState, agents: Sequence[Agent], seed: int | None, *, allow_new: bool) -> None:
    """Bring `state` up to date with the scenario, noising the references that are new. Save it before use."""
    latest = {(entry["group"], entry["what"]): entry["privacy"] for entry in state.ledger}
    due = []
    for agent in agents:
        known = state.groups.get(agent.name)
        if state.ledger and not known and not allow_new:  # it may well be an old one under a new name
            raise InputError(f"{agent.name} is new to this site. {_NEEDS_FLAG}")
        for what in ("reference", "trajectory"):
            same = latest.get((agent.name, what)) == _privacy(agent, what)
            if known and what == "reference":
                same &= np.array_equal(known.reference, references([agent]))
            if known and not same and not allow_new:
                changed = (
                    "reference, or its privacy," if what == "reference" else "trajectory privacy, or the feedback,"
                )
                raise InputError(f"The {changed} of {agent.name} has changed. {_NEEDS_FLAG}")
            if not same:
                due.append((agent, what))
    if fresh := [agent for agent, what in due if what == "reference"]:
        log.info("Noising the references of %d agents, as a new release.", sum(agent.count for agent in fresh))
        same_privacy = {a.name for a in fresh if latest.get((a.name, "reference")) == _privacy(a, "reference")}
        _noise_references(state, fresh, same_privacy, seed)
    now = datetime.now(UTC).isoformat(timespec="seconds")
    for agent, what in due:
        entry = {"time": now, "tick": state.reserved, "group": agent.name, "count": agent.count, "what": what}
        state.ledger.append(entry | {"privacy": _privacy(agent, what)})


def _noise_references(state: SiteState, agents: Sequence[Agent], same_privacy: set[str], seed: int | None) -> None:
    noises = [(agent.reference_noise, agent.count) for agent in agents]
    with Mechanism.of(noises, agents, "reference", seed, start=len(state.ledger)) as mechanism:
        noisy = mechanism.release(references(agents))
    for agent, place in zip(agents, places(agents, "n"), strict=True):
        group = GroupState(references([agent]), noisy[place], initial_estimates([agent]), initial_states([agent]))
        if known := state.groups.get(agent.name):
            # Agents that were there before don't start again, and keep their noise if nothing of theirs changed.
            kept = min(len(group.plant), len(known.plant))
            group.estimate[:kept], group.plant[:kept] = known.estimate[:kept], known.plant[:kept]
            if agent.name in same_privacy:
                n = agent.model.n
                same = (group.reference[:kept] == known.reference[:kept]).reshape(-1, n).all(axis=1).repeat(n)
                group.noisy_reference[:kept][same] = known.noisy_reference[:kept][same]
        state.groups[agent.name] = group


def _privacy(agent: Agent, what: str) -> dict[str, Any]:
    budget = getattr(agent.privacy, what)
    privacy = {
        "epsilon": float(budget.epsilon),
        "delta": float(budget.delta),
        "adjacency": as_vector(budget.adjacency, "adjacency", agent.model.n).tolist(),
        "calibration": agent.privacy.calibration,
    }
    return privacy | {"feedback": "local"} if agent.local and what == "trajectory" else privacy
