"""The default driver: climb, race other starts while the gap is open, and finish the best."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._checks import Array
from ..kernels import ascent, threads
from .problem import Designs, Options, Problems, Status
from .runs import Runs

Start = Callable[[Runs], Runs]

# Indexed by the kernel's states.
_STATUSES = np.array([Status.MAX_ITERATIONS, Status.OPTIMAL, Status.CONVERGED], dtype="U16")
_HEAT = 30
_ITERATIONS = 1000
_OPERATIONS = 2.5e11
_REVIVALS = 6


def search(problems: Problems, options: Options, warm: tuple[Array, Array] | None) -> Designs:
    """Maximise each problem's weighted sum rate.

    `warm` holds what the users receive of given beamformers, and their stream edges.
    """
    problems, factors = problems.within_design_range()
    rivals, heat, limit = _plan(problems, options, warm is not None)
    everyone = np.arange(len(problems))
    if warm is None:
        best = Runs(problems, everyone, limit).from_eigenmodes()
    else:
        received = warm[0] if factors is None else warm[0] * factors[:, None]
        best = Runs(problems, everyone, limit, received.shape[1]).from_received(received, warm[1])

    with threads.wide_blas(problems.streams) as wide:

        def enter(owners: Array, length: int, start: Start) -> Runs:
            return start(Runs(problems, owners, length)).climb(length, options.tolerance)

        best.climb(heat, options.tolerance)
        contested = everyone[best.is_short_by(0.1 ** max(options.effort + 1, 2))]
        if contested.size:
            work = 0 if wide else problems.iteration_work * heat * len(rivals) * contested.size
            for rival in threads.spread(partial(enter, contested, heat), rivals, work):
                best.adopt(rival)
        outdone = everyone[best.rates < problems.alone.max(axis=1) * (1 - 1e-9)]
        if outdone.size:
            best.adopt(enter(outdone, 1, Runs.from_best_user))
        _finish(best, limit, options.tolerance)

    if factors is not None:
        best.coefficients[np.arange(best.coefficients.shape[1]) >= best.edges[:, -1:]] = 0
        best.coefficients *= factors[:, None]
    return Designs(
        best.coefficients, best.edges, _STATUSES[best.states], best.counts, best.histories
    )


def _plan(problems: Problems, options: Options, warm: bool) -> tuple[list[Start], int, int]:
    """The rival starts, the iterations that each gets, and the iterations of the winner."""
    effort = options.effort
    # Counting operations, not seconds, bounds a large problem's time and stays deterministic.
    affordable = max(int(_OPERATIONS * 4 ** max(effort - 1, 0) / problems.iteration_work), 8)
    limit = options.max_iterations or min(_ITERATIONS * max(effort, 1), affordable)
    heat = min(max(_HEAT * effort, 1), limit)
    rivals: list[Start] = [Runs.from_selection] if effort or not warm else []
    if warm and effort:
        rivals.append(Runs.from_eigenmodes)
    for draw in range(2 ** (effort + 1) - 2):
        rivals.append(partial(Runs.from_random, seed=(options.seed, draw)))
    return rivals[: max(affordable // max(heat, _HEAT) - 2, 0)], heat, limit


def _finish(runs: Runs, limit: int, tolerance: float) -> None:
    for revivals in range(_REVIVALS + 1):
        if ((runs.states == ascent.RUNNING) & (runs.counts < limit)).any():
            runs.climb(limit, tolerance)
        wanting = runs.is_short_by(ascent.NARROW_GAP) & (runs.counts < limit)
        if revivals == _REVIVALS or not wanting.any() or not runs.revive(wanting):
            return
