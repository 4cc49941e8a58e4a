"""The default driver: climb, race other starts while the gap is open, and finish the best."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._checks import Array
from ..kernels import ascent
from ..runtime import pools, threads
from ..settings import Settings
from .ascents import Ascents
from .problem import Designs, Problems, Status

Start = Callable[[Ascents], Ascents]

# Indexed by the kernel's states.
_STATUSES = np.array([Status.MAX_ITERATIONS, Status.OPTIMAL, Status.CONVERGED], dtype="U16")
_HEAT, _HEAT_TOLERANCE = 40, 1e-4
_ITERATIONS = 1000
_MANY_STREAMS = 12  # a user
_AT_ONCE = 8  # rivals held in memory
# Floating-point operations, for one ascent and for one level of the race. Counting these, not
# seconds, bounds the time of a large problem and keeps its result deterministic.
_ASCENT_WORK, _RACE_WORK = 5e11, 4e9


def search(problems: Problems, settings: Settings, warm: tuple[Array, Array] | None) -> Designs:
    """Maximise each problem's weighted sum rate.

    `warm` holds what the users receive of given beamformers, and their stream edges.
    """
    problems, factors = problems.within_design_range()
    if warm is not None and factors is not None:
        warm = warm[0] * factors[:, None], warm[1]
    with pools.wide_blas(problems.likely_streams, threads.limit()) as wide:
        best = _Race(problems, settings, warm, wide).run()
    if factors is not None:
        best.coefficients[np.arange(best.coefficients.shape[1]) >= best.edges[:, -1:]] = 0
        best.coefficients *= factors[:, None]
    return Designs(
        best.coefficients, best.edges, _STATUSES[best.states], best.counts, best.histories
    )


class _Race:
    """The best ascent of each problem so far, and the challenges to it."""

    def __init__(
        self, problems: Problems, settings: Settings, warm: tuple[Array, Array] | None, wide: bool
    ) -> None:
        self.problems, self.settings, self.wide, self.warm = problems, settings, wide, bool(warm)
        affordable = _ASCENT_WORK * 4 ** max(settings.effort - 1, 0) / problems.iteration_work
        self.limit = settings.max_iterations or int(min(max(affordable, 8), _ITERATIONS))
        self.heat = min(_HEAT if settings.effort else 1, self.limit)
        self.can_race = affordable > 4 * _HEAT
        self.room = warm[0].shape[1] if warm else 0
        self.best = Ascents(problems, np.arange(len(problems)), self.limit, self.room)
        first, self.quick_rivals = self._opening()
        self.best = self.best.from_received(*warm) if warm else first(self.best)

    def _opening(self) -> tuple[Start, list[Start]]:
        """The first start, and its rivals at the least effort."""
        if self.warm or self.settings.effort or not self.can_race:
            return Ascents.from_eigenmodes, []
        if self.problems.overloaded:  # with more modes than dimensions, select among them at once
            return Ascents.from_selection, []
        return Ascents.from_eigenmodes, [Ascents.from_selection]

    def run(self) -> Ascents:
        """Each level of effort adds to the one before, and pursues a gap ten times narrower."""
        tolerance, settled = (
            self.settings.tolerance,
            not (self.settings.effort or self.quick_rivals),
        )
        best = self.best.climb(self.limit if settled else self.heat, tolerance)
        if self.quick_rivals:
            self._challenge(best.is_short_by(1e-2), self.quick_rivals)
        self._challenge(
            best.rates < self.problems.alone.max(axis=1) * (1 - 1e-9), [Ascents.from_best_user]
        )
        for level in range(self.settings.effort if self.can_race else 0):
            gap = max(0.1 ** (level + 2), tolerance)
            contested = best.is_short_by(gap)
            if not level and contested.any():
                # Lightly overlapping users with many streams have optima that barely differ.
                few = best.edges[:, -1] < _MANY_STREAMS * len(self.problems.caps)
                contested &= few | best.is_short_by(10 * gap)
            for done, starts in enumerate(self._rounds(level) if contested.any() else ()):
                contested &= best.is_short_by(gap)
                if done and not level:
                    # Local optima differ mostly in which streams they leave out.
                    contested &= best.edges[:, -1] < self.problems.caps.sum()
                self._challenge(contested, starts)
            if level + 1 < self.settings.effort:
                best.finish(self.limit, tolerance)
        return best.finish(self.limit, tolerance)

    def _rounds(self, level: int) -> Iterator[list[Start]]:
        """Fresh starts, then neighbours of the leader. No one kind wins on every problem."""
        repeats = 2**level
        affordable = _RACE_WORK * repeats / (_HEAT * self.problems.iteration_work)
        seeds = ((self.settings.seed, level, draw) for draw in itertools.count())
        starts: list[Start] = []
        for repeat in range(repeats):
            starts += [
                partial(
                    Ascents.from_selection, seed=next(seeds), blur=0.2 if level or repeat else 0
                ),
                partial(Ascents.from_random, seed=next(seeds)),
                *(
                    partial(Ascents.from_selection, seed=next(seeds), blur=b)
                    for b in (0.1, 0.4, 0.6)
                ),
                partial(Ascents.from_random, seed=next(seeds)),
            ]
        first = [Ascents.from_eigenmodes] if self.warm and not level else []
        yield [*first, *starts[: 2 * repeats]]
        yield starts[2 * repeats : int(affordable / 2)]
        for _ in range(min(int(affordable / 4), 4 * repeats)):
            neighbour = partial(Ascents.from_neighbour, best=self.best)
            yield [partial(neighbour, change=change, seed=next(seeds)) for change in (-1, 1)]

    def _challenge(self, contested: Array, starts: list[Start]) -> None:
        """Give each start one heat on the contested problems, and keep whichever is ahead."""
        owners = contested.nonzero()[0]
        if not owners.size:
            return

        def enter(start: Start) -> Ascents:
            rival = start(Ascents(self.problems, owners, self.heat, self.room))
            rival.finish(self.heat, max(self.settings.tolerance, _HEAT_TOLERANCE))
            rival.states[:] = ascent.RUNNING
            return rival

        # Short heats are mostly Python, and would only fight over the GIL.
        work = 0 if self.wide else self.problems.iteration_work * self.heat * owners.size / 10
        for first in range(0, len(starts), _AT_ONCE):
            for rival in threads.spread(enter, starts[first : first + _AT_ONCE], work):
                self.best.adopt(rival)
