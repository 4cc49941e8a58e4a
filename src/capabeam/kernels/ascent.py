"""Monotone ascent of the weighted sum rate. Notation: see `woodbury`.

Plain WMMSE moves power by about 1 / SNR a step. Taking W from whichever link is receiving (the
downlink for u, the dual uplink for v) moves it at once, and settles which streams live. What
remains is the slow turning of the combiners, which quasi-Newton steps on the uplink finish.
"""

import math

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import PLAIN
from ..runtime.jit import helper, kernel
from .batches import AscentArrays, ProblemArrays
from .woodbury import to_coefficients, to_received, update_beamformers, update_combiner

RUNNING, AT_BOUND, CONVERGED = 0, 1, 2

# Within this gap to the bound, a small gradient is evidence enough of convergence.
NARROW_GAP = 1e-3
_WORTH_ALTERNATING = 5e-3
_CYCLE, _MEMORY, _BACKTRACKS = 16, 8, 8

Point = tuple[float, Array, Array, Array]


@helper
def _alternate(
    received: Array, offsets: Array, weights: Array, edges: Array, width: int, negligible: float
) -> tuple[Array, Array]:
    """The next uplink, with each user's streams decoupled and the dead ones dropped."""
    uplink, kept = blas.zeros(edges[-1], width), np.zeros(edges.size, np.int64)
    for k in range(weights.size):
        kept[k + 1] = kept[k]
        if edges[k + 1] == edges[k]:
            continue
        _, combiner, weight_factor = update_combiner(received, offsets, edges, k)
        rotation = blas.matrix(combiner.shape[0], combiner.shape[0])
        blas.column_gram(weight_factor, rotation)
        mse_weights = blas.eigh(rotation)
        alive = mse_weights.size
        while alive > 0 and not weights[k] * math.log(mse_weights[alive - 1]) > negligible:
            alive -= 1
        kept[k + 1] += alive
        blas.scale(rotation, math.sqrt(weights[k]))
        own = uplink[kept[k] : kept[k + 1], : combiner.shape[1]]
        blas.product(rotation[:alive], PLAIN, combiner, PLAIN, own)
    blas.normalise(uplink)
    return uplink[: kept[-1]], kept


@helper
def _gradient(point: Point, offsets: Array, uplink: Array, edges: Array) -> tuple[Array, float]:
    """Half the gradient along the sphere of unit power, and the price of power."""
    _, heard, mixing, _ = point
    coupling = blas.matrix(edges[-1], edges[-1])
    blas.column_gram(mixing, coupling)
    blas.mirror(coupling)
    gradient = blas.zeros(uplink.shape[0], uplink.shape[1])
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        own = gradient[first:last, : bottom - top]
        blas.product(coupling[first:last], PLAIN, heard[:, top:bottom], PLAIN, own)
    price = blas.inner(uplink, gradient)
    blas.add(gradient, -price, uplink)
    return gradient, price


@helper
def _interference(received: Array, offsets: Array, edges: Array) -> Array:
    """The interference power in each mode."""
    power = np.zeros(received.shape[1])
    for k in range(offsets.size - 1):
        for i in range(received.shape[0]):
            if not edges[k] <= i < edges[k + 1]:
                for row in range(offsets[k], offsets[k + 1]):
                    power[row] += received[i, row].real ** 2 + received[i, row].imag ** 2
    return power


@helper
def _precondition(
    step: Array, interference: Array, errors: Array, offsets: Array, edges: Array
) -> None:
    """Divide by the curvature: a stream pays for a mode in proportion to its own MSE."""
    for k in range(offsets.size - 1):
        for i in range(edges[k], edges[k + 1]):
            for j in range(offsets[k + 1] - offsets[k]):
                step[i, j] *= 1 / (1 + errors[i] * interference[offsets[k] + j])


@helper
def _quasi_newton(
    gram: Array,
    offsets: Array,
    weights: Array,
    uplink: Array,
    edges: Array,
    point: Point,
    interference: Array,
    negligible: float,
    history: Array,
    cancel: Array,
) -> tuple[Array, Point, int]:
    """L-BFGS steps that each raise the rate, until `history` is full. Return how many, last."""
    streams, width = uplink.shape
    moves, turns = blas.matrix(_MEMORY * streams, width), blas.matrix(_MEMORY * streams, width)
    curvatures, shares = np.empty(_MEMORY), np.empty(_MEMORY)
    errors = point[3]
    gradient, price = _gradient(point, offsets, uplink, edges)
    stretch, stored = 1 / price, 0
    for taken in range(history.size):
        step = blas.clone(gradient)
        for age in range(min(stored, _MEMORY)):
            i = (stored - 1 - age) % _MEMORY
            shares[i] = blas.inner(moves[i * streams : (i + 1) * streams], step) / curvatures[i]
            blas.add(step, -shares[i], turns[i * streams : (i + 1) * streams])
        _precondition(step, interference, errors, offsets, edges)
        blas.scale(step, stretch)
        for age in range(min(stored, _MEMORY) - 1, -1, -1):
            i = (stored - 1 - age) % _MEMORY
            back = blas.inner(turns[i * streams : (i + 1) * streams], step) / curvatures[i]
            blas.add(step, shares[i] - back, moves[i * streams : (i + 1) * streams])

        trial, reached = uplink, point
        for _ in range(_BACKTRACKS):
            if cancel[0] or not blas.inner(gradient, step) > negligible:
                break
            trial = blas.clone(uplink)
            blas.add(trial, 1.0, step)
            blas.normalise(trial)
            reached = update_beamformers(gram, offsets, weights, trial, edges)
            if reached[0] > point[0]:
                break
            blas.scale(step, 0.3)
        if not reached[0] > point[0]:
            return uplink, point, taken

        move, turn = blas.clone(trial), gradient
        blas.add(move, -1.0, uplink)
        uplink, point, history[taken] = trial, reached, reached[0]
        if taken + 1 == history.size:
            break
        gradient, _ = _gradient(point, offsets, uplink, edges)
        blas.add(turn, -1.0, gradient)
        curvature = blas.inner(move, turn)
        if curvature > 0:
            i = stored % _MEMORY
            blas.copy(move, moves[i * streams : (i + 1) * streams])
            blas.copy(turn, turns[i * streams : (i + 1) * streams])
            _precondition(turn, interference, errors, offsets, edges)
            curvatures[i], stored = curvature, stored + 1
            stretch = curvature / blas.inner(turn, turns[i * streams : (i + 1) * streams])
    return uplink, point, history.size


@kernel
def climb(
    problems: ProblemArrays,
    ascents: AscentArrays,
    limit: int,
    tolerance: float,
    cancel: Array,
) -> None:
    """Advance, in place, each ascent that is `RUNNING` until it has `limit` iterations or stops.

    Ascent r belongs to problem ``owners[r]``. It converges when a whole cycle (alternations, then
    quasi-Newton steps) gains less than `tolerance`, relatively: one small step proves nothing.
    """
    grams, offsets, all_weights, _, bounds = problems
    owners, uplinks, all_edges, coefficients, histories, counts, states = ascents
    for r in range(owners.size):
        if states[r] != RUNNING or counts[r] >= limit or cancel[0]:
            continue
        gram, weights, bound = grams[owners[r]], all_weights[owners[r]], bounds[owners[r]]
        edges, history, count = all_edges[r], histories[r], counts[r]
        uplink = blas.clone(uplinks[r, : edges[-1]])
        blas.normalise(uplink)
        point = update_beamformers(gram, offsets, weights, uplink, edges)
        if count == 0:
            history[0], count = point[0], 1
        before = -math.inf
        while count < limit and not cancel[0] and point[0] < (1 - tolerance) * bound:
            enough = tolerance * point[0]
            if point[0] > (1 - NARROW_GAP) * bound:
                gradient, price = _gradient(point, offsets, uplink, edges)
                if blas.inner(gradient, gradient) < 0.1 * enough * price:
                    before = point[0]
            if not (point[0] > 0 and point[0] - before > enough):
                states[r] = CONVERGED
                break
            before = point[0]

            while True:
                received, _ = to_received(point[2], point[1], weights, edges)
                interference = _interference(received, offsets, edges)
                dead = enough / edges[-1]
                trial, kept = _alternate(received, offsets, weights, edges, uplink.shape[1], dead)
                reached = update_beamformers(gram, offsets, weights, trial, kept)
                gain = reached[0] - point[0]
                if gain > 0:
                    uplink, edges, point = trial, kept, reached
                    history[count], count = point[0], count + 1
                if not gain > _WORTH_ALTERNATING * point[0] or count == limit or cancel[0]:
                    break

            if count < limit:
                room = history[count : min(count + _CYCLE, limit)]
                uplink, point, taken = _quasi_newton(
                    gram, offsets, weights, uplink, edges, point, interference,
                    0.01 * enough, room, cancel,
                )  # fmt: skip
                count += taken

        if point[0] >= (1 - tolerance) * bound:
            states[r] = AT_BOUND
        counts[r] = count
        to_coefficients(point[2], offsets, uplink, edges, coefficients[r, : edges[-1]])
        blas.copy(uplink, uplinks[r, : edges[-1]])
        for k in range(edges.size):
            all_edges[r, k] = edges[k]
