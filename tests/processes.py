"""Real subprocesses for the tests."""

import contextlib
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[1]
CAPABEAM = [sys.executable, "-m", "capabeam"]

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, limits or files")
forking = pytest.mark.skipif(sys.platform != "linux", reason="needs a fork that is safe")


def start(command, cwd=None, **environment):
    return subprocess.Popen(
        [str(part) for part in command],
        cwd=cwd,
        env=os.environ
        | {"PYTHONIOENCODING": "utf-8"}
        | {key: str(value) for key, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,
    )


def finish(process, status=0):
    """Wait for the process and check its status; the timeout only catches a hang."""
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out, err


def kill_group(process):
    """End a process from `start`, and all that it started."""
    parent = psutil.Process(process.pid)
    for member in (parent, *parent.children(recursive=True)):
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.communicate()


def run(command, cwd=None, **environment):
    return finish(start(command, cwd, **environment))


def script(folder, source):
    """The command that runs `source` as a file."""
    path = folder / "script.py"
    path.write_text(textwrap.dedent(source), "utf-8")
    return [sys.executable, path]


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
