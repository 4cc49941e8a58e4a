"""The Gram matrix of a drop's modes, from one-dimensional integrals along the BS's two sides."""

import math

import numpy as np
from numba import prange

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN, TRANSPOSE
from ..runtime.intrinsics import LANES, claim, complexes_at, reshaped
from ..runtime.jit import helper, kernel, twins, whole
from . import dense
from .bases import basis_of
from .estimates import MAX_NODES
from .fill import phasor
from .quadrature import gauss, legendre
from .survey import carrier_slope, degree_for_wave, detour, width_of

DROP = np.dtype(
    [
        ("first", np.int64),  # its links
        ("last", np.int64),
        # For x and y: the address of all links' functions, one a row, in an orthonormal basis
        # of the side; and the size of that basis.
        ("tables", np.int64, 2),
        ("nodes", np.int64, 2),
        ("gram", np.int64),  # an address
    ]
)


@helper
def _with_carrier(
    links: Array, k: int, axis: int, points: Array, values: Array, out: Array
) -> None:
    """out = the rows of `values` times link k's carrier at `points`."""
    link, carrier = links[k], dense.reals(2, points.size)
    for j in range(points.size):
        x = points[j] * link.lengths[axis] / 2
        carrier[0, j], carrier[1, j] = phasor(-detour(link, axis, x))
    for i in range(values.shape[0]):
        for j in range(points.size):
            out[i, j] = complex(values[i, j] * carrier[0, j], values[i, j] * carrier[1, j])


@helper
def _hardest(links: Array, axis: int, extremes: Array, order: int, nodes: int) -> Array:
    """The inner products of the highest polynomial under each carrier and the extreme ones."""
    points, roots = gauss(nodes)
    highest = legendre(points, roots, order)[order - 1 :]
    table, chosen = dense.matrix(links.size, nodes), dense.matrix(extremes.size, nodes)
    for k in range(links.size):
        _with_carrier(links, k, axis, points, highest, table[k : k + 1])
    for i in range(extremes.size):
        blas.copy(table[extremes[i] : extremes[i] + 1], chosen[i : i + 1])
    out = dense.matrix(extremes.size, links.size)
    blas.product(chosen, PLAIN, table, ADJOINT, out)
    return out


@helper
def _settled_nodes(links: Array, axis: int) -> int:
    """A rule that is exact to rounding: its hardest integrals agree with a larger rule's."""
    extremes, rates, order = dense.indices(whole(4)), dense.vector(whole(4)), whole(0)
    for k in range(links.size):
        link = links[k]
        order, length = max(order, link.orders[axis]), link.lengths[axis]
        for i in range(4):  # the highest and the lowest rate, at either edge
            rate = carrier_slope(link, axis, (i // 2 - 0.5) * length) * (1 - 2 * (i % 2))
            rate *= math.pi * length / link.wavelength
            if not k or rate > rates[i]:
                extremes[i], rates[i] = k, rate
    estimate = degree_for_wave(max(rates[0] + rates[1], rates[2] + rates[3]), 28.0) / 2 + order
    nodes = math.ceil(estimate + 1) if estimate < MAX_NODES else MAX_NODES + 1
    while nodes <= MAX_NODES:
        more = nodes + 2 + nodes // 8
        change = _hardest(links, axis, extremes, order, nodes)
        dense.add(change, -1.0, _hardest(links, axis, extremes, order, more))
        if math.sqrt(dense.inner(change, change) / links.size) <= 3e-12 * (1 + more / 300):
            break
        nodes = more
    return nodes


@kernel
def count_nodes(drops: Array, links: Array) -> None:
    """Choose each side's Gauss rule. Past `MAX_NODES`, it has not settled."""
    for drop in drops:
        for side in range(2):
            if drop.last - drop.first > 1:
                drop.nodes[side] = _settled_nodes(links[drop.first : drop.last], side + 2)


@kernel
def tabulate(drops: Array, links: Array) -> None:
    """Write each side's table, on its Gauss rule."""
    for drop in drops:
        for axis in range(2, 4 if drop.nodes[0] else 2):
            nodes, row, order = drop.nodes[axis - 2], 0, whole(0)
            for k in range(drop.first, drop.last):
                order = max(order, links[k].orders[axis])
            points, roots = gauss(nodes)
            polynomials, values = legendre(points, roots, order), dense.reals(order, nodes)
            for k in range(drop.first, drop.last):
                basis = basis_of(links[k], axis)[2]
                rank = basis.shape[0]
                blas.product(basis, PLAIN, polynomials, PLAIN, values[:rank])
                out = complexes_at(drop.tables[axis - 2] + 16 * row * nodes, rank, nodes)
                _with_carrier(links, k, axis, points, values[:rank], out)
                row += rank


@helper
def carry(ours: Array, along_x: Array, along_y: Array, out: Array) -> None:
    """out = ``ours (along_x kron along_y)``, for functions whose rows are flat (P, x, y)."""
    (px, qx), (py, qy) = along_x.shape, along_y.shape
    count = ours.size // (px * py)
    half, moved = dense.matrix(count * px, qy), reshaped(out, count * qx, qy)
    blas.product(reshaped(ours, count * px, py), PLAIN, along_y, PLAIN, half)
    for i in range(count):
        target = moved[i * qx : (i + 1) * qx]
        blas.product(along_x, TRANSPOSE, half[i * px : (i + 1) * px], PLAIN, target)


@helper
def _couple(ours: Array, theirs: Array, along_x: Array, along_y: Array, out: Array) -> None:
    """out = ``ours (along_x kron along_y) theirs^H``."""
    (px, qx), (py, qy) = along_x.shape, along_y.shape
    if out.size == 1 and ours.size == px * py:  # point antennas: BLAS's calls would cost more
        out[0, 0] = 0
        for x in range(px):
            for y in range(qy):
                left = right = 0j
                for i in range(py):
                    left += ours[0, x * py + i] * along_y[i, y]
                for i in range(qx):
                    right += along_x[x, i] * theirs[0, i * qy + y].conjugate()
                out[0, 0] += left * right
        return
    moved = dense.matrix(ours.shape[0], theirs.shape[1])
    carry(ours, along_x, along_y, moved)
    blas.product(moved, PLAIN, theirs, ADJOINT, out)


@helper
def starts_of(own: Array) -> tuple[Array, Array, Array]:
    """Where each link of a drop begins: in the Gram matrix, and in the two tables."""
    size = own.size + 1
    rows, xs, ys = dense.indices(size), dense.indices(size), dense.indices(size)
    for k in range(own.size):
        rows[k + 1] = rows[k] + own[k].modes
        xs[k + 1], ys[k + 1] = xs[k] + own[k].ranks[2], ys[k] + own[k].ranks[3]
    return rows, xs, ys


@helper
def _fill_tile(drops: Array, links: Array, tiles: Array, item: int, complete: bool) -> None:
    drop, top, left, side = drops[tiles[item, 0]], tiles[item, 1], tiles[item, 2], tiles[item, 3]
    own = links[drop.first : drop.last]
    bottom, right = min(top + side, own.size), min(left + side, own.size)
    rows, xs, ys = starts_of(own)
    along_x = dense.matrix(xs[bottom] - xs[top], xs[right] - xs[left])
    along_y = dense.matrix(ys[bottom] - ys[top], ys[right] - ys[left])
    for axis in range(0 if complete and bottom == left + 1 else 2):
        starts = ys if axis else xs
        table = complexes_at(drop.tables[axis], starts[-1], drop.nodes[axis])
        ours, theirs = table[starts[top] : starts[bottom]], table[starts[left] : starts[right]]
        blas.product(ours, PLAIN, theirs, ADJOINT, along_y if axis else along_x)

    gram = complexes_at(drop.gram, rows[-1], rows[-1])
    for k in range(top, bottom):
        ours = complexes_at(own[k].transmit, own[k].modes, width_of(own[k]))
        for j in range(left, min(right, k + 1)):
            theirs = complexes_at(own[j].transmit, own[j].modes, width_of(own[j]))
            out = gram[rows[k] : rows[k + 1], rows[j] : rows[j + 1]]
            # A user's own block is diagonal only to the rounding of its largest gain, which is
            # too coarse for its weak modes, so it is computed like the others.
            if j == k and complete:
                blas.row_gram(ours, out)
            else:
                x = along_x[
                    xs[k] - xs[top] : xs[k + 1] - xs[top], xs[j] - xs[left] : xs[j + 1] - xs[left]
                ]
                y = along_y[
                    ys[k] - ys[top] : ys[k + 1] - ys[top], ys[j] - ys[left] : ys[j + 1] - ys[left]
                ]
                _couple(ours, theirs, x, y, out)
            for column in range(rows[j], rows[j + 1]):
                for row in range(max(rows[k], column), rows[k + 1]):
                    gram[column, row] = gram[row, column].conjugate()


@twins
def fill_grams(queue: Array, drops: Array, links: Array, tiles: Array, complete: bool) -> None:
    """An item is a row of `tiles`: a drop, its first link down and across, and the side.

    `complete` says that each link's own functions are orthonormal.
    """
    for _ in prange(queue[LANES]):
        item = claim(queue)
        while item >= 0:
            _fill_tile(drops, links, tiles, item, complete)
            item = claim(queue)
