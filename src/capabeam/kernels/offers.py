"""The best new stream that a user can offer to a set of `streams`.

Power is bought at a fixed price, so that a change to one stream leaves the others alone. A
stream's worth is the rate that it gains, less what it takes from the others and what it pays.
"""

import math

from .._checks import Array
from ..runtime import blas
from ..runtime.intrinsics import floats
from ..runtime.jit import lean, whole
from ..runtime.lanes import WIDTH, load, splat, store, total
from . import dense
from .streams import FIRST, GAIN, IMAGINARY, REAL, SECOND, WEIGHT, Streams, listen, signal_of

_EFFORT = 150  # of one `_worth`, in the units of `Streams.span`
_WORTH_BLAS = 20  # modes of one user


@lean
def _at_best(weight: float, gain: float, price: float) -> float:
    """The worth of a stream that disturbs no other."""
    level = weight * gain / price
    return weight * (math.log(level) - 1 + 1 / level) if level > 1 else -math.inf


@lean
def _worth(streams: Streams, k: int, beam: Array, price: float) -> float:
    """Give `beam` about its best power, and return its worth.

    Row `SECOND` is left with what interference to each stream would then cost.
    """
    slots, span, weight, norm = streams.slots, streams.span[0], streams.problem.weights[k], 0.0
    size = streams.problem.offsets[k + 1] - streams.problem.offsets[k]
    for a in range(size):
        norm += beam[a].real * beam[a].real + beam[a].imag * beam[a].imag
    gain, harm = signal_of(streams, k, beam) / norm, splat(0.0)
    power = weight / price - 1 / gain
    listen(streams, k, beam)
    for j in range(0, span, WIDTH):
        x, y = load(slots, REAL, j), load(slots, IMAGINARY, j)
        leak = (x * x + y * y) * load(slots, GAIN, j) * (1 / norm)
        harm = harm + load(slots, WEIGHT, j) * leak / (1.0 + power * (gain + leak))
        store(slots, FIRST, j, leak)
        store(slots, SECOND, j, splat(0.0))
    if not (gain > 0 and power > 0):
        return -math.inf
    power = weight / (price + total(harm) / (1 + power * gain)) - 1 / gain
    if not power > 0:
        return -math.inf
    signal, product = 1 + power * gain, 1.0
    for j in range(0, span, WIDTH):
        level = signal + power * load(slots, FIRST, j)
        store(slots, SECOND, j, load(slots, WEIGHT, j) * load(slots, GAIN, j) / level)
        store(slots, FIRST, j, level * (1 / signal))
    # Streams of one weight share a logarithm.
    value, product, common = -price * power, 1 / signal, weight
    for i in range(span):
        if (slots[WEIGHT, i] != common and slots[WEIGHT, i] > 0) or product > 1e200:
            value, product, common = value - common * math.log(product), 1.0, slots[WEIGHT, i]
        product *= slots[FIRST, i]
    scale = math.sqrt(power / norm)
    for a in range(size):
        beam[a] = complex(beam[a].real * scale, beam[a].imag * scale)
    return value - common * math.log(product)


@lean
def _factor_cost(streams: Streams, top: int, size: int, price: float) -> None:
    """Put the Cholesky factor L of a beam's cost in ``spare[4:]``, with its diagonal inverted."""
    real, imaginary, cost = streams.real, streams.imaginary, streams.spare[4 : 4 + size, :size]
    if size >= _WORTH_BLAS:
        leaks, roots = streams.leaks[:size, : streams.span[0]], streams.slots[FIRST]
        for j in range(leaks.shape[1]):
            roots[j] = math.sqrt(max(streams.slots[SECOND, j], 0.0))
        for a in range(size):
            row, x, y = floats(leaks, a), real[top + a], imaginary[top + a]
            for j in range(leaks.shape[1]):
                row[2 * j], row[2 * j + 1] = x[j] * roots[j], -y[j] * roots[j]
        blas.row_gram(leaks, cost)
        dense.add_to_diagonal(cost, price)
        if not blas.cholesky(cost):  # the loops below survive a pivot that rounding has spoilt
            for a in range(size):
                cost[a, a] = 1 / cost[a, a].real
            return
    for a in range(size):
        for b in range(a + 1):
            x = y = splat(0.0)
            for j in range(0, streams.span[0], WIDTH):
                p, q = load(real, top + a, j), load(imaginary, top + a, j)
                r, s = load(real, top + b, j), load(imaginary, top + b, j)
                prices = load(streams.slots, SECOND, j)
                x, y = x + (p * r + q * s) * prices, y + (p * s - q * r) * prices
            entry = complex(total(x), total(y))
            for c in range(b):
                entry -= cost[a, c] * cost[b, c].conjugate()
            scale = cost[b, b].real if b < a else 1 / math.sqrt(max(entry.real, 0.0) + price)
            cost[a, b] = (
                complex(entry.real * scale, entry.imag * scale) if b < a else complex(scale)
            )


@lean
def _turn(streams: Streams, k: int, beam: Array, price: float) -> None:
    """Turn `beam` towards the most gain for its power and interference, as `_worth` priced that."""
    image, cost, top = streams.spare[0], streams.spare[4:], streams.problem.offsets[k]
    size = streams.problem.offsets[k + 1] - top
    _factor_cost(streams, top, size, price)
    for _ in range(2):
        for a in range(size):  # image = beam unused L^-H, and then beam = image L^-1
            entry = 0j
            for b in range(size):
                entry += beam[b] * streams.unused[top + a, b].conjugate()
            for b in range(a):
                entry -= image[b] * cost[a, b].conjugate()
            image[a] = complex(entry.real * cost[a, a].real, entry.imag * cost[a, a].real)
        for a in range(size - 1, -1, -1):
            entry = image[a]
            for b in range(a + 1, size):
                entry -= beam[b] * cost[b, a]
            beam[a] = complex(entry.real * cost[a, a].real, entry.imag * cost[a, a].real)


@lean
def refine(streams: Streams, k: int, beam: Array, price: float, turns: int) -> float:
    """Improve a beam of user k, and return its worth."""
    size, trial = streams.problem.offsets[k + 1] - streams.problem.offsets[k], streams.spare[1]
    value = -math.inf
    for turn in range(1 + turns * (size > 1)):
        streams.span[2] += _EFFORT + turn * size * size * (streams.span[0] // 4 + size // 2 + 12)
        for a in range(size):
            trial[a] = beam[a]
        if turn:
            _turn(streams, k, trial, price)
        turned = _worth(streams, k, trial, price)
        if turn and not turned > value:
            break
        value = turned
        for a in range(size):
            beam[a] = trial[a]
    return value


@lean
def offer(streams: Streams, k: int, beam: Array, price: float, floor: float) -> float:
    """Find user k a new beam, and return its worth; or give up, if that cannot pass `floor`."""
    top, bottom, unused = streams.problem.offsets[k], streams.problem.offsets[k + 1], streams.unused
    peak, trace = 0, 0.0
    for a in range(bottom - top):
        trace += unused[top + a, a].real
        peak = a if unused[top + a, a].real > unused[top + peak, peak].real else peak
    allowed = streams.taken[k] < streams.problem.caps[k] and streams.span[1] < streams.problem.room
    if not (allowed and _at_best(streams.problem.weights[k], trace, price) > floor):
        return -math.inf
    for a in range(bottom - top):
        beam[a] = unused[top + peak, a]
    return refine(streams, k, beam, price, whole(2))
