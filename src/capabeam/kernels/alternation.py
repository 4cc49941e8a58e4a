"""Two updates of the combiners, from what the users receive. Notation: see `woodbury`.

Plain WMMSE moves power by about 1 / SNR a step. Both of these move it at once, and settle which
streams live.
"""

import math

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.jit import helper
from . import dense
from .eigen import eigh
from .problems import Problem
from .woodbury import Point, factor_with_noise, interference_in, update_combiner


@helper
def respond(
    problem: Problem, received: Array, edges: Array, negligible: float
) -> tuple[Array, Array]:
    """The u update as an uplink, with each user's streams decoupled and the dead ones dropped."""
    offsets, weights = problem.offsets, problem.weights
    uplink, kept = dense.zeros(edges[-1], problem.width), dense.indices(edges.size)
    for k in range(weights.size):
        kept[k + 1] = kept[k]
        if edges[k + 1] == edges[k]:
            continue
        _, combiner, weight_factor = update_combiner(received, offsets, edges, k)
        rotation = dense.matrix(combiner.shape[0], combiner.shape[0])
        blas.column_gram(weight_factor, rotation)
        mse_weights = eigh(rotation)
        alive = mse_weights.size
        while alive > 0 and not weights[k] * math.log(mse_weights[alive - 1]) > negligible:
            alive -= 1
        kept[k + 1] += alive
        dense.scale(rotation, math.sqrt(weights[k]))
        own = uplink[kept[k] : kept[k + 1], : combiner.shape[1]]
        blas.product(rotation[:alive], PLAIN, combiner, PLAIN, own)
    dense.normalise(uplink)
    return uplink[: kept[-1]], kept


@helper
def refill(
    problem: Problem, point: Point, received: Array, edges: Array, price: float
) -> tuple[Array, Array]:
    """Let each user water-fill what the others leave it, paying for its power and interference.

    No gradient moves a stream that is at zero; this brings it back. All users move at once, so
    the rate can fall.
    """
    gram, offsets, weights, caps, width, room = problem
    solved = dense.matrix(received.shape[0], received.shape[1])  # -(I + C)^-1 heard / price
    for k in range(weights.size):
        first, last = edges[k], edges[k + 1]
        blas.product(
            point.mixing[first:last, first:last],
            ADJOINT,
            received[first:last],
            PLAIN,
            solved[first:last],
        )
        dense.scale(solved[first:last], -1 / (weights[k] * math.sqrt(price)) if weights[k] else 0.0)
    uplink, kept = dense.zeros(room, width), dense.indices(edges.size)
    for k in range(weights.size):
        first, last, top, bottom = edges[k], edges[k + 1], offsets[k], offsets[k + 1]
        heard, left = received[:, top:bottom], dense.matrix(bottom - top, bottom - top)
        blas.product(heard[first:last], ADJOINT, heard[first:last], PLAIN, left)
        dense.scale(left, 1 / weights[k] if weights[k] else 0.0)
        dense.add(left, 1 / price, gram[top:bottom, top:bottom])
        blas.add_product(point.heard[:, top:bottom], ADJOINT, solved[:, top:bottom], PLAIN, left)
        cost, _ = factor_with_noise(interference_in(heard, first, last))
        blas.solve_left(cost, PLAIN, left)
        blas.solve_right(left, cost, ADJOINT)
        gains, count = eigh(left), 0
        while count < min(caps[k], room - kept[k]) and weights[k] * gains[count] > 1:
            dense.scale(left[count : count + 1], math.sqrt(weights[k] - 1 / gains[count]))
            count += 1
        blas.solve_right(left[:count], cost, PLAIN)
        kept[k + 1] = kept[k] + count
        blas.copy(left[:count], uplink[kept[k] : kept[k + 1]])
    dense.normalise(uplink)
    return uplink[: kept[-1]], kept
