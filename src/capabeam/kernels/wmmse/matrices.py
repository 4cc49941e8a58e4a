"""From plain channel matrices to modes, and from coefficients back to precoders.

A user's modes are the rows of ``E^H H_k``, where E holds the eigenvectors of ``H_k H_k^H``. That
rotation at the receiver changes no rate. The precoders are ``V = H^H X``. Notation: see `__init__`.
"""

import math

from numba import prange

from ..._support.arrays import Complexes, Integers, Records
from ...runtime import blas
from ...runtime.blas import ADJOINT, PLAIN
from ...runtime.intrinsics import THREADS, claim
from ...runtime.jit import helper, twins
from .. import dense
from ..eigen import eigh
from . import records
from .rates import rate_in_order


@helper
def _rotate(channel: Complexes, sizes: Integers, gram: Complexes) -> None:
    top, failed = 0, False
    for size in sizes:
        rows = channel[top : top + size]
        top += size
        if size > 1:
            rotation = dense.matrix(size, size)
            blas.row_gram(rows, rotation)
            if math.isnan(eigh(rotation)[0]):
                failed = True
            else:
                blas.product(rotation, PLAIN, dense.clone(rows), PLAIN, rows)
    blas.row_gram(channel, gram)
    dense.mirror(gram)
    if failed:
        gram[0, 0] = math.nan


@twins
def rotate_to_modes(
    queue: Integers, channels: Complexes, sizes: Integers, grams: Complexes
) -> None:
    """Make each user's rows of `channels` (B, n, Nt) orthogonal, strongest first, in place.

    `sizes` (K,) counts each user's rows. An item is a problem, and its Gram matrix goes to `grams`
    (B, n, n). That begins with NaN if some user's rows could not be rotated, and were left alone.
    """
    for _ in prange(queue[THREADS]):
        b = claim(queue)
        while b >= 0:
            _rotate(channels[b], sizes, grams[b])
            b = claim(queue)


@helper
def _to_precoders(
    problems: Records, all_users: Records, b: int, modes: Complexes, out: Complexes
) -> None:
    record = problems[b]
    users = records.users_of(record, all_users)
    mode_offsets, stream_offsets = records.mode_offsets_of(users), records.stream_offsets_of(users)
    streams = stream_offsets[-1]
    precoders, received = out[:streams], dense.matrix(streams, record.modes)
    blas.product(records.stored_coefficients(record)[:streams], PLAIN, modes, PLAIN, precoders)
    dense.normalise(precoders)
    dense.scale(precoders, math.sqrt(record.budget_share))
    blas.product(precoders, PLAIN, modes, ADJOINT, received)
    for k in range(users.size):
        at_user = received[:, mode_offsets[k] : mode_offsets[k + 1]]
        users[k].rate = rate_in_order(at_user, users, stream_offsets, k)


@twins
def to_precoders(
    queue: Integers, problems: Records, all_users: Records, modes: Complexes, out: Complexes
) -> None:
    """An item is a problem: write ``V^H`` at its `budget_share` to `out` (B, d, Nt), and its rates.

    `modes` (B, n, Nt) is what `rotate_to_modes` left.
    """
    for _ in prange(queue[THREADS]):
        b = claim(queue)
        while b >= 0:
            _to_precoders(problems, all_users, b, modes[b], out[b])
            b = claim(queue)
