"""The records of a batch of problems, and what kernels make of them. Notation: see `woodbury`."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..runtime.intrinsics import complexes_at, floats, reals_at
from ..runtime.jit import helper, kernel
from . import dense

# A weighted SNR below this counts as zero, because the product of two would underflow.
FAINTEST = 1e-150
# Outside this range of SNR the objective drowns in rounding. A problem beyond it is designed
# at the nearest SNR inside, and its rates are then computed at the true one.
_LOWEST_SNR, _HIGHEST_SNR = 1e-7, 1e14

USER = np.dtype(
    [
        # Given:
        ("modes", np.int64),
        ("cap", np.int64),  # on streams
        ("weight", float),  # `pose` scales the largest of a problem to 1
        ("amplitude", float),  # the root of the budget over the noise
        # From `pose`:
        ("design_amplitude", float),
        # From the design:
        ("streams", np.int64),
        ("idle", np.int64),  # how many of its last modes have no coefficient
        ("rate", float),
        ("share", float),  # of the budget
    ],
    align=True,
)
PROBLEM = np.dtype(
    [
        # Given:
        ("first", np.int64),  # its users
        ("last", np.int64),
        ("gram", np.int64),  # an address; each user's block is diagonal, strongest first
        ("rank", np.int64),  # the number of transmit dimensions, or any bound on it
        ("room", np.int64),  # the most streams that a design may have
        # From `pose`:
        ("rows", np.int64),
        ("width", np.int64),  # the most modes of one user
        ("allowed", np.int64),  # streams, by the caps
        ("weight_unit", float),
        ("bound", float),  # without interference
        ("alone", float),  # the most that any one user could get
        ("work", float),  # roughly, the floating-point operations of one iteration
        # For the design:
        ("warm", np.int64),  # whether its start is more than water-filled modes
        ("limit", np.int64),  # on iterations
        ("uplink", np.int64),  # addresses: (room, width), (room, rows), (limit,) and (K, K)
        ("coefficients", np.int64),  # on the rows of the Gram matrix as it is given
        ("history", np.int64),
        ("spent", np.int64),
        ("iterations", np.int64),
        ("state", np.int64),
        ("gap", float),  # from the start to the bound, as a fraction
    ]
)


class Problem(NamedTuple):
    """One problem in units of the noise and the budget, at an SNR that can be designed for."""

    gram: Array
    offsets: Array
    weights: Array
    caps: Array
    width: int
    room: int


@helper
def pour(gains: Array, weights: Array, powers: Array) -> float:
    """Maximise ``sum weight log(1 + gain power)`` over powers that sum to 1."""
    best = 0.0
    for i in range(gains.size):
        powers[i] = 1.0 if gains[i] * weights[i] > FAINTEST else 0.0
        best = max(best, gains[i] * weights[i])
    # Levels count from the lowest floor, or at low SNR 1 + floor would round the budget away.
    settled = False
    while not settled:
        volume, width = 1.0, 0.0
        for i in range(gains.size):
            if powers[i] > 0:
                volume += (best - gains[i] * weights[i]) / best / gains[i]
                width += weights[i]
        settled = True
        for i in range(gains.size):
            if powers[i] > 0:
                depth = max(best - gains[i] * weights[i], 0.0) / best / gains[i]
                powers[i] = max(weights[i] * volume / width - depth, 0.0)
                settled &= powers[i] > 0
    rate = 0.0
    for i in range(gains.size):
        if powers[i] > 0:
            rate += weights[i] * math.log1p(gains[i] * powers[i])
    return rate


@helper
def fill_modes(
    gains: Array, offsets: Array, weights: Array, caps: Array
) -> tuple[Array, float, Array]:
    """Water-fill modes, sorted within each user, without interference.

    Returns the powers, the weighted sum rate, and what each user would reach alone.
    """
    powers, worth, alone = (
        dense.vector(gains.size),
        dense.vector(gains.size),
        dense.vector(caps.size),
    )
    for k in range(caps.size):
        top, bottom = offsets[k], offsets[k + 1]
        for row in range(top, min(top + caps[k], bottom)):
            worth[row] = weights[k]
        alone[k] = pour(gains[top:bottom], worth[top:bottom], powers[top:bottom])
    return powers, pour(gains, worth, powers), alone


@kernel
def water_fill(gains: Array, offsets: Array, weights: Array, caps: Array) -> tuple[Array, float]:
    """The powers and the weighted sum rate of `fill_modes`, for Python."""
    powers, rate, _ = fill_modes(gains, offsets, weights, caps)
    return powers, rate


@helper
def columns_of(own: Array) -> tuple[Array, Array, Array, Array]:
    """The offsets, stream edges, weights and caps of one problem's users."""
    offsets, edges = dense.indices(own.size + 1), dense.indices(own.size + 1)
    weights, caps = dense.vector(own.size), dense.indices(own.size)
    for k in range(own.size):
        offsets[k + 1], edges[k + 1] = offsets[k] + own[k].modes, edges[k] + own[k].streams
        weights[k], caps[k] = own[k].weight, own[k].cap
    return offsets, edges, weights, caps


@kernel
def pose(problems: Array, users: Array) -> None:
    """Fill in what follows from the given fields."""
    for record in problems:
        own = users[record.first : record.last]
        record.weight_unit = 1e-300
        for user in own:
            user.cap = min(user.cap, user.modes)
            record.rows, record.allowed = record.rows + user.modes, record.allowed + user.cap
            record.width = max(record.width, user.modes)
            record.weight_unit = max(record.weight_unit, user.weight)
        gram, gains = complexes_at(record.gram, record.rows, record.rows), dense.vector(record.rows)
        row, strongest = 0, 0.0
        for user in own:
            user.weight /= record.weight_unit
            for i in range(row, row + user.modes):
                gains[i] = gram[i, i].real * user.amplitude * user.amplitude
            strongest, row = max(strongest, gains[row] * user.weight), row + user.modes
        offsets, _, weights, caps = columns_of(own)
        _, record.bound, alone = fill_modes(gains, offsets, weights, caps)
        boost = max(_LOWEST_SNR / strongest, 1.0) if strongest > FAINTEST else 1.0
        for k in range(own.size):
            factor = min(boost, _HIGHEST_SNR / max(gains[offsets[k]], FAINTEST))
            own[k].design_amplitude = own[k].amplitude * math.sqrt(factor)
            record.alone = max(record.alone, alone[k])
        # An optimum seldom has more streams than dimensions; a start gains from some spare.
        most = min(record.allowed, 2 * record.rank)
        record.room, streams = max(record.room, most), 0.7 * most
        record.work = 8 * streams * streams * (streams + record.rows) + 4e4 * own.size


@helper
def scale_columns(a: Array, own: Array, common: float) -> None:
    """Multiply each user's columns by the amplitude of the design, and all by `common`."""
    for i in range(a.shape[0]):
        row, first = floats(a, i), 0
        for user in own:
            factor, part = user.design_amplitude * common, row[first : first + 2 * user.modes]
            for j in range(part.size):
                part[j] *= factor
            first += part.size


@helper
def problem_of(record: Any, own: Array) -> Problem:
    """The problem to design for."""
    offsets, _, weights, caps = columns_of(own)
    gram = dense.clone(complexes_at(record.gram, record.rows, record.rows))
    for k in range(own.size):
        scale_columns(gram[offsets[k] : offsets[k + 1]], own, own[k].design_amplitude)
    return Problem(gram, offsets, weights, caps, record.width, record.room)


@helper
def history_of(record: Any) -> Array:
    """Room for a problem's weighted sum rate after each iteration."""
    return reals_at(record.history, 1, record.limit)[0]
