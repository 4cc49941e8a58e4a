"""Compiling on two cores: who compiles a kernel, and when the second process works."""

import logging
import os
import sys
from types import SimpleNamespace

import pytest

from capabeam.pipeline import warmup
from capabeam.runtime import compiling, threads

from ..processes import posix, run


@pytest.fixture
def started(monkeypatch):
    """The commands of second processes, which are not run. Each ends when its `status` is set."""
    processes = []

    def start(command, **_):
        process = SimpleNamespace(command=command, status=None, kill=list, wait=list)
        process.poll = lambda: process.status
        processes.append(process)
        return process

    monkeypatch.setattr(compiling, "_process", compiling._Process())
    monkeypatch.setattr(compiling.event, "register", lambda *_: None)
    monkeypatch.setattr(compiling.subprocess, "Popen", start)
    monkeypatch.setattr(threads, "is_child_process", lambda: False)
    monkeypatch.setattr(threads, "available", lambda: 2)
    monkeypatch.setattr(warmup, "spare_calls", list)
    yield processes
    compiling._stop()


def test_one_second_process_serves_all_kernels_and_only_while_they_compile(started):
    for name in ("one", "other"):
        compiling.before_compiling(name, name, lambda: False)
        folder = compiling._process.folder
        assert {name, "busy"} <= set(os.listdir(folder))
        compiling.after_compiling()
        assert "busy" not in os.listdir(folder)
    assert len(started) == 1
    compiling._stop()
    assert not folder.exists()


@pytest.mark.parametrize("reason", ["one thread", "child", "embedded", "no cache"])
def test_some_programs_start_none(reason, started, monkeypatch):
    monkeypatch.setattr(threads, "available", lambda: 1 if reason == "one thread" else 2)
    monkeypatch.setattr(threads, "is_child_process", lambda: reason == "child")
    monkeypatch.setattr(sys, "executable", "matlab" if reason == "embedded" else "python3")
    compiling.before_compiling("one", "one", None if reason == "no cache" else lambda: False)
    assert not started


@pytest.mark.parametrize("end", ["saved", "died"])
def test_a_kernel_that_the_second_has_taken_is_waited_for_with_progress(
    end, started, monkeypatch, caplog
):
    monkeypatch.setattr(compiling, "_QUIET_SECONDS", 0.0)
    monkeypatch.setattr(warmup, "spare_calls", lambda: [lambda: spare.append(1)])
    looks, spare = [], []

    def is_saved():
        looks.append(1)
        started[0].status = 1 if end == "died" and len(looks) == 3 else None
        return end == "saved" and len(looks) == 3

    with caplog.at_level(logging.WARNING, "capabeam"):
        compiling.before_compiling("one", "one", is_saved)
        assert not looks
        (compiling._process.folder / "search").touch()
        compiling.before_compiling("search", "search", is_saved)
    assert (len(looks), spare) == (3, [1])
    assert "on first use only" in caplog.messages[0]
    assert "compiling the kernel search (" in caplog.messages[-1]


def test_the_second_skips_what_the_first_has_taken(started, tmp_path):
    (tmp_path / "one").touch()
    compiled = []

    def call(name):
        return lambda: compiling.before_compiling(name, name, None) or compiled.append(name)

    compiling.run_as_second(str(tmp_path), [call("one"), call("other")])
    assert compiled == ["other"]


def test_an_idle_second_process_ends_and_another_follows(started, monkeypatch):
    compiling.before_compiling("one", "one", lambda: False)
    monkeypatch.setattr(compiling, "_IDLE_SECONDS", 0.0)
    monkeypatch.setattr(os, "_exit", sys.exit)
    compiling._wait_for_the_first()  # which is busy
    compiling.after_compiling()
    with pytest.raises(SystemExit) as ending:
        compiling._wait_for_the_first()
    started[0].status = ending.value.code
    compiling.before_compiling("other", "other", lambda: False)
    assert len(started) == 2


@pytest.mark.slow
@posix
def test_a_first_solve_from_python_shares_the_work_and_leaves_nothing(tmp_path):
    source = """
import capabeam as cb
from capabeam.kernels.wmmse.starts import start
from capabeam.runtime import compiling
cb.solve(cb.paper_scenario())
print(len(start.serial.stats.cache_hits), compiling._process.second.pid)
"""
    (scratch := tmp_path / "scratch").mkdir()
    settings = {"NUMBA_CACHE_DIR": tmp_path, "NUMBA_NUM_THREADS": 2, "TMPDIR": scratch}
    out, err = run([sys.executable, "-c", source], **settings)
    loaded, second = map(int, out.split())
    assert loaded == 1
    assert "compiling kernels" in err
    assert not list(scratch.glob("capabeam-compiling-*"))
    with pytest.raises(ProcessLookupError):
        os.kill(second, 0)
