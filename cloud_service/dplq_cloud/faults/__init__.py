"""Fault detection from released values: which sites to leave out, and which plants to raise an alarm for."""
