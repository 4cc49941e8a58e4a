"""A set of streams in the dual uplink, which gains or loses one by a rank-one update.

Here each stream has a receiver of its own, so with ``M = (I + Q G Q^H)^-1`` the weighted sum rate
is ``-sum_i w_i log M_ii``. Beside M, the set keeps ``P = M Q G`` and the users' diagonal blocks of
``R = G - G Q^H M Q G``. A new stream with the row q would have the SINR ``q R q^H``.

By the inverse of a bordered matrix, adding that stream as number i is, with ``r = q R``,
``v = P q^H`` but for ``v_i = -1``, and ``c = 1 / (1 + q R q^H)``:

    M += c v v^H,        P -= c v r,        R -= c r^H r.

Dropping stream i undoes it. Then v is column i of M, r is row i of P, and ``c = 1 / M_ii``:

    M -= c v v^H,        P -= c v r,        R += c r^H r.

Loops over the streams are short, so they run on `runtime.lanes`. That is why M and P are stored
transposed, with real and imaginary parts apart. Notation: see `kernels.wmmse`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._support.arrays import Complexes, Integers, Reals, Records
from ...runtime.jit import helper, int64, lean
from ...runtime.lanes import WIDTH, load, padded, splat, store, total
from .. import dense
from ..wmmse.records import Problem

NOBODY = int64(-1)  # the owner of a free slot

_COUNTS = np.dtype(
    [
        ("slots", np.int64),  # that have been used since the set was cleared
        ("streams", np.int64),
        ("work", np.int64),  # about the CPU cycles spent on this set, which limit the search
    ]
)


class Scratch(NamedTuple):
    """Working space, so that no move allocates."""

    r: Complexes  # (n,)
    v_real: Reals  # (slots,)
    v_imag: Reals
    overlap_real: Reals  # (slots,): q G Q^H of a new stream
    overlap_imag: Reals
    leaks: Reals  # (slots,): what a new stream of unit power would leak into each other one
    leak_prices: Reals  # (slots,): the weighted rate that a unit of |v|^2 would cost each stream
    priced_leaks: Complexes  # (m, slots)
    cost: Complexes  # (m, m)
    whitened_beam: Complexes  # (m,), like the next three
    turned_beam: Complexes
    beam: Complexes
    other_beam: Complexes
    best_beams: Complexes  # (K, m): each user's, in greedy selection
    net_gains: Reals  # (K,): of those beams
    found_at: Integers  # (K,): the size of the set when each of them was found


class StreamSet(NamedTuple):
    """Each stream has a slot. A free slot has weight 0, and zeros in M and P."""

    problem: Problem
    counts: Records  # one row
    owners: Integers  # (slots,): each stream's user
    user_streams: Integers  # (K,): how many each user has
    uplink: Complexes  # (slots, m): each stream's row q
    weights: Reals  # (slots,)
    inverse_mses: Reals  # (slots,): 1 / M_ii, which is 1 + SINR
    m_real: Reals  # (slots, slots): the transpose of M
    m_imag: Reals
    p_real: Reals  # (n, slots): the transpose of P
    p_imag: Reals
    residual: Complexes  # (n, m): each user's block of R
    scratch: Scratch
    queue: Integers  # which Ctrl-C cancels. The moves then end early.


@helper
def empty_set(problem: Problem, queue: Integers) -> StreamSet:
    """A set with no streams."""
    slots, width, modes = padded(problem.max_streams), problem.max_modes, problem.gram.shape[0]
    scratch = Scratch(
        r=dense.complexes(modes),
        v_real=dense.vector(slots),
        v_imag=dense.vector(slots),
        overlap_real=dense.vector(slots),
        overlap_imag=dense.vector(slots),
        leaks=dense.vector(slots),
        leak_prices=dense.vector(slots),
        priced_leaks=dense.matrix(width, slots),
        cost=dense.matrix(width, width),
        whitened_beam=dense.complexes(width),
        turned_beam=dense.complexes(width),
        beam=dense.complexes(width),
        other_beam=dense.complexes(width),
        best_beams=dense.matrix(problem.caps.size, width),
        net_gains=dense.vector(problem.caps.size),
        found_at=dense.indices(problem.caps.size),
    )
    streams = StreamSet(
        problem=problem,
        counts=np.empty(1, _COUNTS),
        owners=dense.indices(slots),
        user_streams=dense.indices(problem.caps.size),
        uplink=dense.matrix(slots, width),
        weights=dense.vector(slots),
        inverse_mses=dense.vector(slots),
        m_real=dense.reals(slots, slots),
        m_imag=dense.reals(slots, slots),
        p_real=dense.reals(modes, slots),
        p_imag=dense.reals(modes, slots),
        residual=dense.matrix(modes, width),
        scratch=scratch,
        queue=queue,
    )
    streams.counts[0].slots, streams.counts[0].work = slots, 0
    clear(streams)
    return streams


@lean
def clear(streams: StreamSet) -> None:
    """Drop every stream."""
    gram, mode_offsets = streams.problem.gram, streams.problem.mode_offsets
    counts = streams.counts[0]
    for j in range(0, counts.slots, WIDTH):
        for mode in range(gram.shape[0]):
            store(streams.p_real, (mode, j), splat(0.0))
            store(streams.p_imag, (mode, j), splat(0.0))
        for i in range(counts.slots):
            store(streams.m_real, (i, j), splat(0.0))
            store(streams.m_imag, (i, j), splat(0.0))
    for i in range(counts.slots):
        streams.owners[i] = NOBODY
        streams.weights[i] = streams.inverse_mses[i] = 0.0
    counts.slots = counts.streams = 0
    for k in range(streams.user_streams.size):
        streams.user_streams[k] = 0
        for mode in range(mode_offsets[k], mode_offsets[k + 1]):
            for j in range(mode_offsets[k + 1] - mode_offsets[k]):
                streams.residual[mode, j] = gram[mode, mode_offsets[k] + j]


@lean
def _rank_one_update(streams: StreamSet, c: float, sign: float) -> None:
    """``M -= sign c v v^H``, ``P -= c v r`` and ``R += sign c r^H r``, with v and r in scratch."""
    r, v_real, v_imag = streams.scratch.r, streams.scratch.v_real, streams.scratch.v_imag
    m_real, m_imag, p_real, p_imag = streams.m_real, streams.m_imag, streams.p_real, streams.p_imag
    mode_offsets, modes, slots = streams.problem.mode_offsets, r.size, streams.counts[0].slots
    entries = (modes + slots) * (slots + WIDTH)
    streams.counts[0].work += entries + 4 * modes * streams.problem.max_modes
    for j in range(0, slots, WIDTH):
        x, y = load(v_real, j) * c, load(v_imag, j) * c
        for mode in range(modes):
            a, b = r[mode].real, r[mode].imag
            store(p_real, (mode, j), load(p_real, (mode, j)) - (x * a - y * b))
            store(p_imag, (mode, j), load(p_imag, (mode, j)) - (x * b + y * a))
        for i in range(slots):
            a, b = sign * v_real[i], -sign * v_imag[i]
            store(m_real, (i, j), load(m_real, (i, j)) - (x * a - y * b))
            store(m_imag, (i, j), load(m_imag, (i, j)) - (x * b + y * a))
    for i in range(slots):
        streams.inverse_mses[i] = 0.0 if streams.owners[i] == NOBODY else 1 / m_real[i, i]
    for k in range(mode_offsets.size - 1):
        top, size = mode_offsets[k], mode_offsets[k + 1] - mode_offsets[k]
        for mode in range(top, top + size):
            left = dense.times_real(r[mode].conjugate(), c * sign)
            for j in range(size):
                streams.residual[mode, j] += left * r[top + j]


@lean
def find_leakage(streams: StreamSet, k: int, beam: Complexes) -> None:
    """Put ``v = P q^H`` in scratch: what each stream's MMSE receiver would pass of a new stream.

    That stream is user k's, and its row q is `beam` (m,).
    """
    top, bottom = streams.problem.mode_offsets[k], streams.problem.mode_offsets[k + 1]
    for j in range(0, streams.counts[0].slots, WIDTH):
        x = y = splat(0.0)
        for i in range(bottom - top):
            a, b = load(streams.p_real, (top + i, j)), load(streams.p_imag, (top + i, j))
            x = x + (a * beam[i].real + b * beam[i].imag)
            y = y + (b * beam[i].real - a * beam[i].imag)
        store(streams.scratch.v_real, j, x)
        store(streams.scratch.v_imag, j, y)


@lean
def sinr_of(streams: StreamSet, k: int, beam: Complexes) -> float:
    """``q R q^H``, for a new stream of user k whose row q is `beam` (m,)."""
    top, bottom = streams.problem.mode_offsets[k], streams.problem.mode_offsets[k + 1]
    sinr = 0.0
    for a in range(bottom - top):
        row = 0j  # R is Hermitian, so its lower triangle counts twice
        for b in range(a):
            row += streams.residual[top + a, b] * beam[b].conjugate()
        row = row + row + streams.residual[top + a, a].real * beam[a].conjugate()
        sinr += beam[a].real * row.real - beam[a].imag * row.imag
    return sinr


@lean
def _find_residual_row(streams: StreamSet, k: int, beam: Complexes) -> None:
    """Put ``r = q R = q G - (q G Q^H) P`` in scratch. Of R, only the diagonal blocks are kept."""
    gram, mode_offsets, scratch = (
        streams.problem.gram,
        streams.problem.mode_offsets,
        streams.scratch,
    )
    r, top, slots = scratch.r, mode_offsets[k], streams.counts[0].slots
    for mode in range(r.size):
        r[mode] = beam[0] * gram[top, mode]
    for a in range(1, mode_offsets[k + 1] - top):
        for mode in range(r.size):
            r[mode] += beam[a] * gram[top + a, mode]
    for i in range(padded(slots)):
        owner, overlap = streams.owners[i], 0j
        if owner != NOBODY:
            for a in range(mode_offsets[owner + 1] - mode_offsets[owner]):
                overlap += r[mode_offsets[owner] + a] * streams.uplink[i, a].conjugate()
        scratch.overlap_real[i], scratch.overlap_imag[i] = overlap.real, overlap.imag
    for mode in range(r.size):
        x = y = splat(0.0)
        for j in range(0, slots, WIDTH):
            a, b = load(streams.p_real, (mode, j)), load(streams.p_imag, (mode, j))
            c, d = load(scratch.overlap_real, j), load(scratch.overlap_imag, j)
            x, y = x + (a * c - b * d), y + (a * d + b * c)
        r[mode] -= complex(total(x), total(y))


@lean
def add_stream(streams: StreamSet, k: int, beam: Complexes) -> None:
    """Give user k a stream in the first free slot. `beam` (m,) is its row of the uplink."""
    counts, slot = streams.counts[0], 0
    while streams.owners[slot] != NOBODY:
        slot += 1
    counts.slots = max(counts.slots, slot + 1)
    counts.streams += 1
    _find_residual_row(streams, k, beam)
    find_leakage(streams, k, beam)
    size = streams.problem.mode_offsets[k + 1] - streams.problem.mode_offsets[k]
    for a in range(streams.uplink.shape[1]):
        streams.uplink[slot, a] = beam[a] if a < size else 0j
    streams.owners[slot], streams.weights[slot] = k, streams.problem.weights[k]
    streams.user_streams[k] += 1
    streams.scratch.v_real[slot], streams.scratch.v_imag[slot] = -1.0, 0.0
    _rank_one_update(streams, 1 / (1 + max(sinr_of(streams, k, beam), 0.0)), -1.0)


@lean
def drop_stream(streams: StreamSet, slot: int) -> None:
    """Free a slot. Its row of the uplink stays until the slot is used again."""
    scratch = streams.scratch
    for mode in range(scratch.r.size):
        scratch.r[mode] = complex(streams.p_real[mode, slot], streams.p_imag[mode, slot])
    for j in range(0, streams.counts[0].slots, WIDTH):
        store(scratch.v_real, j, load(streams.m_real, (slot, j)))
        store(scratch.v_imag, j, load(streams.m_imag, (slot, j)))
    streams.user_streams[streams.owners[slot]] -= 1
    streams.owners[slot], streams.weights[slot] = NOBODY, 0.0
    streams.counts[0].streams -= 1
    _rank_one_update(streams, streams.inverse_mses[slot], 1.0)


@lean
def rate_and_price(streams: StreamSet) -> tuple[float, float]:
    """About the weighted sum rate that the set would have at unit power, and the price of power.

    The price is the rate's derivative in the logarithm of the power,
    ``nu = sum_i w_i (1 - |M_i|^2 / M_ii)``. The rate is carried to unit power along that tangent.
    """
    slots, rate, price, power = streams.counts[0].slots, 0.0, 0.0, 0.0
    for i in range(slots):
        if streams.owners[i] != NOBODY:
            energy = splat(0.0)
            for j in range(0, slots, WIDTH):
                x, y = load(streams.m_real, (i, j)), load(streams.m_imag, (i, j))
                energy = energy + (x * x + y * y)
            rate += streams.weights[i] * math.log(streams.inverse_mses[i])
            price += streams.weights[i] * (1 - total(energy) * streams.inverse_mses[i])
            for entry in streams.uplink[i]:
                power += entry.real * entry.real + entry.imag * entry.imag
    rate -= price * math.log(power)
    return rate if math.isfinite(rate) else -math.inf, price
