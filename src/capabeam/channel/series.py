"""From coefficients to functions of position."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks
from .._checks import Array
from .functional import Functional
from .geometry import Axis

_CHUNK_ENTRIES = 2_000_000


class Series(NamedTuple):
    """Functions on one aperture: `coefficients` (functions, P, px, py) of `Axis.functions`.

    P counts the polarisations. With `bases`, the coefficients are those of each axis's
    combinations of `Axis.functions`.
    """

    axes: Sequence[Axis]
    coefficients: Array
    bases: Sequence[Array] = ()

    def order(self, i: int) -> int:
        """How many `Axis.functions` axis i uses."""
        return self.bases[i].shape[1] if self.bases else self.coefficients.shape[i + 2]

    def plain(self) -> "Series":
        """The same functions without `bases`."""
        if not self.bases:
            return self
        (along_x, along_y), functions = self.bases, self.coefficients
        half = functions.reshape(-1, len(along_y)) @ along_y.astype(complex)
        whole = along_x.T @ half.reshape(*functions.shape[:3], -1).view(float)
        return Series(self.axes, whole.view(complex))

    def table(self, i: int, method: Functional, x: Array) -> Array:
        """What a method realises of axis i's functions: (p, x)."""
        table = method.functions(self.axes[i], x, self.order(i)).T
        return self.bases[i] @ table if self.bases else table


class Functions(NamedTuple):
    """Functions on one aperture, as sums of series with different carriers.

    Row i of `mixing` combines all the terms' own functions into function i. Without it, they are
    the functions.
    """

    terms: Sequence[Series]
    mixing: Array | None = None

    @property
    def size(self) -> int:
        """How many functions there are."""
        own = sum(len(term.coefficients) for term in self.terms)
        return own if self.mixing is None else len(self.mixing)

    def plus(self, terms: Sequence[Series], mixing: Array) -> "Functions":
        """Add to each function its row's combination of further terms' functions."""
        own = np.eye(self.size) if self.mixing is None else self.mixing
        return Functions([*self.terms, *terms], np.hstack([own, mixing]))

    def turned(self, matrix: Array) -> "Functions":
        """Each row's combination of the functions."""
        return Functions(self.terms, matrix if self.mixing is None else matrix @ self.mixing)

    def mixed(self, values: Array) -> Array:
        """From anything linear in the terms' own functions, along the last axis, to these."""
        return values if self.mixing is None else values @ self.mixing.T

    def combined(self, rows: Array) -> list[Series]:
        """The series whose sum is each row's combination of the functions."""
        splits = np.cumsum([len(term.coefficients) for term in self.terms])[:-1]
        parts = np.split(rows if self.mixing is None else rows @ self.mixing, splits, axis=1)
        return [
            term._replace(coefficients=np.tensordot(part, term.coefficients, 1))
            for term, part in zip(self.terms, parts, strict=True)
        ]

    def at(self, method: Functional, points: Array) -> Array:
        """What a method realises of them at `points`: (n, P, functions)."""
        return self.mixed(np.dstack([synthesise([term], method, points) for term in self.terms]))


def squeezed(values: Array, axis: int = 1) -> Array:
    """Values as callers see them: without the axis of polarisations if there is only one."""
    return values.squeeze(axis) if values.shape[axis] == 1 else values


def checked_points(points: Any) -> Array:
    """Return finite points of shape (n, 2)."""
    array = _checks.reals("points", points)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(
            f"points must have shape (n, 2): x and y in the aperture's own plane; got {array.shape}"
        )
    return array


def synthesise(
    terms: Sequence[Series], method: Functional, points: Array, conjugate: bool = False
) -> Array:
    """The sum of the series, or its conjugate, at `points`: (n, P, functions).

    It is zero outside the aperture.
    """
    count, polarizations = terms[0].coefficients.shape[:2]
    shape = len(points), polarizations, count
    if not count * len(points):
        return np.zeros(shape, complex)
    run = int((points[:, 0] != points[0, 0]).argmax()) or len(points)
    x, y, picks = points[::run, 0], points[:run, 1], None
    if len(x) * run != len(points) or not np.array_equal(product_grid(x, y), points):
        (x, at_x), (y, at_y) = (np.unique(column, return_inverse=True) for column in points.T)
        picks = at_x * len(y) + at_y
    if len(x) * len(y) <= 2 * len(points):
        tables = [[_table(term, i, method, t) for term in terms] for i, t in enumerate((x, y))]
        values = on_grid(terms, tables, conjugate).reshape(-1, *shape[1:])
        return values if picks is None else values[picks]
    values = np.zeros((len(points), polarizations * count), complex)
    for term in terms:
        flat = term.coefficients.swapaxes(0, 1).reshape(values.shape[1], -1).T
        step = _CHUNK_ENTRIES // max(len(flat), 1000) + 1
        for first in range(0, len(points), step):
            chunk = points[first : first + step]
            along_x, along_y = (_table(term, i, method, chunk[:, i]).T for i in (0, 1))
            products = along_x[:, :, None] * along_y[:, None, :]
            values[first : first + step] += products.reshape(len(products), -1) @ flat
    return (values.conj() if conjugate else values).reshape(shape)


def on_grid(terms: Sequence[Series], tables: Sequence[Sequence[Array]], conjugate: bool) -> Array:
    """Sum the series on a product grid, (x, y, P, functions), from (order, n) tables."""
    along_x, along_y = tables
    halves = [
        (term.coefficients @ table).transpose(2, 3, 1, 0)
        for term, table in zip(terms, along_y, strict=True)
    ]
    left, right = np.vstack(along_x), np.vstack(halves)
    return np.tensordot(*((left.conj(), right.conj()) if conjugate else (left, right)), (0, 0))


def _table(term: Series, i: int, method: Functional, x: Array) -> Array:
    axis = term.axes[i]
    inside = abs(x) <= (axis.length / 2 * (1 + 1e-6) or np.inf)
    return term.table(i, method, x * inside) * inside


def product_grid(x: Array, y: Array) -> Array:
    """The points (len(x) len(y), 2), with y running fastest."""
    return np.column_stack([x.repeat(len(y)), np.tile(y, len(x))])
