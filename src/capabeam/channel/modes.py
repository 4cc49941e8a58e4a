"""A user's channel as a few modes, ``h(r, s) = sum_m receive_m(r) transmit_m(s)``."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..kernels import modes as kernels
from ..kernels.estimates import GRAM_PRECISION, allowances
from ..runtime.heap import Heap
from .functional import Functional
from .geometry import Axis
from .links import bases_of
from .series import Functions, Series


class Modes(NamedTuple):
    """One user's modes as 0.1.0 pickled them: coefficients (modes, px, py) of `Axis.functions`."""

    axes: tuple[Axis, ...]
    receive: Array
    transmit: Array


class Shapes(NamedTuple):
    """All users' modes as functions, each user's strongest first.

    A user's receive functions are orthonormal, and its transmit functions orthogonal.
    """

    transmit: Functions
    receive: Sequence[Functions]

    @classmethod
    def direct(cls, pairs: Iterable[tuple[Series, Series]]) -> "Shapes":
        """From each user's receive and transmit series, where it has only one path."""
        receive, transmit = zip(*pairs, strict=True)
        return cls(Functions(transmit), [Functions([term]) for term in receive])


def modes_of(link: np.void, heap: Heap, axes: tuple[Axis, ...]) -> tuple[Series, Series]:
    """Read the receive and transmit functions that a link has in its own bases."""
    bases, (a, b, x, y), count = bases_of(link, heap), link["ranks"], link["modes"]
    receive = heap.read(link["receive"], complex, count, 1, a, b).conj()
    transmit = heap.read(link["transmit"], complex, count, 1, x, y)
    return (
        Series(axes[:2], _in_legendre(receive, *bases[:2])),
        Series(axes[2:], _in_legendre(transmit, *bases[2:])),
    )


def _in_legendre(functions: Array, along_x: Array, along_y: Array) -> Array:
    """Functions (n, P, rank, rank) in two bases as coefficients of `Axis.functions`."""
    half = functions.reshape(-1, len(along_y)) @ along_y.astype(complex)
    return (along_x.T @ half.reshape(*functions.shape[:3], -1).view(float)).view(complex)


def as_seen(method: Functional, axis: Axis, basis: Array) -> tuple[Array, Array, Array]:
    """What a method's aperture realises of one axis's basis.

    Returns a map to orthonormal coordinates of that, the map that takes combiners back, and the
    method's own `coordinates`.
    """
    if method.complete or not axis.length:
        return np.eye(len(basis)), np.eye(len(basis)), basis
    table = basis @ method.coordinates(axis, basis.shape[1])
    vectors, values, _ = np.linalg.svd(table, full_matrices=False)
    kept = values > 1e-11 * values[0]
    return vectors[:, kept] * values[kept], vectors[:, kept] / values[kept], table


def compress_as_seen(
    link: np.void, heap: Heap, axes: Sequence[Axis], method: Functional
) -> list[Array]:
    """Give a link that has only its expansion the modes that a method's apertures see.

    Returns the method's coordinates of the two bases on the BS. If the apertures see too little
    of the channel for the expansion's error, the link gets -1 modes and its true share.
    """
    stages, restore, tables = [heap.read(link["transmit"], complex, *link["ranks"])], [], []
    for axis, basis in zip(axes, bases_of(link, heap), strict=True):
        factor, inverse, table = as_seen(method, axis, basis)
        tables.append(table)
        # Each product moves the first axis to the end.
        stages.append(np.tensordot(stages[-1], factor, (0, 0)))
        restore.append(inverse)
    a, b, x, y = stages[4].shape
    seen, energy = stages[4].reshape(a * b, x * y), float(np.vdot(stages[4], stages[4]).real)
    weakest, unresolved = allowances(link, energy)
    if (
        energy < link["share"] * link["energy"] / 2
        and link["error"] > kernels.ALL_AXES * unresolved
    ):
        link["share"], link["modes"] = energy / link["energy"], -1
        return []
    receive, transmit = compress(seen, energy, weakest)
    if not method.complete:
        transmit = receive @ stages[2].reshape(-1, a * b).T
    receive = restore[0] @ receive.reshape(-1, a, b) @ restore[1].T
    link["modes"] = len(receive)
    link["receive"], link["transmit"] = (
        heap.hold(np.ascontiguousarray(receive)),
        heap.hold(np.ascontiguousarray(transmit)),
    )
    return tables[2:]


def compress(channel: Array, energy: float, floor: float) -> tuple[Array, Array]:
    """`kernels.modes.compress`, for any floor. At least one mode is kept."""
    if floor > GRAM_PRECISION * energy > 1e-280:
        transmit, receive = channel.copy(), np.empty((min(channel.shape), len(channel)), complex)
        if count := kernels.compress(transmit, floor, receive):
            return receive[:count], transmit[:count].copy()
    left, singular, right = np.linalg.svd(channel, full_matrices=False)
    kept = slice(max(np.count_nonzero(singular**2 > max(floor, 1e-26 * energy)), 1))
    return left[:, kept].conj().T, singular[kept, None] * right[kept]
