"""Each result as tables and sentences, for the terminal and the report alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dplq import Analysis, CostCalibration, ErrorCalibration, Scenario, Simulation
    from dplq_agent.audit import Finding
    from dplq_cli.deployment.bundles import Deployment


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


Block = Table | str


def of_analysis(scenario: "Scenario", analysis: "Analysis") -> Iterator[Block]:
    cost, paper = analysis.cost, analysis.paper

    def theorem(number: int, key: str) -> str:
        value = getattr(paper, key)
        if value is None:
            return f"Theorem {number} {paper.reasons[key]}"
        return f"{' to '.join(map(_number, value)) if isinstance(value, tuple) else _number(value)} (Theorem {number})"

    yield _privacy(scenario)
    exact = [
        ("prior MSE", analysis.mse_prior, theorem(1, "mse_prior_bounds")),
        ("posterior MSE", analysis.mse_posterior, theorem(1, "mse_posterior_bounds")),
        ("cost without privacy", cost.non_private, ""),
        ("cost with privacy", cost.private, ""),
        ("cost of privacy ΔJ", cost.of_privacy, theorem(3, "cost_of_privacy")),
        ("… from outputs", cost.from_outputs, ""),
        ("… from references", cost.from_references, ""),
        ("dΔJ/dε", analysis.d_cost_d_epsilon, theorem(4, "cost_rate_bounds")),
        ("closed-loop spectral radius", analysis.spectral_radius, ""),
    ]
    yield Table("Error and cost, per tick", ["", "exact", "the paper"], [(a, _number(b), c) for a, b, c in exact])
    shares = [
        (_entry(a.name, a.count), _number(a.mse_posterior), _number(a.cost_of_privacy), f"{a.share:.1%}")
        for a in analysis.agents
    ]
    yield Table("Who bears it", ["agents", "posterior MSE", "cost of privacy", "share"], shares)
    for name, alternative in analysis.cost_by_calibration.items():
        if any(agent.calibration != name for agent in analysis.agents):
            change = f" ({alternative / cost.of_privacy - 1:+.1%})" if cost.of_privacy else ""
            yield f"With the {name} calibration, the cost of privacy would be {_number(alternative)}{change}."
    weakest = max(analysis.agents, key=lambda agent: agent.best_accuracy)
    yield (
        "What the guarantee means: take two trajectories whose differences, squared and summed over all time, "
        "come to one adjacency squared. An observer who knows that one of the two is true, and sees all that is "
        f"released, picks the right one at best {weakest.best_accuracy:.1%} of the time; a coin gets 50%."
        + (f" That is for {weakest.name}, and no agent fares worse." if len(analysis.agents) > 1 else "")
    )
    yield (
        "A steady offset is covered only for a while: one of the full adjacency for 1 tick, a tenth of it for "
        f"100 ticks ({100 * scenario.period:g} s), a hundredth for 10,000 ticks ({10_000 * scenario.period:g} s). "
        "Slow trends and averages are visible to the cloud."
    )
    yield from analysis.notes


def of_cost_calibration(result: "CostCalibration") -> Iterator[Block]:
    paper = result.paper
    printed = f"Theorem 5 {paper['reason']}" if paper["reason"] else f"{_number(paper['epsilon'])} (Theorem 5)"
    rows = [("least common ε", repr(result.epsilon), printed), ("its cost", _number(result.cost), "")]
    yield Table("ε for trajectories and references alike", ["", "exact", "the paper"], rows)
    if agents := result.agents:
        each = [(_entry(a.name, a.count), repr(a.epsilon), _number(a.cost_of_privacy)) for a in agents]
        yield Table("ε of least sum", ["agents", "ε", "cost of privacy"], each)
        total, count = (sum(agent.count * agent.epsilon for agent in agents), sum(agent.count for agent in agents))
        yield f"These sum to {_number(total)}, against {_number(count * result.epsilon)} with the common ε."
    yield from result.notes


def of_error_calibration(result: "ErrorCalibration") -> Iterator[Block]:
    paper = result.paper
    most = "no limit" if result.epsilon_max is None else repr(result.epsilon_max)
    if paper["reason"]:
        printed = [f"Theorem 2 {paper['reason']}", ""]
    else:
        printed = [f"{_number(paper[end])} (Theorem 2)" for end in ("epsilon_min", "epsilon_max")]
    rows = [("least ε", repr(result.epsilon_min), printed[0]), ("largest ε", most, printed[1])]
    yield Table("The common ε that keep the posterior MSE in the band", ["", "exact", "the paper"], rows)
    yield from result.notes


def of_simulation(simulation: "Simulation") -> Iterator[Block]:
    labels = {
        "cost": "cost with privacy",
        "cost_non_private": "cost without privacy",
        "cost_of_privacy": "cost of privacy",
        "mse_posterior": "posterior MSE",
    }
    values = simulation.to_dict()
    rows = [(label, _number(values[key]), _number(values[f"{key}_stderr"], 2)) for key, label in labels.items()]
    title = f"Simulated: {simulation.runs:,} runs of {simulation.ticks:,} ticks, seed {simulation.seed}"
    yield Table(title, ["", "mean", "standard error"], rows)


def of_run(scenario: "Scenario", result: dict[str, Any]) -> Iterator[Block]:
    yield _privacy(scenario)
    rows = [
        ("average cost", _number(result["cost"])),
        ("posterior MSE", _number(result["mse_posterior"])),
        ("reports missed", f"{result['missed']:,}"),
        ("ticks a second", _number(result["ticks_per_second"], 3)),
        ("noise", "OpenDP" if result["private"] else "seeded: NOT private"),
    ]
    yield Table(f"{result['ticks']:,} ticks; agents: {result['agents']:,}; sites: {result['sites']:,}", ["", ""], rows)


def of_audit(findings: Sequence["Finding"], trials: int, *, seeded: bool) -> Iterator[Block]:
    rows = [
        (
            f"{f.agent}, {f.what}",
            f"{f.accuracy:.1%} / {f.accuracy_allowed:.1%}",
            f"{f.delta_at_least:.2g} / {f.delta:g}",
            f"{f.noise:.1%}, at most {f.noise_at_most:.1%}",
            "pass" if f.passed else "FAIL",
        )
        for f in findings
    ]
    columns = ["mechanism", "guessed right / expected", "δ proven / allowed", "noise, of what is needed", ""]
    yield Table(f"The best test on {trials:,} releases of each neighbour; bounds at 99.9% confidence", columns, rows)
    failed = not all(finding.passed for finding in findings)
    yield (
        "FAILED: neighbours can be told apart more often than the calibration allows."
        if failed
        else ("Passed: nothing here contradicts the guarantee. An audit can refute one, but not prove it.")
    )
    if seeded:
        yield "With --seed, NumPy stood in for OpenDP's sampler, which was therefore not audited."


def of_deployment(deployment: "Deployment", written: Sequence[Path]) -> Iterator[Block]:
    cloud, sites = deployment.cloud.folder, [bundle.folder for bundle in deployment.sites]
    rows = [
        (str(cloud), f"for the cloud: dplq cloud {cloud}"),
        (str(sites[0].parent / "SITE"), f"for each site's owner ({len(sites)}): dplq agent {sites[0]}"),
        (str(deployment.folder / "operator"), f"for the operator: dplq status {deployment.folder / 'operator'}"),
        (str(deployment.folder / "authority"), "stays here: it issues the certificates"),
        *((str(path), "runs them all in containers") for path in written),
    ]
    yield Table(f"Deployment {deployment.cloud.manifest.deployment}", ["", ""], rows)
    yield f"The cloud's certificate is for {', '.join(deployment.hosts)}; its port is {deployment.cloud.manifest.port}."


def of_status(status: dict[str, Any]) -> Iterator[Block]:
    sites = sorted(status["sites"], key=lambda site: site["controlled"])  # trouble first
    rows = [
        (
            _entry("".join(filter(str.isprintable, site["name"])), site["agents"]),
            "controlled" if site["controlled"] else "connected" if site["connected"] else "AWAY",
            f"{1000 * site['lateness']:.1f} ms" if site["connected"] else "",
            f"{site['missed']:,}",
            *((_number(site[key], 4) if site[key] else "") for key in ("epsilon", "delta")),
            "".join(filter(str.isprintable, site["address"])),
        )
        for site in sites
    ]
    state = f"Tick {status['tick']:,}" if status["ticking"] else "Waiting to start"
    title = f"{state} ({status['clock']}): {sum(site['connected'] for site in sites)} of {len(sites)} sites connected"
    yield Table(title, ["site", "state", "lateness", "missed", "ε", "δ", "address"], rows)


def of_ledger(ledger: dict[str, Any]) -> Iterator[Block]:
    rows, spent = [], dict[tuple[str, str], tuple[float, float]]()
    for entry in ledger["releases"]:
        key, epsilon, delta = ((entry["group"], entry["what"]), entry["privacy"]["epsilon"], entry["privacy"]["delta"])
        before = spent.get(key, (0, 0))
        spent[key] = total = before[0] + epsilon, before[1] + delta
        guarantees = f"{epsilon:.4g}, {delta:g}", f"{total[0]:.4g}, {total[1]:g}"
        rows.append((entry["time"], str(entry["tick"]), _entry(key[0], entry["count"]), key[1], *guarantees))
    yield Table(f"Releases of site {ledger['site']}", ["time", "from tick", "agents", "what", "ε, δ", "in all"], rows)
    if ledger["seeded"]:
        yield "This state was made with --seed: none of these releases was private."


def _privacy(scenario: "Scenario") -> Table:
    rows = [
        (
            _entry(agent.name, agent.count),
            *(
                f"{budget.epsilon:.4g}, {budget.delta:g}"
                for budget in (agent.privacy.trajectory, agent.privacy.reference)
            ),
            *(_deviations(noise.deviations.tolist()) for noise in (agent.output_noise, agent.reference_noise)),
            agent.privacy.calibration,
        )
        for agent in scenario.agents
    ]
    columns = ["agents", "trajectory ε, δ", "reference ε, δ", "output noise σ", "reference noise σ", "calibration"]
    return Table("Privacy", columns, rows)


def _deviations(values: list[float]) -> str:
    texts = [_number(value, 4) for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    return ", ".join(texts) if len(texts) <= 4 else f"{min(values):.4g} to {max(values):.4g}"


def _entry(name: str, count: int) -> str:
    return name if count == 1 else f"{name} ×{count:,}"


def _number(value: float | None, digits: int = 6) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:,.{digits}g}"
