"""Iterated local search over sets of streams. Notation: see `stream_set`.

A trial perturbs the best set so far: it keeps a random part of its streams, and forces in a new
one for the next user in turn. It then adds greedily, and runs local search (`moves`). If the result
has a higher ``sum_i w_i log(1 + SINR_i)``, it becomes the best set. The few best are kept as
candidates.
"""

from typing import NamedTuple

import numpy as np

from ..._support.arrays import Complexes, Integers, Reals
from ...runtime import blas
from ...runtime.intrinsics import CANCELLED
from ...runtime.jit import helper, int64, lean
from .. import dense
from ..wmmse.records import Problem
from ..wmmse.starts import ROUNDING
from .best_beam import best_beam
from .moves import Selection, add_greedily, load_streams, rank_users, replace_each, to_unit_power
from .stream_set import NOBODY, StreamSet, add_stream, empty_set, rate_and_price

# Sets that go on to the ascent. Each costs many trials' time there.
_CANDIDATES = 4
# The share of the streams that a trial keeps. With more, greedy selection mostly rebuilds the same
# set. Users with several modes can also turn their streams, so two of three trials keep more.
_KEPT_SHARE, _KEPT_SHARE_IF_MULTIMODE, _TRIALS_A_LARGE_CHANGE = 0.3, 0.5, 3
# Rounds of local search in a trial. With several modes a user, streams change users only in
# `_SWAPPING_ROUND`: the round before turns them to make room, and those after settle them.
_ROUNDS, _SWAPPING_ROUND = 4, 1
# A trial is given up if it lags the best set by more than the remaining rounds could make up: by
# the first share before any round, and then by the second, divided by the rounds that are done.
_HOPELESS_AT_FIRST, _HOPELESS_LATER = 0.1, 0.035
# How far apart two sets' rates can be, and still change places in the ascent. It gains more where
# streams can turn.
_MARGIN, _MARGIN_IF_MULTIMODE = 0.002, 0.008
# A smaller relative gain is the same optimum again, a little more polished.
_REAL_GAIN = 1e-4


class Candidates(NamedTuple):
    """The best few sets that differ in their users' numbers of streams."""

    rates: Reals  # (candidates,). A rate of 0 marks an empty place.
    uplinks: Complexes  # (candidates, max_streams, m)
    stream_offsets: Integers  # (candidates, K + 1)


class LocalSearch(NamedTuple):
    """What the trials of one problem work with."""

    streams: StreamSet
    ranking: Integers  # (K,)
    random_state: Integers  # (1,)
    last_newcomer: Integers  # (1,): its place in `ranking`, counted on past the end


@helper
def new_local_search(problem: Problem, seed: int, queue: Integers) -> LocalSearch:
    """A search with no streams yet."""
    random_state, last_newcomer = dense.indices(int64(1)), dense.indices(int64(1))
    random_state[0], last_newcomer[0] = seed, -1
    return LocalSearch(empty_set(problem, queue), rank_users(problem), random_state, last_newcomer)


@lean
def margin_of(problem: Problem) -> float:
    """The share by which a set may lag another, and yet win once both have been iterated."""
    return _MARGIN if problem.max_modes == 1 else _MARGIN_IF_MULTIMODE


@lean
def _perturb(search: LocalSearch, best: Selection) -> int:
    """Keep some of the best set's streams, and force in and return the next user with room."""
    streams, ranking, offsets = search.streams, search.ranking, best.stream_offsets
    is_large_change = (
        streams.problem.max_modes == 1 or search.last_newcomer[0] % _TRIALS_A_LARGE_CHANGE == 1
    )
    kept = int(offsets[-1] * (_KEPT_SHARE if is_large_change else _KEPT_SHARE_IF_MULTIMODE))
    load_streams(streams, ranking, best, kept, search.random_state)
    for _ in range(ranking.size):
        search.last_newcomer[0] += 1
        k = ranking[search.last_newcomer[0] % ranking.size]
        has_room = offsets[k + 1] - offsets[k] < streams.problem.caps[k]
        if has_room and best_beam(streams, k, streams.scratch.beam, best.price, 0.0) > 0:
            add_stream(streams, k, streams.scratch.beam)
            return k
    return NOBODY


@lean
def _serves_the_same(streams: StreamSet, other: Selection) -> bool:
    """Whether each user has as many streams in both."""
    for k in range(streams.user_streams.size):
        if streams.user_streams[k] != other.stream_offsets[k + 1] - other.stream_offsets[k]:
            return False
    return True


@lean
def _trial(search: LocalSearch, best: Selection) -> bool:
    """Leave the streams at a local optimum. Return whether it may be new, and is near the best."""
    streams, ranking, counts = search.streams, search.ranking, search.streams.counts[0]
    is_multimode = streams.problem.max_modes > 1
    newcomer = _perturb(search, best)
    add_greedily(streams, ranking, best.price)
    for done in range(_ROUNDS):
        # Where streams can turn, the same numbers of them can hide another optimum.
        if not is_multimode and _serves_the_same(streams, best):
            return False
        hopeless = _HOPELESS_LATER / done if done else _HOPELESS_AT_FIRST
        if rate_and_price(streams)[0] < best.rate * (1 - hopeless):
            return False
        is_swapping, streams_before = not is_multimode or done == _SWAPPING_ROUND, counts.streams
        rivals = ranking if is_swapping else ranking[:0]
        protected = newcomer if is_multimode and not done else NOBODY
        changes = replace_each(streams, rivals, best.price, protected)
        if is_swapping:
            add_greedily(streams, ranking, best.price)
        if not is_multimode and not changes and counts.streams == streams_before:
            break
    return rate_and_price(streams)[0] > best.rate * (1 - margin_of(streams.problem))


@lean
def _nominate(found: Selection, candidates: Candidates) -> None:
    """Make a set a candidate: in place of one with the same streams, or else of the weakest."""
    rates, offsets, place = candidates.rates, found.stream_offsets, 0
    for i in range(rates.size):
        if rates[i] < rates[place]:
            place = i
    for i in range(rates.size):
        is_same = True
        for k in range(offsets.size):
            is_same &= candidates.stream_offsets[i, k] == offsets[k]
        if is_same:
            place = i
    if found.rate > rates[place]:
        rates[place] = found.rate
        blas.copy(found.uplink, candidates.uplinks[place])
        for k in range(offsets.size):
            candidates.stream_offsets[place, k] = offsets[k]


@helper
def run_trials(
    search: LocalSearch, best: Selection, patience: int, work: float
) -> tuple[Selection, Candidates]:
    """Run trials until `patience` in a row gain nothing, or this much `work` is spent.

    Return the best set, and the candidates.
    """
    problem, counts = search.streams.problem, search.streams.counts[0]
    candidates = Candidates(
        rates=dense.vector(int64(_CANDIDATES)),
        uplinks=np.empty((_CANDIDATES, problem.max_streams, problem.max_modes), np.complex128),
        stream_offsets=np.zeros((_CANDIDATES, problem.mode_offsets.size), np.int64),
    )
    queue = search.streams.queue
    most_work, fruitless = counts.work + work, 0
    while fruitless < patience and counts.work < most_work and not queue[CANCELLED]:
        fruitless += 1
        if _trial(search, best):
            found = to_unit_power(search.streams, search.ranking, search.random_state)
            _nominate(found, candidates)
            if found.rate > best.rate * (1 + _REAL_GAIN):
                fruitless = 0
            if found.rate > best.rate * (1 + ROUNDING):
                best = found
    return best, candidates
