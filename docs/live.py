"""Redraws live.png, the README's picture of the live page. `make picture` runs it; it needs Chromium."""

import re
import signal
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent / "tests"))

from support.browser import opened, plotted  # noqa: E402

command = [sys.executable, "-m", "dplq_cli", "run", "thermostat", "--web", "0"]
with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
    try:
        url = next(found[0] for line in run.stderr if (found := re.search(r"http://\S+", line)))
        with opened(url, 1100, 430) as page:
            plotted(page, "cloud", 330)
            page.screenshot(path=HERE / "images" / "live.png")
    finally:
        run.send_signal(signal.SIGINT)
