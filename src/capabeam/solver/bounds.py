"""Upper bounds on the weighted sum rate of any precoder.

The default is water-filling without interference. The tighter one is the dirty-paper capacity, from
`kernels.wmmse.dirty_paper`.
"""

import math
from typing import Any

import numpy as np

from .._support.arrays import Reals
from .._support.progress import stage
from ..kernels.wmmse.dirty_paper import bound_capacities
from ..runtime import threads
from .problems import Problems

# A design that meets its bound, as one user's does, must not pass it by rounding.
_ROUNDING = 1 + 1e-10
# Most problems need under 20 steps, and hundreds of users on a small BS about 100.
_MOST_STEPS = 500
_EXPECTED_STEPS = 10  # which only shares work between threads


def upper_bounds(problems: Problems, kind: str, wanted: Any = True) -> Reals:
    """Each problem's bound, in bit/s/Hz with the caller's weights.

    Those that are not `wanted` (B,) get only the default kind.
    """
    bounds = problems.table["bound"]
    if kind == "dpc" and np.any(wanted):
        bounds = np.minimum(bounds, _dirty_paper(problems, wanted))
    return bounds * problems.table["weight_unit"] * (_ROUNDING / math.log(2))


def _dirty_paper(problems: Problems, wanted: Any) -> Reals:
    stage("bounding the dirty-paper capacity")
    table, bounds = problems.table, np.full(len(problems), math.inf)
    work = _EXPECTED_STEPS * table["work"] * wanted
    arguments = table, problems.users, _MOST_STEPS, bounds
    threads.share(bound_capacities, work, *arguments, wide=problems.wide(), heap=problems.heap)
    return bounds
