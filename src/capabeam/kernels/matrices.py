"""From plain channel matrices to modes, and from coefficients back to precoders."""

import math

from numba import prange

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.intrinsics import LANES, claim, complexes_at
from ..runtime.jit import helper, twins
from . import dense
from .eigen import eigh
from .problems import columns_of
from .woodbury import rate_of


@helper
def _rotate(channel: Array, sizes: Array, gram: Array) -> None:
    top, failed = 0, False
    for size in sizes:
        rows, top = channel[top : top + size], top + size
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
def rotate_to_modes(queue: Array, channels: Array, sizes: Array, grams: Array) -> None:
    """Make each user's rows of `channels` (B, n, Nt) orthogonal, strongest first, in place.

    An item is a problem, and its Gram matrix goes to `grams` (B, n, n). That begins with NaN if
    some user's rows could not be turned, and were left as they were.
    """
    for _ in prange(queue[LANES]):
        b = claim(queue)
        while b >= 0:
            _rotate(channels[b], sizes, grams[b])
            b = claim(queue)


@helper
def _to_precoders(problems: Array, users: Array, b: int, modes: Array, out: Array) -> None:
    record = problems[b]
    own = users[record.first : record.last]
    offsets, edges, _, _ = columns_of(own)
    precoders, received = out[: edges[-1]], dense.matrix(edges[-1], record.rows)
    coefficients = complexes_at(record.coefficients, edges[-1], record.rows)
    blas.product(coefficients, PLAIN, modes, PLAIN, precoders)
    dense.normalise(precoders)
    blas.product(precoders, PLAIN, modes, ADJOINT, received)
    for k in range(own.size):
        own[k].rate = rate_of(received[:, offsets[k] : offsets[k + 1]], edges[k], edges[k + 1])


@twins
def to_precoders(queue: Array, problems: Array, users: Array, modes: Array, out: Array) -> None:
    """An item is a problem: write ``V^H`` at unit power to `out` (B, d, Nt), and find its rates."""
    for _ in prange(queue[LANES]):
        b = claim(queue)
        while b >= 0:
            _to_precoders(problems, users, b, modes[b], out[b])
            b = claim(queue)
