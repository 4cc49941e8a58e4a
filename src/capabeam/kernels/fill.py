"""A link's channel between two sets of nodes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import prange

from .._checks import Array
from ..runtime.intrinsics import LANES, claim, floats, fma
from ..runtime.jit import helper, scalar, twins
from . import dense
from .survey import detour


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
def phasor(turns: float) -> tuple[float, float]:
    """cos and sin of 2 pi turns. Polynomials vectorise; calls to libm do not."""
    t = turns - np.rint(turns)
    u, s, c = t * t, _SINE, _COSINE
    sine = fma(u, fma(u, fma(u, s[6], s[5]), s[4]), s[3])
    sine = t * fma(u, fma(u, fma(u, sine, s[2]), s[1]), s[0])
    cosine = fma(u, fma(u, fma(u, c[7], c[6]), c[5]), c[4])
    cosine = fma(u, fma(u, fma(u, fma(u, cosine, c[3]), c[2]), c[1]), c[0])
    return fma(cosine, cosine, -1.0), sine * cosine


@helper
def nodes(count: int) -> Array:
    """A table of nodes at the centres, to be moved by `move`.

    A column holds what a node adds to the path (x, y and z), a phase in turns, and a factor.
    """
    table = dense.reals(5, count)
    for j in range(count):
        table[0, j] = table[1, j] = table[2, j] = table[3, j] = 0.0
        table[4, j] = 1.0
    return table


@helper
def move(table: Array, link: Any, axis: int, points: Array, roots: Array, repeats: int) -> None:
    """Move nodes along an axis, to `points` of [-1, 1], and take out its carrier.

    Each point goes to `repeats` nodes in turn. `roots` are the roots of weights that sum to 1.
    """
    length, along = link.lengths[axis], link.directions[axis]
    for i in range(points.size):
        x = points[i] * length / 2
        turns, factor = detour(link, axis, x), roots[i] * math.sqrt(length if length else 1.0)
        for first in range(i * repeats, table.shape[1], points.size * repeats):
            for j in range(first, first + repeats):
                table[0, j] += x * along[0]
                table[1, j] += x * along[1]
                table[2, j] += x * along[2]
                table[3, j] += turns
                table[4, j] *= factor


@helper
def fill_row(
    link: Any, pair: int, rows: Array, i: int, columns: Array, real: Array, imaginary: Array
) -> None:
    """Sample ``-j amplitude exp(-j 2 pi R / wavelength) p^T (I - d d^T / R^2) t / R``.

    The path d, of length R, is the link's centre plus node i of `rows` plus each node of
    `columns`. The pairs of polarisations (p, t) are numbered with the BS's t running fastest.
    """
    drives = int(link.polarizations[1])
    # The axes are renamed so that t is y.
    p, iy = link.senses[pair // drives], int(link.drives[pair % drives])
    ix, iz = (iy + 2) % 3, (iy + 1) % 3
    cx, cy, cz, center = link.center[ix], link.center[iy], link.center[iz], link.distance
    rx, ry, rz, factor = rows[ix, i], rows[iy, i], rows[iz, i], rows[4, i] * link.amplitude
    px, py, pz = p[ix] * factor, p[iy] * factor, p[iz] * factor
    per_metre, cycles = -1 / link.wavelength, center / link.wavelength
    turns = rows[3, i] - (cycles - np.rint(cycles))
    x, y, z, phases, factors = columns[ix], columns[iy], columns[iz], columns[3], columns[4]
    for j in range(real.size):
        ox, oy, oz = rx + x[j], ry + y[j], rz + z[j]
        dx, dy, dz = cx + ox, cy + oy, cz + oz
        across = fma(dx, dx, dz * dz)
        squared = fma(dy, dy, across)
        distance = math.sqrt(squared)
        # distance - center, in a form that keeps its digits for a far user. One division
        # serves both that and the 1 / distance^3 of the amplitude.
        cubed, both = squared * distance, distance + center
        inverse = 1.0 / (cubed * both)
        longer = fma(ox, cx + dx, fma(oy, cy + dy, oz * (cz + dz))) * cubed * inverse
        cosine, sine = phasor(fma(longer, per_metre, turns + phases[j]))
        polarisation = fma(py, across, -dy * fma(px, dx, pz * dz))
        amplitude = factors[j] * polarisation * both * inverse
        real[j], imaginary[j] = amplitude * sine, -amplitude * cosine


@twins
def fill_grid(queue: Array, links: Array, user: Array, bs: Array, rows: int, out: Array) -> None:
    """out = the first link's channel between two tables of nodes. An item is so many `rows`.

    A node has a row or a column for each polarisation.
    """
    for _ in prange(queue[LANES]):
        i = claim(queue)
        while i >= 0:
            _fill_complex(links, user, i * rows, bs, out[i * rows : (i + 1) * rows])
            i = claim(queue)


@helper
def _fill_complex(links: Array, user: Array, first: int, bs: Array, out: Array) -> None:
    real, imaginary = dense.vector(bs.shape[1]), dense.vector(bs.shape[1])
    senses, drives = int(links[0].polarizations[0]), int(links[0].polarizations[1])
    for i in range(out.shape[0]):
        row, (node, p) = floats(out, i), divmod(first + i, senses)
        for t in range(drives):
            fill_row(links[0], p * drives + t, user, node, bs, real, imaginary)
            if drives == 1:  # a known stride vectorises
                for j in range(real.size):
                    row[2 * j], row[2 * j + 1] = real[j], imaginary[j]
            else:
                for j in range(real.size):
                    out[i, j * drives + t] = complex(real[j], imaginary[j])
