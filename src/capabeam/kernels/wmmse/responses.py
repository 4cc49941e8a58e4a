"""How all users' rates respond when each user's power is scaled. Notation: see `__init__`.

User j's beams keep their directions, and their power is multiplied by x_j. The receivers are always
the MMSE ones. The slopes ``dR_k / d log x_j`` are positive for j = k, and negative otherwise.
"""

import math
from typing import NamedTuple

from ..._support.arrays import Complexes, Integers, Reals
from ...runtime import blas
from ...runtime.blas import ADJOINT, PLAIN
from ...runtime.jit import helper
from .. import dense
from .woodbury import invert_to_mse, update_weight, whiten_errors

# Below this rate in nats, -log det M_kk has lost too many digits, and its series is used.
_LOW_RATE = 1e-5


class Beams(NamedTuple):
    """Streams with fixed directions, in the dual uplink or in the downlink."""

    is_uplink: bool
    products: Complexes  # uplink: Q G Q^H (d, d). Downlink: `received` (d, n).
    mode_offsets: Integers
    stream_offsets: Integers
    powers: Reals  # (K,): of each user's streams, before they are scaled


class Response(NamedTuple):
    """The rates at some powers. They are NaN if rounding spoilt a factorisation."""

    rates: Reals  # (K,)
    slopes: Reals  # (K, K)
    # Those of `woodbury.Iterate` at weights of 1. In the downlink they are empty.
    receivers: Complexes
    mses: Reals


@helper
def _in_uplink(covariance: Complexes, offsets: Integers, rates: Reals, slopes: Reals) -> Response:
    """With ``B_k = L_k^-1 M_k``, the slopes are ``tr(I - M_kk)`` for j = k, and ``-|B_kj|^2``."""
    mse, mses = dense.clone(covariance), dense.vector(covariance.shape[0])
    is_sound = invert_to_mse(mse)
    for k in range(rates.size):
        first, last = offsets[k], offsets[k + 1]
        own_slope = dense.inner(mse[first:last], covariance[first:last])  # I - M = M Q G Q^H
        rate = whiten_errors(mse, first, last, mses)
        if rate < _LOW_RATE:  # -log(1 - e) = e + e^2 / 2 + ..., with e = tr(I - M_kk)
            rate = own_slope * (1 + own_slope / 2)
        else:
            own_slope = last - first - dense.total(mses[first:last])
        rates[k] = rate if is_sound else math.nan
        _subtract_energies(mse[first:last], offsets, slopes[k])
        slopes[k, k] = own_slope
    return Response(rates, slopes, mse, mses)


@helper
def _in_downlink(received: Complexes, beams: Beams, rates: Reals, slopes: Reals) -> None:
    """With ``W_k = C C^H``, the slopes are ``tr(I - W_k^-1)``, and ``-|(U_k C)^H a_kj|^2``."""
    offsets = beams.stream_offsets
    for k in range(rates.size):
        first, last = offsets[k], offsets[k + 1]
        if first == last:
            continue
        at_user = received[:, beams.mode_offsets[k] : beams.mode_offsets[k + 1]]
        whitened = update_weight(at_user, first, last)
        combiner, combined = whitened.signal, dense.matrix(last - first, received.shape[0])
        blas.solve_left(whitened.weight_factor, PLAIN, combiner)
        own_slope = dense.inner(combiner, combiner)
        blas.solve_right(combiner, whitened.noise_factor, PLAIN)
        blas.product(combiner, PLAIN, at_user, ADJOINT, combined)
        _subtract_energies(combined, offsets, slopes[k])
        rates[k], slopes[k, k] = whitened.rate, own_slope


@helper
def _subtract_energies(rows: Complexes, offsets: Integers, out: Reals) -> None:
    """From `out` (K,), subtract the squared norm of each user's columns of `rows` (any, d)."""
    for i in range(rows.shape[0]):
        for j in range(out.size):
            for entry in rows[i, offsets[j] : offsets[j + 1]]:
                out[j] -= entry.real * entry.real + entry.imag * entry.imag


@helper
def scale_streams(rows: Complexes, offsets: Integers, scales: Reals) -> None:
    """Multiply the power of each user's `rows` (d, any) by its entry of `scales` (K,)."""
    for k in range(scales.size):
        dense.scale(rows[offsets[k] : offsets[k + 1]], math.sqrt(scales[k]))


@helper
def response_to(beams: Beams, scales: Reals) -> Response:
    """The response when the users' powers are multiplied by `scales` (K,)."""
    users, offsets = scales.size, beams.stream_offsets
    rates, slopes = dense.vector(users), dense.real_zeros(users, users)
    scaled = dense.clone(beams.products)
    scale_streams(scaled, offsets, scales)
    if beams.is_uplink:
        scaled = dense.adjoint(scaled)
        scale_streams(scaled, offsets, scales)
        return _in_uplink(scaled, offsets, rates, slopes)
    _in_downlink(scaled, beams, rates, slopes)
    return Response(rates, slopes, scaled[:0], rates[:0])
