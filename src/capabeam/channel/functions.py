"""Between coefficients and functions of position, in both directions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .functional import Functional
from .geometry import Axis
from .quadrature import round_up

Beamformer = Callable[[Array], Any]
Rule = tuple[Array, Array]

_CHUNK_ENTRIES = 2_000_000


class Series(NamedTuple):
    """Functions on one aperture: `coefficients` (functions, px, py) of `Axis.functions`."""

    axes: Sequence[Axis]
    coefficients: Array


def checked_points(points: Any) -> Array:
    """Return finite points of shape (n, 2)."""
    array = _checks.reals("points", points)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(
            f"points must have shape (n, 2): x and y in the aperture's own plane; got {array.shape}"
        )
    return array


def synthesise(terms: Sequence[Series], method: Functional, points: Array) -> Array:
    """The sum of the series at `points`, (n, functions). It is zero outside the aperture."""
    count = len(terms[0].coefficients)
    values = np.zeros((len(points), count), complex)
    if not values.size:
        return values
    (x, at_x), (y, at_y) = (np.unique(column, return_inverse=True) for column in points.T)
    if len(x) * len(y) <= 2 * len(points):
        tables = [[_table(term, i, method, t) for term in terms] for i, t in enumerate((x, y))]
        return on_grid(terms, *tables)[at_x, at_y]
    for term in terms:
        flat = term.coefficients.reshape(count, -1).T
        step = _CHUNK_ENTRIES // max(len(flat), 1000) + 1
        for first in range(0, len(points), step):
            chunk = points[first : first + step]
            along_x, along_y = (_table(term, i, method, chunk[:, i]).T for i in (0, 1))
            products = along_x[:, :, None] * along_y[:, None, :]
            values[first : first + step] += products.reshape(len(products), -1) @ flat
    return values


def on_grid(terms: Sequence[Series], along_x: Sequence[Array], along_y: Sequence[Array]) -> Array:
    """Sum the series on a product grid, (x, y, functions), from each one's (order, n) tables."""
    halves = [
        (term.coefficients @ table).transpose(1, 2, 0)
        for term, table in zip(terms, along_y, strict=True)
    ]
    return np.tensordot(np.vstack(along_x), np.vstack(halves), (0, 0))


def _table(term: Series, i: int, method: Functional, x: Array) -> Array:
    axis = term.axes[i]
    inside = abs(x) <= (axis.length / 2 * (1 + 1e-6) or np.inf)
    return method.functions(axis, x * inside, term.coefficients.shape[i + 1]).T * inside


def checked_beamformers(name: str, beamformers: Any, users: int) -> list[Beamformer]:
    """Return one callable for each user."""
    listed = list(beamformers) if isinstance(beamformers, list | tuple) else []
    if len(listed) != users or not all(map(callable, listed)):
        raise ValueError(
            f"{name} must be a list of {users} callables, one for each user, that map points "
            f"(n, 2) to values (n, d); got {len(listed) or type(beamformers).__name__}"
        )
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
    if not np.isfinite(values).all():
        where = points[~np.isfinite(values).all(axis=1)][0]
        raise ValueError(f"the beamformer of user {k} is NaN or infinite at {where.tolist()}")
    return values.astype(complex, copy=False)


def product_grid(x: Array, y: Array) -> Array:
    """The points (len(x) len(y), 2), with y running fastest."""
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)


def transmit(
    beamformers: Sequence[Beamformer], kernels: Sequence[Series], rules: Sequence[Rule]
) -> tuple[Array, Array, float]:
    """Integrate beamformers against each user's functions on the BS, by a product rule.

    Returns ``received`` (streams, all functions), the stream edges and the current used.
    """
    (x, x_weights), (y, y_weights) = rules
    along_x, along_y = (
        [kernel.axes[i].functions(t, kernel.coefficients.shape[i + 1]).T * w for kernel in kernels]
        for i, (t, w) in enumerate(rules)
    )
    all_y, splits = np.vstack(along_y), np.cumsum([len(table) for table in along_y])[:-1]
    blocks, current = [], 0.0
    for k, beamformer in enumerate(beamformers):
        streams = call(beamformer, k, product_grid(x[:1], y[:2])).shape[1]
        moments = [
            np.zeros((*kernel.coefficients.shape[1:], streams), complex) for kernel in kernels
        ]
        step = _CHUNK_ENTRIES // (len(y) * max(streams, 8)) + 1
        for strip in (slice(first, first + step) for first in range(0, len(x), step)):
            values = call(beamformer, k, product_grid(x[strip], y), streams)
            values = values.reshape(len(x[strip]), len(y), streams)
            current += x_weights[strip] @ np.vecdot(values, values).real @ y_weights
            halves = np.split(all_y @ values, splits, axis=1)
            for moment, table, half in zip(moments, along_x, halves, strict=True):
                moment += np.tensordot(table[:, strip], half, 1)
        pairs = zip(kernels, moments, strict=True)
        blocks.append(np.vstack([np.tensordot(kernel.coefficients, m, 2) for kernel, m in pairs]))
    edges = np.cumsum([0, *(block.shape[1] for block in blocks)])
    return np.ascontiguousarray(np.hstack(blocks).conj().T), edges, float(current)


def nodes_for(kernels: Sequence[Series], i: int) -> float:
    """Nodes on BS axis i for these functions against a current of their own bandwidth."""
    radians = max(abs(kernel.axes[i].radians(side)) for kernel in kernels for side in (-1, 1))
    order = max(kernel.coefficients.shape[i + 1] for kernel in kernels)
    return radians + 3 * radians ** (1 / 3) + order


def ample_rules(kernels: Sequence[Series], method: Functional) -> list[Rule]:
    """Rules for `transmit` that are not checked afterwards: for starts and pictures only."""
    return [method.rule(kernels[0].axes[i], round_up(1.2 * nodes_for(kernels, i))) for i in (0, 1)]
