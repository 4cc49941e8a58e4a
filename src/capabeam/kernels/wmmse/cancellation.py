"""Coefficients whose power can be trusted, where modes are linearly dependent.

If users coincide, or outnumber the BS's dimensions, some combinations of their modes sum to
nothing. A design that serves all of those users can have huge coefficients x along such
combinations. Its power ``x G x^H`` is then a small difference of large terms, and so mostly
rounding.

The remedy is to write the same beams on independent modes only. With a pivoted Cholesky factor
``G = L L^H``, whose rows of the pivots are L_p, the new coefficients are ``x L L_p^-1``.
Notation: see `__init__`.
"""

import math

import numpy as np

from ..._support.arrays import Complexes
from ...runtime import blas
from ...runtime.blas import PLAIN
from ...runtime.jit import helper, int64
from .. import dense
from .water_filling import FAINTEST

# A beam's power must be at least this share of ``sum_a |x_a|^2 G_aa``, for rounding to be 1e-7 of
# it.
_LEAST_SHARE = 1e-9
# A mode is dependent if all but this share of its energy lies in those of the pivots.
_DEPENDENT = 1e-10


@helper
def _cancels(coefficients: Complexes, received: Complexes, gram: Complexes) -> bool:
    for i in range(coefficients.shape[0]):
        of_terms = 0.0
        for mode, entry in enumerate(coefficients[i]):
            of_terms += (entry.real * entry.real + entry.imag * entry.imag) * gram[mode, mode].real
        if dense.inner(coefficients[i : i + 1], received[i : i + 1]) < _LEAST_SHARE * of_terms:
            return True
    return False


@helper
def _move_to_pivots(coefficients: Complexes, gram: Complexes) -> None:
    streams, modes = coefficients.shape
    norms, factor = dense.vector(modes), dense.matrix(modes, modes)
    for a in range(modes):
        norms[a] = math.sqrt(gram[a, a].real) if gram[a, a].real > FAINTEST else 1.0
        for b in range(a + 1):
            factor[a, b] = dense.times_real(gram[a, b], 1 / (norms[a] * norms[b]))
    pivots, found = np.empty(modes, np.int32), np.empty(1, np.int32)
    blas.pivoted_cholesky(factor, pivots, found, _DEPENDENT, dense.vector(2 * modes))
    rank = int64(found[0])
    dense.clear_above_diagonal(factor[:, :rank])
    pivoted, moved = dense.matrix(streams, modes), dense.matrix(streams, rank)
    for i in range(streams):
        for j in range(modes):
            pivoted[i, j] = dense.times_real(coefficients[i, pivots[j] - 1], norms[pivots[j] - 1])
    blas.product(pivoted, PLAIN, factor[:, :rank], PLAIN, moved)
    blas.solve_right(moved, factor[:rank, :rank], PLAIN)
    for i in range(streams):
        for j in range(modes):
            entry = dense.times_real(moved[i, j], 1 / norms[pivots[j] - 1]) if j < rank else 0j
            coefficients[i, pivots[j] - 1] = entry


@helper
def remove_cancellation(coefficients: Complexes, gram: Complexes) -> tuple[Complexes, bool]:
    """Rewrite `coefficients` (d, n) if they need it. Return `received`, and whether they did."""
    received = dense.matrix(coefficients.shape[0], coefficients.shape[1])
    blas.product(coefficients, PLAIN, gram, PLAIN, received)
    cancels = _cancels(coefficients, received, gram)
    if cancels:
        _move_to_pivots(coefficients, gram)
        blas.product(coefficients, PLAIN, gram, PLAIN, received)
    return received, cancels
