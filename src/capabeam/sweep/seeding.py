"""The global random numbers of NumPy and of Python, while a caller's function runs."""

import contextlib
import enum
import random
import threading
from collections.abc import Iterator

import numpy as np

# A process has one global state, so on threads the callers' functions take turns.
_TURN = threading.RLock()


class Role(enum.IntEnum):
    """A drop's draw, schemes and metrics get independent numbers. 0 would repeat those of `rng`."""

    DRAW = 1
    SCHEME = 2
    METRIC = 3


@contextlib.contextmanager
def seeded(seed: int, drop: int, role: Role) -> Iterator[None]:
    """Seed `numpy.random` and `random` for one drop, and put their states back afterwards."""
    # Both are Mersenne twisters, so one seed would give both the same numbers.
    for_numpy, for_python = (
        np.random.SeedSequence((seed, drop, role)).generate_state(8).reshape(2, 4)
    )
    with _TURN:
        numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
        np.random.seed(for_numpy)
        random.seed(int.from_bytes(for_python.astype(">u4").tobytes()))
        try:
            yield
        finally:
            np.random.set_state(numpy_state)
            random.setstate(python_state)
