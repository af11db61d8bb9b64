"""The processes of `dplq run`, as the launcher sees them: their pipes, how each ends, and stopping them all."""

import asyncio
import contextlib
import json
import os
import signal
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

from dplq.errors import InputError, RunError
from dplq.files.bundle import Bundle, Manifest
from dplq_cli.local.forking import Plan
from dplq_cli.process import BAD_INPUT

_LONGEST_LINE = 2**30  # a user's plant may print without ever ending a line


class Child:
    def __init__(
        self, party: Manifest, orders: asyncio.WriteTransport, events: asyncio.StreamReader, log: asyncio.StreamReader
    ) -> None:
        self.site = party.site if party.role == "site" else None
        self.name = f"{party.role} {party.site}" if party.site else "the cloud"
        self.result: dict[str, Any] = {}
        self._orders, self._events, self._log = orders, events, log
        self._status, self._ended = 0, asyncio.Event()
        self._dismissed, self._last_words = False, ""

    def order(self, value: object) -> None:
        if not self._orders.is_closing():
            self._orders.write(json.dumps(value).encode() + b"\n")

    def dismiss(self) -> None:
        if not self.result and not self._ended.is_set():
            self._dismissed = True
            self.stop()

    def stop(self) -> None:
        self._orders.close()

    def end(self, status: int) -> None:
        if not self._ended.is_set():
            self._status = status
            self._ended.set()

    async def mind(self, heard: Callable[[dict[str, Any]], None]) -> None:
        """Returns if the process ends with the run, and raises with the cause if it ends before."""
        await asyncio.gather(self._listen(heard), self._relay(), self._ended.wait())
        if self.result.get("finished") or (self._dismissed and self.result):
            return
        if (status := self._status) < 0:
            cause = f"was killed by {signal.Signals(-status).name}"
        elif status in (0, 130):
            cause = "was told to stop"
        else:
            cause = f"failed with status {status}: {self._last_words}"
        raise (InputError if status == BAD_INPUT else RunError)(f"The run ended early, because {self.name} {cause}")

    async def closed(self) -> None:
        """Tells of its end even if its parent can't. One that was stopped may still give its result."""
        await self._listen(lambda _: None)

    async def _listen(self, heard: Callable[[dict[str, Any]], None]) -> None:
        async for line in self._events:
            with contextlib.suppress(ValueError):  # a plant's driver may write here too
                if isinstance(event := json.loads(line), dict):
                    self.result = event.get("result", self.result)
                    heard(event)

    async def _relay(self) -> None:
        async for line in self._log:
            self._last_words = line.decode(errors="replace").rstrip()
            print(f"{self.name}: {self._last_words}", file=sys.stderr)


@contextlib.asynccontextmanager
async def started(bundles: Sequence[Bundle], grace: float) -> AsyncIterator[list[Child]]:
    """A process for each bundle. On the way out they are told to stop, and killed after `grace` seconds."""
    children, plans = [], []
    for bundle in bundles:
        (stdin, orders), (events, stdout), (log, stderr) = os.pipe(), os.pipe(), os.pipe()
        children.append(Child(bundle.manifest, await _writer(orders), await _reader(events), await _reader(log)))
        plans.append(Plan(bundle.manifest.role, bundle.manifest.site, str(bundle.folder), [stdin, stdout, stderr]))
    theirs = [pipe for plan in plans for pipe in plan.pipes]
    parent = await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", "dplq_cli.local.child", json.dumps(plans)),
        # All three, since the children keep its `sys.stderr`, which remembers whether it can seek.
        stdin=asyncio.subprocess.PIPE,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        pass_fds=theirs,
        start_new_session=True,  # so that Ctrl-C reaches only the launcher
    )
    for pipe in theirs:
        os.close(pipe)
    endings = asyncio.create_task(_note_endings(parent, children))
    try:
        yield children
    finally:
        for child in children:
            child.stop()
        if parent.returncode is None:  # it may still be loading
            with contextlib.suppress(ProcessLookupError):
                os.kill(parent.pid, signal.SIGTERM)  # `terminate` would race with asyncio to collect its status
        _, left = await asyncio.wait([endings, *(asyncio.create_task(c.closed()) for c in children)], timeout=grace)
        if left:
            with contextlib.suppress(ProcessLookupError, PermissionError):  # macOS's answer for a group of zombies
                os.killpg(parent.pid, signal.SIGKILL)
        await endings


async def _note_endings(parent: asyncio.subprocess.Process, children: list[Child]) -> None:
    assert parent.stdout is not None
    async for line in parent.stdout:
        index, status = json.loads(line)
        children[index].end(status)
    _, complaints = await parent.communicate()
    print(complaints.decode(errors="replace"), end="", file=sys.stderr)
    for child in children:  # any that it failed to start, or to outlive
        child.end(parent.returncode or 0)


async def _reader(pipe: int) -> asyncio.StreamReader:
    reader = asyncio.StreamReader(_LONGEST_LINE)
    protocol = asyncio.StreamReaderProtocol(reader)
    await asyncio.get_running_loop().connect_read_pipe(lambda: protocol, os.fdopen(pipe, "rb", buffering=0))
    return reader


async def _writer(pipe: int) -> asyncio.WriteTransport:
    loop = asyncio.get_running_loop()
    transport, _ = await loop.connect_write_pipe(asyncio.Protocol, os.fdopen(pipe, "wb", buffering=0))
    return transport
