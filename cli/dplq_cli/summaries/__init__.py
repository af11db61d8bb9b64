"""Each result as tables and sentences, for the terminal and the report alike."""

from dplq_cli.summaries.analysis import of_analysis
from dplq_cli.summaries.blocks import Block, Table
from dplq_cli.summaries.findings import findings
from dplq_cli.summaries.operations import of_deployment, of_ledger, of_run, of_status
from dplq_cli.summaries.study import of_audit, of_cost_calibration, of_error_calibration, of_simulation

__all__ = [
    "Block",
    "Table",
    "findings",
    "of_analysis",
    "of_audit",
    "of_cost_calibration",
    "of_deployment",
    "of_error_calibration",
    "of_ledger",
    "of_run",
    "of_simulation",
    "of_status",
]
