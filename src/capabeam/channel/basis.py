"""An orthonormal basis of all that the users can hear of the BS."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array, read_only

# A mode adds no dimension if all but this share of its energy lies in those of others. What it
# added would be a difference of nearly equal functions, with a norm that rounding leaves unknown.
_DEPENDENT = 1e-8


class Basis(NamedTuple):
    """N orthonormal functions, and the modes in them."""

    matrix: Array  # (modes, N): what each mode hears of each function, up to the mode's phase
    mixing: Array  # (N, modes): the functions, as combinations of the modes


def unit_phases(values: Array) -> Array:
    """The factors that make each value real and positive."""
    return np.exp(-1j * np.angle(values))


def basis_of(gram: Array, sizes: Sequence[int], anchors: Array) -> Basis:
    """Gram-Schmidt on the modes, each turned so that its anchor is real.

    Pivoting only chooses the modes. They are then taken in a fixed order, every user's strongest
    first, so that the basis changes smoothly with the geometry.
    """
    norms = np.sqrt(gram.diagonal().real)
    scales = unit_phases(anchors) / np.where(norms > 1e-150, norms, np.inf)
    correlation = gram * np.outer(scales, scales.conj())
    _, pivots, rank, _ = scipy.linalg.lapack.zpstrf(correlation, _DEPENDENT, lower=True)
    if not rank:
        return Basis(read_only(np.zeros((len(gram), 1), complex)), np.zeros((1, len(gram))))
    place = np.concatenate([np.arange(size) for size in sizes])
    picked = np.array(sorted(pivots[:rank] - 1, key=lambda mode: (place[mode], mode)))
    factor = np.linalg.cholesky(correlation[np.ix_(picked, picked)])
    mixing = np.zeros((rank, len(gram)), complex)
    mixing[:, picked] = scipy.linalg.solve_triangular(factor, np.diag(scales[picked]), lower=True)
    inner = scipy.linalg.solve_triangular(factor, correlation[picked], lower=True)
    return Basis(read_only(np.ascontiguousarray(inner.conj().T) * norms[:, None]), mixing)
