"""From coefficients to functions of position."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .functional import Functional
from .geometry import Axis

CHUNK_ENTRIES = 2_000_000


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
        step = CHUNK_ENTRIES // max(len(flat), 1000) + 1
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


def product_grid(x: Array, y: Array) -> Array:
    """The points (len(x) len(y), 2), with y running fastest."""
    return np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1).reshape(-1, 2)
