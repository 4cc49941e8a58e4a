"""Hermitian eigenproblems.

At the orders of one user's modes, LAPACK spends most of its time between calls to BLAS. So small
matrices take the textbook route here: Householder's reduction, and implicit QL steps.
"""

import math

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.jit import helper, lean, whole
from ..runtime.lanes import WIDTH, load, splat, store, total
from . import dense

_SMALL = 128
_SWEEPS = 50
# Below the rounding of the reduction. A long tail of smaller entries would swamp every shift.
_NEGLIGIBLE = 2e-17


@lean
def _reflect(real: Array, imaginary: Array, n: int, k: int) -> complex:
    """Zero row and column k beyond the off-diagonal, and return that, by ``I - u u^H``.

    Row k receives u. Row n is scratch.
    """
    norm, size, first = 0.0, real.shape[1], (k + 1) // WIDTH * WIDTH
    for j in range(size):
        real[k, j], imaginary[k, j] = real[k, j] * (j > k), -imaginary[k, j] * (j > k)
        norm += real[k, j] * real[k, j] + imaginary[k, j] * imaginary[k, j]
    norm = math.sqrt(norm) * (norm > 1e-200)
    lead = math.sqrt(real[k, k + 1] * real[k, k + 1] + imaginary[k, k + 1] * imaginary[k, k + 1])
    x, y = (real[k, k + 1] / lead, imaginary[k, k + 1] / lead) if lead > 1e-140 else (1.0, 0.0)
    real[k, k + 1], imaginary[k, k + 1] = x * (lead + norm), y * (lead + norm)
    scale, overlap = 1 / math.sqrt(norm * (norm + lead)) if norm else 0.0, splat(0.0)
    for j in range(first, size, WIDTH):
        store(real, k, j, load(real, k, j) * scale)
        store(imaginary, k, j, load(imaginary, k, j) * scale)
    for j in range(first, size, WIDTH):  # A u
        p = q = splat(0.0)
        for i in range(k + 1, n):
            a, b = load(real, i, j), load(imaginary, i, j)
            p, q = (
                p + (a * real[k, i] + b * imaginary[k, i]),
                q + (a * imaginary[k, i] - b * real[k, i]),
            )
        store(real, n, j, p)
        store(imaginary, n, j, q)
        overlap = overlap + (p * load(real, k, j) + q * load(imaginary, k, j))
    half = total(overlap) / 2
    for j in range(first, size, WIDTH):
        store(real, n, j, load(real, n, j) - load(real, k, j) * half)
        store(imaginary, n, j, load(imaginary, n, j) - load(imaginary, k, j) * half)
    for j in range(first, size, WIDTH):  # A -= u w^H + w u^H
        a, b, p, q = (
            load(real, k, j),
            load(imaginary, k, j),
            load(real, n, j),
            load(imaginary, n, j),
        )
        for i in range(k + 1, n):
            c, d, r, s = real[k, i], imaginary[k, i], real[n, i], imaginary[n, i]
            store(real, i, j, load(real, i, j) - ((p * c + q * d) + (a * r + b * s)))
            store(imaginary, i, j, load(imaginary, i, j) - ((p * d - q * c) + (a * s - b * r)))
    return complex(-x * norm, -y * norm)


@lean
def _converge(values: Array, beside: Array, vectors: Array) -> bool:
    """Diagonalise a real tridiagonal matrix of norm about 1, turning the rows of `vectors` too."""
    n = values.size
    for top in range(n):
        for sweep in range(_SWEEPS + 1):
            end = top
            while (
                end < n - 1
                and not abs(beside[end])
                <= 1e-16 * (abs(values[end]) + abs(values[end + 1])) + _NEGLIGIBLE
            ):
                end += 1
            if end == top:
                break
            if sweep == _SWEEPS:
                return False
            g = (values[top + 1] - values[top]) / (2 * beside[top])
            g = (
                values[end]
                - values[top]
                + beside[top] / (g + math.copysign(math.sqrt(g * g + 1), g))
            )
            sine, cosine, shift = 1.0, 1.0, 0.0
            for i in range(end - 1, top - 1, -1):
                f, b = sine * beside[i], cosine * beside[i]
                length = beside[i + 1] = math.sqrt(f * f + g * g)
                sine, cosine = (f / length, g / length) if length else (0.0, 1.0)
                g = values[i + 1] - shift
                length = (values[i] - g) * sine + 2 * cosine * b
                shift = sine * length
                values[i + 1], g = g + shift, cosine * length - b
                for j in range(0, vectors.shape[1], WIDTH):
                    x, y = load(vectors, i, j), load(vectors, i + 1, j)
                    store(vectors, i, j, x * cosine - y * sine)
                    store(vectors, i + 1, j, x * sine + y * cosine)
            values[top], beside[top], beside[end] = values[top] - shift, g, 0.0
    return True


@helper
def _small(a: Array, values: Array) -> bool:
    """Whether the iteration converged. If not, `a` is left as it was."""
    n, size, norm = values.size, -(-values.size // WIDTH) * WIDTH, 1e-300
    real, imaginary, turns = (
        dense.reals(2 * n + 1, size),
        dense.reals(2 * n + 1, size),
        dense.reals(n, size),
    )
    for i in range(n):
        for j in range(i + 1):
            norm = max(norm, abs(a[i, j].real) + abs(a[i, j].imag))
    for i in range(n):
        for j in range(size):
            entry = a[i, j] if j < i else a[j, i].conjugate() if j < n else 0j
            real[i, j], imaginary[i, j], turns[i, j] = (
                entry.real / norm,
                entry.imag / norm * (i != j),
                i == j,
            )
    diagonal, beside, phases = dense.vector(n), dense.vector(n), dense.matrix(whole(1), n)[0]
    phases[0] = 1
    for k in range(n):
        diagonal[k] = real[k, k]
        if k < n - 1:
            entry = _reflect(real, imaginary, n, k)
            beside[k] = math.sqrt(entry.real * entry.real + entry.imag * entry.imag)
            phases[k + 1] = phases[k] * entry * (1 / beside[k]) if beside[k] else phases[k]
    if not _converge(diagonal, beside, turns):
        return False

    # Below the reflections, a row holds one entry of every vector, the largest value's first.
    for j in range(size):
        best = 0
        for i in range(n):
            best = i if diagonal[i] > diagonal[best] else best
        if j < n:
            values[j], diagonal[best] = diagonal[best] * norm, -math.inf
        for i in range(n):
            real[n + i, j], imaginary[n + i, j] = (
                phases[i].real * turns[best, i],
                phases[i].imag * turns[best, i],
            )
    for j in range(0, size, WIDTH):
        for k in range(n - 2, -1, -1):
            p = q = splat(0.0)
            for i in range(k + 1, n):
                x, y = load(real, n + i, j), load(imaginary, n + i, j)
                p, q = (
                    p + (x * real[k, i] + y * imaginary[k, i]),
                    q + (y * real[k, i] - x * imaginary[k, i]),
                )
            for i in range(k + 1, n):
                store(real, n + i, j, load(real, n + i, j) - (p * real[k, i] - q * imaginary[k, i]))
                store(
                    imaginary,
                    n + i,
                    j,
                    load(imaginary, n + i, j) - (q * real[k, i] + p * imaginary[k, i]),
                )
    for j in range(n):
        for i in range(n):
            a[j, i] = complex(real[n + i, j], -imaginary[n + i, j])
    return True


@helper
def eigh(a: Array) -> Array:
    """Return a = V diag(values) V^H's values, largest first, and overwrite a with V^H.

    Only the lower triangle is read. If the iteration fails, the values are NaN.
    """
    n = a.shape[0]
    values, sign = dense.vector(n), 1.0
    if n > _SMALL or (n > 0 and not _small(a, values)):
        dense.scale(a, -1.0)
        work, spare = (
            dense.matrix(whole(1), n * n + 66 * n + 4200)[0],
            np.empty(2 * n * n + 5 * n + 1),
        )
        failed = blas.diagonalise(a, values, work, spare, np.empty(5 * n + 3, np.int32))
        sign = math.nan if failed else -1.0
    for i in range(n):
        values[i] *= sign
    return values
