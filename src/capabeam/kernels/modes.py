"""From a link's bases to its modes: fill the product of their nodes, check it, and compress."""

import math
from typing import Any

import numpy as np
from numba import prange

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN, TRANSPOSE
from ..runtime.intrinsics import LANES, claim, complexes_at, floats, reals_at, reshaped
from ..runtime.jit import helper, kernel, twins, whole
from . import dense, fill
from .bases import basis_of
from .eigen import eigh
from .estimates import GRAM_PRECISION
from .quadrature import gauss, legendre
from .survey import allowances, unresolved, width_of

# What the whole expansion may leave out, in units of one axis's allowance.
ALL_AXES = 16.0
_STRIP = 256


@helper
def _sample(link: Any, pair: int, user: Array, first: int, bs: Array, out: Array) -> None:
    """The envelope at some of the user's nodes: all real parts, and then the imaginary ones."""
    rows = out.shape[0] // 2
    for i in range(rows):
        fill.fill_row(link, pair, user, first + i, bs, out[i], out[rows + i])


@helper
def _transform(transform: Array, source: Array, outer: int, target: Array) -> None:
    """Apply a transform along the middle axis of arrays that are (outer, its order, the rest)."""
    order = transform.shape[0]
    rows = outer * order
    before, after = (
        reshaped(source, rows, source.size // rows),
        reshaped(target, rows, source.size // rows),
    )
    for top in range(0, rows, order):
        blas.product(transform, PLAIN, before[top : top + order], PLAIN, after[top : top + order])


@helper
def _expand(link: Any, p: int, out: Array) -> None:
    """Write the coefficients in the bases, (a, b t x y), for the user's polarisation p.

    It works on one node of a at a time, so that its arrays stay in the cache.
    """
    a, b, x, y = link.ranks[0], link.ranks[1], link.ranks[2], link.ranks[3]
    user, bs, ones = fill.nodes(a * b), fill.nodes(x * y), dense.vector(a + b + x + y)
    for i in range(ones.size):
        ones[i] = 1.0
    for axis in range(4):
        repeats = 1 if axis % 2 else link.ranks[axis + 1]
        fill.move(user if axis < 2 else bs, link, axis, basis_of(link, axis)[0], ones, repeats)
    transposed, drives = dense.reals(y, y), int(link.polarizations[1])
    for i in range(y):
        for j in range(y):
            transposed[j, i] = basis_of(link, whole(3))[1][i, j]
    one, other = dense.reals(2 * b, x * y), dense.reals(2 * b, x * y)
    for item in range(a * drives):
        i, t = divmod(item, drives)
        _sample(link, p * drives + t, user, i * b, bs, one)
        blas.product(
            reshaped(one, 2 * b * x, y), PLAIN, transposed, PLAIN, reshaped(other, 2 * b * x, y)
        )
        _transform(basis_of(link, whole(2))[1], other, 2 * b, one)
        _transform(basis_of(link, whole(1))[1], one, whole(2), other)
        for r in range(b):
            real, imaginary, row = other[r], other[b + r], out[i][2 * (r * drives + t) * x * y :]
            for j in range(real.size):
                row[2 * j], row[2 * j + 1] = real[j], imaginary[j]
    strip = dense.reals(a, _STRIP)
    for first in range(0, out.shape[1], _STRIP):
        part = out[:, first : first + _STRIP]
        blas.copy(part, strip)
        blas.product(basis_of(link, whole(0))[1], PLAIN, strip[:, : part.shape[1]], PLAIN, part)


@helper
def _at_nodes(link: Any, axis: int, count: int, values: Array) -> Array:
    """Take the first axis of some coefficients to a Gauss rule, and move it to the end."""
    points, roots = gauss(count)
    rank, rest = link.ranks[axis], values.size // link.ranks[axis]
    table, moved = dense.reals(rank, count), dense.reals(rest, count)
    polynomials = legendre(points, roots, link.orders[axis])
    blas.product(basis_of(link, axis)[2], PLAIN, polynomials, PLAIN, table)
    blas.product(reshaped(values, rank, rest), TRANSPOSE, table, PLAIN, moved)
    return moved


@helper
def _error(link: Any, p: int, expansion: Array) -> float:
    """The energy by which an expansion misses the envelope, on a grid of nodes it never used."""
    counts, drives, error = dense.indices(whole(4)), int(link.polarizations[1]), 0.0
    for axis in range(4):
        order = link.orders[axis]
        # Gauss rules share no node but 0, which even ones lack.
        count = 4 + 2 * (order // 16 + link.attempt)
        counts[axis] = 1 if order == 1 else count + 2 * (count == order)
    user, bs = fill.nodes(counts[0] * counts[1]), fill.nodes(counts[2] * counts[3])
    for axis in range(4):
        points, roots = gauss(counts[axis])
        repeats = 1 if axis % 2 else counts[axis + 1]
        fill.move(user if axis < 2 else bs, link, axis, points, roots, repeats)
    for axis in range(2):
        expansion = _at_nodes(link, axis, counts[axis], expansion)
    exact = dense.reals(2 * user.shape[1], bs.shape[1])
    for t in range(drives):
        values = reshaped(expansion, drives, expansion.size // drives)[t : t + 1]
        for axis in range(2, 4):
            values = _at_nodes(link, axis, counts[axis], values)
        _sample(link, p * drives + t, user, whole(0), bs, exact)
        missed = reshaped(exact, 1, exact.size)
        dense.add(missed, -1.0, reshaped(values, 1, values.size))
        error += blas.dot(missed[0], missed[0])
    return error


@helper
def _above(energies: Array, floor: float) -> Array:
    """The indices at which `energies` exceeds `floor`."""
    indices, count = dense.indices(energies.size), 0
    for i in range(energies.size):
        indices[count] = i
        count += energies[i] > floor
    return indices[:count]


@helper
def _strong_part(channel: Array, floor: float) -> tuple[Array, Array, int]:
    """The rows and columns that matter to modes above `floor`, the indices of those rows, and
    the number of those columns.

    A row that is left out is lost to the receiver. A column only helps to choose its modes.
    """
    by_row, by_column = dense.vector(channel.shape[0]), dense.vector(2 * channel.shape[1])
    for i in range(channel.shape[0]):
        row = floats(channel, i)
        by_row[i] = blas.dot(row, row)
        for j in range(row.size):
            by_column[j] += row[j] * row[j]
    for j in range(channel.shape[1]):
        by_column[j] = by_column[2 * j] + by_column[2 * j + 1]
    rows, columns = _above(by_row, floor / 8), _above(by_column[: channel.shape[1]], floor)
    part = dense.matrix(rows.size, channel.shape[1])
    for i in range(rows.size):
        for j in range(columns.size):
            part[i, j] = channel[rows[i], columns[j]]
    return part, rows, columns.size


@helper
def _compress(channel: Array, floor: float, receive: Array) -> int:
    """Overwrite the first rows of `channel` with its modes above `floor`; return how many.

    `receive` gets orthonormal rows, and the modes are ``receive @ channel``, strongest first and
    orthogonal to about `floor`. Gains below `GRAM_PRECISION` are lost in rounding. A pivoted
    Cholesky factor finds the rank, so that the eigenproblem is only that large. If that fails,
    `channel` is left whole and the count is 0, for which callers take an SVD.
    """
    ordered, rows, columns = _strong_part(channel, floor)
    gram, pivots = dense.matrix(rows.size, rows.size), np.empty(rows.size + 1, np.int32)
    blas.row_gram(ordered[:, :columns], gram)
    pivots[rows.size] = 0
    blas.pivoted_cholesky(gram, pivots, pivots[rows.size :], floor / 4, dense.vector(2 * rows.size))
    rank = min(whole(pivots[rows.size]), receive.shape[0])
    factor = gram[:, :rank]
    for i in range(rank):
        for j in range(i):
            factor[j, i] = 0
    rotation = dense.matrix(rank, rank)
    blas.column_gram(factor, rotation)
    gains = eigh(rotation)
    if rank > 0 and math.isnan(gains[0]):
        return 0
    while rank > 0 and gains[rank - 1] <= floor:
        rank -= 1

    packed = dense.matrix(rank, rows.size)
    blas.product(rotation[:rank], PLAIN, factor, ADJOINT, packed)
    for i in range(rank):
        dense.normalise(packed[i : i + 1])
        for j in range(receive.shape[1]):
            receive[i, j] = 0
    for j in range(rows.size):
        row = rows[pivots[j] - 1]
        blas.copy(channel[row : row + 1], ordered[j : j + 1])
        for i in range(rank):
            receive[i, row] = packed[i, j]
    blas.product(packed, PLAIN, ordered, PLAIN, channel[:rank])
    return rank


@kernel
def compress(channel: Array, floor: float, receive: Array) -> int:
    """`_compress`, for a matrix that Python holds."""
    return _compress(channel, floor, receive)


@helper
def _find_modes(links: Array, index: int) -> None:
    link = links[index]
    senses, columns = int(link.polarizations[0]), width_of(link)
    rows, link.error = senses * link.ranks[0] * link.ranks[1], 0.0
    parts = reals_at(link.transmit, senses * link.ranks[0], 2 * link.ranks[1] * columns)
    for p in range(senses):
        part = parts[p * link.ranks[0] : (p + 1) * link.ranks[0]]
        _expand(link, p, part)
        link.error += _error(link, p, part)
    channel = complexes_at(link.transmit, rows, columns)
    link.energy, link.modes = dense.inner(channel, channel), 0
    floor = allowances(link, link.share * link.energy)[0]
    if link.error > ALL_AXES * unresolved(link, link.energy):
        link.modes = -1
    elif (
        not link.whole and floor > GRAM_PRECISION * link.energy > 1e-280 and link.energy < math.inf
    ):
        link.modes = _compress(channel, floor, complexes_at(link.receive, min(rows, columns), rows))


@twins
def find_modes(queue: Array, links: Array) -> None:
    """An item is a link. It gets -1 modes if it fails its check.

    It gets 0 and keeps its whole expansion if that is asked for, or if it needs an SVD.
    """
    for _ in prange(queue[LANES]):
        index = claim(queue)
        while index >= 0:
            _find_modes(links, index)
            index = claim(queue)
