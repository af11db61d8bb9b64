"""Work that is done ahead of the ticks, on a thread of its own."""

import os
import sys


def yield_to_ticks() -> None:
    """Sites on one host all do such work at the same tick. On Linux, and only there, niceness is a thread's own."""
    if sys.platform == "linux":
        os.nice(15)
