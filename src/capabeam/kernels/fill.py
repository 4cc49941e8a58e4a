"""The line-of-sight channel between two sets of nodes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import prange

from .._checks import Array
from ..runtime import threads
from ..runtime.jit import kernel, parallel_kernel, scalar

_PARALLEL_ENTRIES = 1_000_000


def _in_powers_of_square(function: Callable[[Any], Any], terms: int) -> tuple[float, ...]:
    """An even function on |t| <= 1/2 as a near-minimax polynomial in t^2, lowest power first."""
    series = np.polynomial.chebyshev.chebinterpolate(lambda x: function(x / 2), 2 * terms - 1)
    return tuple(
        (np.polynomial.chebyshev.cheb2poly(series)[::2] * 4.0 ** np.arange(terms)).tolist()
    )


# The half angle, with sqrt(2) folded in. The phasor is then right to 2e-13.
_SINE = _in_powers_of_square(lambda t: math.sqrt(2) * np.pi * np.sinc(t), 7)
_COSINE = _in_powers_of_square(lambda t: math.sqrt(2) * np.cos(np.pi * t), 8)


@scalar
def _phasor(turns: float) -> tuple[float, float]:
    """cos and sin of 2 pi turns. Polynomials vectorise; calls to libm do not."""
    t = turns - np.rint(turns)
    u, s, c = t * t, _SINE, _COSINE
    sine = t * (s[0] + u * (s[1] + u * (s[2] + u * (s[3] + u * (s[4] + u * (s[5] + u * s[6]))))))
    cosine = c[4] + u * (c[5] + u * (c[6] + u * c[7]))
    cosine = c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * cosine)))
    return cosine * cosine - 1.0, sine * cosine


@scalar
def _fill_row(pose: Array, wavelength: float, user: Array, i: int, bs: Array, out: Array) -> None:
    cx, cy, cz = pose[0, 0], pose[0, 1], pose[0, 2]
    px, py, pz = pose[2, 0], pose[2, 1], pose[2, 2]
    rx = user[0, i] * pose[1, 0] + user[1, i] * px
    ry = user[0, i] * pose[1, 1] + user[1, i] * py
    rz = user[0, i] * pose[1, 2] + user[1, i] * pz
    user_turns, user_factor = user[2, i], user[3, i]
    center = math.sqrt(cx * cx + cy * cy + cz * cz)
    dz = cz + rz
    px, py, pz = px * user_factor, py * user_factor, pz * user_factor
    for j in range(bs.shape[1]):
        ox, oy = rx - bs[0, j], ry - bs[1, j]
        dx, dy = cx + ox, cy + oy
        across = dx * dx + dz * dz
        squared = across + dy * dy
        distance = math.sqrt(squared)
        # distance - center, in a form that keeps its digits for a far user. One division
        # serves both that and the 1 / distance^3 of the amplitude.
        cubed, both = squared * distance, distance + center
        inverse = 1.0 / (cubed * both)
        detour = (ox * (cx + dx) + oy * (cy + dy) + rz * (cz + dz)) * cubed * inverse
        cosine, sine = _phasor(user_turns + bs[2, j] - detour / wavelength)
        polarisation = py * across - dy * (px * dx + pz * dz)
        amplitude = bs[3, j] * polarisation * both * inverse
        out[i, j] = complex(amplitude * sine, -amplitude * cosine)


@kernel
def fill_serial(pose: Array, wavelength: float, user: Array, bs: Array, out: Array) -> None:
    """`fill`, on this thread."""
    for i in range(user.shape[1]):
        _fill_row(pose, wavelength, user, i, bs, out)


@parallel_kernel
def fill_parallel(pose: Array, wavelength: float, user: Array, bs: Array, out: Array) -> None:
    """`fill`, on Numba's threads."""
    for i in prange(user.shape[1]):
        _fill_row(pose, wavelength, user, i, bs, out)


def fill(pose: Array, wavelength: float, user: Array, bs: Array) -> Array:
    """Sample ``-j exp(-j 2 pi (R - |c|) / wavelength) p^T (I - d d^T / R^2) y / R``.

    Here d = r - s, R = |d|, c is the user's centre and p its polarisation.

    Parameters
    ----------
    pose : (3, 3)
        The rows are the user's centre, its x-axis and its y-axis.
    user, bs : (4, M) and (4, N)
        For each node: x and y in its own plane, a phase to add in turns, and a real factor.

    Returns
    -------
    (M, N) complex
    """
    out = np.empty((user.shape[1], bs.shape[1]), complex)
    if out.size >= _PARALLEL_ENTRIES:
        with threads.numba_threads() as allowed:
            if allowed:
                fill_parallel(pose, wavelength, user, bs, out)
                return out
    fill_serial(pose, wavelength, user, bs, out)
    return out
