"""The WMMSE updates, in the space of the users' modes.

The noise and the budget are 1. With H the n stacked rows of all users' channels, the kernels
see only ``gram = H H^H``: this is the Woodbury lemma, and no size here depends on the BS.
User k owns rows ``offsets[k]:offsets[k + 1]`` and streams ``edges[k]:edges[k + 1]``, d in all.
Matrices hold one stream to a row, so each is the adjoint of its textbook form:

``uplink`` (d, m)
    The weighted combiners ``(U_k W_k^1/2)^H``, padded to the largest user. They are also the
    precoders of the dual uplink.
``coefficients`` (d, n)
    ``X^H``, where the beamformers are ``V = H^H X``.
``received`` (d, n)
    ``(H V)^H``, the paper's a_kj.

Rates are in nats.
"""

import math
from typing import Any, NamedTuple

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.jit import helper, kernel, lean
from . import dense
from .problems import Problem

# Beyond this energy, forming a^H a would round away the noise that is added to it.
_SAFE_TO_SQUARE = 1e9


class Point(NamedTuple):
    """What `update_beamformers` finds.

    Up to one scale, the beamformers have ``coefficients = mixing @ uplink`` and ``received =
    mixing @ heard``, and their downlink rate is no lower than the uplink's.
    """

    rate: float  # the dual uplink's weighted sum
    heard: Array  # uplink @ gram
    mixing: Array
    errors: Array  # each stream's MSE


@helper
def factor_with_noise(a: Array) -> tuple[Array, float]:
    """Return lower triangular L with ``L L^H = I + a^H a``, and the log-determinant of that."""
    rows, size = a.shape
    factor, energies = dense.matrix(size, size), dense.vector(size)
    blas.column_gram(a, factor)
    total = 0.0
    for i in range(size):
        energies[i] = factor[i, i].real
        total += energies[i]
    if total < _SAFE_TO_SQUARE:
        dense.add_to_diagonal(factor, 1.0)
        blas.cholesky(factor)
    else:
        stacked = dense.zeros(rows + size, size)
        blas.copy(a, stacked[:rows])
        dense.add_to_diagonal(stacked[rows:], 1.0)
        work = dense.matrix(2, size)
        blas.triangularise(stacked, work[0], work[1])
        factor = dense.adjoint(stacked[:size])
    log_det = 0.0
    for i in range(size):
        if energies[i] < 1e-3:  # 1 + energy has lost the digits of a very low rate
            before = factor[i : i + 1, :i]
            log_det += math.log1p(energies[i] - dense.inner(before, before))
        else:
            log_det += 2 * math.log(abs(factor[i, i].real))
    return factor, log_det


@helper
def interference_in(heard: Array, first: int, last: int) -> Array:
    """What a user receives (d, its modes), without its own streams."""
    others = dense.matrix(heard.shape[0] - (last - first), heard.shape[1])
    blas.copy(heard[:first], others[:first])
    blas.copy(heard[last:], others[first:])
    return others


@helper
def whiten(heard: Array, first: int, last: int) -> tuple[float, Array, Array, Array]:
    """A user's rate, its whitened signal, and the Cholesky factors of its J and W.

    ``W = I + a^H J^-1 a`` with J the interference and noise; ``(I - u^H a)^-1`` would cancel.
    """
    noise_factor, _ = factor_with_noise(interference_in(heard, first, last))
    signal = dense.clone(heard[first:last])
    blas.solve_right(signal, noise_factor, ADJOINT)
    weight_factor, rate = factor_with_noise(dense.adjoint(signal))
    return rate, signal, noise_factor, weight_factor


@helper
def update_combiner(
    received: Array, offsets: Array, edges: Array, k: int
) -> tuple[float, Array, Array]:
    """The u and W updates. Return user k's rate, ``(U L)^H`` and L, where ``W = L L^H``."""
    heard = received[:, offsets[k] : offsets[k + 1]]
    rate, combiner, noise_factor, weight_factor = whiten(heard, edges[k], edges[k + 1])
    blas.solve_right(combiner, noise_factor, PLAIN)
    blas.solve_left(weight_factor, PLAIN, combiner)
    for i in range(weight_factor.shape[0]):
        for j in range(i):
            weight_factor[j, i] = 0
    return rate, combiner, weight_factor


@lean
def is_diagonal(own: Array) -> bool:
    """Whether a user's streams are its first modes, as at the start. Products then only scale."""
    for i in range(own.shape[0]):
        for j in range(own.shape[1]):
            if own[i, j].imag or (own[i, j].real and i != j):
                return False
    return own.shape[0] <= own.shape[1]


@lean
def _times(a: Array, own: Array, op: Any, out: Array) -> None:
    """out = a op(own), for one user's block of the uplink."""
    if not is_diagonal(own):
        blas.product(a, PLAIN, own, op, out)
        return
    for i in range(out.shape[0]):
        for j in range(own.shape[0]):
            out[i, j] = complex(a[i, j].real * own[j, j].real, a[i, j].imag * own[j, j].real)
        for j in range(own.shape[0], out.shape[1]):
            out[i, j] = 0


@helper
def uplink_covariance(
    gram: Array, offsets: Array, uplink: Array, edges: Array
) -> tuple[Array, Array]:
    """Return ``uplink @ gram`` and the lower triangle of ``uplink @ gram @ uplink^H``."""
    streams = uplink.shape[0]
    heard, covariance = dense.matrix(streams, gram.shape[0]), dense.matrix(streams, streams)
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        own = uplink[first:last, : bottom - top]
        if not is_diagonal(own):
            blas.product(own, PLAIN, gram[top:bottom], PLAIN, heard[first:last])
            continue
        blas.copy(gram[top : top + last - first], heard[first:last])
        for i in range(last - first):
            dense.scale(heard[first + i : first + i + 1], own[i, i].real)
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        own = uplink[first:last, : bottom - top]
        _times(heard[first:, top:bottom], own, ADJOINT, covariance[first:, first:last])
    return heard, covariance


@helper
def update_beamformers(problem: Problem, uplink: Array, edges: Array) -> Point:
    """The v update, with mu = 1 for a unit-power `uplink` and W taken from the dual uplink."""
    gram, offsets, weights = problem.gram, problem.offsets, problem.weights
    heard, mixing = uplink_covariance(gram, offsets, uplink, edges)
    errors = dense.vector(uplink.shape[0])
    dense.add_to_diagonal(mixing, 1.0)
    rate = -math.inf if blas.cholesky(mixing) else 0.0
    blas.invert_cholesky(mixing)
    dense.mirror(mixing)
    for k in range(offsets.size - 1):
        first, last = edges[k], edges[k + 1]
        for i in range(first, last):
            errors[i] = mixing[i, i].real
        factor = dense.clone(mixing[first:last, first:last])
        if blas.cholesky(factor):
            rate = -math.inf
        for i in range(last - first):
            rate -= 2 * weights[k] * math.log(abs(factor[i, i].real))
        blas.solve_left(factor, PLAIN, mixing[first:last])
        dense.scale(mixing[first:last], math.sqrt(weights[k]))
    return Point(rate if math.isfinite(rate) else -math.inf, heard, mixing, errors)


@helper
def to_coefficients(mixing: Array, offsets: Array, uplink: Array, edges: Array, out: Array) -> None:
    """out = mixing @ uplink, with the uplink read as block diagonal."""
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        own = uplink[first:last, : bottom - top]
        _times(mixing[:, first:last], own, PLAIN, out[:, top:bottom])


@helper
def power_of(point: Point, weights: Array, edges: Array) -> float:
    """The power of a point's beamformers before they are scaled to the budget."""
    power = -dense.inner(point.mixing, point.mixing)
    for k in range(weights.size):
        power += weights[k] * (edges[k + 1] - edges[k])
    return power


@helper
def to_received(point: Point, weights: Array, edges: Array) -> tuple[Array, float]:
    """What the users receive once the beamformers fit the budget, and their power before."""
    heard, mixing, power = point.heard, point.mixing, power_of(point, weights, edges)
    received = dense.matrix(heard.shape[0], heard.shape[1])
    blas.product(mixing, PLAIN, heard, PLAIN, received)
    dense.scale(received, 1 / math.sqrt(power))
    return received, power


@helper
def rate_of(heard: Array, first: int, last: int) -> float:
    """The rate of a user who hears this of all streams, and owns those from `first` to `last`."""
    return whiten(heard, first, last)[0] if last > first else 0.0


@kernel
def downlink_rate(heard: Array, first: int, last: int) -> float:
    """`rate_of`, for Python."""
    return rate_of(heard, first, last)


@kernel
def update_combiners(
    received: Array, offsets: Array, edges: Array, weights: Array, uplink: Array
) -> tuple[Array, Array]:
    """The u and W updates for all users. Fill `uplink`; return the rates and W's factors.

    The factors form one block-diagonal (d, d) matrix. Both it and `uplink` carry the square
    root of the rate weights.
    """
    rates, factors = dense.vector(weights.size), dense.zeros(edges[-1], edges[-1])
    for k in range(weights.size):
        first, last = edges[k], edges[k + 1]
        rates[k], combiner, weight_factor = update_combiner(received, offsets, edges, k)
        dense.scale(combiner, math.sqrt(weights[k]))
        dense.scale(weight_factor, math.sqrt(weights[k]))
        blas.copy(combiner, uplink[first:last, : combiner.shape[1]])
        blas.copy(weight_factor, factors[first:last, first:last])
    return rates, factors
