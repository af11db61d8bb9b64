"""OpenDP's exact discrete Gaussian: the source of all privacy noise, in agents and in keyholders."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Draw = Callable[[int], NDArray[np.int64]]


def discrete_gaussian(scale: float) -> Draw:
    """It is drawn on zeros, since OpenDP would saturate a sum at the ends of its integers."""
    from opendp.domains import atom_domain, vector_domain
    from opendp.measurements import make_gaussian
    from opendp.metrics import l2_distance
    from opendp.mod import enable_features

    enable_features("contrib")
    # OpenDP's `int` has 32 bits, and would saturate without a word at a scale of 2⁴⁰.
    measurement = make_gaussian(vector_domain(atom_domain(T="i64")), l2_distance(T="i64"), scale)
    return lambda count: np.array(measurement(np.zeros(count, dtype=np.int64)), dtype=np.int64)
