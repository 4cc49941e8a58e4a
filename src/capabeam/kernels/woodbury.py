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

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.jit import helper, kernel

# Beyond this energy, forming a^H a would round away the noise that is added to it.
_SAFE_TO_SQUARE = 1e9


@helper
def factor_with_noise(a: Array) -> tuple[Array, float]:
    """Return lower triangular L with ``L L^H = I + a^H a``, and the log-determinant of that."""
    rows, size = a.shape
    factor, energies = blas.matrix(size, size), np.empty(size)
    blas.column_gram(a, factor)
    total = 0.0
    for i in range(size):
        energies[i] = factor[i, i].real
        total += energies[i]
    if total < _SAFE_TO_SQUARE:
        blas.add_to_diagonal(factor, 1.0)
        blas.cholesky(factor)
    else:
        stacked = blas.zeros(rows + size, size)
        blas.copy(a, stacked[:rows])
        blas.add_to_diagonal(stacked[rows:], 1.0)
        blas.triangularise(stacked)
        factor = blas.adjoint(stacked[:size])
    log_det = 0.0
    for i in range(size):
        if energies[i] < 1e-3:  # 1 + energy has lost the digits of a very low rate
            before = factor[i : i + 1, :i]
            log_det += math.log1p(energies[i] - blas.inner(before, before))
        else:
            log_det += 2 * math.log(abs(factor[i, i].real))
    return factor, log_det


@helper
def interference_at(received: Array, offsets: Array, edges: Array, k: int) -> Array:
    """What user k receives of the other users' streams."""
    heard = received[:, offsets[k] : offsets[k + 1]]
    others = blas.matrix(heard.shape[0] - (edges[k + 1] - edges[k]), heard.shape[1])
    blas.copy(heard[: edges[k]], others[: edges[k]])
    blas.copy(heard[edges[k + 1] :], others[edges[k] :])
    return others


@helper
def whiten(
    received: Array, offsets: Array, edges: Array, k: int
) -> tuple[float, Array, Array, Array]:
    """User k's rate, its whitened signal, and the Cholesky factors of its J and W.

    ``W = I + a^H J^-1 a`` with J the interference and noise; ``(I - u^H a)^-1`` would cancel.
    """
    noise_factor, _ = factor_with_noise(interference_at(received, offsets, edges, k))
    signal = blas.clone(received[edges[k] : edges[k + 1], offsets[k] : offsets[k + 1]])
    blas.solve_right(signal, noise_factor, ADJOINT)
    weight_factor, rate = factor_with_noise(blas.adjoint(signal))
    return rate, signal, noise_factor, weight_factor


@helper
def update_combiner(
    received: Array, offsets: Array, edges: Array, k: int
) -> tuple[float, Array, Array]:
    """The u and W updates. Return user k's rate, ``(U L)^H`` and L, where ``W = L L^H``."""
    rate, combiner, noise_factor, weight_factor = whiten(received, offsets, edges, k)
    blas.solve_right(combiner, noise_factor, PLAIN)
    blas.solve_left(weight_factor, PLAIN, combiner)
    for i in range(weight_factor.shape[0]):
        for j in range(i):
            weight_factor[j, i] = 0
    return rate, combiner, weight_factor


@helper
def uplink_covariance(
    gram: Array, offsets: Array, uplink: Array, edges: Array
) -> tuple[Array, Array]:
    """Return ``uplink @ gram`` and the lower triangle of ``uplink @ gram @ uplink^H``."""
    streams = uplink.shape[0]
    heard, covariance = blas.matrix(streams, gram.shape[0]), blas.zeros(streams, streams)
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        blas.product(
            uplink[first:last, : bottom - top], PLAIN, gram[top:bottom], PLAIN, heard[first:last]
        )
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        own = uplink[first:last, : bottom - top]
        blas.product(heard[first:, top:bottom], PLAIN, own, ADJOINT, covariance[first:, first:last])
    return heard, covariance


@helper
def update_beamformers(
    gram: Array, offsets: Array, weights: Array, uplink: Array, edges: Array
) -> tuple[float, Array, Array, Array]:
    """The v update, with mu = 1 for a unit-power `uplink` and W taken from the dual uplink.

    Returns the uplink's weighted sum rate, ``heard = uplink @ gram``, `mixing` and each
    stream's MSE. Up to one scale, the beamformers have ``coefficients = mixing @ uplink`` and
    ``received = mixing @ heard``, and their downlink rate is no lower than the uplink's.
    """
    heard, mixing = uplink_covariance(gram, offsets, uplink, edges)
    errors = np.empty(uplink.shape[0])
    blas.add_to_diagonal(mixing, 1.0)
    rate = 0.0 if blas.cholesky(mixing) else -math.inf
    blas.invert_from_cholesky(mixing)
    for k in range(offsets.size - 1):
        first, last = edges[k], edges[k + 1]
        for i in range(first, last):
            errors[i] = mixing[i, i].real
        factor = blas.clone(mixing[first:last, first:last])
        if not blas.cholesky(factor):
            rate = -math.inf
        for i in range(last - first):
            rate -= 2 * weights[k] * math.log(abs(factor[i, i].real))
        blas.solve_left(factor, PLAIN, mixing[first:last])
        blas.scale(mixing[first:last], math.sqrt(weights[k]))
    return rate if math.isfinite(rate) else -math.inf, heard, mixing, errors


@helper
def to_coefficients(mixing: Array, offsets: Array, uplink: Array, edges: Array, out: Array) -> None:
    """out = mixing @ uplink, with the uplink read as block diagonal."""
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        own = uplink[first:last, : bottom - top]
        blas.product(mixing[:, first:last], PLAIN, own, PLAIN, out[:, top:bottom])


@helper
def to_received(mixing: Array, heard: Array, weights: Array, edges: Array) -> tuple[Array, float]:
    """What the users receive once the beamformers fit the budget, and their power before."""
    power = -blas.inner(mixing, mixing)
    for k in range(weights.size):
        power += weights[k] * (edges[k + 1] - edges[k])
    received = blas.matrix(heard.shape[0], heard.shape[1])
    blas.product(mixing, PLAIN, heard, PLAIN, received)
    blas.scale(received, 1 / math.sqrt(power))
    return received, power


@kernel
def downlink_rates(received: Array, offsets: Array, edges: Array) -> Array:
    """Each user's rate (B, K) in a batch, from `received` (B, d, n) and `edges` (B, K + 1)."""
    rates = np.zeros((edges.shape[0], offsets.size - 1))
    for b in range(rates.shape[0]):
        for k in range(rates.shape[1]):
            if edges[b, k + 1] > edges[b, k]:
                rates[b, k] = whiten(received[b, : edges[b, -1]], offsets, edges[b], k)[0]
    return rates


@kernel
def update_combiners(
    received: Array, offsets: Array, edges: Array, weights: Array, uplink: Array
) -> tuple[Array, Array]:
    """The u and W updates for all users. Fill `uplink`; return the rates and W's factors.

    The factors form one block-diagonal (d, d) matrix. Both it and `uplink` carry the square
    root of the rate weights.
    """
    rates, factors = np.zeros(weights.size), blas.zeros(edges[-1], edges[-1])
    for k in range(weights.size):
        first, last = edges[k], edges[k + 1]
        rates[k], combiner, weight_factor = update_combiner(received, offsets, edges, k)
        blas.scale(combiner, math.sqrt(weights[k]))
        blas.scale(weight_factor, math.sqrt(weights[k]))
        blas.copy(combiner, uplink[first:last, : combiner.shape[1]])
        blas.copy(weight_factor, factors[first:last, first:last])
    return rates, factors
