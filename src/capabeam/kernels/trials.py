"""Trials of which streams to serve. Local optima differ mostly in that.

A trial keeps some of the current streams, lets in a newcomer, fills up greedily and then swaps.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.intrinsics import CANCELLED
from ..runtime.jit import helper, whole
from . import dense
from .moves import fill_up, load, ranking_of, sweep, unload
from .offers import offer
from .problems import Problem
from .streams import Streams, add, no_streams, standing

_RIVALS = 4


class Set(NamedTuple):
    """Streams at unit power, with their rate and the price of power."""

    uplink: Array
    edges: Array
    rate: float
    price: float


class Rivals(NamedTuple):
    """The best few sets that differ in their users' numbers of streams. No rate is no set."""

    rates: Array
    uplinks: Array
    edges: Array


class Walk(NamedTuple):
    """What trials work with."""

    streams: Streams
    ranking: Array
    state: Array  # [of the random generator, the place in `ranking` of the last newcomer]


@helper
def start_walk(problem: Problem, seed: int) -> Walk:
    """A walk with no streams."""
    state = dense.indices(whole(2))
    state[0], state[1] = seed, -1
    return Walk(no_streams(problem), ranking_of(problem), state)


@helper
def _set_of(walk: Walk) -> Set:
    """Bring the streams to unit power."""
    uplink, edges = unload(walk.streams)
    load(walk.streams, walk.ranking, uplink, edges, edges[-1], walk.state)
    rate, price = standing(walk.streams)
    return Set(uplink, edges, rate, price)


@helper
def greedy(walk: Walk, powers: Array) -> Set:
    """Fill up at the price of water-filling these `powers`, and again at the price that results."""
    streams, ranking, _ = walk
    problem, price, loaded = streams.problem, 0.0, 0
    for k in range(ranking.size):
        top = problem.offsets[k]
        gain = problem.gram[top, top].real
        price = max(price, problem.weights[k] * gain / (1 + gain * powers[top]))
    for power in powers:
        loaded += power > 0
    if problem.room < powers.size:  # power goes to fewer streams than modes, and is cheaper
        price *= min(1.0, 0.5 * problem.room / loaded)
    fill_up(streams, ranking, price)
    price = _set_of(walk).price
    sweep(streams, ranking, price, whole(0), whole(-1))
    fill_up(streams, ranking, price)
    return _set_of(walk)


@helper
def _upset(walk: Walk, current: Set) -> int:
    """Keep some of the current streams, and let in the next user with room. Return that user."""
    streams, ranking, state = walk
    edges, beam = current.edges, streams.spare[2]
    share = 0.3 if streams.problem.width == 1 or state[1] % 3 == 1 else 0.5
    load(streams, ranking, current.uplink, edges, int(edges[-1] * share), state)
    for _ in range(ranking.size):
        state[1] += 1
        k = ranking[state[1] % ranking.size]
        if (
            edges[k + 1] - edges[k] < streams.problem.caps[k]
            and offer(streams, k, beam, current.price, 0.0) > 0
        ):
            add(streams, k, beam)
            return k
    return -1


@helper
def _trial(walk: Walk, current: Set) -> bool:
    """Leave the streams at a local optimum; return whether it may be new, and is near `current`."""
    streams, ranking, _ = walk
    single, newcomer = streams.problem.width == 1, _upset(walk, current)
    fill_up(streams, ranking, current.price)
    # Users with several modes first turn their streams to make room, and again at the end.
    for step in range(4):
        same = single  # with several modes, the same counts can hide another optimum
        for k in ranking:
            same &= streams.taken[k] == current.edges[k + 1] - current.edges[k]
        if same or standing(streams)[0] < current.rate * (1 - (0.035 / step if step else 0.1)):
            return False
        swapping, count = whole(single or step == 1), streams.span[1]
        changes = sweep(
            streams, ranking, current.price, swapping, -1 if single or step else newcomer
        )
        if swapping:
            fill_up(streams, ranking, current.price)
        if single and not changes and count == streams.span[1]:
            break
    return standing(streams)[0] > current.rate * (1 - margin(streams.problem))


@helper
def margin(problem: Problem) -> float:
    """How far apart two sets can seem, and still change places once they are climbed."""
    return 0.002 if problem.width == 1 else 0.008


@helper
def _enter(found: Set, rivals: Rivals) -> None:
    """Put a set among the rivals, in place of its own older self or else of the weakest."""
    (rates, uplinks, edges), place = rivals, 0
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
    walk: Walk, current: Set, patience: int, cycles: float, queue: Array
) -> tuple[Set, Rivals]:
    """Try until `patience` trials in a row gain nothing. Return the best set, and the rivals."""
    problem, span, idle = walk.streams.problem, walk.streams.span, 0
    rivals = Rivals(
        dense.vector(whole(_RIVALS)),
        np.empty((_RIVALS, problem.room, problem.width), np.complex128),
        np.zeros((_RIVALS, problem.offsets.size), np.int64),
    )
    cycles += span[2]
    while idle < patience and span[2] < cycles and not queue[CANCELLED]:
        idle += 1
        if _trial(walk, current):
            found = _set_of(walk)
            _enter(found, rivals)
            if found.rate > current.rate * (1 + 1e-9):
                idle, current = 0 if found.rate > current.rate * (1 + 1e-4) else idle, found
    return current, rivals
