"""The real cloud, noting its CPU time, latency and memory as it goes.

python measured_cloud.py BUNDLE TICKS lockstep|realtime tls|plain
"""

import json
import sys
import time
from pathlib import Path

from dplq_cli.process import prepare


def measure(bundle, ticks, clock, security):
    import numpy as np

    from dplq.files.bundle import Bundle
    from dplq.wire.address import Address
    from dplq_cloud.service import CloudOptions, run_cloud
    from echo import WARMUP

    marks = []
    options = CloudOptions(Address("127.0.0.1", 0), clock == "realtime", 600, int(ticks), insecure=security == "plain")
    result = run_cloud(
        Bundle.open(Path(bundle), "cloud"),
        options,
        listening=lambda address: print(address.port, flush=True),
        watch=lambda closed: marks.append((time.process_time(), time.monotonic() - closed.opened)),
    )
    cpu, latency = np.transpose(marks)
    return result | {
        "cpu": (cpu[-1] - cpu[WARMUP]) / (len(cpu) - 1 - WARMUP),
        "latency": np.percentile(latency, [50, 99, 100]).tolist(),
        # Of this program alone: the resource module would count the parent that it was forked from.
        "memory": 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]),
    }


if __name__ == "__main__":
    prepare(ticking=True)
    print(json.dumps(measure(*sys.argv[1:])))
