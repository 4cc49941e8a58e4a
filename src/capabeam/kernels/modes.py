"""From samples of a user's channel to its modes, and from modes to their inner products."""

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN, TRANSPOSE
from ..runtime.jit import helper, kernel


@helper
def _transform_axis(source: Array, outer: int, transform: Array, target: Array) -> None:
    """Apply a transform along the middle axis of flat (outer, order, rest) arrays."""
    order = transform.shape[0]
    rest = source.size // (outer * order)
    before, after = source.reshape((outer, order, rest)), target.reshape((outer, order, rest))
    for i in range(outer):
        blas.real_product(transform, before[i], after[i])


@kernel
def to_legendre(samples: Array, first: Array, second: Array, third: Array, last: Array) -> Array:
    """Turn samples on a four-axis Gauss-Legendre grid into Legendre coefficients, in place.

    `samples` is the flat real view of the complex array. Each transform is indexed (degree,
    node). Returns the energy at each degree of each axis, (4, largest order).
    """
    a, b, x, y = first.shape[0], second.shape[0], third.shape[0], last.shape[0]
    paired = np.zeros((2 * y, 2 * y))
    for i in range(2 * y):
        for j in range(i % 2, 2 * y, 2):
            paired[j, i] = last[i // 2, j // 2]
    spare = np.empty(samples.size)
    _transform_axis(samples, 1, first, spare)
    _transform_axis(spare, a, second, samples)
    _transform_axis(samples, a * b, third, spare)
    rows = (a * b * x, 2 * y)
    blas.real_product(spare.reshape(rows), paired, samples.reshape(rows))

    energy = np.zeros((4, max(max(a, b), max(x, y))))
    by_column = np.zeros(2 * x * y)
    table = samples.reshape((a * b, by_column.size))
    for row in range(a * b):
        total = 0.0
        for column in range(by_column.size):
            square = table[row, column] * table[row, column]
            by_column[column] += square
            total += square
        energy[0, row // b] += total
        energy[1, row % b] += total
    for column in range(by_column.size):
        energy[2, column // (2 * y)] += by_column[column]
        energy[3, column // 2 % y] += by_column[column]
    return energy


@helper
def _above(energies: Array, floor: float) -> Array:
    """The indices at which `energies` exceeds `floor`."""
    indices, count = np.empty(energies.size, np.int64), 0
    for i in range(energies.size):
        indices[count] = i
        count += energies[i] > floor
    return indices[:count]


@helper
def _strong_part(channel: Array, floor: float) -> tuple[Array, Array]:
    """The rows and columns whose energy exceeds `floor`, and the indices of those rows."""
    by_row, by_column = np.zeros(channel.shape[0]), np.zeros(channel.shape[1])
    for i in range(channel.shape[0]):
        total = 0.0
        for j in range(channel.shape[1]):
            energy = channel[i, j].real ** 2 + channel[i, j].imag ** 2
            by_column[j] += energy
            total += energy
        by_row[i] = total
    rows, columns = _above(by_row, floor), _above(by_column, floor)
    part = blas.matrix(rows.size, columns.size)
    for i in range(rows.size):
        for j in range(columns.size):
            part[i, j] = channel[rows[i], columns[j]]
    return part, rows


@kernel
def compress(channel: Array, floor: float) -> tuple[Array, Array]:
    """The modes of a matrix whose gain exceeds `floor`, strongest first.

    Returns orthonormal rows `receive` (r, M), and ``receive @ channel`` (r, N), whose rows are
    orthogonal to about `floor`. Gains below 1e-13 of the largest are lost in rounding. A
    pivoted Cholesky factor finds the rank, so that the eigenproblem is only that large.
    """
    part, rows = _strong_part(channel, floor / 8)
    gram = blas.matrix(rows.size, rows.size)
    blas.row_gram(part, gram)
    pivots, rank = blas.pivoted_cholesky(gram, floor / 4)
    factor = gram[:, :rank]
    for i in range(rank):
        for j in range(i):
            factor[j, i] = 0
    rotation = blas.matrix(rank, rank)
    blas.column_gram(factor, rotation)
    gains = blas.eigh(rotation)
    while rank > 0 and not gains[rank - 1] > floor:
        rank -= 1

    packed, ordered = blas.matrix(rank, rows.size), blas.matrix(rows.size, channel.shape[1])
    blas.product(rotation[:rank], PLAIN, factor, ADJOINT, packed)
    receive, transmit = blas.zeros(rank, channel.shape[0]), blas.matrix(rank, channel.shape[1])
    for i in range(rank):
        blas.normalise(packed[i : i + 1])
    for j in range(rows.size):
        row = rows[pivots[j] - 1]
        blas.copy(channel[row : row + 1], ordered[j : j + 1])
        for i in range(rank):
            receive[i, row] = packed[i, j]
    blas.product(packed, PLAIN, ordered, PLAIN, transmit)
    return receive, transmit


@kernel
def couple(ours: Array, theirs: Array, along_x: Array, along_y: Array) -> Array:
    """Inner products of two users' modes: ``ours (along_x kron along_y) theirs^H``.

    `ours` is (r, px, py) and `theirs` is (r', px', py'). `along_x` (px, px') and `along_y`
    (py, py') hold the inner products of the two users' one-dimensional functions.
    """
    count, px, py = ours.shape
    others, qx, qy = theirs.shape
    half, moved = blas.matrix(count * px, qy), blas.matrix(count * qx, qy)
    blas.product(ours.reshape((count * px, py)), PLAIN, along_y, PLAIN, half)
    for i in range(count):
        source, target = half[i * px : (i + 1) * px], moved[i * qx : (i + 1) * qx]
        blas.product(along_x, TRANSPOSE, source, PLAIN, target)
    out = blas.matrix(count, others)
    left, right = moved.reshape((count, qx * qy)), theirs.reshape((others, qx * qy))
    blas.product(left, PLAIN, right, ADJOINT, out)
    return out


@kernel
def self_couple(modes: Array) -> Array:
    """`couple` of a user with itself, where its one-dimensional functions are orthonormal."""
    count, px, py = modes.shape
    out = blas.matrix(count, count)
    blas.row_gram(modes.reshape((count, px * py)), out)
    blas.mirror(out)
    return out
