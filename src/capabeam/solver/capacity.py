"""The dirty-paper capacity of `kernels.wmmse.dirty_paper`: as a bound, and as a design."""

import math
from typing import Any

import numpy as np

from .._support.arrays import Reals
from ..kernels.wmmse.dirty_paper import find_capacities
from ..kernels.wmmse.records import State
from ..runtime import threads
from ..settings import Settings
from .problems import Problems

# Most problems need under 20 steps, and hundreds of users on a small BS about 100.
_MOST_STEPS = 500
_EXPECTED_STEPS = 10  # which only shares work between threads
_BOUND_GAP = 1e-5  # relative, from a bound down to the rate that is reached
# A design goes on to this share of the tolerance, so that no linear design passes it within that.
_OF_THE_TOLERANCE = 0.1


def capacity_bounds(problems: Problems, wanted: Any) -> Reals:
    """In nats and each problem's `weight_unit`. They are infinite where not `wanted` (B,)."""
    return _find(problems, wanted, _MOST_STEPS, _BOUND_GAP, designs=False)


def dirty_paper(problems: Problems, settings: Settings, *_: Any) -> dict[int, Exception]:
    """The designer of the precoder "dpc". The problems must have no caps on their streams."""
    table, steps = problems.table, settings.max_iterations or _MOST_STEPS
    problems.reserve(steps, table["modes"])
    bounds = _find(problems, True, steps, _OF_THE_TOLERANCE * settings.tolerance, designs=True)
    table["bound"] = np.minimum(table["bound"], bounds)
    table["state"][table["value"] >= (1 - settings.tolerance) * table["bound"]] = State.AT_BOUND
    return {}


def _find(problems: Problems, wanted: Any, steps: int, gap: float, designs: bool) -> Reals:
    table, bounds = problems.table, np.full(len(problems), math.inf)
    work = _EXPECTED_STEPS * table["work"] * wanted
    arguments = table, problems.users, steps, gap, designs, bounds
    threads.share(find_capacities, work, *arguments, wide=problems.wide(), heap=problems.heap)
    return bounds
