"""Small problems that between them load, or compile, the kernels."""

import functools

import numpy as np

from .backend.batch import wmmse_batch
from .batch import solve_batch
from .channel.grid import Grid
from .design import solve
from .evaluation import evaluate
from .kernels import coupling, designs, rates, search
from .kernels.problems import PROBLEM, USER, pose
from .kernels.survey import LINK
from .presets import paper_scenario
from .runtime import helpers, threads
from .solution import beamformers_of

_CROWD = paper_scenario(0, frequency=2.4e9, x_range=(0.0, 0.1), y_range=(0.0, 0.1))


@functools.cache
def warm_solver() -> None:
    """Load what `solve` needs by default on one thread, the search included."""
    solve(_CROWD)


def warm_twins(parallel: bool) -> None:
    """Load every kernel: the serial twins, or those for Numba's threads."""
    with threads.starting_numba() if parallel else threads.alone():
        solve_batch([_CROWD] * 64)
        solution = solve(_CROWD, algorithm="published", max_iterations=1, grid=Grid())
        evaluate(_CROWD, beamformers_of(solution))
        solve(paper_scenario(0, frequency=2.4e9, scatterers=20), precoder="mrt")
        solve(paper_scenario(0, frequency=1e9, power_budget=1.0), precoder="mrt")
        wmmse_batch(np.ones((64, 2, 2, 2)))
    helpers.load()


def warm_later_stages() -> None:
    """Compile what `solve` needs after each user's modes, last first, by calls with no items."""
    drops, links = np.zeros(0, coupling.DROP), np.zeros(0, LINK)
    tables, integers = (np.zeros(0, PROBLEM), np.zeros(0, USER)), np.zeros(0, np.int64)
    rates.fit_budgets(*tables, np.zeros(0))
    threads.share(rates.measure, [], *tables, integers)
    threads.share(designs.start, [], *tables, 1.0)
    pose(*tables)
    threads.share(coupling.fill_grams, [], drops, links, integers.reshape(0, 4), True)
    coupling.tabulate(drops, links)
    coupling.count_nodes(drops, links)
    threads.share(search.search, [], *tables, 1, 1.0, 0)
