"""Small problems that between them load, or compile, the kernels."""

import functools

import numpy as np

from .backend.single import wmmse
from .design import solve
from .kernels import fill
from .presets import paper_scenario
from .runtime import threads

_CROWD = {"frequency": 2.4e9, "x_range": (0.0, 0.1), "y_range": (0.0, 0.1)}


@functools.cache
def warm_solver() -> None:
    """Load what `solve` needs by default, the race included."""
    solve(paper_scenario(0, **_CROWD))  # type: ignore[arg-type]


def warm_all() -> None:
    """Load every kernel."""
    warm_solver()
    scenario = paper_scenario(0, **_CROWD)  # type: ignore[arg-type]
    solve(scenario, algorithm="published", max_iterations=1)
    wmmse(np.eye(2)[None])
    with threads.numba_threads() as allowed:
        if allowed:
            nodes = np.ones((4, 1))
            fill.fill_parallel(np.ones((3, 3)), 1.0, nodes, nodes, np.empty((1, 1), complex))
