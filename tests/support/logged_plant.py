"""A user's plant that notes each call in a file, and misbehaves at the readings that it is told to."""

import itertools
import json
import threading
import time

_readings = itertools.count()


class Logged:
    def __init__(self, log, faults=None):
        self._log, self._faults = log, faults or {}
        self._note("open")

    def measure(self):
        self._note("measure")
        fault = self._faults.get(str(next(_readings)), self._faults.get("measure"))
        if fault == "hang":
            threading.Event().wait()
        if fault == "slow":
            time.sleep(0.3)
        if fault == "raise":
            raise OSError("sensor 7 says 12.345")
        return {"nan": [float("nan"), 0], "short": [1], "huge": [1e300, -1e300]}.get(fault, [0.5, 0])

    def apply(self, inputs):
        if (fault := self._faults.get("apply")) == "raise":
            raise OSError("the valve is locked")
        if fault:
            self._note("begin")
            time.sleep(fault)
        self._note("apply", float(inputs[0]))

    def close(self):
        self._note("close")

    def _note(self, call, value=None):
        with open(self._log, "a") as file:  # noqa: PTH123
            file.write(json.dumps([call, time.monotonic(), value]) + "\n")
