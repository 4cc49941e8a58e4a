"""From samples of a user's channel to its modes, and from modes to their inner products."""

import math

import numpy as np

from .._checks import Array
from . import blas
from .blas import ADJOINT, PLAIN, TRANSPOSE
from .jit import helper, kernel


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
    _transform_axis(samples, np.int64(1), first, spare)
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
def _strong_rows(channel: Array, floor: float) -> tuple[Array, Array]:
    """The rows whose energy exceeds `floor`, and their indices."""
    indices = np.empty(channel.shape[0], np.int64)
    rows = blas.matrix(channel.shape[0], channel.shape[1])
    count = 0
    for i in range(channel.shape[0]):
        row = channel[i : i + 1]
        if blas.inner(row, row) > floor:
            blas.copy(row, rows[count : count + 1])
            indices[count] = i
            count += 1
    return rows[:count], indices[:count]


@helper
def _dominant_space(rows: Array, floor: float) -> Array:
    """Orthonormal rows Q^H such that Q Q^H rows leaves about `floor` in any one row."""
    size = rows.shape[0]
    factor = blas.matrix(size, size)
    blas.row_gram(rows, factor)
    pivots, rank = blas.pivoted_cholesky(factor, floor)
    space = blas.zeros(rank, size)
    for i in range(size):
        for j in range(min(i + 1, rank)):
            space[j, pivots[i] - 1] = factor[i, j].conjugate()
    # Pivoting leaves these rows well conditioned once scaled, so Cholesky QR is safe.
    overlap = blas.matrix(rank, rank)
    blas.row_gram(space, overlap)
    if not blas.cholesky(overlap):
        blas.scale(overlap, math.nan)
    blas.solve_left(overlap, PLAIN, space)
    return space


@kernel
def compress(channel: Array, floor: float) -> tuple[Array, Array, Array]:
    """The modes of a matrix whose gain exceeds `floor`, strongest first.

    Returns the gains (r,), orthonormal rows `receive` (r, M), and ``receive @ channel`` (r, N),
    whose rows are orthogonal. Gains below 1e-13 of the largest are lost in rounding.
    """
    rows, indices = _strong_rows(channel, floor / 16)
    space = _dominant_space(rows, floor / 8)
    rank = space.shape[0]
    reduced, rotation = blas.matrix(rank, rows.shape[1]), blas.matrix(rank, rank)
    blas.product(space, PLAIN, rows, PLAIN, reduced)
    blas.row_gram(reduced, rotation)
    gains = blas.eigh(rotation)
    while rank > 1 and gains[rank - 1] < floor:
        rank -= 1
    modes, packed = blas.matrix(rank, rows.shape[1]), blas.matrix(rank, rows.shape[0])
    blas.product(rotation[:rank], PLAIN, reduced, PLAIN, modes)
    blas.product(rotation[:rank], PLAIN, space, PLAIN, packed)
    receive = blas.zeros(rank, channel.shape[0])
    for i in range(rank):
        for j in range(indices.size):
            receive[i, indices[j]] = packed[i, j]
    return gains[:rank], receive, modes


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
