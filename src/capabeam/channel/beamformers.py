"""From a caller's functions on the BS to what the users receive of them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._checks import Array
from .functional import Functional
from .quadrature import round_up
from .series import Series, product_grid

Beamformer = Callable[[Array], Any]
Rule = tuple[Array, Array]

_TILE_ENTRIES, _LEAST_SIDE = 600_000, 80


def checked_beamformers(name: str, beamformers: Any, users: int) -> list[Beamformer]:
    """Return one callable for each user."""
    listed = list(beamformers) if isinstance(beamformers, list | tuple) else []
    wanted = f"{name} must be a list of {users} callables, one for each user, that map points"
    wanted += " (n, 2) to values (n, d)"
    for k, item in enumerate(listed):
        if not callable(item):
            raise ValueError(
                f"{wanted}; entry {k} is of type {type(item).__name__}. Wrap samples in a function "
                "that interpolates them, such as scipy.interpolate.RegularGridInterpolator"
            )
    if len(listed) != users:
        raise ValueError(f"{wanted}; got {len(listed) or type(beamformers).__name__}")
    return listed


def call(beamformer: Beamformer, k: int, points: Array, streams: int | None = None) -> Array:
    """A caller's function at `points`, checked: (n, d). `streams` is its d on an earlier call."""
    values = np.asarray(beamformer(points.copy()))
    values = values[:, None] if values.ndim == 1 else values
    shape = (len(points), values.shape[-1] if streams is None and values.ndim else streams)
    if values.dtype.kind not in "iufc" or values.shape != shape:
        raise ValueError(
            f"the beamformer of user {k} must return numbers of shape (n, d), with the same d on "
            f"every call; for n = {len(points)} it returned {values.dtype} of shape {values.shape}"
        )
    if not np.isfinite(np.vdot(values, values)) and not np.isfinite(values).all():
        where = points[~np.isfinite(values).all(axis=1)][0]
        raise ValueError(f"the beamformer of user {k} is NaN or infinite at {where.tolist()}")
    return values.astype(complex, copy=False)


def transmit(
    beamformers: Sequence[Beamformer], kernels: Sequence[Series], rules: Sequence[Rule]
) -> tuple[Array, Array, float]:
    """Integrate beamformers against each user's functions on the BS, by a product rule.

    Returns ``received`` (streams, all functions), the stream edges and the current used.
    """
    (x, x_weights), (y, y_weights) = rules
    along_x, along_y = (
        [kernel.table(i, Functional(), t) * w for kernel in kernels]
        for i, (t, w) in enumerate(rules)
    )
    all_x, splits = np.vstack(along_x), np.cumsum([len(table) for table in along_x])[:-1]
    blocks, current = [], 0.0
    for k, beamformer in enumerate(beamformers):
        streams = call(beamformer, k, product_grid(x[:1], y[:2])).shape[1]
        moments = [np.zeros((*own.coefficients.shape[1:], streams), complex) for own in kernels]
        side = max(math.isqrt(_TILE_ENTRIES // max(streams, 1)), _LEAST_SIDE)
        for rows, columns in itertools.product(_tiles(len(x), side), _tiles(len(y), side)):
            shape = len(x[rows]), len(y[columns]), streams
            values = call(beamformer, k, product_grid(x[rows], y[columns]), streams).reshape(shape)
            flat = np.ascontiguousarray(values).view(float)
            current += x_weights[rows] @ np.einsum("xyd,xyd->xy", flat, flat) @ y_weights[columns]
            halves = np.split(np.tensordot(all_x[:, rows], values, 1), splits)
            for moment, table, half in zip(moments, along_y, halves, strict=True):
                moment += table[:, columns] @ half
        pairs = zip(kernels, moments, strict=True)
        blocks.append(np.vstack([np.tensordot(kernel.coefficients, m, 2) for kernel, m in pairs]))
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    return np.ascontiguousarray(np.hstack(blocks).conj().T), edges, float(current)


def _tiles(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(first, first + size) for first in range(0, count, size)]


def nodes_for(kernels: Sequence[Series], i: int) -> float:
    """Nodes on BS axis i for these functions against a current of their own bandwidth."""
    radians = max(abs(kernel.axes[i].radians(side)) for kernel in kernels for side in (-1, 1))
    order = max(kernel.order(i) for kernel in kernels)
    return radians + 3 * radians ** (1 / 3) + order


def ample_rules(kernels: Sequence[Series], method: Functional) -> list[Rule]:
    """Rules for `transmit` that are not checked afterwards: for starts and pictures only."""
    return [method.rule(kernels[0].axes[i], round_up(1.2 * nodes_for(kernels, i))) for i in (0, 1)]
