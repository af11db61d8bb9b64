"""The trusted side. `Plant` is its public interface; `dplq agent` runs the rest."""

from dplq_agent.plants.interface import Plant

__all__ = ["Plant"]
