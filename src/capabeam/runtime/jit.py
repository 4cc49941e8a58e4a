"""The one place for Numba's flags."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

from .cache import KernelCache
from .hooks import cache_in

Function = TypeVar("Function", bound=Callable[..., Any])

# `nnan` and `ninf` are left out: they would delete the checks for NaN.
_FLAGS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: Function, **flags: Any) -> Function:
    """Compile, on first use, a cached function that Python calls without the GIL."""
    dispatcher = njit(**_FLAGS | flags, nogil=True)(function)
    cache_in(dispatcher, KernelCache(function.__name__))
    return dispatcher


def parallel_kernel(function: Function) -> Function:
    """Like `kernel`, on Numba's threads. Call it only inside `threads.numba_threads`."""
    return kernel(function, parallel=True)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Calling it from Python would crash."""
    return njit(**_FLAGS, no_cpython_wrapper=True)(function)


def strict_helper(function: Function) -> Function:
    """A `helper` whose arithmetic LLVM may not rearrange.

    Each kernel holds its own copy of a helper, and which copy runs depends on whether the process
    compiled or loaded it. Use this where the copies would otherwise round differently.
    """
    return njit(**_FLAGS | {"fastmath": False}, no_cpython_wrapper=True)(function)


def scalar(function: Function) -> Function:
    """A `helper` that is always inlined, so that the loop around it vectorises."""
    return njit(**_FLAGS, no_cpython_wrapper=True, forceinline=True)(function)
