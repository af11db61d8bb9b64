"""Runs a site's ticks, in lockstep or in real time: measure, release, report, wait for the inputs, and apply."""

import asyncio
import contextlib
import logging
import math
import time
from functools import cached_property
from typing import cast

import grpc
import numpy as np

from dplq.algebra.arrays import Mask, Released, Secret
from dplq.control.delay import LATEST_INPUT, delay_margins, delay_note, input_timeout
from dplq.control.local_feedback.law import LocalFeedback, TwinOnly
from dplq.errors import PeerError
from dplq.wire import control_pb2 as wire
from dplq.wire.lifetime import delay_until, until_first_ends
from dplq_agent.loop.base import Loop, Observer, Stream, TrueTick, received
from dplq_agent.loop.input_timeout import InputTimeout
from dplq_agent.loop.pacer import Pacer
from dplq_agent.loop.plant_clock import PlantClock
from dplq_agent.loop.protocol import SiteProtocol
from dplq_agent.loop.startup import StartedSite
from dplq_agent.plants.real import RealPlants
from dplq_agent.plants.simulators import Simulators

log = logging.getLogger(__name__)

_STARVED_TICKS = 20  # more than a busy host needs for the first draw


class SiteLoop(Loop):
    protocol: SiteProtocol

    def __init__(self, site: StartedSite, plants: RealPlants | Simulators | None, observers: list[Observer]) -> None:
        super().__init__(plants, site.simulation, observers)
        self.protocol, self._sampler = site.protocol, site.mechanism.sampler
        self._set_points, self._period = site.set_points, site.protocol.scenario.period
        # The process before this one may have released a moment ago.
        start = time.monotonic() + self._period * site.resumed
        self._pacer = Pacer(self._period, start) if self.protocol.realtime_only else None
        self._first_tick = self.protocol.tick
        self._clock: PlantClock | None = None
        if self._pacer and (law := self.protocol.local):
            real = cast(RealPlants, plants)
            self._plants = self._clock = PlantClock(
                self.protocol.scenario, law, real, self._pacer, self._update_set_points
            )
            self.protocol.law = TwinOnly(law.twin)
        self._news = asyncio.Event()
        self._outbox: asyncio.Queue[wire.SiteMessage] | None = None
        self._answered = self._ending = False
        self._ended = asyncio.Event()
        self._unread: Mask | None = None
        self._starved_ticks = 0
        if self._pacer:
            _ = self._timeout  # its warning belongs at the start

    @property
    def self_paced(self) -> bool:
        return self._pacer is not None and self._pacer.due < math.inf

    @cached_property
    def _timeout(self) -> InputTimeout:
        """Only real time needs it."""
        scenario = self.protocol.scenario
        margins = delay_margins(scenario)
        if stiff := [cohort.agent.name for cohort in scenario.cohorts if margins[cohort.number] < LATEST_INPUT]:
            log.warning("%s", delay_note(stiff, min(margins), self._period))
        return InputTimeout(input_timeout(min(margins)) * self._period)

    async def follow(self, stream: Stream, clock: int) -> None:
        self.protocol.realtime = clock == wire.CLOCK_REALTIME
        if self.protocol.realtime:
            await self._realtime(stream)
        else:
            self._pacer = None
            await self._lockstep(stream)

    async def keep_time(self) -> None:
        await (until_first_ends(self._clock.run(), self._keep_ticking()) if self._clock else self._keep_ticking())

    async def _keep_ticking(self) -> None:
        while not self._ending:
            if (pacer := self._pacer) and time.monotonic() >= pacer.due:
                await self._tick(pacer)
            else:
                await self._news_or(pacer.due if pacer else math.inf)
        self._ended.set()

    async def _lockstep(self, stream: Stream) -> None:
        protocol = self.protocol
        while True:
            if not protocol.has_released:
                if batch := self._sampler.pending():
                    await asyncio.wrap_future(batch)
                protocol.release(await self._measure())
            await self._write(stream, protocol.report())
            while True:
                if (message := received(await stream.read())) is None:
                    return
                if protocol.accept(_inputs(message)):
                    break
            await self._finish()
            if message.inputs.last:
                return

    async def _realtime(self, stream: Stream) -> None:
        timeout = self._timeout
        pacer = self._pacer = self._pacer or Pacer(self._period, time.monotonic(), wait_for_poll=True)
        outbox = self._outbox = asyncio.Queue(1)

        async def write() -> None:  # apart from the ticks, which a cloud that won't read must not hold up
            with contextlib.suppress(grpc.RpcError, asyncio.InvalidStateError):
                while True:
                    await self._write(stream, await outbox.get())

        writer = asyncio.create_task(write())
        try:
            while message := received(await stream.read()):
                self._news.set()
                if message.HasField("poll"):
                    pacer.polled(message.poll.round, time.monotonic())
                    continue
                timeout.answered(_inputs(message).tick, time.monotonic())
                if self.protocol.accept(message.inputs):
                    self._answered = True
                if message.inputs.last and self.outlasts_cloud:
                    return
                if message.inputs.last:
                    self._ending = True
                    await self._ended.wait()
                    return
        finally:
            writer.cancel()
            pacer.forget_poll()
            self._outbox = None
            self._news.set()

    async def _tick(self, pacer: Pacer) -> None:
        start, outbox, self._answered = time.monotonic(), self._outbox, False
        poll = pacer.tick(start)
        if self._clock:  # or a cloud that polls slowly would slow the site's count of time, and so its schedule
            self.protocol.skip_to(self._first_tick + pacer.slot(start))
        self._unread = None
        if not self.protocol.has_released:
            self._take(await self._measure())
        if self.protocol.has_released and poll is not None and outbox and not outbox.full():
            outbox.put_nowait(self.protocol.report(poll))
            deadline = self._timeout.reported(self.protocol.tick, start)
            if time.monotonic() >= deadline:
                await asyncio.sleep(0)  # the report leaves first, or a large site's work would keep it late for ever
            while not self._answered and outbox is self._outbox and time.monotonic() < deadline:
                await self._news_or(deadline)
            if not self._answered:
                self._timeout.missed()
        await self._finish()
        self.protocol.reserve()  # now, while there is time to spare

    def _take(self, y: Secret) -> None:
        """Release what there is of a reading. The site's own loop gets it even if the noise is not ready."""
        law = self.protocol.law
        unread = np.isnan(y) & (not isinstance(law, LocalFeedback))  # which passes over NaN by itself
        if unread.all():
            return
        self._unread = unread if unread.any() else None
        if self._has_noise():
            self.protocol.release(y, self._unread)
        elif isinstance(law, LocalFeedback):
            law.sense(y)

    def _has_noise(self) -> bool:
        """A plant does not wait for its noise either."""
        if not self._sampler.pending():
            return True
        self._starved_ticks += 1
        if self._starved_ticks == _STARVED_TICKS:
            log.warning("OpenDP can't draw this site's noise in time, so some ticks release nothing. Split the site.")
        return False

    def _update_set_points(self, slot: int) -> None:
        self._set_points.update(self._first_tick + slot, self.protocol.local)

    async def _finish(self) -> None:
        if not self._clock:
            self._set_points.update(self.protocol.tick, self.protocol.local)
        refused, step, state = self.protocol.refused_inputs, self.protocol.finish(), None
        if (count := self.protocol.refused_inputs) > refused and count.bit_count() == 1:
            log.warning("The cloud sent an input far past its bound (%d so far). The fallback law was used.", count)
        if self._plants:
            step = step._replace(u=await self._plants.apply(step.u))
            if self._unread is not None and step.noisy_output is not None:
                step = step._replace(noisy_output=Released(np.where(self._unread, np.nan, step.noisy_output)))
        elif self._simulation:
            state = self._simulation.state
            self._simulation.apply(step.u)
        measured = self._clock.measured if self._clock else self._measured
        self._finished(step, TrueTick(self._set_points.current, state, measured, self.protocol.local))

    async def _news_or(self, moment: float) -> None:
        self._news.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(None if moment == math.inf else delay_until(moment)):
                await self._news.wait()


def _inputs(message: wire.CloudMessage) -> wire.Inputs:
    if not message.HasField("inputs"):
        raise PeerError(f"a {message.WhichOneof('kind')} message came out of turn")
    return message.inputs
