"""Water-filling, and the starting points built on it. Notation: see `woodbury`."""

import math

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.jit import helper, kernel, strict_helper

# A weighted SNR below this counts as zero, because the product of two would underflow.
FAINTEST = 1e-150


@strict_helper
def _pour(gains: Array, weights: Array, powers: Array) -> float:
    """Maximise ``sum weight log(1 + gain power)`` over powers that sum to 1."""
    best = 0.0
    for i in range(gains.size):
        powers[i] = 1.0 if gains[i] * weights[i] > FAINTEST else 0.0
        best = max(best, gains[i] * weights[i])
    # Levels count from the lowest floor, or at low SNR 1 + floor would round the budget away.
    settled = False
    while not settled:
        volume, width = 1.0, 0.0
        for i in range(gains.size):
            if powers[i] > 0:
                volume += (best - gains[i] * weights[i]) / best / gains[i]
                width += weights[i]
        settled = True
        for i in range(gains.size):
            if powers[i] > 0:
                depth = max(best - gains[i] * weights[i], 0.0) / best / gains[i]
                powers[i] = max(weights[i] * volume / width - depth, 0.0)
                settled &= powers[i] > 0
    rate = 0.0
    for i in range(gains.size):
        if powers[i] > 0:
            rate += weights[i] * math.log1p(gains[i] * powers[i])
    return rate


@kernel
def water_fill(
    gains: Array, offsets: Array, weights: Array, caps: Array
) -> tuple[Array, Array, Array]:
    """Water-fill each problem's modes (B, n), sorted within each user, without interference.

    Returns the powers (B, n), the weighted sum rate (B,), and what each user would reach
    alone (B, K).
    """
    powers, rates, alone = np.empty(gains.shape), np.empty(gains.shape[0]), np.empty(weights.shape)
    worth = np.empty(gains.shape[1])
    for b in range(gains.shape[0]):
        for k in range(caps.size):
            top, bottom = offsets[k], offsets[k + 1]
            for row in range(top, bottom):
                worth[row] = weights[b, k] if row - top < caps[k] else 0.0
            alone[b, k] = _pour(gains[b, top:bottom], worth[top:bottom], powers[b, top:bottom])
        rates[b] = _pour(gains[b], worth, powers[b])
    return powers, rates, alone


@kernel
def load_modes(powers: Array, offsets: Array, uplinks: Array, edges: Array) -> None:
    """Start each ascent with one stream on every mode that has power; `uplinks` is zero."""
    for r in range(powers.shape[0]):
        stream = 0
        for k in range(offsets.size - 1):
            for row in range(offsets[k], offsets[k + 1]):
                if powers[r, row] > 0:
                    uplinks[r, stream, row - offsets[k]] = math.sqrt(powers[r, row])
                    stream += 1
            edges[r, k + 1] = stream


@helper
def _strongest(block: Array, direction: Array) -> float:
    """Estimate a Hermitian matrix's largest eigenvalue, and its vector as a row."""
    size, peak = block.shape[0], 0
    for i in range(size):
        if block[i, i].real > block[peak, peak].real:
            peak = i
    image, gain = blas.clone(block[peak : peak + 1]), 0.0
    for _ in range(4):
        blas.normalise(image)
        for j in range(size):
            direction[0, j], image[0, j] = image[0, j], 0
        for i in range(size):
            for j in range(size):
                image[0, j] += direction[0, i] * block[i, j]
        gain = blas.inner(image, direction)
    return gain


@helper
def _next_user(
    unused: Array, offsets: Array, weights: Array, gains: Array, directions: Array, streams: int
) -> int:
    """The user whose best free direction adds most. A gain never rises, so few are refreshed."""
    fresh, values = np.zeros(weights.size, np.int64), np.empty(weights.size)
    for k in range(weights.size):
        values[k] = weights[k] * math.log1p(max(gains[k], 0.0) / (streams + 1))
    while True:
        best, best_value = -1, 0.0
        for k in range(weights.size):
            if values[k] > best_value:
                best, best_value = k, values[k]
        if best < 0 or fresh[best]:
            return best
        top, size = offsets[best], offsets[best + 1] - offsets[best]
        block = unused[top : top + size, :size]
        gains[best], fresh[best] = _strongest(block, directions[best : best + 1, :size]), 1
        values[best] = weights[best] * math.log1p(max(gains[best], 0.0) / (streams + 1))


@helper
def _select(
    gram: Array, offsets: Array, weights: Array, caps: Array, chosen: Array, users: Array
) -> int:
    """Add streams while the zero-forcing rate rises; return how many to keep.

    This is a Cholesky factorisation of `gram` that pivots on each user's best free direction.
    """
    n, most, width = gram.shape[0], chosen.shape[0], chosen.shape[1]
    unused, directions = blas.matrix(n, width), blas.zeros(weights.size, width)
    gains, taken = np.empty(weights.size), np.zeros(weights.size, np.int64)
    for k in range(weights.size):
        top, bottom = offsets[k], offsets[k + 1]
        blas.copy(gram[top:bottom, top:bottom], unused[top:bottom, : bottom - top])
        gains[k] = gram[top, top].real
    # Its rows are L^-1 [chosen @ gram, I]; the columns of L^-1 give the zero-forcing gains.
    factor, overlap = blas.zeros(most, n + most), blas.matrix(1, most)[0]
    losses, stream_gains = np.zeros(most), np.empty(most)
    worth, powers = np.empty(most), np.empty(most)
    best_rate, best_count = 0.0, 0
    for t in range(most):
        k = _next_user(unused, offsets, weights, gains, directions, t)
        if k < 0 or t > best_count + 1:
            break
        top, bottom = offsets[k], offsets[k + 1]
        direction, row = directions[k : k + 1, : bottom - top], factor[t : t + 1, : n + t + 1]
        blas.copy(directions[k : k + 1], chosen[t : t + 1])
        blas.add_rows(row[0, :n], 1.0, direction[0], gram[top:bottom])
        row[0, n + t] = 1
        for i in range(t):
            overlap[i] = 0
            for j in range(bottom - top):
                overlap[i] += direction[0, j] * factor[i, top + j].conjugate()
        blas.add_rows(row[0], -1.0, overlap, factor[:t, : n + t + 1])
        blas.scale(row, 1 / math.sqrt(gains[k]))
        for j in range(weights.size):
            part = row[0, offsets[j] : offsets[j + 1]]
            for a in range(part.size):
                for b in range(part.size):
                    unused[offsets[j] + a, b] -= part[a].conjugate() * part[b]
        users[t], worth[t], taken[k] = k, weights[k], taken[k] + 1
        if taken[k] == caps[k]:
            gains[k] = 0.0
        for i in range(t + 1):
            losses[i] += row[0, n + i].real ** 2 + row[0, n + i].imag ** 2
            stream_gains[i] = 1 / losses[i]
        rate = _pour(stream_gains[: t + 1], worth[: t + 1], powers[: t + 1])
        if rate > best_rate:
            best_rate, best_count = rate, t + 1
    return best_count


@kernel
def select_streams(
    grams: Array,
    offsets: Array,
    weights: Array,
    caps: Array,
    owners: Array,
    uplinks: Array,
    edges: Array,
) -> None:
    """Start each ascent from greedy stream selection with zero forcing."""
    chosen = blas.matrix(uplinks.shape[1], uplinks.shape[2])
    users = np.empty(uplinks.shape[1], np.int64)
    for r in range(owners.size):
        problem, stream = owners[r], 0
        count = _select(grams[problem], offsets, weights[problem], caps, chosen, users)
        for k in range(caps.size):
            for t in range(count):
                if users[t] == k:
                    blas.scale(chosen[t : t + 1], math.sqrt(weights[problem, k]))
                    blas.copy(chosen[t : t + 1], uplinks[r, stream : stream + 1])
                    stream += 1
            edges[r, k + 1] = stream
