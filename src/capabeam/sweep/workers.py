"""Where tasks run: this process, local processes, a Dask cluster, or the caller's executor."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from multiprocessing.connection import wait
from typing import Any

from .._extras import require
from ..runtime import threads
from ..warmup import warm_solver


class Workers:
    """Runs each job as it is submitted, in this process."""

    remote = False  # whether jobs are known to leave this process

    def window(self) -> int:
        """How many jobs to keep in flight."""
        return 1

    def submit(self, job: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Start a job."""
        future: Future[Any] = Future()
        future.set_result(job(*arguments))
        return future

    def recover(self, error: BaseException) -> bool:
        """If `error` means that a worker died, get ready to go on and return True."""
        return False

    def close(self) -> None:
        """Release what was started here."""


class _Borrowed(Workers):
    """A `concurrent.futures.Executor` that stays the caller's to shut down."""

    def __init__(self, executor: Any, count: int) -> None:
        self.executor, self.count = executor, count

    def window(self) -> int:
        return 2 * self.count

    def submit(self, job: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self.executor.submit(job, *arguments)


class _Processes(_Borrowed):
    remote = True

    def __init__(self, count: int) -> None:
        # Forked workers start at once and share the kernels, but only a lone thread may fork.
        forking = sys.platform == "linux" and threads.is_only_thread()
        self.context = multiprocessing.get_context("fork" if forking else "spawn")
        with threads.alone():
            warm_solver()
        super().__init__(self._start(count), count)

    def _start(self, count: int) -> ProcessPoolExecutor:
        self.lifeline = multiprocessing.Pipe(duplex=False)
        return ProcessPoolExecutor(count, self.context, _follow_parent, self.lifeline)

    def recover(self, error: BaseException) -> bool:
        if not isinstance(error, BrokenExecutor):
            return False
        self.close()
        self.executor = self._start(self.count)
        return True

    def close(self) -> None:
        self.lifeline[1].close()
        self.executor.shutdown()
        self.lifeline[0].close()


def _follow_parent(listening: Any, speaking: Any) -> None:
    """Leave Ctrl-C to the parent, and exit as soon as it lets go of the pipe or is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    speaking.close()

    def watch() -> None:
        wait([listening])
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


class _Cluster(_Borrowed):
    """A Dask client. Dask itself reruns the jobs of a lost worker, a few times."""

    remote = True

    def __init__(self, client: Any, count: int | None) -> None:
        super().__init__(client.get_executor(pure=False), count or 1)
        self.client, self.fixed, self.counted = client, count is not None, -float("inf")

    def window(self) -> int:
        if not self.fixed and time.monotonic() - self.counted > 2:
            self.count, self.counted = (
                max(sum(self.client.nthreads().values()), 1),
                time.monotonic(),
            )
        return super().window()

    def recover(self, error: BaseException) -> bool:
        return isinstance(error, require("distributed", "dask").KilledWorker)


@contextlib.contextmanager
def open_workers(count: int | None, scheduler: str | None, executor: Any) -> Iterator[Workers]:
    """The workers that the arguments of `run_sweep` ask for."""
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            client = require("distributed", "dask").Client(
                scheduler, set_as_default=False, timeout=15
            )
            executor = stack.enter_context(contextlib.closing(client))
        local = count or threads.limit()
        if hasattr(executor, "get_executor"):
            workers: Workers = _Cluster(executor, count)
        elif executor is not None:
            workers = _Borrowed(executor, local)
        else:
            workers = _Processes(local) if local > 1 else Workers()
        yield stack.enter_context(contextlib.closing(workers))
