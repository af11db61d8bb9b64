"""Puts a site together from its scenario and its saved state."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from dplq.algebra.arrays import Released, Secret, spans
from dplq.control.design import Scenario
from dplq.control.trusted import TrustedLoop
from dplq.errors import InputError
from dplq.problem.agent import InputLimits
from dplq.study.dynamics import SimulatedPlant
from dplq.wire.values import saturated
from dplq_agent.core import SiteCore
from dplq_agent.ledger import SiteState, enter_releases
from dplq_agent.release import Mechanism
from dplq_agent.store import Store


@dataclass(frozen=True)
class Started:
    """`simulation` is None for real plants. `resumed` says that an earlier process ran with this state."""

    core: SiteCore
    mechanism: Mechanism
    simulation: SimulatedPlant | None
    resumed: bool


@contextmanager
def start_site(
    name: str, scenario: Scenario, store: Store, *, seed: int | None = None, new_release: bool = False
) -> Iterator[Started]:
    agents, real = scenario.agents, any(agent.device for agent in scenario.agents)
    if real and seed is not None:
        raise InputError("--seed makes the noise predictable, so it is refused with a real plant.")
    state = _loaded(store, name, seeded=seed is not None)
    enter_releases(state, agents, seed, allow_new=new_release)
    store.save(state)

    groups = [state.groups[agent.name] for agent in agents]
    places = spans([len(group.plant) for group in groups])
    reference = Released(np.concatenate([group.noisy_reference for group in groups]))
    prior = Released(np.concatenate([group.estimate for group in groups]))
    simulation = None
    if not real:
        plant_seed = secrets.randbits(128) if seed is None else seed
        simulation = SimulatedPlant(agents, scenario.period, plant_seed, start=state.tick)
        simulation.state = Secret(np.concatenate([group.plant for group in groups]))
        prior = _live_through(state.reserved - state.tick, scenario, simulation, prior, reference)

    def checkpoint(tick: int, reserved: int, estimate: Released) -> None:
        state.tick, state.reserved = tick, reserved
        for group, place in zip(groups, places, strict=True):
            group.estimate = estimate[place]
            if simulation:
                group.plant = simulation.state[place]
        store.save(state)

    with Mechanism.of(agents, "output", seed, start=state.reserved) as mechanism:
        core = SiteCore(name, scenario, mechanism, reference, state.reserved, prior, checkpoint)
        yield Started(core, mechanism, simulation, resumed=state.reserved > 0)
        core.close()  # after an error the reservation stands, as it does after a crash


def _loaded(store: Store, name: str, *, seeded: bool) -> SiteState:
    state = store.load() or SiteState(name, seeded)
    state.require_site(name)
    if state.seeded != seeded:
        raise InputError(
            f"This state was made {'with' if state.seeded else 'without'} --seed. Seeded and private runs "
            "must not share a noisy reference: choose another --state."
        )
    return state


def _live_through(
    ticks: int, scenario: Scenario, plant: SimulatedPlant, prior: Released, reference: Released
) -> Released:
    """Step a simulated plant over the ticks that a restart skips, and return the estimate after them.

    The checkpoint's own state may have been released already, and must not be noised again. Nothing is
    released here: the plant is held by the site's law on its true outputs, through inputs that are never
    reported, and the estimate by the same law on itself.
    """
    if not ticks:
        return prior
    controller, clip, kalman = scenario.controller, InputLimits(scenario.agents), scenario.filter()
    feedforward, trusted = controller.feedforward(reference), TrustedLoop(scenario, plant.state)
    for _ in range(ticks):
        plant.apply(trusted.inputs(plant.measure()))
        prior = saturated(kalman.predict(prior, clip(controller.inputs(prior, feedforward))))
    return prior
