"""A small real basis for each axis of a link's envelope, and the nodes that determine it.

A pilot samples one axis on a whole Gauss rule, at scattered positions on the other three.
Pivoted Gram-Schmidt on it picks as few nodes as reproduce the rest.
"""

import math
from typing import Any

import numpy as np
from numba import prange

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import PLAIN, TRANSPOSE
from ..runtime.intrinsics import LANES, claim, reals_at
from ..runtime.jit import helper, twins, whole
from . import dense, fill
from .quadrature import gauss, legendre
from .survey import unresolved

# Multiples of these fill a cube evenly: the inverse powers of the root of x^4 = x + 1.
_STEPS = (0.8191725133961645, 0.6710436067037893, 0.5497004779019703)
_CORNERS = 8


@helper
def basis_of(link: Any, axis: int) -> tuple[Array, Array, Array]:
    """An axis's nodes in [-1, 1]; the map from samples there to coefficients; and the basis.

    The basis is orthonormal, with a row of Legendre coefficients for each function.
    """
    order, rank = link.orders[axis], link.ranks[axis]
    space = reals_at(link.bases[axis], 2 * order + 1, order)
    return space[2 * order][:rank], space[order : order + rank, :rank], space[:rank]


@helper
def _pilot(link: Any, axis: int, points: Array, roots: Array) -> Array:
    """A row for each point on the axis, with real and imaginary parts for each polarisation."""
    order = points.size
    count = (16 + 8 * (order // 4) + 8 * min(order**3 // 2048, order)) << link.attempt
    rows, columns = fill.nodes(points.size), fill.nodes(count)
    fill.move(rows, link, axis, points, roots, whole(1))
    spots, shares = dense.vector(count), dense.vector(count)
    for other in range(3):
        # The envelope turns fastest near the edges, so the spots crowd there, with less weight.
        for j in range(count):
            turns = j * _STEPS[other]
            spots[j], sine = fill.phasor((turns - np.floor(turns)) / 2)
            shares[j] = math.sqrt(abs(sine) * math.pi / 2)
        for j in range(_CORNERS):
            spots[j], shares[j] = 2 * (j >> other & 1) - 1, (2 / points.size) ** (1 / 4)
        moved = (axis + 1 + other) % 4
        for j in range(count):
            shares[j] = shares[j] if link.lengths[moved] else 1.0
            shares[j] /= 1.0 if other else math.sqrt(count)
        fill.move(columns, link, moved, spots, shares, whole(1))
    pairs = int(link.polarizations[0] * link.polarizations[1])
    pilot = dense.reals(points.size, 2 * count * pairs)
    for i in range(points.size):
        for pair in range(pairs):
            part = pilot[i][2 * count * pair :]
            fill.fill_row(link, pair, rows, i, columns, part[:count], part[count:])
    return pilot


@helper
def _next_order(spectrum: Array, floor: float) -> int:
    """This order if the first missing degree is below `floor`; otherwise a larger one."""
    n = spectrum.size
    # Degrees go in pairs, because a symmetric envelope has none of one parity.
    last, before = spectrum[n - 1] + spectrum[n - 2], spectrum[n - 3] + spectrum[n - 4]
    ratio = math.sqrt(last / before) if last < before else 1.0
    missing = max(spectrum[n - 1] * ratio, spectrum[n - 2] * ratio * ratio)
    if not missing > floor:
        return n
    return n + math.ceil(min(math.log(missing / floor) / -math.log(min(ratio, 0.99)), n / 2))


@helper
def _eliminate(pilot: Array, floor: float, spans: Array, picked: Array) -> int:
    """Pick rows until the others are their combinations to within `floor`; return how many.

    Row r of `spans` receives what the r-th pick explains of each row.
    """
    n, unit = pilot.shape[0], dense.reals(1, pilot.shape[1])
    for rank in range(n):
        total, most = 0.0, 0.0
        for i in range(n):
            energy = blas.dot(pilot[i], pilot[i])
            total += energy
            if energy > most:
                most, picked[rank] = energy, i
        if not total > floor:
            if not rank:  # a channel of zeros
                for i in range(n):
                    spans[0, i] = 1.0
            return max(rank, 1)
        pivot, scale = pilot[picked[rank]], 1 / math.sqrt(most)
        for j in range(pivot.size):
            unit[0, j] = pivot[j] * scale
        for i in range(n):
            row = pilot[i]
            share = spans[rank, i] = blas.dot(row, unit[0])
            for j in range(row.size):
                row[j] -= share * unit[0, j]
        for j in range(pivot.size):
            pivot[j] = 0.0
    return n


@helper
def _find_basis(links: Array, item: int) -> None:
    link, axis = links[item // 4], item % 4
    order = link.orders[axis]
    if order == 1:
        link.ranks[axis] = 1
        places, transform, basis = basis_of(link, axis)
        places[0], transform[0, 0], basis[0, 0] = 0.0, 1.0, 1.0
        return
    points, roots = gauss(order)
    pilot, table = _pilot(link, axis, points, roots), legendre(points, roots, order)
    coefficients, spectrum, energy = dense.reals(order, pilot.shape[1]), dense.vector(order), 0.0
    blas.product(table, PLAIN, pilot, PLAIN, coefficients)
    for i in range(order):
        spectrum[i] = blas.dot(coefficients[i], coefficients[i])
        energy += spectrum[i]
    floor = unresolved(link, energy) / (1 << link.attempt)
    better = _next_order(spectrum, floor)
    if better > order:
        link.ranks[axis] = -better
        return

    spans, picked = dense.reals(order, order), dense.indices(order)
    rank = link.ranks[axis] = _eliminate(pilot, floor, spans, picked)
    spans, work = spans[:rank], dense.vector(order)
    blas.reflect_rows(spans, spectrum, work)
    blas.form_rows(spans, spectrum, work)
    places, transform, basis = basis_of(link, axis)
    blas.product(spans, PLAIN, table, TRANSPOSE, basis)
    values = dense.reals(rank, rank)
    for j in range(rank):
        places[j] = points[picked[j]]
        for r in range(rank):
            values[j, r], transform[j, r] = spans[r, picked[j]] / roots[picked[j]], j == r
    blas.divide(transform, values, np.empty(rank, np.int32))


@twins
def find_bases(queue: Array, links: Array) -> None:
    """Item 4 l + i is axis i of link l. A rank of -n asks for the larger order n."""
    for _ in prange(queue[LANES]):
        item = claim(queue)
        while item >= 0:
            _find_basis(links, item)
            item = claim(queue)
