"""A problem's first iteration, and from an ascent to beamformers. Notation: see `woodbury`."""

import math
from typing import Any

from numba import prange

from .._checks import Array
from ..runtime import blas
from ..runtime.intrinsics import LANES, claim, complexes_at
from ..runtime.jit import helper, twins
from . import dense
from .ascent import RUNNING, Ascent, begin, verdict
from .problems import Problem, columns_of, fill_modes, history_of, problem_of, scale_columns
from .woodbury import is_diagonal, power_of, to_coefficients


@helper
def on_modes(problem: Problem, powers: Array) -> tuple[Array, Array]:
    """One stream on every mode that has power, or on the strongest that there is room for."""
    offsets, loaded = problem.offsets, 0
    for row in range(powers.size):
        loaded += powers[row] > 0
    for _ in range(loaded - problem.room):
        weakest, least = 0, math.inf
        for row in range(powers.size):
            snr = powers[row] * problem.gram[row, row].real
            if 0 < snr <= least:
                weakest, least = row, snr
        powers[weakest] = 0
    uplink, edges = (
        dense.zeros(min(loaded, problem.room), problem.width),
        dense.indices(offsets.size),
    )
    for k in range(offsets.size - 1):
        edges[k + 1] = edges[k]
        for row in range(offsets[k], offsets[k + 1]):
            if powers[row] > 0:
                uplink[edges[k + 1], row - offsets[k]] = math.sqrt(powers[row])
                edges[k + 1] += 1
    return uplink, edges


@helper
def water_fill_of(problem: Problem) -> tuple[Array, float, Array]:
    """`fill_modes` of a problem."""
    gains = dense.vector(problem.gram.shape[0])
    for row in range(gains.size):
        gains[row] = problem.gram[row, row].real
    return fill_modes(gains, problem.offsets, problem.weights, problem.caps)


@helper
def keep(problem: Problem, ascent: Ascent, record: Any, own: Array) -> None:
    """Make an ascent the design of its problem."""
    uplink, edges, point, history, record.iterations, record.state = ascent
    kept = history_of(record)
    for i in range(record.iterations):
        kept[i] = history[i]
    for k in range(own.size):
        own[k].streams = edges[k + 1] - edges[k]
        block = uplink[edges[k] : edges[k + 1], : own[k].modes]
        own[k].idle = own[k].modes - own[k].streams if is_diagonal(block) else 0
    blas.copy(uplink, complexes_at(record.uplink, record.room, record.width))
    coefficients, power = (
        complexes_at(record.coefficients, edges[-1], record.rows),
        power_of(point, problem.weights, edges),
    )
    to_coefficients(point.mixing, problem.offsets, uplink, edges, coefficients)
    scale_columns(coefficients, own, 1 / math.sqrt(power) if power > 0 else 1.0)


@helper
def resume(problem: Problem, record: Any, own: Array, powers: Array) -> Ascent:
    """An ascent from the problem's uplink if its users have streams, or else from these powers."""
    uplink, edges = complexes_at(record.uplink, record.room, record.width), columns_of(own)[1]
    if not edges[-1]:
        uplink, edges = on_modes(problem, powers)
    return begin(problem, uplink, edges, record.limit)


@helper
def _start(problems: Array, users: Array, b: int, tolerance: float) -> None:
    record = problems[b]
    own = users[record.first : record.last]
    problem = problem_of(record, own)
    powers, bound, alone = water_fill_of(problem)
    ascent = resume(problem, record, own, powers)
    keep(problem, ascent, record, own)
    record.gap = min(1 - ascent.point.rate / bound, 1.0) if bound else 0.0
    record.state = verdict(problem, ascent, bound, tolerance)
    for rate in alone:
        record.state = RUNNING if ascent.point.rate < rate * (1 - 1e-9) else record.state


@twins
def start(queue: Array, problems: Array, users: Array, tolerance: float) -> None:
    """An item is a problem: make its first iteration, which for distant users is often the last."""
    for _ in prange(queue[LANES]):
        b = claim(queue)
        while b >= 0:
            _start(problems, users, b, tolerance)
            b = claim(queue)
