"""A model from a log: its samples, their dynamics, their noise, and the scenario that follows."""
