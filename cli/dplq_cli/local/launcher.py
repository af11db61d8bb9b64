"""Starts the cloud and the sites as fresh interpreters (gRPC does not survive a fork), and minds them."""

import asyncio
import contextlib
import json
import signal
import sys
import tempfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dplq import limits
from dplq.control.design import Scenario
from dplq.errors import InputError, RunError
from dplq.files.bundle import Bundle
from dplq.files.disk import make_folder
from dplq.files.records import require_unused
from dplq.problem.sites import sites
from dplq.study.dynamics import require_bounded
from dplq.wire.address import Address
from dplq.wire.lifetime import until_signalled
from dplq_agent.plant import plant_factory
from dplq_cli.deployment.bundles import Deployment, write_bundles
from dplq_cli.local import tally
from dplq_cli.process import BAD_INPUT

if TYPE_CHECKING:
    from dplq_cli.live.pages import BothSides

_SECONDS_TO_STOP = 1.6
_SECONDS_FOR_SAFE_INPUTS = 10.0
_SECONDS_TO_FOLLOW = 3
_LONGEST_LINE = 2**30  # a user's plant may print without ever ending a line


@dataclass(frozen=True)
class Experiment:
    ticks: int | None
    realtime: bool
    seed: int | None
    out: str | None
    insecure: bool
    record: list[str]
    true_values: bool
    pace: float
    """Above 0 while there is a page."""


def launch(
    scenario: Scenario, experiment: Experiment, reach: Callable[[int], None], page: "BothSides | None" = None
) -> dict[str, Any]:
    places = sites(scenario)
    _check(scenario, experiment, len(places))
    homes = {name: scenario.find_states(name)[0].site for name in experiment.record}
    grace = _SECONDS_FOR_SAFE_INPUTS if any(agent.real for agent in scenario.agents) else _SECONDS_TO_STOP
    with tempfile.TemporaryDirectory(prefix="dplq-") as scratch:
        deployment = write_bundles(scenario, Path(scratch))
        result = asyncio.run(_supervise(deployment, experiment, homes, reach, grace, page))
        cost, error = tally.averages(scenario, places, [bundle.folder / "tally" for bundle in deployment.sites])
    reach(result["ticks"])
    require_bounded(cost or 0)
    unheard = (
        ["No report reached the cloud in time, on any tick."]
        if result["missed"] == result["ticks"] * len(places)
        else []
    )
    if problems := unheard + result["faults"]:
        raise RunError(" ".join(problems))
    return {
        "agents": scenario.count,
        "sites": len(places),
        "cost": cost,
        "mse_posterior": error,
        "private": experiment.seed is None,
        **{key: result[key] for key in ("ticks", "missed", "ticks_per_second")},
    }


def _check(scenario: Scenario, experiment: Experiment, count: int) -> None:
    if count > limits.LOCAL_SITES:
        raise InputError(
            f"This scenario has {count:,} sites, and `dplq run` starts at most {limits.LOCAL_SITES} processes. "
            "Give agents the same `site`, or use `dplq simulate`."
        )
    real = next((agent.name for agent in scenario.agents if agent.real), None)
    if real and (experiment.seed is not None or not experiment.realtime):
        raise InputError(
            f"{real} has a real plant, which refuses lockstep and --seed. Use --clock realtime, or "
            "if it is a simulator, say `simulator: true`."
        )
    if experiment.out:
        require_unused(make_folder(Path(experiment.out)))
    for agent in scenario.agents:
        if agent.device:  # here, an error still names the user's own file
            plant_factory(agent.device.settings, scenario.period)


class _Child:
    def __init__(self, bundle: Bundle, process: asyncio.subprocess.Process) -> None:
        self.name = f"site {bundle.manifest.site}" if bundle.manifest.site else "the cloud"
        self.site, self.process = bundle.manifest.site, process
        self.result: dict[str, Any] = {}
        self.dismissed = False
        self._last_words = ""

    def order(self, value: object) -> None:
        assert self.process.stdin is not None
        if not self.process.stdin.is_closing():
            self.process.stdin.write(json.dumps(value).encode() + b"\n")

    def dismiss(self) -> None:
        if not self.result and self.process.returncode is None:
            self.dismissed = True
            self.process.terminate()

    async def mind(self, heard: Callable[[dict[str, Any]], None]) -> None:
        """Returns if the process ends with the run, and raises with the cause if it ends before."""
        await asyncio.gather(self._events(heard), self._relay())
        status = await self.process.wait()
        if self.result.get("finished") or (self.dismissed and self.result):
            return
        if status < 0:
            cause = f"was killed by {signal.Signals(-status).name}"
        elif status in (0, 130):
            cause = "was told to stop"
        else:
            cause = f"failed with status {status}: {self._last_words}"
        raise (InputError if status == BAD_INPUT else RunError)(f"The run ended early, because {self.name} {cause}")

    async def _events(self, heard: Callable[[dict[str, Any]], None]) -> None:
        assert self.process.stdout is not None
        async for line in self.process.stdout:
            with contextlib.suppress(ValueError):  # a plant's driver may write here too
                if isinstance(event := json.loads(line), dict):
                    self.result = event.get("result", self.result)
                    heard(event)

    async def _relay(self) -> None:
        assert self.process.stderr is not None
        async for line in self.process.stderr:
            self._last_words = line.decode(errors="replace").rstrip()
            print(f"{self.name}: {self._last_words}", file=sys.stderr)


async def _supervise(
    deployment: Deployment,
    experiment: Experiment,
    homes: dict[str, str | None],
    reach: Callable[[int], None],
    grace: float,
    page: "BothSides | None",
) -> dict[str, Any]:
    children: list[_Child] = []

    loop = asyncio.get_running_loop()

    def ask(site: str, agent: str) -> None:
        """From the page's thread."""
        for child in children:
            if child.site == site and not loop.is_closed():
                loop.call_soon_threadsafe(child.order, {"show": agent})

    def heard(event: dict[str, Any]) -> None:
        for child in children[1:] if "port" in event else ():
            child.order(event["port"])
        if page and "port" in event:
            credentials = None if experiment.insecure else deployment.operator.credentials()
            page.open(Address("127.0.0.1", event["port"]), credentials, ask)
        if page and "owner" in event:
            page.answer(event["owner"])
        if "ticks" in event:
            reach(event["ticks"])

    async def run() -> None:
        for bundle in (deployment.cloud, *deployment.sites):
            children.append(await _start(bundle))
            own = [name for name in experiment.record if homes[name] == bundle.manifest.site]
            children[-1].order(asdict(replace(experiment, record=own)))
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(child.mind(heard)) for child in children]
                await tasks[0]
                # A site that was between two streams has not heard that the run is over.
                await asyncio.wait(tasks, timeout=_SECONDS_TO_FOLLOW)
                for child in children:
                    child.dismiss()
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    try:
        if await until_signalled(run()):
            raise KeyboardInterrupt
    finally:
        await asyncio.gather(*(_stop(child.process, grace) for child in children))
    return children[0].result | {"faults": [fault for child in children for fault in child.result.get("faults", ())]}


async def _start(bundle: Bundle) -> _Child:
    role, pipe = "agent" if bundle.manifest.site else "cloud", asyncio.subprocess.PIPE
    command = (sys.executable, "-P", "-m", "dplq_cli.local.child", role, str(bundle.folder))
    # In a session of its own, so that Ctrl-C reaches only the launcher.
    process = await asyncio.create_subprocess_exec(
        *command, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True, limit=_LONGEST_LINE
    )
    return _Child(bundle, process)


async def _stop(process: asyncio.subprocess.Process, grace: float) -> None:
    with contextlib.suppress(ProcessLookupError):
        process.terminate()
        try:
            await asyncio.wait_for(process.communicate(), grace)
        except TimeoutError:
            process.kill()
    await process.wait()
