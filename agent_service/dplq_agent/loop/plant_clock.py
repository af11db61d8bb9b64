"""Controls real plants with local feedback at fixed moments of the site's own clock, whatever the cloud does.

The site's filter takes readings to be one period apart, and each input to land at once. A cloud that could shift
either would cause errors in proportion to the secret input, and read them in the twin. So these plants are read and
written at the start of each slot. The protocol's tick comes later in the slot, when the cloud polls: it releases
that reading's term of the twin, and the input that comes back is added from the next slot on.
"""

import asyncio
import math
import time
from collections.abc import Callable

import numpy as np

from dplq.algebra.arrays import Array, Secret
from dplq.control.design import Scenario
from dplq.control.local_feedback.law import LocalFeedback
from dplq.problem.vectors import means, per_value, total
from dplq.wire.lifetime import delay_until
from dplq_agent.loop.pacer import Pacer
from dplq_agent.plants.real import RealPlants

_LATEST = 0.25  # in periods: after a longer stall, the filter's innovation is not to be trusted


class PlantClock:
    """`run` keeps the clock. To the protocol's ticks this stands in for the plants, with `measure` and `apply`.

    Plants of the same site that have cloud feedback are read and written in those ticks, as Algorithm 1 has it.
    """

    def __init__(
        self, scenario: Scenario, law: LocalFeedback, plants: RealPlants, pacer: Pacer, before: Callable[[int], None]
    ) -> None:
        """`before` is called with the slot, before its input is worked out."""
        agents, self._period = scenario.agents, scenario.period
        self._law, self._plants, self._pacer, self._before = law, plants, pacer, before
        self._mixed = not all(agent.local for agent in agents)
        self._local_inputs = per_value(agents, "m", lambda agent: agent.local)
        self._of_outputs, self._of_inputs = means(agents, "q"), means(agents, "m")
        self._progress, self._read_in, self._written_in = asyncio.Condition(), -1, -1
        self._quickest = math.inf
        self._unreleased: Secret | None = None
        self._nothing = self._of_outputs(np.full(total(agents, "q"), np.nan))
        self._cloud_part: Array | None = None
        self._applied = Secret(np.zeros(total(agents, "m")))
        self._reading = self.measured = Secret(np.zeros(total(agents, "q")))

    async def run(self) -> None:
        slot = max(0, self._pacer.slot(time.monotonic()))
        while True:
            due = self._pacer.start_of(slot)
            await asyncio.sleep(delay_until(due))
            if time.monotonic() > due + _LATEST * self._period:
                self._law.twin.innovation_response.settle_again()
            slot = max(slot, self._pacer.slot(time.monotonic()))
            await self._tick(slot)
            slot += 1

    async def _tick(self, slot: int) -> None:
        began = time.monotonic()
        controller, self._reading = self._law.controller, await self._plants.measure("local")
        self._unreleased, self._read_in = self._law.sense(self._reading), slot
        await self._notify()
        self._before(slot)
        v = controller.law.without_cloud if self._cloud_part is None else self._cloud_part
        self._applied = await self._plants.apply(controller.act(np.where(self._local_inputs, v, 0)), "local")
        controller.correct_input(self._applied)
        self._written_in, took = slot, time.monotonic() - began
        self._quickest = min(self._quickest, took)
        if took > self._quickest + _LATEST * self._period:
            self._law.twin.innovation_response.settle_again()
        await self._notify()

    async def measure(self) -> Secret:
        """What this slot has for release. No reading is handed out twice."""
        slot = self._pacer.slot(time.monotonic())
        await self._until(lambda: self._read_in >= slot)
        secret, self._unreleased, self.measured = self._unreleased, None, self._reading
        y = self._nothing if secret is None else secret
        if self._mixed:
            direct = await self._plants.measure("cloud")
            y, self.measured = y + self._of_outputs(direct), Secret(self.measured + direct)
        return Secret(y)

    async def apply(self, cloud_part: Array) -> Secret:
        """Keeps the cloud's part for the next slot, and returns the inputs in force."""
        self._cloud_part = self._of_inputs.spread(cloud_part)
        direct = await self._plants.apply(self._cloud_part, "cloud") if self._mixed else 0
        await self._until(lambda: self._written_in == self._read_in)
        return Secret(np.where(self._local_inputs, self._applied, direct))

    async def _until(self, condition: Callable[[], bool]) -> None:
        async with self._progress:
            await self._progress.wait_for(condition)

    async def _notify(self) -> None:
        async with self._progress:
            self._progress.notify_all()
