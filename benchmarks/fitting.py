"""The benchmark of `dplq fit`: a year of minutes, against a tenth of that."""

import resource
import tempfile
from pathlib import Path

import numpy as np
from scipy import signal

from harness import Row, dplq_json

YEAR = 525_600


def fitting():
    def cpu(rows):
        rng = np.random.default_rng(0)
        heat = np.repeat(rng.uniform(0, 6, rows // 90 + 1), 90)[:rows]
        outside = 5 + 4 * np.sin(np.arange(rows) * 2 * np.pi / 1440)
        air = signal.lfilter([0] * 6 + [0.09, -0.0894], np.poly([0.92, 0.9985]), heat + 0.2 * outside)
        times = np.datetime_as_string(np.datetime64("2025-01-01T00:00") + np.arange(rows))
        columns = zip(times, heat, air + 0.05 * rng.normal(size=rows), outside, strict=True)
        with tempfile.TemporaryDirectory() as folder:
            (log := Path(folder) / "log.csv").write_text(
                "t,u,y,d\n" + "".join("{}Z,{:.2f},{:.2f},{:.1f}\n".format(*row) for row in columns)
            )
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            dplq_json(
                "fit",
                log,
                "--time",
                "t",
                "--input",
                "u",
                "--output",
                "y",
                "--disturbance",
                "d",
                "--out",
                log.with_suffix(".yaml"),
            )
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    tenth, year = cpu(YEAR // 10), cpu(YEAR)
    yield Row("`dplq fit`, a year of minutes", f"{year:.0f} s of CPU", "< 60 s", year < 60)
    yield Row("… against a tenth of the rows", f"{year / tenth:.1f}×", "≤ 12×", year / tenth <= 12)
