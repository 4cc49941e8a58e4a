"""From plain channel matrices to modes, and from coefficients back to precoders."""

import numpy as np

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.jit import kernel


@kernel
def rotate_to_modes(channels: Array, offsets: Array) -> Array:
    """Make each user's rows of `channels` (B, n, Nt) orthogonal, strongest first, in place.

    Returns the Gram matrices (B, n, n).
    """
    grams = np.empty((channels.shape[0], channels.shape[1], channels.shape[1]), np.complex128)
    for b in range(channels.shape[0]):
        for k in range(offsets.size - 1):
            rows = channels[b, offsets[k] : offsets[k + 1]]
            if rows.shape[0] > 1:
                rotation = blas.matrix(rows.shape[0], rows.shape[0])
                blas.row_gram(rows, rotation)
                blas.eigh(rotation)
                blas.product(rotation, PLAIN, blas.clone(rows), PLAIN, rows)
        blas.row_gram(channels[b], grams[b])
        blas.mirror(grams[b])
    return grams


@kernel
def to_precoders(modes: Array, coefficients: Array, edges: Array) -> tuple[Array, Array]:
    """Return ``V^H`` (B, d, Nt) at unit power, and what the users receive of it (B, d, n)."""
    count, most = coefficients.shape[0], coefficients.shape[1]
    precoders = np.zeros((count, most, modes.shape[2]), np.complex128)
    received = np.empty((count, most, modes.shape[1]), np.complex128)
    for b in range(count):
        streams = edges[b, -1]
        blas.product(coefficients[b, :streams], PLAIN, modes[b], PLAIN, precoders[b, :streams])
        blas.normalise(precoders[b, :streams])
        blas.product(precoders[b, :streams], PLAIN, modes[b], ADJOINT, received[b, :streams])
    return precoders, received
