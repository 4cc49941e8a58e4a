"""Small problems that between them load, or compile, the kernels."""

import functools

import numpy as np

from ..backend.batch import wmmse_batch
from ..channel.grid import Grid
from ..evaluation import evaluate
from ..kernels.channel import gram_blocks, side_tables
from ..kernels.channel.records import APERTURE, LINK, TILE
from ..kernels.selection import search
from ..kernels.wmmse import rates, starts
from ..kernels.wmmse.records import PROBLEM, USER, complete
from ..presets.paper import paper_scenario
from ..runtime import helpers, pools, threads
from ..solution import beamformers_of
from ..solver.precoders import DEFAULT
from .solving import outcomes, request_of, solve

_CROWD = paper_scenario(0, frequency=2.4e9, x_range=(0.0, 0.1), y_range=(0.0, 0.1))


@functools.cache
def warm_solver() -> None:
    """Load what `solve` needs by default on one thread, the search included."""
    solve(_CROWD)


def warm_twins(parallel: bool) -> None:
    """Load every kernel: the serial twins, or those for Numba's threads."""
    with threads.starting_numba() if parallel else threads.alone():
        with pools.serial_blas():
            list(outcomes(request_of(None, DEFAULT.name, None, {}), [_CROWD] * 64, [None] * 64))
        solution = solve(_CROWD, algorithm="published", max_iterations=1, grid=Grid())
        evaluate(_CROWD, beamformers_of(solution))
        solve(paper_scenario(users=4), algorithm="published", max_iterations=1)
        solution.combiner(0, [[0.0, 0.0]])
        scattered = paper_scenario(0, frequency=2.4e9, scatterers=20)
        solution = solve(scattered, "fourier", "mrt")
        evaluate(scattered, beamformers_of(solution), "fourier")
        with pools.serial_blas():
            list(
                outcomes(
                    request_of(None, "mrt", None, {"bound": "dpc"}), [scattered] * 8, [None] * 8
                )
            )
        solve(paper_scenario(0, frequency=1e9, power_budget=1.0), precoder="mrt")
        wmmse_batch(np.ones((64, 2, 2, 2)))
    helpers.load()


def warm_later_stages() -> None:
    """Compile what `solve` needs after each user's modes, last first, by calls with no items."""
    apertures, links = np.zeros(0, APERTURE), np.zeros(0, LINK)
    tables = np.zeros(0, PROBLEM), np.zeros(0, USER)
    rates.fit_budgets(*tables, np.zeros(0))
    threads.share(rates.measure, [], *tables, np.zeros(0, np.int64))
    threads.share(starts.start, [], *tables, 1.0)
    complete(*tables)
    tiles = np.zeros(0, TILE)
    threads.share(gram_blocks.assemble_grams, [], apertures, links, tiles, True)
    threads.share(side_tables.tabulate, [], apertures, links)
    threads.share(side_tables.count_nodes, [], apertures, links, apertures, links, True)
    threads.share(search.search, [], *tables, 1, 1.0, 0)
