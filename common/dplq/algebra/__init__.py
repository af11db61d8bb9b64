"""Checked arrays, block matrices, and the solvers of matrix equations."""
