"""A user's channel as a few modes, ``h(r, s) = sum_m receive_m(r) transmit_m(s)``."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..kernels import modes as kernels
from ..kernels.estimates import GRAM_PRECISION, allowances
from ..runtime.heap import Heap
from .functional import Functional
from .geometry import Axis
from .links import bases_of, expansion_of
from .paths import Paths
from .series import Functions, Series


class Modes(NamedTuple):
    """One user's modes as 0.1.0 pickled them: coefficients (modes, px, py) of `Axis.functions`."""

    axes: tuple[Axis, ...]
    receive: Array
    transmit: Array


class Shapes(NamedTuple):
    """All users' modes as functions, each user's strongest first.

    A user's receive functions are orthonormal, and its transmit functions orthogonal: in
    current, or under a budget in watts, in power. Only then do the `currents` that drive them best
    differ from them.
    """

    transmit: Functions
    receive: Sequence[Functions]
    currents: Functions | None = None

    @classmethod
    def direct(cls, pairs: Iterable[tuple[Series, Series]]) -> "Shapes":
        """From each user's receive and transmit series, where it has only one path."""
        receive, transmit = zip(*pairs, strict=True)
        return cls(Functions(transmit), [Functions([term]) for term in receive])


def modes_of(link: np.void, heap: Heap, axes: tuple[Axis, ...]) -> tuple[Series, Series]:
    """Read the receive and transmit functions that a link has in its own bases."""
    bases, (a, b, x, y), count = bases_of(link, heap), link["ranks"], link["modes"]
    p, t = link["polarizations"].astype(int)
    receive = heap.read(link["receive"], complex, count, p, a, b).conj()
    transmit = heap.read(link["transmit"], complex, count, t, x, y)
    return Series(axes[:2], receive, bases[:2]).plain(), Series(
        axes[2:], transmit, bases[2:]
    ).plain()


class Side(NamedTuple):
    """What a method's aperture realises of one axis's basis."""

    factor: Array  # to orthonormal coordinates of that
    inverse: Array  # which takes combiners back
    table: Array  # the method's own `coordinates`


def as_seen(method: Functional, axis: Axis, basis: Array, mixed: bool) -> Side:
    """Where paths are `mixed`, the faintest directions would magnify the others' rounding."""
    if method.complete or not axis.length:
        return Side(np.eye(len(basis)), np.eye(len(basis)), basis)
    table = basis @ method.coordinates(axis, basis.shape[1])
    vectors, values, _ = np.linalg.svd(table, full_matrices=False)
    kept = values > (1e-8 if mixed else 1e-11) * values[0]
    return Side(vectors[:, kept] * values[kept], vectors[:, kept] / values[kept], table)


def on_user(expansion: Array, sides: Sequence[Side]) -> Array:
    """A whole expansion in the orthonormal coordinates of the user: (rows, P, x, y)."""
    p, a, b, *on_bs = expansion.shape
    half = sides[0].factor.T @ expansion.reshape(p, a, -1)
    return (sides[1].factor.T @ half.reshape(-1, b, math.prod(on_bs))).reshape(-1, *on_bs)


class Compressed(NamedTuple):
    """What a link's record does not hold of its modes."""

    tables: list[Array]  # the method's coordinates of the two bases on the BS
    # With scatterers, each is (modes, functions of the legs):
    receive: Any = None  # the modes' coefficients on the user's legs
    transmit: Any = None  # and on the BS's
    inner: Any = None  # the inner products of the transmit functions' direct part with those


def compress_as_seen(
    link: np.void, heap: Heap, axes: Sequence[Axis], method: Functional, paths: Paths | None
) -> Compressed:
    """Give a link that has only its expansion the modes that a method's apertures see.

    If they see too little of the channel for the expansion's error, the link gets -1 modes and its
    true share.
    """
    pairs = zip(axes, bases_of(link, heap), strict=True)
    sides = [as_seen(method, axis, basis, paths is not None) for axis, basis in pairs]
    expansion, inverses = expansion_of(link, heap), [side.inverse for side in sides]
    if method.complete:
        direct = seen = expansion.reshape(-1, *expansion.shape[3:])
    else:
        direct = on_user(expansion, sides)
        seen = sides[2].factor.T @ direct @ sides[3].factor
    direct, seen = direct.reshape(len(direct), -1), seen.reshape(len(seen), -1)
    if paths:
        ours, theirs = paths.ends[0].split(inverses[:2]), paths.ends[1].split(inverses[2:])
        weighted = ours.both.T * paths.weights
        seen, corner = weighted @ theirs.both, seen
        seen[: len(corner), : corner.shape[1]] += corner
    energy = float(np.vdot(seen, seen).real)
    if paths and energy > 2 * link["energy"]:
        link["strong_modes"] = min(link["strong_modes"], len(paths.weights) / 3)
    weakest, unresolved = allowances(link, energy)
    if (
        energy < link["share"] * link["energy"] / 2
        and link["error"] > kernels.ALL_AXES * unresolved
    ):
        link["share"], link["modes"] = energy / link["energy"], -1
        return Compressed([])
    receive, transmit = compress(seen, energy, weakest)
    found = Compressed([side.table for side in sides[2:]])
    if paths or not method.complete:
        transmit = receive[:, : len(direct)] @ direct
    if paths:
        inner = transmit @ paths.ends[1].inner.reshape(len(paths.weights), -1).conj().T
        own, mixing = ours.as_sums(receive.conj())
        found, receive = Compressed(found.tables, mixing, receive @ weighted, inner), own.conj()
    receive = receive.reshape(len(receive), len(expansion), -1, inverses[1].shape[1])
    link["modes"] = len(receive)
    link["receive"] = heap.hold(np.ascontiguousarray(inverses[0] @ receive @ inverses[1].T))
    link["transmit"] = heap.hold(np.ascontiguousarray(transmit))
    return found


def compress(channel: Array, energy: float, floor: float) -> tuple[Array, Array]:
    """`kernels.modes.compress`, for any floor. At least one mode is kept."""
    if floor > GRAM_PRECISION * energy > 1e-280:
        transmit, receive = channel.copy(), np.empty((min(channel.shape), len(channel)), complex)
        if count := kernels.compress(transmit, floor, receive):
            return receive[:count], transmit[:count].copy()
    left, singular, right = np.linalg.svd(channel, full_matrices=False)
    kept = slice(max(np.count_nonzero(singular**2 > max(floor, 1e-26 * energy)), 1))
    return left[:, kept].conj().T, singular[kept, None] * right[kept]
