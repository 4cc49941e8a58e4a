"""Monotone ascent of the weighted sum rate. Notation: see `woodbury`.

A cycle alternates between the downlink and its dual uplink, which settles the powers. What remains
is the slow turning of the combiners, which quasi-Newton steps on the uplink finish.
"""

import math
from typing import NamedTuple

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import PLAIN
from ..runtime.intrinsics import CANCELLED, floats
from ..runtime.jit import helper, whole
from . import dense
from .alternation import refill, respond
from .problems import Problem
from .woodbury import Point, to_received, update_beamformers

RUNNING, AT_BOUND, CONVERGED = 0, 1, 2
# How to alternate: so that the streams stay the same, can only die, or are chosen afresh.
NOT_AT_ALL, GENTLY, BOLDLY = map(whole, range(3))

# Within this gap to the bound, a small gradient is evidence enough of convergence.
NARROW_GAP = 1e-3
_COSTLY = 250  # streams, from which a cycle that only confirms is not worth its time
_WORTH_ALTERNATING = 5e-3
_CYCLE, _MEMORY, _BACKTRACKS = 16, 8, 8


class Course(NamedTuple):
    """What an ascent works on, and when it stops."""

    problem: Problem
    bound: float
    limit: int  # on iterations
    tolerance: float
    queue: Array  # which may be cancelled


class Ascent(NamedTuple):
    """Where an ascent stands. The first `count` entries of `history` are its rates so far."""

    uplink: Array
    edges: Array
    point: Point
    history: Array
    count: int  # type: ignore[assignment]
    state: int


@helper
def _gradient(problem: Problem, point: Point, uplink: Array, edges: Array) -> tuple[Array, float]:
    """Half the gradient along the sphere of unit power, and the price of power."""
    offsets, heard, mixing = problem.offsets, point.heard, point.mixing
    coupling = dense.matrix(edges[-1], edges[-1])
    blas.column_gram(mixing, coupling)
    dense.mirror(coupling)
    gradient = dense.zeros(uplink.shape[0], uplink.shape[1])
    for k in range(offsets.size - 1):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        own = gradient[first:last, : bottom - top]
        blas.product(coupling[first:last], PLAIN, heard[:, top:bottom], PLAIN, own)
    price = dense.inner(uplink, gradient)
    dense.add(gradient, -price, uplink)
    return gradient, price


@helper
def _interference(received: Array, offsets: Array, edges: Array) -> Array:
    """The interference power in each mode."""
    power = dense.vector(received.shape[1])
    for k in range(offsets.size - 1):
        own = power[offsets[k] : offsets[k + 1]]
        for i in range(received.shape[0]):
            if not edges[k] <= i < edges[k + 1]:
                row = floats(received, i)[2 * offsets[k] :]
                for j in range(own.size):
                    own[j] += row[2 * j] * row[2 * j] + row[2 * j + 1] * row[2 * j + 1]
    return power


@helper
def _precondition(
    step: Array, interference: Array, errors: Array, offsets: Array, edges: Array
) -> None:
    """Divide by the curvature: a stream pays for a mode in proportion to its own MSE."""
    for k in range(offsets.size - 1):
        own = interference[offsets[k] : offsets[k + 1]]
        for i in range(edges[k], edges[k + 1]):
            row = floats(step, i)
            for j in range(own.size):
                factor = 1 / (1 + errors[i] * own[j])
                row[2 * j], row[2 * j + 1] = row[2 * j] * factor, row[2 * j + 1] * factor


@helper
def _quasi_newton(
    problem: Problem,
    uplink: Array,
    edges: Array,
    point: Point,
    interference: Array,
    negligible: float,
    history: Array,
    queue: Array,
) -> tuple[Array, Point, int]:
    """L-BFGS steps that each raise the rate, until `history` is full. Return how many, last."""
    streams, width = uplink.shape
    moves, turns = dense.matrix(_MEMORY * streams, width), dense.matrix(_MEMORY * streams, width)
    curvatures, shares = dense.vector(whole(_MEMORY)), dense.vector(whole(_MEMORY))
    offsets, errors = problem.offsets, point.errors
    gradient, price = _gradient(problem, point, uplink, edges)
    stretch, stored = 1 / price, 0
    for taken in range(history.size):
        step = dense.clone(gradient)
        for age in range(min(stored, _MEMORY)):
            i = (stored - 1 - age) % _MEMORY
            shares[i] = dense.inner(moves[i * streams : (i + 1) * streams], step) / curvatures[i]
            dense.add(step, -shares[i], turns[i * streams : (i + 1) * streams])
        _precondition(step, interference, errors, offsets, edges)
        dense.scale(step, stretch)
        for age in range(min(stored, _MEMORY) - 1, -1, -1):
            i = (stored - 1 - age) % _MEMORY
            back = dense.inner(turns[i * streams : (i + 1) * streams], step) / curvatures[i]
            dense.add(step, shares[i] - back, moves[i * streams : (i + 1) * streams])

        trial, reached = uplink, point
        for _ in range(_BACKTRACKS):
            if queue[CANCELLED] or not dense.inner(gradient, step) > negligible:
                break
            trial = dense.clone(uplink)
            dense.add(trial, 1.0, step)
            dense.normalise(trial)
            reached = update_beamformers(problem, trial, edges)
            if reached.rate > point.rate:
                break
            dense.scale(step, 0.3)
        if not reached.rate > point.rate:
            return uplink, point, taken

        move, turn = dense.clone(trial), gradient
        dense.add(move, -1.0, uplink)
        uplink, point, history[taken] = trial, reached, reached.rate
        if taken + 1 == history.size:
            break
        gradient, _ = _gradient(problem, point, uplink, edges)
        dense.add(turn, -1.0, gradient)
        curvature = dense.inner(move, turn)
        if curvature > 0:
            i = stored % _MEMORY
            blas.copy(move, moves[i * streams : (i + 1) * streams])
            blas.copy(turn, turns[i * streams : (i + 1) * streams])
            _precondition(turn, interference, errors, offsets, edges)
            curvatures[i], stored = curvature, stored + 1
            stretch = curvature / dense.inner(turn, turns[i * streams : (i + 1) * streams])
    return uplink, point, history.size


@helper
def begin(problem: Problem, uplink: Array, edges: Array, limit: int) -> Ascent:
    """An ascent at its start, which counts as its first iteration."""
    uplink = dense.clone(uplink[: edges[-1]])
    dense.normalise(uplink)
    point, history = update_beamformers(problem, uplink, edges), dense.vector(limit)
    history[0] = point.rate
    return Ascent(uplink, edges, point, history, 1, RUNNING)


@helper
def verdict(problem: Problem, ascent: Ascent, bound: float, tolerance: float) -> int:
    """The state of an ascent that has only begun."""
    uplink, edges, point, _, _, _ = ascent
    if point.rate >= (1 - tolerance) * bound:
        return AT_BOUND
    if not point.rate > (1 - NARROW_GAP) * bound:
        return RUNNING
    gradient, price = _gradient(problem, point, uplink, edges)
    flat = dense.inner(gradient, gradient) < 0.2 * tolerance * point.rate * price
    return CONVERGED if flat else RUNNING


@helper
def _alternate(
    problem: Problem, uplink: Array, edges: Array, point: Point, negligible: float, gently: bool
) -> tuple[Array, Array, Point, Array]:
    """`refill` or else `respond`, if it raises the rate; and each mode's interference."""
    received, price = to_received(point, problem.weights, edges)
    interference = _interference(received, problem.offsets, edges)
    for cautious in range(int(gently), 2):
        if cautious:
            trial, kept = respond(problem, received, edges, negligible)
        else:
            trial, kept = refill(problem, point, received, edges, price)
        reached = update_beamformers(problem, trial, kept)
        if reached.rate > point.rate:
            return trial, kept, reached, interference
    return uplink, edges, point, interference


@helper
def climb(course: Course, ascent: Ascent, alternating: int) -> Ascent:
    """Advance until the ascent has its limit of iterations, is near enough the bound, or stops.

    It converges when a whole cycle gains less than `tolerance`, relatively: one small step proves
    nothing.
    """
    problem, bound, limit, tolerance, queue = course
    uplink, edges, point, history, count, state = ascent
    before, state = -math.inf, RUNNING
    interference = dense.vector(problem.gram.shape[0])
    while count < limit and not queue[CANCELLED] and point.rate < (1 - tolerance) * bound:
        enough = tolerance * point.rate
        if not (point.rate > 0 and point.rate - before > enough):
            state = CONVERGED
            break
        before, gain = point.rate, math.inf
        while (
            alternating
            and gain > _WORTH_ALTERNATING * point.rate
            and count < limit
            and not queue[CANCELLED]
        ):
            gain = -point.rate
            uplink, edges, point, interference = _alternate(
                problem, uplink, edges, point, enough / edges[-1], alternating == GENTLY
            )
            gain += point.rate
            if gain > 0:
                history[count], count = point.rate, count + 1
        # The streams have just been chosen, so a small gradient means more than it did above.
        close = point.rate > (0.99 if edges[-1] < _COSTLY else 0.95) * bound
        if count < limit:
            room = history[count : min(count + _CYCLE, limit)]
            negligible = (0.03 if close else 0.01) * enough
            uplink, point, taken = _quasi_newton(
                problem, uplink, edges, point, interference, negligible, room, queue
            )
            count += taken
            if taken < room.size and (close or not alternating):
                before = point.rate
    state = AT_BOUND if point.rate >= (1 - tolerance) * bound else state
    return Ascent(uplink, edges, point, history, count, state)
