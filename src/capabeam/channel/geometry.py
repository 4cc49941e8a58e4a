"""The carriers of a link, as functions of position. `kernels.survey` defines them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..antennas import Antenna, Numbers, frame_of, size_of
from ..scenario import Scenario
from .quadrature import gauss, legendre


class Axis(NamedTuple):
    """One axis of one end of a link. A point antenna's axes have length 0.

    The far end's centre is `distance` from this end's, and `ahead` of it along the axis.
    """

    length: float
    ahead: float
    distance: float
    wavelength: float
    at_bs: bool

    def detour(self, x: Array) -> Array:
        """How much longer the path is from x than from the centre, in wavelengths."""
        return _detour(x, self.ahead, self.distance, self.wavelength)

    def carrier(self, x: Array) -> Array:
        """e(x)."""
        return np.exp(-2j * np.pi * self.detour(x))

    def radians(self, side: int) -> float:
        """The carrier's rate at one edge (-1 or 1), in radians for half the length."""
        x = side * self.length / 2
        longer = math.sqrt(abs(self.distance**2 + x * (x - 2 * self.ahead))) or 1.0
        return math.pi * self.length / self.wavelength * (x - self.ahead) / longer

    def functions(self, x: Array, order: int) -> Array:
        """The carrier times the Legendre polynomials, orthonormal on the axis: (x, order)."""
        if not self.length:
            return np.ones((len(x), 1), complex)
        carrier = self.carrier(x) / math.sqrt(self.length)
        return carrier[:, None] * legendre(2 * x / self.length, order)


def _detour(x: Array, ahead: Any, distance: Any, wavelength: Any) -> Array:
    excess = x * (x - 2 * ahead)
    return excess / ((np.sqrt(np.abs(excess + distance**2)) + distance) * wavelength)


def carriers(axes: Sequence[Axis], nodes: int) -> Array:
    """The carriers of axes of one length, on a Gauss rule: (axes, nodes)."""
    ahead, distance = np.array([(axis.ahead, axis.distance) for axis in axes]).T[:, :, None]
    x = gauss(nodes)[0] * (axes[0].length / 2)
    return np.exp(-2j * np.pi * _detour(x, ahead, distance, axes[0].wavelength))


def axes_towards(scenario: Scenario, antenna: Antenna, far: Numbers) -> tuple[Axis, ...]:
    """The two axes of one of a scenario's antennas, for the path to a point in space."""
    path = np.subtract(far, antenna.center)
    rest = math.hypot(*path), scenario.wavelength, antenna is scenario.bs
    ahead = (path @ frame_of(antenna)).tolist()
    return tuple(Axis(length, ahead[i], *rest) for i, length in enumerate(size_of(antenna)))


def axes_of(scenario: Scenario, k: int) -> tuple[Axis, ...]:
    """The four axes of user k's direct path: a, b, x, y."""
    bs, user = scenario.bs, scenario.users[k]
    return axes_towards(scenario, user, bs.center) + axes_towards(scenario, bs, user.center)
