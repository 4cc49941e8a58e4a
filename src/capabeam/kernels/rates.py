"""What a design achieves, from its coefficients and the Gram matrix alone."""

import math

from numba import prange

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import PLAIN
from ..runtime.intrinsics import LANES, claim, complexes_at, reals_at
from ..runtime.jit import helper, kernel, twins, whole
from . import dense
from .woodbury import rate_of

_WORTH_SKIPPING = 4
_AT_THE_BUDGET = 3e-13


@helper
def _measure(problems: Array, users: Array, owners: Array, index: int) -> None:
    record, user = problems[owners[index]], users[index]
    count, top, first, streams = record.last - record.first, 0, whole(0), whole(0)
    for j in range(record.first, record.last):
        top += users[j].modes * (j < index)
        first += users[j].streams * (j < index)
        streams += users[j].streams
    coefficients = complexes_at(record.coefficients, streams, record.rows)
    gram, heard = (
        complexes_at(record.gram, record.rows, record.rows),
        dense.zeros(streams, user.modes),
    )
    begin = end = 0
    for j in range(record.first, record.last):
        end += users[j].modes
        if users[j].idle >= _WORTH_SKIPPING or j == record.last - 1:
            used = slice(begin, end - users[j].idle)
            blas.add_product(
                coefficients[:, used], PLAIN, gram[used, top : top + user.modes], PLAIN, heard
            )
            begin = end
    spent, edge = reals_at(record.spent, count, count), 0
    for j in range(count):
        end = edge + users[record.first + j].streams
        own = coefficients[edge:end, top : top + user.modes]
        spent[j, index - record.first], edge = dense.inner(own, heard[edge:end]), end
    dense.scale(heard, user.amplitude)
    user.rate = rate_of(heard[:, : user.modes], first, first + user.streams)


@twins
def measure(queue: Array, problems: Array, users: Array, owners: Array) -> None:
    """An item is a user: find its rate, and the power that each user's streams put in its modes."""
    for _ in prange(queue[LANES]):
        index = claim(queue)
        while index >= 0:
            _measure(problems, users, owners, index)
            index = claim(queue)


@kernel
def fit_budgets(problems: Array, users: Array, work: Array) -> None:
    """Find each user's share, and scale to the budget. Where no rate changes, zero the `work`."""
    for record in problems:
        own, total, streams = users[record.first : record.last], 0.0, 0
        spent = reals_at(record.spent, own.size, own.size)
        if work[record.first]:
            for k in range(own.size):
                own[k].share, streams = 0.0, streams + own[k].streams
                for j in range(own.size):
                    own[k].share += spent[k, j]
                total += own[k].share
            for k in range(own.size):
                own[k].share /= total if total else 1.0
                work[record.first + k] *= total > 0 and abs(total - 1) > _AT_THE_BUDGET
            if work[record.first]:
                coefficients = complexes_at(record.coefficients, streams, record.rows)
                dense.scale(coefficients, 1 / math.sqrt(total))
