"""The one place for Numba's flags."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import config, njit

from .cache import KernelCache
from .hooks import HELPER, KERNEL, WITHOUT_COUNTS, cache_in

Function = TypeVar("Function", bound=Callable[..., Any])

# No `fastmath`: each kernel holds its own copy of a helper, and all copies must round alike.
# Sums that should vectorise go to BLAS, and polynomials use `intrinsics.fma`.
_FLAGS: dict[str, Any] = {"error_model": "numpy", "fastmath": False}
_HELPER_FLAGS = _FLAGS | HELPER
_DISABLED = config.DISABLE_JIT

# Numba compiles a helper again for each literal integer that it is passed, but not for whole(3).
whole: Any = np.int64


class Twins(NamedTuple):
    """One `prange` loop, compiled for Numba's threads and for any one thread."""

    parallel: Callable[..., None]
    serial: Callable[..., None]


def require_compiler(*_: Any) -> None:
    """Refuse to run kernels as Python. It stands in for each of them if Numba is switched off."""
    if _DISABLED:
        raise ImportError(
            "NUMBA_DISABLE_JIT is set, but capabeam's kernels call BLAS from compiled code and "
            "cannot run as Python; unset it"
        )


def kernel(function: Function, parallel: bool = False) -> Function:
    """Compile, on first use, a cached function that Python calls without the GIL."""
    if _DISABLED:
        return require_compiler  # type: ignore[return-value]
    dispatcher = njit(**_FLAGS, **KERNEL, nogil=True, parallel=parallel)(function)
    cache_in(
        dispatcher,
        KernelCache(function.__name__ + "_parallel" * parallel, inspect.getfile(function)),
    )
    return dispatcher


def twins(function: Callable[..., None]) -> Twins:
    """Compile a loop over a queue of items, which `threads.share` runs."""
    return Twins(kernel(function, parallel=True), kernel(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. Calling it from Python would crash."""
    return njit(**_HELPER_FLAGS)(function)


def lean(function: Function) -> Function:
    """A `helper` that allocates nothing, and so counts no references to its arrays."""
    return njit(**_HELPER_FLAGS, **WITHOUT_COUNTS)(function)


def scalar(function: Function) -> Function:
    """A `helper` that is always inlined, so that the loop around it vectorises."""
    return njit(**_HELPER_FLAGS, forceinline=True)(function)
