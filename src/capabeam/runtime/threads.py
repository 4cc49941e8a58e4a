"""Who may use which threads.

Coarse work (users, starts, the problems of a batch) runs as GIL-free kernels on Python threads,
which are safe after a fork and beside other threads. Numba's own pool is entered only where it
cannot abort the process.
"""

import contextlib
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np

from .._checks import Array
from .pools import enter_helper_thread

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Work is counted in floating-point operations; a core does about 3e10 a second.
_WORTH_A_THREAD = 1e7
_LONG_WAIT = 3e9
_PREFIX = "capabeam"


class _Thread(threading.local):
    alone = False
    cancel: Array | None = None


class _Process:
    def __init__(self, forked: bool) -> None:
        self.forked = forked
        self.pool = ThreadPoolExecutor(os.cpu_count(), _PREFIX, enter_helper_thread)


_thread, _process = _Thread(), _Process(forked=False)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _process.__init__(forked=True))  # type: ignore[misc]


def limit() -> int:
    """How many threads the current call may use."""
    if _thread.alone:
        return 1
    available = numba.config.NUMBA_NUM_THREADS
    setting = os.environ.get("CAPABEAM_THREADS", "").strip()
    if not setting:
        return available
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"CAPABEAM_THREADS must be a whole number of at least 1, got {setting!r}")
    return min(int(setting), available)


@contextlib.contextmanager
def alone(cancel: Array | None = None) -> Iterator[None]:
    """Keep this thread's calls on this thread, because its siblings fill the other cores."""
    before = _thread.alone, _thread.cancel
    _thread.alone, _thread.cancel = True, cancel
    try:
        yield
    finally:
        _thread.alone, _thread.cancel = before


def cancel_flag() -> Array:
    """A one-element array that turns non-zero when a long kernel should give up."""
    return np.zeros(1, np.int64) if _thread.cancel is None else _thread.cancel


def spread(task: Callable[[Item], Outcome], items: Sequence[Item], work: float) -> list[Outcome]:
    """Return ``[task(item) for item in items]``, on several threads if `work` repays them.

    Long work leaves the calling thread free to notice Ctrl-C, which then raises `cancel_flag`.
    """
    if work < _WORTH_A_THREAD or _thread.cancel is not None:
        return [task(item) for item in items]
    lanes = min(limit(), len(items))
    joins_in = work < _LONG_WAIT or threading.current_thread() is not threading.main_thread()
    outcomes: list[Any] = [None] * len(items)
    queue, cancel = iter(range(len(items))), np.zeros(1, np.int64)

    def drain() -> None:
        with alone(cancel):
            for index in queue:
                if not cancel[0]:
                    outcomes[index] = task(items[index])

    helpers: list[Future[None]] = []
    try:
        # The pool refuses work once the interpreter has begun to exit.
        with contextlib.suppress(RuntimeError):
            helpers.extend(_process.pool.submit(drain) for _ in range(lanes - joins_in))
        if joins_in or not helpers:
            drain()
        for future in helpers:
            if not (joins_in and future.cancel()):
                future.result()
    finally:
        cancel[0] = 1
    return outcomes


def interruptibly(task: Callable[[], Outcome], work: float) -> Outcome:
    """Return ``task()``, from another thread if it may run too long for Ctrl-C to wait."""
    return task() if work < _LONG_WAIT else spread(lambda _: task(), [None], work)[0]


def is_only_thread() -> bool:
    """Whether the program has no Python thread but this one and this module's pool."""
    return sum(not thread.name.startswith(_PREFIX) for thread in threading.enumerate()) == 1


@contextlib.contextmanager
def numba_threads() -> Iterator[bool]:
    """Yield whether a parallel kernel may run here, with Numba's pool held to `limit`.

    GNU OpenMP aborts a forked child, and the workqueue layer aborts concurrent callers.
    """
    child = _process.forked or multiprocessing.parent_process() is not None
    if child or limit() == 1 or threading.current_thread() is not threading.main_thread():
        yield False
        return
    start_method = multiprocessing.get_start_method(allow_none=True)
    before = numba.get_num_threads()
    # Launching Numba's pool fixes the start method, which the caller may yet want to choose.
    multiprocessing.set_start_method(start_method, force=True)
    numba.set_num_threads(min(before, limit()))
    try:
        yield is_only_thread() or numba.threading_layer() != "workqueue"
    finally:
        numba.set_num_threads(before)
