"""Adding, dropping and swapping `streams` while that pays."""

import math

from .._checks import Array
from ..runtime.jit import helper, lean, whole
from . import dense
from .offers import offer, refine
from .problems import Problem
from .streams import Streams, add, clear, drop


@helper
def ranking_of(problem: Problem) -> Array:
    """The users from the strongest down. The search follows this, so their given order is moot."""
    gram, offsets, weights = problem.gram, problem.offsets, problem.weights
    keys, ranking = dense.vector(weights.size), dense.indices(weights.size)
    for k in range(weights.size):
        # Overlap with the others decides between users of equal strength.
        row, gain = gram[offsets[k] : offsets[k] + 1], gram[offsets[k], offsets[k]].real + 1e-300
        keys[k] = weights[k] * (
            math.log1p(gain) + 1e-6 * gain / (gain + math.sqrt(dense.inner(row, row)))
        )
        place = k
        while place and keys[ranking[place - 1]] < keys[k]:
            ranking[place], place = ranking[place - 1], place - 1
        ranking[place] = k
    return ranking


@lean
def load(
    streams: Streams, ranking: Array, uplink: Array, edges: Array, count: int, seed: Array
) -> None:
    """Replace all streams with `count` of those of an uplink, picked at random."""
    clear(streams)
    left = edges[-1]
    for k in ranking:
        for i in range(edges[k], edges[k + 1]):
            seed[0] = seed[0] * 6364136223846793005 + 1442695040888963407
            if (seed[0] >> 33 & 0x7FFFFFFF) % left < count - streams.span[1]:
                add(streams, k, uplink[i])
            left -= 1


@helper
def unload(streams: Streams) -> tuple[Array, Array]:
    """The uplink of the streams at unit power, and its edges."""
    uplink = dense.matrix(streams.span[1], streams.uplink.shape[1])
    edges = dense.indices(streams.taken.size + 1)
    for k in range(streams.taken.size):
        edges[k + 1] = edges[k]
        for i in range(streams.span[0]):
            if streams.users[i] == k:
                for j in range(uplink.shape[1]):
                    uplink[edges[k + 1], j] = streams.uplink[i, j]
                edges[k + 1] += 1
    dense.normalise(uplink)
    return uplink, edges


@helper
def fill_up(streams: Streams, ranking: Array, price: float) -> None:
    """Add the best stream while one is worth its cost. Worth seldom rises, so few are refreshed."""
    values, ages = dense.vector(ranking.size), dense.indices(ranking.size)
    beams = dense.matrix(ranking.size, streams.problem.width)
    for k in ranking:
        values[k], ages[k] = math.inf, -1
    while True:
        best, most = -1, 0.0
        for k in ranking:
            if values[k] > most:
                best, most = k, values[k]
        if best < 0:
            return
        if ages[best] == streams.span[1]:
            add(streams, best, beams[best])
        else:
            values[best], ages[best] = (
                offer(streams, best, beams[best], price, 0.0),
                streams.span[1],
            )


@lean
def sweep(streams: Streams, ranking: Array, price: float, swapping: int, kept: int) -> int:
    """Take out each stream in turn, and put in the best: itself turned, another user's, or none.

    Without `swapping` (1 or 0), no other user is asked. User `kept` loses none.
    Returns the number of streams that changed hands.
    """
    beam, trial, width, changes = streams.spare[2], streams.spare[3], streams.problem.width, 0
    for i in range(streams.span[0]):
        k = user = streams.users[i]
        if k < 0:
            continue
        drop(streams, i)
        for a in range(width):
            beam[a] = streams.uplink[i, a]
        value = refine(streams, k, beam, price, whole(1))
        if not value > (-math.inf if k == kept else 0.0):
            value, user = 0.0, -1
        for other in ranking[: ranking.size * swapping * (k != kept)]:
            rival = offer(streams, other, trial, price, value) if other != k else 0.0
            if rival > value + 1e-9:
                value, user = rival, other
                for a in range(width):
                    beam[a] = trial[a]
        if user >= 0:
            add(streams, user, beam)
        changes += user != k
    return changes
