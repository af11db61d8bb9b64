"""Follows a page of the manual in one shell, as its reader would. Only the ports are changed, to free ones.

A YAML block whose first line is a comment with a file's name is saved as that file, and a diff is applied.
A command whose comment says Ctrl-C gets that, once its live page has plots.
"""

import contextlib
import json
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

from support.processes import free_port, get, wait_for

_ITSELF = shlex.join(["env", f"PYTHONPATH={Path(__file__).parent.parent}", sys.executable, "-m", "support.manual"])


def follow(page, folder, path=(), left_out=None):
    """Returns all that was printed. `path` has folders of programs, and `left_out` is a pattern of lines to skip."""
    text, ports = page.read_text(), {port: str(free_port()) for port in ("8750", "1883", "50051", "50052")}
    text, script = re.sub("|".join(ports), lambda found: ports[found[0]], text), []
    for kind, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", text):
        if kind == "yaml" and (name := re.match(r"# (\S+\.yaml)\n", block)):
            script.append(f"printf %s {shlex.quote(block)} > {name[1]}")
        elif kind == "diff":
            script.append(f"{_ITSELF} edit {shlex.quote(block)}")
        for line in block.splitlines() if kind == "sh" else ():
            if not (left_out and re.search(left_out, line)):
                script.append(f"{_ITSELF} watch {shlex.quote(line)} {ports['8750']}" if "Ctrl-C" in line else line)
    search = os.pathsep.join(map(str, [*path, os.environ["PATH"]]))
    env = os.environ | {"PATH": search, "XDG_STATE_HOME": str(folder / "state"), "PORT": ports["8750"], "MAKEFLAGS": ""}
    with (log := folder / "printed.log").open("w") as printed:
        shell = subprocess.Popen(
            ["bash", "-ec", "\n".join(script)],
            cwd=folder,
            env=env,
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
    try:
        assert shell.wait(800) == 0, log.read_text()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    assert "Traceback" not in log.read_text()
    return log.read_text()


def edit(diff):
    """Each run of lines with a minus is replaced, along with their comments."""
    path = Path(re.match(r"--- (\S+)", diff)[1])
    for old, new in re.findall(r"(?m)((?:^- .*\n)+)((?:^\+ .*\n)+)", diff):
        pattern = "".join(re.escape(line[1:]) + r" *(#.*)?\n" for line in old.splitlines())
        text, count = re.subn(pattern, re.sub(r"(?m)^\+", "", new), path.read_text())
        assert count == 1, old
        path.write_text(text)


def watch(line, port):
    def plots():
        assert command.poll() is None
        with contextlib.suppress(OSError, KeyError, TypeError):
            return len(json.loads(get(f"http://localhost:{port}/data"))["cloud"]["trace"]["ticks"]) > 5

    command = subprocess.Popen(
        ["bash", "-c", line], process_group=0, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    try:
        wait_for(plots, line, seconds=300)
    finally:
        os.killpg(command.pid, signal.SIGINT)
    assert command.wait(60) in (130, -signal.SIGINT)


if __name__ == "__main__":
    {"edit": edit, "watch": watch}[sys.argv[1]](*sys.argv[2:])
