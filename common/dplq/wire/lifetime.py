"""How long a service runs, and how long it waits."""

import asyncio
import signal
import time
from collections.abc import Coroutine
from typing import Any


def delay_until(moment: float) -> float:
    """Seconds to wait for a time of the monotonic clock. uvloop counts whole milliseconds, and may wake early."""
    return moment - time.monotonic() + 0.001


async def until_signalled(*jobs: Coroutine[Any, Any, None]) -> bool:
    """Run the jobs until one ends or fails, or SIGINT, SIGTERM or SIGHUP comes. Returns whether a signal did.

    The handlers stay for the life of the event loop, so a second Ctrl-C can't cut the clean-up short.
    """
    loop, signalled = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, signalled.set)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        loop.add_signal_handler(signal.SIGHUP, signalled.set)
    tasks = [asyncio.create_task(job) for job in jobs]
    waiting = [*tasks, asyncio.create_task(signalled.wait())]
    done, _ = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
    for task in waiting:
        task.cancel()
    await asyncio.wait(waiting)
    for task in done:
        task.result()
    return signalled.is_set()
