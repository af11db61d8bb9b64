"""Writes the records of `dplq simulate --out`."""

from collections.abc import Callable, Sequence
from pathlib import Path

from dplq.control.design import Scenario
from dplq.files.records import AgentRecords, CloudRecords, require_unused
from dplq.problem.recorded import Recorded
from dplq.problem.sites import groups
from dplq.problem.vectors import released, total
from dplq.study.simulation import Tick


def simulation_recorder(folder: Path, scenario: Scenario, named: Sequence[str] = ()) -> Callable[[Tick], None]:
    """Writes a simulated run as a networked one would be written, real plants as their models."""
    require_unused(folder)
    names = list(dict.fromkeys(group.site or group.name for group in groups(scenario)))
    agents = AgentRecords(folder, Recorded(scenario, named).agents, simulated=True)
    cloud, (n, q, m) = (
        CloudRecords(folder, scenario.agents, names),
        (total(released(scenario.agents), s) for s in "nqm"),
    )

    def record(tick: Tick) -> None:
        agents.write(tick.tick, tick.state, tick.output, tick.input, "cloud", tick.reference)
        public = tick.output[:q], tick.estimate[:n], tick.noisy_reference[:n], tick.unclipped_input[:m]
        cloud.write(tick.tick, [tick.tick] * len(names), *public)

    return record
