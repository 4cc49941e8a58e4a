"""What a design achieves, from its coefficients and the Gram matrix alone. Notation: `__init__`.

The users receive ``X^H G``, user k's rate is ``log det(I + a_kk^H J_k^-1 a_kk)``, and the power is
``tr X^H G X``. Nothing here relies on how the design was found, so it is the judge of all of them.
"""

import math

from numba import prange

from ..._support.arrays import Complexes, Integers, Reals, Records
from ...runtime import blas
from ...runtime.blas import PLAIN
from ...runtime.intrinsics import THREADS, claim
from ...runtime.jit import helper, kernel, twins
from .. import dense
from . import records
from .woodbury import rate_of

# Idle modes of one user, from which leaving them out repays another call to BLAS.
_WORTH_SKIPPING = 4
# A power this close to its share differs by rounding, and scaling it would change no rate.
_AT_THE_BUDGET = 3e-13


@helper
def rate_in_order(received: Complexes, users: Records, stream_offsets: Integers, k: int) -> float:
    """User k's rate from what it receives (d, its modes), which may be overwritten.

    Dirty-paper coding cancels the users who are encoded before it. Otherwise all places are equal.
    """
    for j in range(users.size):
        if users[j].place < users[k].place:
            dense.scale(received[stream_offsets[j] : stream_offsets[j + 1]], 0.0)
    return rate_of(received, stream_offsets[k], stream_offsets[k + 1])


@helper
def _measure(problems: Records, all_users: Records, owners: Integers, index: int) -> None:
    record = problems[owners[index]]
    users, k = records.users_of(record, all_users), index - record.first_user
    mode_offsets, stream_offsets = records.mode_offsets_of(users), records.stream_offsets_of(users)
    top, bottom = mode_offsets[k], mode_offsets[k + 1]
    gram = records.given_gram(record)
    coefficients = records.stored_coefficients(record)[: stream_offsets[-1]]

    received, begin = dense.zeros(stream_offsets[-1], bottom - top), 0
    for j in range(users.size):
        if users[j].idle_modes >= _WORTH_SKIPPING or j == users.size - 1:
            used = slice(begin, mode_offsets[j + 1] - users[j].idle_modes)
            blas.add_product(coefficients[:, used], PLAIN, gram[used, top:bottom], PLAIN, received)
            begin = mode_offsets[j + 1]
    power_terms = records.power_terms(record)
    for j in range(users.size):
        first, last = stream_offsets[j], stream_offsets[j + 1]
        power_terms[j, k] = dense.inner(coefficients[first:last, top:bottom], received[first:last])
    dense.scale(received, users[k].amplitude)
    # The slice gives it the type that other callers pass, so that `rate_of` compiles once.
    users[k].rate = rate_in_order(received[:, : bottom - top], users, stream_offsets, k)


@twins
def measure(queue: Integers, problems: Records, all_users: Records, owners: Integers) -> None:
    """An item is a user: find its rate, and its column of `records.power_terms`.

    `owners` (all users,) has each user's problem.
    """
    for _ in prange(queue[THREADS]):
        index = claim(queue)
        while index >= 0:
            _measure(problems, all_users, owners, index)
            index = claim(queue)


@kernel
def fit_budgets(problems: Records, all_users: Records, work: Reals) -> None:
    """Sum each user's power, and scale each design to its share of the budget.

    `work` (all users,) is not 0 for those that were just measured. It becomes 0 for those whose
    rates stand, and need no measuring again.
    """
    for record in problems:
        if not work[record.first_user]:
            continue
        users, power_terms = records.users_of(record, all_users), records.power_terms(record)
        total, streams = 0.0, 0
        for k in range(users.size):
            users[k].power = 0.0
            for j in range(users.size):
                users[k].power += power_terms[k, j]
            total += users[k].power
            streams += users[k].streams
        excess = total / record.budget_share if total else 1.0
        for user in users:
            user.power /= excess
        if excess > 0 and abs(excess - 1) > _AT_THE_BUDGET:
            dense.scale(records.stored_coefficients(record)[:streams], 1 / math.sqrt(excess))
        else:
            for index in range(record.first_user, record.end_user):
                work[index] = 0.0
