"""The default design: climb, and where the gap to the bound stays open, try other streams."""

import math

from numba import prange

from .._checks import Array
from ..runtime.intrinsics import LANES, claim
from ..runtime.jit import helper, twins, whole
from . import dense
from .ascent import BOLDLY, GENTLY, NARROW_GAP, NOT_AT_ALL, RUNNING, Ascent, begin, climb
from .designs import keep, on_modes, resume, water_fill_of
from .moves import ranking_of
from .problems import Problem, problem_of
from .streams import no_streams
from .trials import Set, greedy, margin, wander
from .woodbury import power_of

# In CPU cycles, roughly, for effort 1. Counting these, not seconds, keeps results deterministic.
_EFFORT = 2.2e7
_SEARCHABLE = 3e9  # floating-point operations an iteration
_HEATS_WORK = 5e8
_MANY_STREAMS = 12  # a user
CROWDED = 0.1  # of the bound
_HEAT, _HEAT_TOLERANCE = 24, 1e-4


@helper
def _better(best: Ascent, rival: Ascent) -> Ascent:
    # The margin keeps rounding from choosing between two ascents at the same optimum.
    return rival if rival.point.rate > best.point.rate * (1 + 1e-9) else best


@helper
def _best_alone(problem: Problem, alone: Array, limit: int) -> Ascent:
    """Serve only the user who would do best alone."""
    weights, best = dense.vector(alone.size), 0
    for k in range(alone.size):
        best = k if alone[k] > alone[best] else best
    weights[best] = 1.0
    only = Problem(
        problem.gram, problem.offsets, weights, problem.caps, problem.width, problem.room
    )
    uplink, edges = on_modes(only, water_fill_of(only)[0])
    return begin(problem, uplink, edges, limit)


@helper
def _least_stake(problem: Problem, powers: Array) -> float:
    """At least how much the bound would fall if any one stream that the caps allow were barred."""
    least = math.inf
    for k in range(problem.caps.size):
        row = problem.offsets[k] + problem.caps[k] - 1
        snr = problem.gram[row, row].real * powers[row]
        least = min(least, problem.weights[k] * (math.log1p(snr) - snr / (1 + snr)))
    return least


@helper
def _is_contested(best: Ascent, bound: float, level: int, floor: float) -> bool:
    """Whether the gap is above `floor`, and worth this level: each pursues one ten times narrower."""
    # Lightly overlapping users with many streams have optima that barely differ.
    many = best.edges[-1] >= _MANY_STREAMS * (best.edges.size - 1)
    gap = min((1.0 if many else 0.01) / 10.0**level, CROWDED)
    return bound - best.point.rate > max(gap * bound, floor)


@helper
def _search(
    problems: Array, users: Array, b: int, effort: int, tolerance: float, seed: int, queue: Array
) -> None:
    record = problems[b]
    own, limit = users[record.first : record.last], record.limit
    problem = problem_of(record, own)
    powers, bound, alone = water_fill_of(problem)
    best, turning = resume(problem, record, own, powers), problem.width > 1
    polish = BOLDLY if turning else NOT_AT_ALL
    searchable = effort >= 0 and record.work < _SEARCHABLE * 4.0 ** max(effort - 1, 0)
    # With more modes than dimensions, or one a user, selecting is quicker than climbing from all.
    selecting = searchable and (record.allowed > record.rank or not turning)
    if record.warm or not selecting or best.point.rate > (1 - CROWDED) * bound:
        if not record.warm and best.point.rate < 0.97 * bound:
            best = climb(problem, best, bound, min(limit, _HEAT // 2), tolerance, GENTLY, queue)
        # So near the bound, water-filling has chosen the right streams.
        settled = not record.warm and best.point.rate > (1 - 2 * NARROW_GAP) * bound
        best = climb(
            problem, best, bound, limit, tolerance, NOT_AT_ALL if settled else BOLDLY, queue
        )

    floor = tolerance * bound
    if best.state != RUNNING and best.edges[-1] == record.allowed:
        floor = max(floor, _least_stake(problem, powers))
    if searchable and _is_contested(best, bound, effort, floor):
        state, ranking, streams = (
            dense.indices(whole(2)),
            ranking_of(problem),
            no_streams(problem),
        )
        state[0], state[1] = seed, -1
        current = greedy(streams, ranking, powers, state)
        # A climb adds more to streams that were only selected than `margin` does to a trial's.
        if current.rate > best.point.rate * (1 if best.state == RUNNING else 0.97):
            rival = begin(problem, current.uplink, current.edges, limit)
            best = _better(best, climb(problem, rival, bound, limit, tolerance, polish, queue))
        if best.state == RUNNING:
            best = climb(problem, best, bound, limit, tolerance, BOLDLY, queue)
        if current.rate < best.point.rate * (1 - margin(problem)):
            price = power_of(best.point, problem.weights, best.edges)
            current = Set(
                best.uplink, best.edges, best.point.rate * (1 - margin(problem) / 2), price
            )
        for level in range(effort):
            if not _is_contested(best, bound, level + 1, floor):
                continue
            patience = (3 if turning else 0.75) * own.size
            if best.point.rate > 0.99 * bound or best.edges[-1] == record.allowed:
                patience /= 3
            patience = math.ceil(max(patience, 1 if turning else 6)) << level
            current, rates, uplinks, edges = wander(
                streams, ranking, current, patience, _EFFORT * (1 << level), state, queue
            )
            leader = best
            for _ in range(
                min(rates.size, math.ceil(_HEATS_WORK * (1 << level) / (_HEAT * record.work)))
            ):
                i = 0
                for j in range(rates.size):
                    i = j if rates[j] > rates[i] else i
                if rates[i] > current.rate * (1 - margin(problem)):
                    rival, rates[i] = begin(problem, uplinks[i], edges[i], limit), 0.0
                    loosely = max(tolerance, _HEAT_TOLERANCE)
                    leader = _better(
                        leader,
                        climb(problem, rival, bound, min(_HEAT, limit), loosely, NOT_AT_ALL, queue),
                    )
            if leader.point.rate > best.point.rate:
                best = climb(problem, leader, bound, limit, tolerance, polish, queue)
    most = 0.0
    for rate in alone:
        most = max(most, rate)
    if best.point.rate < most * (1 - 1e-9):
        best = _better(
            best,
            climb(
                problem,
                _best_alone(problem, alone, limit),
                bound,
                limit,
                tolerance,
                BOLDLY,
                queue,
            ),
        )
    keep(problem, best, record, own)


@twins
def search(
    queue: Array, problems: Array, users: Array, effort: int, tolerance: float, seed: int
) -> None:
    """An item is a problem that `designs.start` has left running. At effort -1 it only climbs."""
    for _ in prange(queue[LANES]):
        b = claim(queue)
        while b >= 0:
            _search(problems, users, b, effort, tolerance, seed, queue)
            b = claim(queue)
