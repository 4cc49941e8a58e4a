"""The default design: climb, and where the gap to the bound stays open, try other streams."""

import math
from typing import Any

from numba import prange

from .._checks import Array
from ..runtime.intrinsics import LANES, claim
from ..runtime.jit import helper, twins
from . import dense
from .ascent import BOLDLY, GENTLY, NARROW_GAP, NOT_AT_ALL, RUNNING, Ascent, Course, begin, climb
from .designs import keep, on_modes, resume, water_fill_of
from .problems import Problem, problem_of
from .trials import Rivals, Set, greedy, margin, start_walk, wander
from .woodbury import power_of

CROWDED = 0.1  # the gap to the bound from which water-filled modes are a poor start
_BRIEF = 3  # iterations, which cost less than greedy selection
_COSTLY_TRIALS = 24  # streams
_MANY_STREAMS = 12  # a user
_HEAT, _HEAT_TOLERANCE = 24, 1e-4  # a rival's iterations
# Limits at effort 1. Counting operations, not seconds, keeps results deterministic.
_SEARCHABLE = 3e9  # floating-point operations an iteration
_HEATS_WORK = 5e8  # and for all rivals
_TRIALS_WORK = 1.6e7  # CPU cycles, roughly


@helper
def _better(best: Ascent, rival: Ascent) -> Ascent:
    # The margin keeps rounding from choosing between two ascents at the same optimum.
    return rival if rival.point.rate > best.point.rate * (1 + 1e-9) else best


@helper
def _above_each_alone(course: Course, best: Ascent, alone: Array) -> Ascent:
    """If some user would do better alone, climb from that."""
    gram, offsets, _, caps, width, room = course.problem
    weights, top = dense.vector(alone.size), 0
    for k in range(alone.size):
        top = k if alone[k] > alone[top] else top
    if best.point.rate >= alone[top] * (1 - 1e-9):
        return best
    weights[top] = 1.0
    only = Problem(gram, offsets, weights, caps, width, room)
    uplink, edges = on_modes(only, water_fill_of(only)[0])
    return _better(best, climb(course, begin(course.problem, uplink, edges, course.limit), BOLDLY))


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
    """Whether the gap passes `floor`, and a threshold that each level makes ten times narrower."""
    # Lightly overlapping users with many streams have optima that barely differ.
    many = best.edges[-1] >= _MANY_STREAMS * (best.edges.size - 1)
    gap = 1.5 / 10.0 ** max(level, 1) if many else 0.01 / 10.0**level
    return bound - best.point.rate > max(gap * bound, floor)


@helper
def _from_modes(course: Course, start: Ascent) -> Ascent:
    """Climb from water-filled modes."""
    problem, bound, limit, tolerance, queue = course
    if start.point.rate > (1 - 2 * NARROW_GAP) * bound:  # they are the right streams
        return climb(course, start, NOT_AT_ALL)
    if start.point.rate < 0.97 * bound:  # two users might both give up a direction that they share
        start = climb(
            Course(problem, bound, min(limit, _HEAT // 2), tolerance, queue), start, GENTLY
        )
    return climb(course, start, BOLDLY)


@helper
def _finish(course: Course, ascent: Ascent) -> Ascent:
    """Climb from streams that trials have chosen. Those of single antennas need no alternation."""
    return climb(course, ascent, BOLDLY if course.problem.width > 1 else NOT_AT_ALL)


@helper
def _challenge(course: Course, best: Ascent, rivals: Rivals, least: float, count: int) -> Ascent:
    """Give up to `count` rivals above the `least` rate a few iterations, and finish the winner."""
    problem, bound, limit, tolerance, queue = course
    heat = Course(problem, bound, min(_HEAT, limit), max(tolerance, _HEAT_TOLERANCE), queue)
    leader, rates = best, rivals.rates
    for _ in range(min(count, rates.size)):
        top = 0
        for i in range(rates.size):
            top = i if rates[i] > rates[top] else top
        if rates[top] > least:
            rival, rates[top] = begin(problem, rivals.uplinks[top], rivals.edges[top], limit), 0.0
            leader = _better(leader, climb(heat, rival, NOT_AT_ALL))
    return _finish(course, leader) if leader.point.rate > best.point.rate else best


@helper
def _select(
    course: Course, record: Any, best: Ascent, powers: Array, effort: int, floor: float, seed: int
) -> Ascent:
    """Try greedy selection, and then trials. Each level of effort adds to the one before."""
    problem, bound, limit, _, queue = course
    walk, within = start_walk(problem, seed), 1 - margin(problem)
    current = greedy(walk, powers)
    unanimous = _COSTLY_TRIALS <= record.allowed == best.edges[-1] == current.edges[-1]
    if unanimous and best.state != RUNNING and effort < 2:
        return best
    # Against an ascent that has converged, a set that has not been climbed gets some grace.
    if current.rate > best.point.rate * (1 if best.state == RUNNING else 0.97):
        best = _better(best, _finish(course, begin(problem, current.uplink, current.edges, limit)))
    if best.state == RUNNING:
        best = climb(course, best, BOLDLY)
    if current.rate < best.point.rate * within:
        price = power_of(best.point, problem.weights, best.edges)
        current = Set(best.uplink, best.edges, best.point.rate * (1 + within) / 2, price)
    for level in range(effort):
        if _is_contested(best, bound, level + 1, floor):
            users, scale = problem.caps.size, 1 << level
            patience = (
                max(3 * users, min(users * users, 45)) if problem.width > 1 else 3 * users // 4
            )
            if best.point.rate > 0.99 * bound or best.edges[-1] == record.allowed:
                patience = patience // 8 + 1
            patience = scale * max(patience, 12 * (problem.width == 1))
            current, rivals = wander(walk, current, patience, scale * _TRIALS_WORK, queue)
            count = math.ceil(scale * _HEATS_WORK / (_HEAT * record.work))
            best = _challenge(course, best, rivals, current.rate * within, count)
    return best


@helper
def _search(
    problems: Array, users: Array, b: int, effort: int, tolerance: float, seed: int, queue: Array
) -> None:
    record = problems[b]
    own = users[record.first : record.last]
    problem = problem_of(record, own)
    powers, bound, alone = water_fill_of(problem)
    course = Course(problem, bound, record.limit, tolerance, queue)
    best = resume(problem, record, own, powers)
    searchable = effort >= 0 and record.work < _SEARCHABLE * 4.0 ** max(effort - 1, 0)
    # With more modes than dimensions, or one a user, selecting is quicker than climbing from all.
    selecting = searchable and (record.allowed > record.rank or problem.width == 1)
    if record.warm:
        best = climb(course, best, BOLDLY)
    elif not selecting or best.point.rate > (1 - CROWDED) * bound:
        best = _from_modes(course, best)

    floor = (2 * CROWDED if record.limit <= _BRIEF and effort == 0 else tolerance) * bound
    if best.state != RUNNING and best.edges[-1] == record.allowed:
        floor = max(floor, _least_stake(problem, powers))
    if searchable and _is_contested(best, bound, effort, floor):
        best = _select(course, record, best, powers, effort, floor, seed)
    elif best.state == RUNNING:
        best = climb(course, best, BOLDLY)
    keep(problem, _above_each_alone(course, best, alone), record, own)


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
