"""A keyholder's whole program: `epoch.py` has its rules, and `service.py` its connection. `dplq keyholder` runs it.

It also uses `dplq.fleet.terms`, `dplq.fleet.masks` and `dplq.algebra.gaussian`, which are short.
"""

__all__: list[str] = []
