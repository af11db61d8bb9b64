"""What every file of arrays is checked for: that it has the variable, and that this is not too large."""

import math
from collections.abc import Collection
from pathlib import Path

from dplq import limits
from dplq.errors import InputError


def chosen(names: Collection[str], path: Path, name: str | None) -> str:
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None or name not in names:
        raise InputError(f"must be one of the variables of {path}: {', '.join(names) or 'it has none'}.", "name")
    return name


def check_shape(path: Path, shape: Collection[int]) -> None:
    if math.prod(shape) > limits.STATES:
        size = "×".join(map(str, shape))
        raise InputError(f"{path} holds a {size} matrix, past the limit of {limits.STATES:,} values.")
