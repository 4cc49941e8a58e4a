"""Designs for rate targets: max-min fairness, least power, and the sum rate above floors.

`pursue` is the ascent, in the dual uplink. If it finds no powers that meet the targets, it raises
their common fraction until some do. `meet_targets` then sets each user's power in the downlink, so
that targets are met and not only approached. It does that for the closed forms too.

If each user has one mode, the users' uplink powers are the only unknowns, and power control alone
finds the global optimum. Any uplink powers then prove a bound, because a user's SINR rises with its
own power and falls with the others':

- at the whole budget, no design has a common fraction above the largest ``R_k / target_k``;
- if no R_k is above its target, no design meets the targets with less power.

Notation: see `__init__`, and `levels.Goal`.
"""

import math

from numba import prange

from ..._support.arrays import Complexes, Integers, Reals, Record, Records
from ...runtime.intrinsics import THREADS, claim
from ...runtime.jit import helper, twins
from .. import dense
from . import records
from .ascent import Ascent, Stopping, Update, ascend
from .balancing import balance, unevaluated, uplink_beams
from .cancellation import remove_cancellation
from .levels import Goal, common_fraction, goal_of, powers_for
from .power_control import control_powers, least_fraction, value_of
from .records import Objective, Problem, State
from .responses import Beams, response_to, scale_streams
from .starts import store_ascent, uplink_on_modes
from .woodbury import Iterate

# Targets count as met at this fraction. Otherwise rounding could put the rates of a design that
# has just been returned out of reach.
MET = 1 - 1e-6
_EXACT = 1e-10  # the precision of the last power control, in log SINR
# It aims this share above the targets, so that its error leaves them met. The power control that
# proves a bound aims as far below them.
_AIM = 1e-9
# The uplink's rates lose too many digits beyond either of the next two limits. The directions are
# then found at a lower budget, and only the powers at the true one.
_HIGHEST_SNR = 1e18  # of a stream
_MOST_INTERFERENCE = 1e8  # by which interference may lower a stream's SINR
_LOWERING = 10.0  # the budget falls in steps of this factor
_ROUNDING = 1e-7  # the relative error that the most interference can leave in a bound
_USELESS_MARGIN = 1.01  # beyond it, that estimate of the error is itself unsure
# Whether targets can be met is a yes or a no, so that ascent has this share of the tolerance.
_TO_DECIDE = 0.01


@helper
def _scaled_targets(goal: Goal, factor: float) -> Goal:
    targets = dense.vector(goal.targets.size)
    for k in range(targets.size):
        targets[k] = factor * goal.targets[k]
    return Goal(goal.objective, targets, goal.weights, goal.budget)


@helper
def _budget_to_design_for(problem: Problem, uplink: Complexes, offsets: Integers) -> float:
    """The highest budget, up to 1, at which an uplink can be evaluated if its users share evenly.

    Even shares are the safer guess: water-filled powers can hide how much the users will interfere.
    """
    beams, _ = uplink_beams(problem, uplink, offsets)
    users = beams.powers.size
    snrs, scales = dense.vector(uplink.shape[0]), dense.vector(users)
    for k in range(users):
        for i in range(offsets[k], offsets[k + 1]):
            snrs[i] = beams.products[i, i].real / (users * beams.powers[k])
    peak = snrs[dense.argmax(snrs)]
    budget = min(_HIGHEST_SNR / peak, 1.0)
    while budget * peak > _MOST_INTERFERENCE:
        for k in range(users):
            scales[k] = budget / (users * beams.powers[k]) if beams.powers[k] else 0.0
        response = response_to(beams, scales)
        is_sound = math.isfinite(dense.total(response.rates))
        for i in range(snrs.size):
            is_sound &= budget * snrs[i] * response.mses[i] <= _MOST_INTERFERENCE
        if is_sound:
            break
        budget /= _LOWERING
    return budget


@helper
def _water_filled(problem: Problem, goal: Goal, gains: Reals) -> tuple[Iterate, Goal]:
    """The uplink that would be best without interference, and the goal at an SNR to design for."""
    powers, _ = powers_for(gains, problem.mode_offsets, problem.caps, goal)
    uplink, offsets = uplink_on_modes(problem, powers)
    dense.normalise(uplink)
    budget = _budget_to_design_for(problem, uplink, offsets)
    filled = unevaluated(uplink, offsets, goal.weights, dense.total(powers))
    return filled, Goal(goal.objective, goal.targets, goal.weights, budget)


@helper
def _ascend_towards(
    problem: Problem,
    goal: Goal,
    last: Iterate,
    uplink: Complexes,
    offsets: Integers,
    stopping: Stopping,
) -> Ascent:
    """Ascend from an uplink. `last` has the streams for any users that it leaves out."""
    start = balance(problem, goal, last, uplink, offsets, stopping.queue)
    history = dense.vector(stopping.max_iterations)
    history[0] = start.rate
    ascent = Ascent(start, history, 1, State.CONVERGED)
    has_only_powers = problem.max_modes == 1 and goal.objective != Objective.FLOORS
    if has_only_powers or not start.rate > 0:
        return ascent
    return ascend(problem, ascent, stopping, Update.WATER_FILLING, goal)


@helper
def _proven_bound(problem: Problem, goal: Goal, iterate: Iterate, queue: Integers) -> float:
    """For users with one mode each: the bound on the value that an iterate's powers prove."""
    beams, _ = uplink_beams(problem, iterate.uplink, iterate.stream_offsets)
    pinned, aim = dense.indices(goal.targets.size), _AIM
    at_true_budget = Goal(goal.objective, goal.targets, goal.weights, 1.0)
    while aim < 1 - MET:
        below = _scaled_targets(at_true_budget, 1 - aim)
        control, _ = control_powers(beams, below, pinned, iterate.power, _EXACT, queue)
        # The largest rate over its target is one over the least target over its rate.
        largest_fraction = 1 / least_fraction(goal.targets, control.response.rates)
        margin = 1 + _ROUNDING * max(control.power / goal.budget, 1.0)
        if not (largest_fraction > 0 and margin < _USELESS_MARGIN):
            break
        if goal.objective == Objective.MAX_MIN:
            return margin * largest_fraction
        if largest_fraction <= 1:
            return margin / control.power
        aim *= 10  # rounding is larger than it was taken to be
    return math.inf


@helper
def _pursue(
    problems: Records, all_users: Records, b: int, tolerance: float, queue: Integers
) -> None:
    record = problems[b]
    users = records.users_of(record, all_users)
    for user in users:
        user.design_amplitude = user.amplitude
    problem, goal = records.problem_of(record, users), goal_of(record, users)
    uplink, offsets = records.stored_uplink(record), records.stream_offsets_of(users)
    if not dense.total(goal.targets) > 0 and goal.objective != Objective.FLOORS:
        for user in users:
            user.streams = 0
        record.budget_share, record.state = 0.0, State.AT_BOUND.value
        return
    filled, goal = _water_filled(problem, goal, records.gains_of(record, users))
    if not offsets[-1]:
        uplink, offsets = filled.uplink, filled.stream_offsets

    stopping = Stopping(record.value_bound, record.max_iterations, tolerance, queue)
    best = Ascent(filled, dense.vector(record.max_iterations), 1, State.CONVERGED)
    if goal.objective == Objective.MAX_MIN or record.fraction_bound >= 1:
        best = _ascend_towards(problem, goal, filled, uplink, offsets, stopping)
    if goal.objective != Objective.MAX_MIN and not _is_affordable(best.iterate):
        # These beams cannot meet the floors. Raise their common fraction until it reaches 1, and
        # then go on towards the goal itself. If it stays below 1, that ascent is the design.
        if best.iterate.rate > 0:
            uplink, offsets = best.iterate.uplink, best.iterate.stream_offsets
        highest_fraction = min(record.fraction_bound, 1 + tolerance)
        until_met = Stopping(highest_fraction, record.max_iterations, _TO_DECIDE * tolerance, queue)
        best = _ascend_towards(problem, common_fraction(goal), filled, uplink, offsets, until_met)
        if best.iterate.rate >= 1:
            uplink, offsets = best.iterate.uplink, best.iterate.stream_offsets
            feasible = unevaluated(uplink, offsets, goal.weights, best.iterate.power)
            resumed = _ascend_towards(problem, goal, feasible, uplink, offsets, stopping)
            best = resumed if _is_affordable(resumed.iterate) else best

    iterate = best.iterate
    if problem.max_modes == 1 and goal.objective != Objective.FLOORS and iterate.rate > 0:
        record.value_bound = min(record.value_bound, _proven_bound(problem, goal, iterate, queue))
    if not iterate.rate > 0:
        # Rounding has spoilt every iterate, and left B = 0. With B = I, the beams are the uplink's.
        dense.add_to_diagonal(iterate.receivers, 1.0)
    store_ascent(problem, best, record, users)
    record.budget_share = iterate.power
    for k in range(users.size):
        users[k].multiplier = iterate.weights[k]


@helper
def _is_affordable(iterate: Iterate) -> bool:
    return iterate.rate > 0 and iterate.power * MET <= 1


@twins
def pursue(queue: Integers, problems: Records, all_users: Records, tolerance: float) -> None:
    """An item is a problem: ascend from its stored uplink, or else from water-filled modes."""
    for _ in prange(queue[THREADS]):
        b = claim(queue)
        while b >= 0:
            _pursue(problems, all_users, b, tolerance, queue)
            b = claim(queue)


@helper
def _downlink_beams(record: Record, users: Records) -> Beams:
    mode_offsets, offsets = records.mode_offsets_of(users), records.stream_offsets_of(users)
    coefficients = records.stored_coefficients(record)[: offsets[-1]]
    received, is_rewritten = remove_cancellation(coefficients, records.given_gram(record))
    powers = dense.vector(users.size)
    for k in range(users.size):
        if is_rewritten:
            users[k].idle_modes = 0
        first, last = offsets[k], offsets[k + 1]
        powers[k] = dense.inner(coefficients[first:last], received[first:last])
    for k in range(users.size):
        dense.scale(received[:, mode_offsets[k] : mode_offsets[k + 1]], users[k].amplitude)
    return Beams(False, received, mode_offsets, offsets, powers)


@helper
def _meet_targets(problems: Records, all_users: Records, b: int, queue: Integers) -> None:
    record = problems[b]
    users = records.users_of(record, all_users)
    beams, goal = _downlink_beams(record, users), goal_of(record, users)
    coefficients, offsets = records.stored_coefficients(record), beams.stream_offsets
    record.fraction, record.value = 1.0, record.value_bound
    if not offsets[-1]:
        return
    for k in range(users.size):
        if offsets[k] == offsets[k + 1]:
            goal.targets[k] = 0.0  # the report finds that it has been missed
    aim = goal if goal.objective == Objective.MAX_MIN else _scaled_targets(goal, 1 + _AIM)
    pinned = dense.indices(users.size)
    control, is_met = control_powers(beams, aim, pinned, record.budget_share, _EXACT, queue)
    if goal.objective != Objective.MAX_MIN and not (is_met and control.power <= 1 + _AIM):
        # No powers were found for the floors, so give all users a common fraction of them.
        control, _ = control_powers(beams, common_fraction(goal), pinned, 1.0, _EXACT, queue)
        record.fraction = min(least_fraction(control.response.rates, goal.targets), 1.0)
        if record.fraction == 1 and goal.objective == Objective.LEAST_POWER:
            # They can be met after all. Come down from these powers, or failing that keep them.
            scale_streams(coefficients, offsets, control.scales)
            beams = _downlink_beams(record, users)
            control, is_met = control_powers(beams, aim, pinned, 1.0, _EXACT, queue)
            if not (is_met and control.power <= 1):
                control, _ = control_powers(
                    beams, common_fraction(goal), pinned, 1.0, _EXACT, queue
                )
    scale_streams(coefficients, offsets, control.scales)
    record.budget_share, record.value = min(control.power, 1.0), value_of(goal, control)
    for k in range(users.size):
        users[k].rate = control.response.rates[k]


@twins
def meet_targets(queue: Integers, problems: Records, all_users: Records) -> None:
    """An item is a problem: scale each user of its design, and set its `fraction` and `value`."""
    for _ in prange(queue[THREADS]):
        b = claim(queue)
        while b >= 0:
            _meet_targets(problems, all_users, b, queue)
            b = claim(queue)
