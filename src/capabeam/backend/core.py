"""The steps that `wmmse` and `wmmse_batch` share."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..kernels import matrices, woodbury
from ..settings import Settings
from ..solver.bounds import upper_bounds
from ..solver.problem import Designs, Problems
from ..solver.search import search


class Solved(NamedTuple):
    """`precoders` is ``V^H`` (B, d, Nt) at unit power, and `nats` (B, K) is what it achieves."""

    problems: Problems
    designs: Designs
    precoders: Array
    nats: Array
    bounds: Array


def without_spare_rows(channels: Array) -> Array:
    """Rotate away the receive dimensions beyond Nt, which hear only noise."""
    if channels.shape[-2] <= channels.shape[-1]:
        return channels
    return np.asarray(np.linalg.qr(channels.astype(complex), mode="r"))


def solve_stacked(
    channels: Array,
    offsets: Array,
    weights: Array,
    caps: Array,
    settings: Settings,
    start: tuple[Array, Array] | None,
) -> Solved:
    """Solve for stacked channels (B, n, Nt), scaled to unit noise and power, and overwritten."""
    grams = matrices.rotate_to_modes(channels, offsets)
    problems = Problems(grams, offsets, weights, caps, channels.shape[2])
    if start is not None:
        norms = np.linalg.norm(start[0], axis=(1, 2), keepdims=True)
        start = start[0] / np.where(norms > 0, norms, 1) @ channels.conj().mT, start[1]
    designs = search(problems, settings, start)
    precoders, received = matrices.to_precoders(channels, designs.coefficients, designs.edges)
    nats = woodbury.downlink_rates(received, offsets, designs.edges)
    return Solved(problems, designs, precoders, nats, upper_bounds(problems, settings.bound))
