"""Small operations on complex matrices, beside those of `runtime.blas`."""

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.intrinsics import floats
from ..runtime.jit import helper, lean


@helper
def matrix(rows: int, columns: int) -> Array:
    """An uninitialised matrix."""
    return np.empty((rows, columns), np.complex128)


@helper
def zeros(rows: int, columns: int) -> Array:
    """A matrix of zeros."""
    out = matrix(rows, columns)
    for i in range(rows):
        for j in range(columns):
            out[i, j] = 0
    return out


@helper
def reals(rows: int, columns: int) -> Array:
    """An uninitialised real matrix."""
    return np.empty((rows, columns))


@helper
def vector(size: int) -> Array:
    """A real vector of zeros."""
    out = np.empty(size)
    for i in range(size):
        out[i] = 0
    return out


@helper
def indices(size: int) -> Array:
    """An integer vector of zeros."""
    out = np.empty(size, np.int64)
    for i in range(size):
        out[i] = 0
    return out


@helper
def clone(source: Array) -> Array:
    """A contiguous copy."""
    target = matrix(source.shape[0], source.shape[1])
    blas.copy(source, target)
    return target


@helper
def adjoint(source: Array) -> Array:
    """A new matrix that holds the conjugate transpose."""
    target = matrix(source.shape[1], source.shape[0])
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[j, i] = source[i, j].conjugate()
    return target


@lean
def scale(a: Array, factor: float) -> None:
    """a *= factor."""
    for i in range(a.shape[0]):
        row = floats(a, i)
        for j in range(row.size):
            row[j] *= factor


@lean
def add(a: Array, factor: float, b: Array) -> None:
    """a += factor b."""
    for i in range(a.shape[0]):
        row, other = floats(a, i), floats(b, i)
        for j in range(row.size):
            row[j] += factor * other[j]


@lean
def inner(a: Array, b: Array) -> float:
    """The real part of the Frobenius inner product."""
    total = 0.0
    for i in range(a.shape[0]):
        total += blas.dot(floats(a, i), floats(b, i))
    return total


@lean
def normalise(a: Array) -> None:
    """Scale to unit Frobenius norm; zero stays zero."""
    energy = inner(a, a)
    if energy > 0:
        scale(a, 1 / np.sqrt(energy))


@lean
def add_to_diagonal(a: Array, shift: float) -> None:
    """a += shift I."""
    for i in range(a.shape[0]):
        a[i, i] += shift


@lean
def mirror(a: Array) -> None:
    """Complete a Hermitian matrix from its lower triangle."""
    for first in range(0, a.shape[0], 16):
        for j in range(min(first + 16, a.shape[0])):
            for i in range(max(first, j + 1), min(first + 16, a.shape[0])):
                a[j, i] = a[i, j].conjugate()
