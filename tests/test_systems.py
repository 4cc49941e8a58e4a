"""The code paths of Windows, macOS and clusters, on whatever system this is."""

import ast
import multiprocessing
import re
import sys
import threading
from concurrent.futures import BrokenExecutor, Future
from types import SimpleNamespace
from unittest import mock

import pytest

import capabeam as cb
from capabeam.sweep import workers

from .processes import ROOT, run, script
from .sweep.test_runner import assert_same_rows, sweep

SPEC = {"drops": 4, "scenario": {"frequency": 1e9}}


@pytest.mark.slow
def test_a_script_without_a_guard_and_without_fork_getuid_or_a_visible_blas(tmp_path):
    source = f"""
        import functools, multiprocessing, os, threading
        import threadpoolctl

        print("ran")
        for name in ("fork", "register_at_fork", "getuid"):
            vars(os).pop(name, None)
        threadpoolctl.ThreadpoolController._load_libraries = lambda self: None
        threading.Thread(target=threading.Event().wait, daemon=True).start()  # so workers spawn
        import capabeam as cb

        @functools.cache
        def effort():
            return 0

        def mine(scenario, channel):
            return cb.wmmse(channel.matrices, 1.0, scenario.noise_variance, effort=effort())

        spec = {SPEC} | {{"precoders": ["wmmse", mine]}}
        print([a.solved for a in cb.run_sweep(spec, "a.db", workers=2, progress=False)])
        print(cb.solve_batch([cb.paper_scenario()] * 3).sum_rate[2], __spec__)
        print(multiprocessing.get_start_method(allow_none=True))
    """
    out, err = run(script(tmp_path, source), tmp_path)
    ran, solved, last, method = out.splitlines()
    assert (ran, solved, last.split()[1], method, err) == ("ran", "[4, 4]", "None", "None", "")
    assert float(last.split()[0]) == pytest.approx(cb.solve(cb.paper_scenario()).sum_rate, 1e-9)


def test_the_callers_own_broken_pool_names_the_guard(tmp_path):
    broken = SimpleNamespace(submit=mock.Mock(side_effect=BrokenExecutor))
    with pytest.raises(OSError, match='guard if __name__ == "__main__"'):
        cb.run_sweep(SPEC, tmp_path / "a.db", executor=broken, progress=False)


class Deadly(workers.Workers):
    """Workers that die of some drops, and are replaced."""

    def __init__(self, drops):
        self.drops = drops

    def submit(self, job, spec, tasks, version):
        if any(drop in self.drops for drop, _ in tasks):
            raise BrokenExecutor
        return super().submit(job, spec, tasks, version)

    def recover(self, error):
        return True


def test_a_run_in_which_no_task_finishes_is_an_error(tmp_path, monkeypatch):
    def attempt(drops, deadly):
        monkeypatch.setattr(workers, "Workers", lambda: Deadly(deadly))
        return cb.run_sweep(SPEC | {"drops": drops}, tmp_path / "a.db", workers=1, progress=False)

    for _ in range(2):
        with pytest.raises(OSError, match="no worker finished a task"):
            attempt(2, {0, 1})
    for _ in range(2):  # the second only retries what the first has lost
        assert attempt(2, {1})[0].failed == 1
    with pytest.raises(OSError, match="no worker finished a task"):
        attempt(3, {1, 2})


def test_windows_gets_at_most_61_workers(monkeypatch):
    monkeypatch.setattr(workers, "sys", SimpleNamespace(platform="win32", modules=sys.modules))
    monkeypatch.setattr(workers, "ProcessPoolExecutor", pool := mock.Mock())
    with workers.open_workers(128, None, None) as opened:
        assert opened.window() == 122
    assert pool.call_args.args[:2] == (61, multiprocessing.get_context("spawn"))


def test_a_daemon_runs_its_sweep_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert len(sweep(SPEC, tmp_path / "a.db", workers=2)["drop"]) == 4


def test_no_wait_is_without_a_timeout(tmp_path):
    """On Windows, Ctrl-C does not end one."""
    timeouts, wait = [], threading.Condition.wait

    def watched(self, timeout=None):
        if threading.current_thread() is threading.main_thread():
            timeouts.append(timeout)
        return wait(self, timeout)

    def submit(job, *arguments):
        pending.append((future := Future(), job(*arguments)))
        return future

    def serve():
        while not done.wait(0.05):
            while pending:
                Future.set_result(*pending.pop())

    pending, done = [], threading.Event()
    threading.Thread(target=serve, daemon=True).start()
    cb.solve(cb.paper_scenario(39))  # starting a thread waits for it
    with mock.patch.object(threading.Condition, "wait", watched):
        sweep(SPEC, tmp_path / "a.db", executor=SimpleNamespace(submit=submit))
    done.set()
    assert timeouts
    assert None not in timeouts


@pytest.mark.slow
def test_an_adaptive_cluster_grows_and_an_empty_one_is_announced(tmp_path, caplog, monkeypatch):
    from distributed import Client, LocalCluster

    class Enough(Exception):
        pass

    def watch(self):
        """Stop once the scheduler wants more than its one worker."""
        if "has no workers" in caplog.text and not cluster.worker_spec:
            cluster.scale(1)
        if cluster.scheduler.workers and client.sync(client.scheduler.adaptive_target) > 1:
            raise Enough
        return window(self)

    window, address = workers._Cluster.window, {"host": "127.0.0.1", "dashboard_address": None}
    monkeypatch.setattr(workers._Cluster, "window", watch)
    monkeypatch.setattr(workers, "_CENSUS_SECONDS", 0.1)
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=1, local_directory=tmp_path, **address
        ) as cluster,
        Client(cluster) as client,
        pytest.raises(Enough),
    ):
        cb.run_sweep(SPEC | {"drops": 30_000}, tmp_path / "a.db", executor=client, progress=False)
    assert caplog.text.count("has no workers") == 1


@pytest.mark.slow
def test_a_console_and_files_in_a_legacy_encoding(tmp_path):
    (tmp_path / "ω.toml").write_text('frequency = "1 GHz"\nsurface_resistance = "1 Ω"', "utf-8")
    (tmp_path / "s.toml").write_text('drops = 2\nprecoders = ["mine:ω"]', "utf-8")
    (tmp_path / "mine.py").write_text("ω = lambda _, own: [0 * h.T for h in own.matrices]", "utf-8")
    source = """
        import contextlib, warnings
        import numba
        from capabeam.cli import main

        warnings.simplefilter("error", EncodingWarning)
        for command in (
            "solve ω.toml --power-budget 1W --save ω.npz",
            "sweep s.toml --out ω.db --workers 1",
            "export ω.db ω.csv",
            *(f"{name} --help" for name in ("solve", "wmmse", "sweep", "plot", "reproduce")),
        ):
            with contextlib.suppress(SystemExit):
                assert main(command.split()) == 0
    """
    run(script(tmp_path, source), tmp_path, PYTHONIOENCODING="cp1252", PYTHONWARNDEFAULTENCODING=1)
    assert_same_rows(
        cb.load_sweep(tmp_path / "ω.db"), sweep(tmp_path / "s.toml", tmp_path / "b.db")
    )


def test_no_text_is_read_or_written_in_the_locales_encoding():
    needed = {"read_text": 1, "write_text": 2, "open": 4}  # arguments, up to the encoding
    for folder in ("src", "tests", "benchmarks", "examples"):
        for path in (ROOT / folder).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.Call):
                    name = ast.unparse(node.func)
                    name = name if name.endswith("open") else name.rpartition(".")[2]
                    if len(node.args) < needed.get(name, 0):
                        call = ast.unparse(node)
                        assert re.search(r"encoding=|'[rwa]\+?b'", call), f"{path}: {call}"
