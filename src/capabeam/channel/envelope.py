"""A user's channel as Legendre coefficients of its envelope, to a checked error."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..kernels import fill
from ..kernels.modes import to_legendre
from .functional import Functional, gauss_rule
from .geometry import Axis, Link, amplitude
from .limits import check_memory
from .quadrature import degree_for_pole, degree_for_wave, weighted_legendre

# The share of a channel's energy that rounding in its phases can reach.
_ROUNDING = 1e-23
_MIN_ORDER = 4


class Envelope(NamedTuple):
    """A channel in the bases `Axis.functions`, and as the method's apertures see it.

    `fields` has orthonormal coordinates on its first two axes and `seen` on all four.
    `restore` maps the first two back; an entry is None where nothing changed.
    """

    fields: Array
    seen: Array
    restore: list[Array | None]
    energy: float


def first_orders(link: Link, error: float) -> list[int]:
    """Nodes on each axis that should leave this share of the energy unresolved."""
    decay = -math.log(min(max(error, _ROUNDING), 1e-2)) / 2
    orders = []
    for axis, radians in zip(link.axes, link.radians, strict=True):
        if not axis.length:
            orders.append(1)
            continue
        # The phase runs at its fastest only at a user's corners, which hold little energy.
        spare = 0.8 * math.sqrt(radians) if link.axes[0].length else -1.0
        wave = degree_for_wave(0.93 * radians, decay) - spare
        pole = degree_for_pole(2 * link.clearance / axis.length, decay)
        order = max(wave, pole + wave / 4, _MIN_ORDER)
        orders.append(math.ceil(order) if order < 1e15 else 10**15)
    return orders


def workspace(orders: Sequence[int]) -> float:
    """Bytes to expand and compress one user."""
    rows, columns = float(orders[0] * orders[1]), float(orders[2] * orders[3])
    return 16 * (3 * rows * columns + 2 * rows**2 + 8 * max(orders) ** 2)


def expand(
    link: Link,
    method: Functional,
    orders: Sequence[int],
    allowed: Callable[[float], float],
    memory_limit: float,
) -> Envelope:
    """Sample and transform, raising the orders until each axis passes its check.

    `allowed` maps the channel's energy to the energy that one axis may leave unresolved.
    """
    while True:
        check_memory(workspace(orders), memory_limit)
        coefficients = _sample(link, orders)
        tables = [weighted_legendre(order, order) for order in orders]
        spectra = to_legendre(coefficients.reshape(-1).view(float), *tables).tolist()
        total = sum(spectra[0])
        if not math.isfinite(total):
            raise ValueError("the channel overflows; check the units of the lengths (metres)")
        envelope = _as_seen(coefficients, total, link.axes, method)
        floor = max(allowed(envelope.energy), _ROUNDING * total * (1 + max(orders) / 30) ** 2)
        better = [_next_order(s[:order], floor) for s, order in zip(spectra, orders, strict=True)]
        if better == list(orders):
            return envelope
        orders = better


def node_table(axes: Sequence[Axis], rules: Sequence[tuple[Array, Array]]) -> Array:
    """The nodes of one aperture for `fill.fill`: carriers removed, weights under a root."""
    (x, x_weights), (y, y_weights) = rules
    table = np.empty((4, len(x), len(y)))
    table[0], table[1] = x[:, None], y
    np.add(axes[0].detour(x)[:, None], axes[1].detour(y), out=table[2])
    np.sqrt(x_weights[:, None] * y_weights, out=table[3])
    return table.reshape(4, -1)


def sample(link: Link, user: Array, bs: Array) -> Array:
    """The channel between two node tables, with the constant and the centre's phase put in."""
    axis = link.axes[0]
    user[2] -= axis.distance / axis.wavelength % 1
    user[3] *= amplitude(axis.wavelength)
    return fill.fill(link.pose, axis.wavelength, user, bs)


def _sample(link: Link, orders: Sequence[int]) -> Array:
    rules = [gauss_rule(axis.length, order) for axis, order in zip(link.axes, orders, strict=True)]
    user, bs = node_table(link.axes[:2], rules[:2]), node_table(link.axes[2:], rules[2:])
    return sample(link, user, bs).reshape(orders)


def _next_order(spectrum: list[float], floor: float) -> int:
    """This order if the first missing degree is below `floor`; otherwise a larger one."""
    order = len(spectrum)
    if order == 1:
        return 1
    # Degrees go in pairs, because a symmetric envelope has none of one parity.
    last, before = sum(spectrum[-2:]), sum(spectrum[-4:-2])
    ratio = math.sqrt(last / before) if last < before else 1.0
    missing = max(spectrum[-1] * ratio, spectrum[-2] * ratio**2)
    if missing <= floor:
        return order
    wanted = math.log(missing / floor) / -math.log(min(ratio, 0.99))
    return order + math.ceil(min(wanted, order / 2))


def _as_seen(
    coefficients: Array, total: float, axes: Sequence[Axis], method: Functional
) -> Envelope:
    if method.complete:
        return Envelope(coefficients, coefficients, [None, None], total)
    stages, restore = [coefficients], []
    for i, axis in enumerate(axes):
        factor, inverse = np.ones((1, 1)), None
        if axis.length:
            realised = method.coordinates([axis], [coefficients.shape[i]])[0]
            vectors, values, _ = np.linalg.svd(realised, full_matrices=False)
            kept = values > 1e-11 * values[0]
            factor, inverse = (vectors * values)[:, kept], (vectors / values.clip(1e-300))[:, kept]
        stages.append(np.moveaxis(np.tensordot(stages[-1], factor, (i, 0)), -1, i))
        restore.append(None if inverse is None else inverse.conj())
    seen = np.ascontiguousarray(stages[4])
    return Envelope(stages[2], seen, restore[:2], float(np.vdot(seen, seen).real))
