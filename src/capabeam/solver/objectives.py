"""The objectives: which designer serves each, and what a design is worth under it.

`kernels.wmmse.levels` defines them. Floors on a sum rate change a design only if it misses them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Array, Reals
from ..kernels.wmmse.levels import bound_values, find_rates_alone
from ..kernels.wmmse.records import Objective, State
from ..settings import Settings
from .precoders import Precoder, designer_named
from .problems import Problems, WarmStart

# A rate may be this share of its floor, and still meet it: half of the default accuracy.
_MEETS_A_FLOOR = 1 - 5e-6
# A sum rate comes here only if it has floors to meet.
_OBJECTIVES = {
    "sum_rate": Objective.FLOORS,
    "max_min": Objective.MAX_MIN,
    "least_power": Objective.LEAST_POWER,
}


class Worth(NamedTuple):
    """What each design of a batch achieves, in the caller's units. Each field is (B,)."""

    weighted_sum_rate: Reals
    spent: Reals
    objective_value: Reals
    objective_bound: Reals


def set_objective(problems: Problems, objective: str) -> None:
    """Give the problems an objective other than the plain sum rate, with its targets and bounds."""
    users = problems.users
    problems.table["objective"] = _OBJECTIVES[objective]
    users["target"] = users["weight" if objective == "max_min" else "floor"]
    bound_values(problems.table, users)


def design(
    problems: Problems, precoder: Precoder, settings: Settings, starts: Sequence[WarmStart | None]
) -> dict[int, Exception]:
    """Give each problem its design. Return the errors of those that got only an empty one."""
    if settings.objective != "sum_rate":
        set_objective(problems, settings.objective)
        errors = designer_named(precoder.for_targets)(problems, settings, starts)
        if settings.objective == "max_min":
            errors |= _pathless(problems)
        return errors
    errors = designer_named(precoder.designer)(problems, settings, starts)
    if problems.has_floors:
        problems.measure()
        short = [b for b in np.flatnonzero(_misses_floors(problems)).tolist() if b not in errors]
        if short:
            part = problems.part(short)
            set_objective(part, settings.objective)
            own_starts = [starts[b] for b in short] if starts else ()
            refused = designer_named(precoder.for_targets)(part, settings, own_starts)
            errors |= {short[i]: error for i, error in refused.items()}
            for i, b in enumerate(short):
                problems.adopt(b, part, i)
    return errors


def _pathless(problems: Problems) -> dict[int, Exception]:
    """With a user who can receive nothing, every design has the same least rate."""
    errors: dict[int, Exception] = {}
    find_rates_alone(problems.table, problems.users)
    unserved = (problems.users["target"] > 0) & (problems.users["alone"] == 0)
    for b in np.flatnonzero(problems.sum_over_users(unserved)).tolist():
        errors[b] = ValueError(
            f"users[{unserved[problems.spans[b]].argmax()}] has no path from the BS, so the least "
            "rate is 0 whatever is sent; give that user a weight of 0, or remove it"
        )
    return errors


def _misses_floors(problems: Problems) -> Array:
    users = problems.users
    return problems.sum_over_users(users["rate"] < _MEETS_A_FLOOR * users["floor"]) > 0


def least_shares_of_rates_alone(problems: Problems) -> Reals:
    """For each design: the least of its targeted users' rates, each over its rate alone."""
    users, shares = problems.users, np.ones(len(problems.users))
    find_rates_alone(problems.table, users)
    is_targeted = (users["target"] > 0) & (users["alone"] > 0)
    np.divide(users["rate"], users["alone"], out=shares, where=is_targeted)
    return np.minimum.reduceat(shares, problems.table["first_user"])


def worth_of(
    problems: Problems, objective: str, budgets: Any, bounds: Reals, margins: Any
) -> Worth:
    """Judge measured designs, whoever made them, and mark those that miss their floors.

    `bounds` are on the weighted sum rates. A channel's true rates can be up to `margins` times
    those of its problem.
    """
    users, table = problems.users, problems.table
    if problems.has_floors:
        table["state"][_misses_floors(problems)] = State.INFEASIBLE
    weighted = problems.sum_over_users(users["weight"] * (users["rate"] / math.log(2)))
    weighted, spent = weighted * table["weight_unit"], table["budget_share"] * budgets
    if objective == "sum_rate":
        return Worth(weighted, spent, weighted, bounds)
    if objective == "max_min":
        fractions = np.full(len(users), math.inf)
        np.divide(users["rate"], users["weight"], out=fractions, where=users["weight"] > 0)
        least = np.minimum.reduceat(fractions, table["first_user"])
        unit = 1 / (math.log(2) * table["weight_unit"])
        return Worth(weighted, spent, least * unit, table["value_bound"] * unit * margins)
    # The power that a stream needs grows at most 1 + its rate times as fast as that rate.
    stream_rates = users["rate"] / np.maximum(users["streams"], 1)
    growth = 1 + np.maximum.reduceat(stream_rates, table["first_user"])
    least_power = budgets / table["value_bound"] / np.power(margins, growth)
    return Worth(weighted, spent, spent, np.minimum(least_power, spent))


def history_of(problems: Problems, objective: str, b: int, worth: Worth) -> Reals:
    """One design's `objective_value` after each iteration."""
    values = problems.history(b)
    if not values.size:
        return values.copy()
    record, last = problems.table[b], worth.objective_value[b]
    if problems.has_floors and record["state"] == State.INFEASIBLE:
        return np.array([last])  # its iterations raised the common fraction of the floors
    if objective == "least_power":
        history = np.maximum(worth.spent[b] / record["budget_share"] / values, last)
    else:
        unit = record["weight_unit"]
        history = values * ((1 / unit if objective == "max_min" else unit) / math.log(2))
        # The ascent records the dual uplink's value, which the returned beamformers meet or pass.
        # It is higher only slightly, or when a very low SNR was raised for the design.
        if history[-1] > last:
            history *= last / history[-1]
    history[-1] = last
    return history
