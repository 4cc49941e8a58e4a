"""A set of streams in the dual uplink, which gains or loses one by a rank-one update.

With Q the streams' rows of ``uplink`` and G the Gram matrix, ``M = (I + Q G Q^H)^-1`` holds their
MSEs on its diagonal, and the rate is ``-sum w log M_ii``. Notation: see `woodbury`.
"""

import math
from typing import NamedTuple

from .._checks import Array
from ..runtime.jit import helper, lean, whole
from ..runtime.lanes import WIDTH, load, splat, store, total
from . import dense
from .problems import Problem

# Rows of `Streams.slots`: each stream's weight and inverse MSE, and scratch.
WEIGHT, GAIN, REAL, IMAGINARY, FIRST, SECOND = range(6)


class Streams(NamedTuple):
    """Each stream has a slot. A free slot has user -1, weight 0, and zeros in the tables."""

    problem: Problem
    span: Array  # [slots ever used, streams, roughly the CPU cycles spent]
    users: Array  # of each slot
    taken: Array  # (K,): each user's streams
    uplink: Array  # (slots, m)
    real: Array  # (n + slots, slots): the transpose of M Q G, and then that of M
    imaginary: Array
    slots: Array
    unused: Array  # (n, m): each user's block of G - G Q^H M Q G, which a new stream would get
    spare: Array  # (m + 4, n), scratch
    leaks: Array  # (m, slots), scratch


@helper
def no_streams(problem: Problem) -> Streams:
    """An empty set."""
    size, width, rows = -(-problem.room // WIDTH) * WIDTH, problem.width, problem.gram.shape[0]
    streams = Streams(
        problem,
        dense.indices(whole(3)),
        dense.indices(size),
        dense.indices(problem.caps.size),
        dense.matrix(size, width),
        dense.reals(rows + size, size),
        dense.reals(rows + size, size),
        dense.reals(whole(SECOND + 1), size),
        dense.matrix(rows, width),
        dense.matrix(width + 4, rows),
        dense.matrix(width, size),
    )
    streams.span[0] = size
    clear(streams)
    return streams


@lean
def clear(streams: Streams) -> None:
    """Drop every stream."""
    gram, offsets, span = streams.problem.gram, streams.problem.offsets, streams.span[0]
    for j in range(0, span, WIDTH):
        for c in range(gram.shape[0] + span):
            store(streams.real, c, j, splat(0.0))
            store(streams.imaginary, c, j, splat(0.0))
        for c in range(SECOND + 1):
            store(streams.slots, c, j, splat(0.0))
    for i in range(span):
        streams.users[i] = -1
    streams.span[0] = streams.span[1] = 0
    for k in range(streams.taken.size):
        streams.taken[k] = 0
        for row in range(offsets[k], offsets[k + 1]):
            for j in range(offsets[k + 1] - offsets[k]):
                streams.unused[row, j] = gram[row, offsets[k] + j]


@lean
def _update(streams: Streams, factor: float, sign: float) -> None:
    """With r in ``spare[0]`` and v in the scratch rows, take ``factor v^T r`` from the tables."""
    problem, span, users, _, _, real, imaginary, slots, unused, spare, _ = streams
    offsets, row, rows = problem.offsets, spare[0], problem.gram.shape[0]
    span[2] += (rows + span[0]) * (span[0] + 8) + 4 * rows * problem.width
    for j in range(0, span[0], WIDTH):
        x, y = load(slots, REAL, j) * factor, load(slots, IMAGINARY, j) * factor
        for c in range(rows):
            a, b = row[c].real, row[c].imag
            store(real, c, j, load(real, c, j) - (x * a - y * b))
            store(imaginary, c, j, load(imaginary, c, j) - (x * b + y * a))
        for i in range(span[0]):
            a, b = sign * slots[REAL, i], -sign * slots[IMAGINARY, i]
            store(real, rows + i, j, load(real, rows + i, j) - (x * a - y * b))
            store(imaginary, rows + i, j, load(imaginary, rows + i, j) - (x * b + y * a))
    for i in range(span[0]):
        slots[GAIN, i] = 1 / real[rows + i, i] if users[i] >= 0 else 0.0
    for k in range(offsets.size - 1):
        top, size = offsets[k], offsets[k + 1] - offsets[k]
        for c in range(top, top + size):
            left = complex(row[c].real * factor * sign, -row[c].imag * factor * sign)
            for j in range(size):
                unused[c, j] += left * row[top + j]


@lean
def listen(streams: Streams, k: int, beam: Array) -> None:
    """Put in the scratch rows what each stream's MMSE receiver would pass of a beam of user k."""
    top, bottom = streams.problem.offsets[k], streams.problem.offsets[k + 1]
    for j in range(0, streams.span[0], WIDTH):
        x = y = splat(0.0)
        for c in range(bottom - top):
            a, b = load(streams.real, top + c, j), load(streams.imaginary, top + c, j)
            x = x + (a * beam[c].real + b * beam[c].imag)
            y = y + (b * beam[c].real - a * beam[c].imag)
        store(streams.slots, REAL, j, x)
        store(streams.slots, IMAGINARY, j, y)


@lean
def signal_of(streams: Streams, k: int, beam: Array) -> float:
    """The SINR that a beam of user k would get."""
    top, bottom, signal = streams.problem.offsets[k], streams.problem.offsets[k + 1], 0.0
    for a in range(bottom - top):
        row = 0j
        for b in range(a):
            row += streams.unused[top + a, b] * beam[b].conjugate()
        row = row + row + streams.unused[top + a, a].real * beam[a].conjugate()
        signal += beam[a].real * row.real - beam[a].imag * row.imag
    return signal


@lean
def add(streams: Streams, k: int, beam: Array) -> None:
    """Give user k a stream in the first free slot; `beam` is its row of the uplink."""
    problem, span, users, taken, uplink, real, imaginary, slots, _, spare, _ = streams
    gram, offsets, row, new = problem.gram, problem.offsets, spare[0], 0
    top, size = offsets[k], offsets[k + 1] - offsets[k]
    while users[new] >= 0:
        new += 1
    span[0], span[1] = max(span[0], new + 1), span[1] + 1
    for c in range(row.size):
        row[c] = beam[0] * gram[top, c]
    for a in range(1, size):
        for c in range(row.size):
            row[c] += beam[a] * gram[top + a, c]
    for i in range(-(-span[0] // WIDTH) * WIDTH):
        overlap = 0j
        for a in range(offsets[users[i] + 1] - offsets[users[i]] if users[i] >= 0 else 0):
            overlap += row[offsets[users[i]] + a] * uplink[i, a].conjugate()
        slots[FIRST, i], slots[SECOND, i] = overlap.real, overlap.imag
    for c in range(row.size):
        x = y = splat(0.0)
        for j in range(0, span[0], WIDTH):
            p, q = load(real, c, j), load(imaginary, c, j)
            r, s = load(slots, FIRST, j), load(slots, SECOND, j)
            x, y = x + (p * r - q * s), y + (p * s + q * r)
        row[c] -= complex(total(x), total(y))
    listen(streams, k, beam)
    for a in range(uplink.shape[1]):
        uplink[new, a] = beam[a] if a < size else 0j
    users[new], taken[k], slots[WEIGHT, new] = k, taken[k] + 1, problem.weights[k]
    slots[REAL, new], slots[IMAGINARY, new] = -1.0, 0.0
    _update(streams, 1 / (1 + max(signal_of(streams, k, beam), 0.0)), -1.0)


@lean
def drop(streams: Streams, i: int) -> None:
    """Free slot i. Its row of the uplink stays until the slot is used again."""
    _, span, users, taken, _, real, imaginary, slots, _, spare, _ = streams
    rows = spare.shape[1]
    for c in range(rows):
        spare[0, c] = complex(real[c, i], imaginary[c, i])
    for j in range(0, span[0], WIDTH):
        store(slots, REAL, j, load(real, rows + i, j))
        store(slots, IMAGINARY, j, load(imaginary, rows + i, j))
    taken[users[i]] -= 1
    users[i], slots[WEIGHT, i], span[1] = -1, 0.0, span[1] - 1
    _update(streams, slots[GAIN, i], 1.0)


@lean
def standing(streams: Streams) -> tuple[float, float]:
    """About the weighted sum rate that the streams would have at unit power, and its price there.

    The price is the rate's derivative in the logarithm of the power.
    """
    slots, rows, rate, price, power = streams.slots, streams.spare.shape[1], 0.0, 0.0, 0.0
    for i in range(streams.span[0]):
        if streams.users[i] >= 0:
            energy = splat(0.0)
            for j in range(0, streams.span[0], WIDTH):
                x, y = load(streams.real, rows + i, j), load(streams.imaginary, rows + i, j)
                energy = energy + (x * x + y * y)
            rate += slots[WEIGHT, i] * math.log(slots[GAIN, i])
            price += slots[WEIGHT, i] * (1 - total(energy) * slots[GAIN, i])
            for value in streams.uplink[i]:
                power += value.real * value.real + value.imag * value.imag
    rate -= price * math.log(power)
    return rate if math.isfinite(rate) else -math.inf, price
