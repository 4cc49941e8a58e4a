"""Bring back streams, since no gradient moves one that is at zero. Notation: see `woodbury`."""

import math

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.jit import helper, kernel
from .ascent import CONVERGED, RUNNING
from .batches import AscentArrays, ProblemArrays
from .woodbury import (
    factor_with_noise,
    interference_at,
    to_received,
    update_beamformers,
    uplink_covariance,
)


@helper
def _best_direction(block: Array, explained: Array, interference: Array) -> tuple[float, Array]:
    """The new stream with the most gain for the power and the interference that it costs."""
    unused = blas.matrix(block.shape[0], block.shape[0])
    blas.column_gram(explained, unused)
    blas.mirror(unused)
    blas.scale(unused, -1.0)
    blas.add(unused, 1.0, block)
    cost, _ = factor_with_noise(interference)
    blas.solve_left(cost, PLAIN, unused)
    blas.solve_right(unused, cost, ADJOINT)
    gain = blas.eigh(unused)[0]
    blas.solve_right(unused[:1], cost, PLAIN)
    return gain, unused[:1]


@helper
def _with_new_streams(
    gram: Array, offsets: Array, weights: Array, caps: Array, uplink: Array, edges: Array
) -> tuple[Array, Array]:
    """Add a stream for each user whose optimality condition fails, if the rate then rises."""
    rate, heard, mixing, _ = update_beamformers(gram, offsets, weights, uplink, edges)
    # By duality, the beamformers' unscaled power is the uplink's price of power.
    received, price = to_received(mixing, heard, weights, edges)
    explained, factor = uplink_covariance(gram, offsets, uplink, edges)
    blas.add_to_diagonal(factor, 1.0)
    blas.cholesky(factor)
    blas.solve_left(factor, PLAIN, explained)

    old = blas.zeros(edges[-1] + weights.size, uplink.shape[1])
    new, grown = blas.clone(old), np.zeros(edges.size, np.int64)
    for k in range(weights.size):
        top, bottom = offsets[k], offsets[k + 1]
        end = grown[k + 1] = grown[k] + edges[k + 1] - edges[k]
        blas.copy(uplink[edges[k] : edges[k + 1]], old[grown[k] : end])
        if end - grown[k] < caps[k]:
            gain, direction = _best_direction(
                gram[top:bottom, top:bottom],
                explained[:, top:bottom],
                interference_at(received, offsets, edges, k),
            )
            if weights[k] * gain > 1.01 * price:
                blas.scale(direction, math.sqrt(weights[k] / price - 1 / gain))
                blas.copy(direction, new[end : end + 1, : bottom - top])
                grown[k + 1] += 1
    for attempt in range(4 if grown[-1] > edges[-1] else 0):
        trial = blas.clone(old[: grown[-1]])
        blas.add(trial, 0.25**attempt, new[: grown[-1]])
        blas.normalise(trial)
        if update_beamformers(gram, offsets, weights, trial, grown)[0] > rate:
            return trial, grown
    return uplink, edges


@kernel
def revive(problems: ProblemArrays, ascents: AscentArrays, chosen: Array) -> None:
    """Set each chosen, converged ascent `RUNNING` again if new streams raise its rate."""
    grams, offsets, weights, caps, _ = problems
    owners, uplinks, edges, _, _, _, states = ascents
    for r in range(owners.size):
        if chosen[r] and states[r] == CONVERGED:
            problem, uplink = owners[r], uplinks[r, : edges[r, -1]]
            trial, grown = _with_new_streams(
                grams[problem], offsets, weights[problem], caps, uplink, edges[r]
            )
            if edges[r, -1] < grown[-1] <= uplinks.shape[1]:
                states[r] = RUNNING
                blas.copy(trial, uplinks[r, : grown[-1]])
                for k in range(grown.size):
                    edges[r, k] = grown[k]
