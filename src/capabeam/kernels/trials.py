"""Trials of which streams to serve. Local optima differ mostly in that.

A trial keeps some of the current streams, lets in a newcomer, fills up greedily and then swaps.
"""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.intrinsics import CANCELLED
from ..runtime.jit import helper, whole
from . import dense
from .moves import fill_up, load, sweep, unload
from .offers import offer
from .problems import Problem
from .streams import Streams, add, standing

_RIVALS = 4


class Set(NamedTuple):
    """Streams at unit power, with their rate and the price of power."""

    uplink: Array
    edges: Array
    rate: float
    price: float


@helper
def _set_of(streams: Streams, ranking: Array, seed: Array) -> Set:
    """Bring the streams to unit power."""
    uplink, edges = unload(streams)
    load(streams, ranking, uplink, edges, edges[-1], seed)
    rate, price = standing(streams)
    return Set(uplink, edges, rate, price)


@helper
def greedy(streams: Streams, ranking: Array, powers: Array, seed: Array) -> Set:
    """Fill up at the price of water-filling, and again at the price that results."""
    problem, price = streams.problem, 0.0
    for k in range(ranking.size):
        top = problem.offsets[k]
        gain = problem.gram[top, top].real
        price = max(price, problem.weights[k] * gain / (1 + gain * powers[top]))
    loaded = 0
    for power in powers:
        loaded += power > 0
    # With fewer dimensions than modes, power is spread over fewer streams and is cheaper.
    price *= (
        min(1.0, 0.5 * problem.room / loaded)
        if loaded > 0.5 * problem.room and problem.room < powers.size
        else 1.0
    )
    found = Set(streams.uplink[:0], ranking, -math.inf, price)
    for again in range(2):
        if again:
            sweep(streams, ranking, found.price, not again, whole(-1))
        fill_up(streams, ranking, found.price)
        found = _set_of(streams, ranking, seed)
    return found


@helper
def _trial(
    streams: Streams, ranking: Array, current: Set, turn: int, best: float, seed: Array
) -> bool:
    """Leave the streams at a local optimum; return whether it is new and near the `best` rate."""
    problem, edges, price, newcomer = streams.problem, current.edges, current.price, -1
    single = problem.width == 1
    load(streams, ranking, current.uplink, edges, int(edges[-1] * (0.3 if single else 0.5)), seed)
    for step in range(ranking.size):
        k = ranking[(turn + step) % ranking.size]
        if (
            edges[k + 1] - edges[k] < problem.caps[k]
            and offer(streams, k, streams.spare[2], price, 0.0) > 0
        ):
            add(streams, k, streams.spare[2])
            newcomer = k
            break
    fill_up(streams, ranking, price)
    # Users with several modes first turn their streams to make room, and again at the end.
    for step in range(4):
        same = True
        for k in ranking:
            same &= streams.taken[k] == edges[k + 1] - edges[k]
        if same or standing(streams)[0] < best * (1 - (0.1 if not step else 0.035 / step)):
            return False
        swapping, count = single or step == 1, streams.span[1]
        changes = sweep(streams, ranking, price, swapping, -1 if single or step else newcomer)
        if swapping:
            fill_up(streams, ranking, price)
        if single and not changes and count == streams.span[1]:
            break
    return standing(streams)[0] > best * (1 - margin(problem))


@helper
def margin(problem: Problem) -> float:
    """How far apart two sets can seem, and still change places once they are climbed."""
    return 0.002 if problem.width == 1 else 0.008


@helper
def _enter(found: Set, rates: Array, uplinks: Array, edges: Array) -> None:
    """Put a set among the rivals, in place of its own older self or else of the weakest."""
    place = 0
    for i in range(rates.size):
        place = i if rates[i] < rates[place] else place
    for i in range(rates.size):
        same = True
        for k in range(found.edges.size):
            same &= edges[i, k] == found.edges[k]
        place = i if same else place
    if found.rate > rates[place]:
        rates[place] = found.rate
        blas.copy(found.uplink, uplinks[place])
        for k in range(found.edges.size):
            edges[place, k] = found.edges[k]


@helper
def wander(
    streams: Streams,
    ranking: Array,
    current: Set,
    patience: int,
    cycles: float,
    seed: Array,
    queue: Array,
) -> tuple[Set, Array, Array, Array]:
    """Try until `patience` trials in a row gain nothing. Return the best set, and the rivals."""
    problem, idle = streams.problem, 0
    rates, edges = dense.vector(whole(_RIVALS)), np.zeros((_RIVALS, ranking.size + 1), np.int64)
    uplinks = np.empty((_RIVALS, problem.room, problem.width), np.complex128)
    cycles += streams.span[2]
    while idle < patience and streams.span[2] < cycles and not queue[CANCELLED]:
        idle, seed[1] = idle + 1, seed[1] + 1
        while seed[1] % ranking.size and _is_full(
            problem, current, ranking[seed[1] % ranking.size]
        ):
            seed[1] += 1
        if _trial(streams, ranking, current, seed[1], current.rate, seed):
            found = _set_of(streams, ranking, seed)
            _enter(found, rates, uplinks, edges)
            if found.rate > current.rate * (1 + 1e-9):
                idle = 0 if found.rate > current.rate * (1 + 1e-4) else idle
                current = found
    return current, rates, uplinks, edges


@helper
def _is_full(problem: Problem, current: Set, k: int) -> bool:
    return current.edges[k + 1] - current.edges[k] >= problem.caps[k]
