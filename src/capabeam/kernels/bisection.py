"""The v update of the paper's Table I, with mu found by bisection. Notation: see `woodbury`."""

import math

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.jit import helper, kernel
from . import dense
from .eigen import eigh
from .woodbury import to_coefficients, uplink_covariance


@helper
def _power(gains: Array, demands: Array, multiplier: float) -> float:
    total = 0.0
    for i in range(gains.size):
        total += gains[i] * demands[i] / (gains[i] + multiplier) ** 2
    return total


@helper
def _multiplier(gains: Array, demands: Array) -> float:
    """The least mu >= 0 that keeps the budget."""
    if _power(gains, demands, 0.0) <= 1:
        return 0.0
    # The power is below sum(gain * demand) / mu^2, so the budget is kept at this `high`.
    low, high = 0.0, 0.0
    for i in range(gains.size):
        high += gains[i] * demands[i]
    high = math.sqrt(high)
    while high - low > 1e-15 * high:
        middle = (low + high) / 2
        if _power(gains, demands, middle) > 1:
            low = middle
        else:
            high = middle
    return high


@kernel
def bisect_beamformers(
    gram: Array, offsets: Array, uplink: Array, edges: Array, weight_factors: Array
) -> Array:
    """The coefficients of ``v = T^-1 c W``, with T inverted in the space of the streams."""
    _, basis = uplink_covariance(gram, offsets, uplink, edges)
    gains = eigh(basis)
    rank = gains.size
    while rank > 0 and gains[rank - 1] <= 1e-15 * gains[0]:
        rank -= 1
    gains, basis = gains[:rank], basis[:rank]
    wanted = dense.matrix(rank, edges[-1])
    blas.product(basis, PLAIN, weight_factors, ADJOINT, wanted)
    demands = gains.copy()
    for i in range(rank):
        demands[i] = dense.inner(wanted[i : i + 1], wanted[i : i + 1])
    multiplier = _multiplier(gains, demands)
    for i in range(rank):
        dense.scale(wanted[i : i + 1], 1 / (gains[i] + multiplier))
    mixing, coefficients = dense.matrix(edges[-1], edges[-1]), dense.zeros(edges[-1], gram.shape[0])
    blas.product(wanted, ADJOINT, basis, PLAIN, mixing)
    to_coefficients(mixing, offsets, uplink, edges, coefficients)
    return coefficients
