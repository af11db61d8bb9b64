"""Scenario files, and the matrices and series that they name."""
