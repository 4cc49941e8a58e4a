"""Gauss-Legendre rules and Legendre polynomials on [-1, 1], and how many of them suffice."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import eval_legendre, roots_legendre

from .._checks import Array, read_only
from ..kernels.estimates import degree_for_wave
from .limits import check_nodes


@lru_cache(maxsize=256)
def gauss(nodes: int) -> tuple[Array, Array]:
    """Nodes, and weights that sum to 1."""
    points = roots_legendre(nodes)[0]
    # SciPy's own weights lose digits near the ends: 1e-10 of an integral, at 2000 nodes.
    slopes = nodes * (eval_legendre(nodes - 1, points) - points * eval_legendre(nodes, points))
    return read_only(points), read_only((1 - points) * (1 + points) / slopes**2)


def legendre(points: Array, order: int) -> Array:
    """The first `order` polynomials, each of mean square 1: (points, order)."""
    return np.polynomial.legendre.legvander(points, order - 1) * np.sqrt(2 * np.arange(order) + 1)


def weighted_legendre(nodes: int, order: int) -> Array:
    """`legendre` on a Gauss rule, times the root of its weights: (order, nodes)."""
    return (_small_table if nodes * order < 20_000 else _table)(nodes, order)


def _table(nodes: int, order: int) -> Array:
    points, weights = gauss(nodes)
    return np.ascontiguousarray(legendre(points, order).T * np.sqrt(weights))


_small_table = lru_cache(maxsize=512)(_table)


def round_up(nodes: float) -> int:
    """The next size on a ladder of ratio 1.19, so that drops share their cached rules."""
    check_nodes(nodes)
    step = max(math.floor(4 * math.log2(nodes)), 12)
    while (size := round(2 ** (step / 4))) < nodes:
        step += 1
    return size


def settled_nodes(integrals: Callable[[int], Array], radians: float, degree: int) -> int:
    """A rule that is exact to rounding for waves of `radians` times polynomials of `degree`.

    The estimate is checked: `integrals`, the hardest of their kind, must agree on a larger rule.
    """
    nodes = round_up((degree_for_wave(radians, 28) + degree) / 2 + 1)
    values = integrals(nodes)
    while True:
        more = round_up(nodes + 1)
        finer = integrals(more)
        if abs(finer - values).max() <= 3e-12 * (1 + more / 300):
            return nodes
        nodes, values = more, finer
