"""Simulated plants and their seeded noise, for `simulate` and for an agent without a plant of its own."""
