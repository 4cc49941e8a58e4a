"""Python threads that run kernels without the GIL. They are safe after a fork.

Waking a thread can take as long as a stage of a small solve. So a thread that runs out of work
lingers for a millisecond or two before it sleeps, as those of OpenMP and OpenBLAS do.
"""

import atexit
import contextlib
import math
import os
import queue
import threading
from collections.abc import Callable

import numpy as np

from .._checks import Array
from .intrinsics import peek
from .jit import kernel
from .pools import enter_helper_thread

NAME = "capabeam"
_SPINS = 200_000
_SIGNALS = 0.1  # seconds between looks for Ctrl-C, which on Windows does not end a wait


@kernel
def _linger(ended: Array, watched: Array, value: int) -> float:
    """Set one flag, and wait a moment for another to leave a value."""
    ended[0], idle, left = 1, 2.0, _SPINS
    while left:
        # A chain of roots takes time, and little of the core. A last few steps give the thread
        # that changed the flag time to let go of the GIL.
        idle = math.sqrt(idle + 1)
        left = left - 1 if peek(watched) == value else min(left - 1, 500)
    return idle


class _Job:
    def __init__(self, task: Callable[[], None]) -> None:
        self.task: Callable[[], None] | None = task
        self.taken, self.running, self.ended = (
            threading.Lock(),
            threading.Lock(),
            np.zeros(1, np.int64),
        )
        self.error: BaseException | None = None
        self.running.acquire()

    def run(self) -> None:
        try:
            if self.task and self.taken.acquire(blocking=False):
                self.task()
        except BaseException as error:
            self.error = error
        self.task = None
        self.running.release()

    def wait(self, soon: bool) -> None:
        if soon and not self.ended[0]:
            _linger(_UNWATCHED, self.ended, 0)
        while not self.running.acquire(timeout=_SIGNALS):
            pass
        if self.error:
            raise self.error


class _Pool:
    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self.posted, self.lock = np.zeros(1, np.int64), threading.Lock()
        self.threads: list[threading.Thread] = []
        self.closed = False

    def serve(self) -> None:
        enter_helper_thread()
        while job := self.jobs.get():
            job.run()
            seen = int(self.posted[0])
            _linger(job.ended, self.posted, seen if self.jobs.empty() else -1)

    def grow(self, count: int) -> int:
        """Have this many threads, if the interpreter still allows; return how many there are."""
        if len(self.threads) < count:
            load()  # on a helper, compiling could be under way when this thread forks
        with self.lock, contextlib.suppress(RuntimeError):
            while len(self.threads) < count and not self.closed:
                thread = threading.Thread(target=self.serve, name=NAME, daemon=True)
                thread.start()
                self.threads.append(thread)
        return 0 if self.closed else len(self.threads)

    def close(self) -> None:
        """At exit, let no kernel outlive the libraries that it calls."""
        self.closed = True
        for _ in self.threads:
            self.jobs.put(None)
        for thread in self.threads:
            thread.join()


_pool, _UNWATCHED = _Pool(), np.zeros(1, np.int64)
atexit.register(_pool.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.__init__)  # type: ignore[misc]


def run_beside(task: Callable[[], None], helpers: int, joins_in: bool) -> None:
    """Drain a shared queue by running a task on some helpers, and here if this `joins_in`."""
    jobs = [_Job(task) for _ in range(min(helpers, _pool.grow(helpers)))]
    for job in jobs:
        _pool.jobs.put(job)
    _pool.posted[0] += 1
    if joins_in or not jobs:
        task()
    for job in jobs:
        # Once this thread has drained the queue, a helper that has not begun is not needed.
        if not (joins_in and job.taken.acquire(blocking=False)):
            job.wait(soon=joins_in)


def load() -> None:
    """Load the kernel in which helpers wait."""
    _linger(_UNWATCHED, _UNWATCHED, 0)
