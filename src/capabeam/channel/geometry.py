"""Each user's link to the BS: its carriers, and how smooth the rest of its channel is.

The channel is exactly ``h = g e_a(a) e_b(b) e_x(x) e_y(y)``, where (a, b) is the point on the
user and (x, y) the point on the BS. Each carrier e is the phase that the path gains along one
axis through an aperture's centre. The envelope g is smooth, and because the carriers are
separable, every oscillatory integral that remains is one-dimensional.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..scenario import IMPEDANCE, Scenario, clearance, frame_of, size_of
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


class Link(NamedTuple):
    """One user's geometry, with estimates that are checked once its channel is sampled."""

    pose: Array  # the user's centre, x-axis and y-axis
    axes: tuple[Axis, ...]  # a, b, x, y
    radians: list[float]  # the envelope's fastest phase on each axis, for half the length
    clearance: float
    energy: float  # the double integral of |h|^2

    @property
    def strong_modes(self) -> float:
        """Roughly how many modes share the energy."""
        a, b, x, y = (1 + radians / 2 for radians in self.radians)
        return min(a * b, x * y)


def amplitude(wavelength: float) -> float:
    """eta / (2 lambda), the constant of the channel."""
    return IMPEDANCE / (2 * wavelength)


def axes_of(scenario: Scenario, pose: Array, k: int) -> tuple[Axis, ...]:
    """User k's four axes: a, b, x, y."""
    center = scenario.users[k].center
    ahead = (*(pose[1:] @ -pose[0]).tolist(), center[0], center[1])
    lengths = (*size_of(scenario.users[k]), *scenario.bs.size)
    distance = math.hypot(*center)
    return tuple(Axis(lengths[i], ahead[i], distance, scenario.wavelength, i > 1) for i in range(4))


def pose_of(scenario: Scenario, k: int) -> Array:
    """User k's centre, x-axis and y-axis, as rows."""
    pose = np.empty((3, 3))
    pose[0], pose[1:] = scenario.users[k].center, frame_of(scenario.users[k]).T[:2]
    return pose


# Where the estimates look: a 3 x 3 grid on each aperture, as fractions of its sides.
_PROBES = np.stack(np.meshgrid(*[[-0.5, 0.0, 0.5]] * 4, indexing="ij")).reshape(4, -1)


def links_of(scenario: Scenario) -> list[Link]:
    """Survey all users. This compiles nothing, so an impossible request is refused at once."""
    users = range(len(scenario.users))
    poses = np.array([pose_of(scenario, k) for k in users])
    axes = [axes_of(scenario, poses[k], k) for k in users]
    lengths, ahead, distance = np.array(axes)[..., :3, None].transpose(2, 0, 1, 3)
    directions = np.zeros((len(poses), 4, 3))
    directions[:, :2], directions[:, 2, 0], directions[:, 3, 1] = poses[:, 1:], -1, -1

    with np.errstate(all="ignore"):  # an overflow ends as a refusal for size
        x = lengths * _PROBES
        paths = poses[:, 0, :, None] + directions.mT @ x
        squared = (paths * paths).sum(axis=1, keepdims=True)
        slopes = directions @ paths / np.sqrt(squared)
        carried = (x - ahead) / np.sqrt(abs(distance**2 + x * (x - 2 * ahead)) + 1e-300)
        radians = (
            abs(slopes - carried).max(axis=2) * lengths[..., 0] * (np.pi / scenario.wavelength)
        )
        polarisation = poses[:, 2, 1, None] + slopes[:, 1] * slopes[:, 3]
        areas = np.where(lengths > 0, lengths, 1).prod(axis=(1, 2))
        energy = (polarisation**2 / squared[:, 0]).mean(axis=1) * areas
        energy *= np.square(amplitude(scenario.wavelength))
    return [
        Link(poses[k], axes[k], radians[k].tolist(), clearance(scenario.bs, user), float(energy[k]))
        for k, user in enumerate(scenario.users)
    ]
