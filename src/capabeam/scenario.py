"""Apertures and scenarios. Units are SI and angles are radians."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from . import _checks
from ._checks import Array
from ._doubts import doubt, trusting

SPEED_OF_LIGHT = 299_792_458.0
IMPEDANCE = 120 * math.pi

Numbers = Sequence[float] | Array


class ContactError(ValueError):
    """A user touches the BS. In a sweep that is one drop's fault, not the specification's."""


@dataclass(frozen=True)
class Aperture:
    """A rectangular continuous aperture, polarised along its own y-axis.

    Its point (x, y) lies at ``center + Rx Ry Rz [x, y, 0]``.

    Parameters
    ----------
    size : (2,)
        Side lengths along its own x and y, in metres.
    center : (3,)
        Position in metres.
    rotation : (3,)
        Right-handed angles of Rx, Ry and Rz, in radians.
    """

    size: Numbers
    center: Numbers = (0.0, 0.0, 0.0)
    rotation: Numbers = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        _store(self, size=_checks.vector("size", self.size, 2, "positive"), **_pose(self))


@dataclass(frozen=True)
class PointAntenna:
    """A user with one antenna: a single node of weight 1, posed like an `Aperture`."""

    center: Numbers
    rotation: Numbers = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        _store(self, **_pose(self))


Antenna = Aperture | PointAntenna


@dataclass(frozen=True)
class Scenario:
    """A downlink from one continuous aperture to K users, in line of sight.

    User k receives ``y_k(r) = sum_j int h_k(r, s) v_j(s) x_j ds + n_k(r)``.

    Parameters
    ----------
    wavelength : float
        In metres.
    bs : Aperture
        The base station, in the xy-plane and centred on the origin.
    users : sequence of Aperture or PointAntenna
    current_budget : float
        Limit on ``sum_k int |v_k(s)|^2 ds`` (C_max), in A^2.
    noise_variance : float or (K,)
        sigma^2, in V^2.
    weights : (K,), optional
        Rate weights; None is all ones.
    streams : int or (K,), optional
        Cap on each user's streams; None is all that help.
    """

    wavelength: float
    bs: Aperture
    users: Sequence[Antenna]
    current_budget: float = 1.0
    noise_variance: float | Numbers = 5.6e-3
    weights: float | Numbers | None = None
    streams: int | Sequence[int] | Array | None = None

    def __post_init__(self) -> None:
        _check_base_station(self.bs)
        users = _checked_users(self.users)
        count = len(users)
        noise = _checks.per_user("noise_variance", self.noise_variance, count, "positive")
        _store(
            self,
            wavelength=_checks.number("wavelength", self.wavelength),
            users=users,
            current_budget=_checks.number("current_budget", self.current_budget),
            noise_variance=_as_given(self.noise_variance, noise),
            weights=_as_given(self.weights, _checks.rate_weights(self.weights, count)),
            streams=_as_given(self.streams, _checks.stream_caps(self.streams, count)),
        )
        _check_clearance(self.bs, users)
        _doubt_wavelength(self.wavelength, self.bs)


def _each(value: Any, default: Any, scenario: Scenario) -> Sequence[Any]:
    if isinstance(value, tuple):
        return value
    return (default if value is None else value,) * len(scenario.users)


def noise_of(scenario: Scenario) -> Sequence[float]:
    """Each user's noise variance."""
    return _each(scenario.noise_variance, None, scenario)


def weights_of(scenario: Scenario) -> Sequence[float]:
    """Each user's rate weight."""
    return _each(scenario.weights, 1.0, scenario)


def caps_of(scenario: Scenario) -> Sequence[int]:
    """Each user's cap on streams."""
    return _each(scenario.streams, _checks.NO_CAP, scenario)


def size_of(antenna: Antenna) -> Numbers:
    """Side lengths; those of a point antenna are zero."""
    return antenna.size if isinstance(antenna, Aperture) else (0.0, 0.0)


def frame_of(antenna: Antenna) -> Array:
    """The matrix Rx Ry Rz. Its columns are the antenna's own x, y (polarisation) and normal."""
    return np.reshape(axes_in_space(antenna), (3, 3)).T


def axes_in_space(antenna: Antenna) -> tuple[float, ...]:
    """The columns of `frame_of`, one after another."""
    x, y, z = antenna.rotation
    cx, cy, cz, sx, sy, sz = (
        math.cos(x),
        math.cos(y),
        math.cos(z),
        math.sin(x),
        math.sin(y),
        math.sin(z),
    )
    return (
        *(cy * cz, cx * sz + sx * sy * cz, sx * sz - cx * sy * cz),
        *(-cy * sz, cx * cz - sx * sy * sz, sx * cz + cx * sy * sz),
        *(sy, -sx * cy, cx * cy),
    )


def clearance(bs: Aperture, user: Antenna) -> float:
    """A lower bound on the distance from a user to the BS; not positive when they meet."""
    distance = math.hypot(*user.center)
    between_spheres = distance - (math.hypot(*bs.size) + math.hypot(*size_of(user))) / 2
    if between_spheres > distance / 2:
        return between_spheres
    # Two rectangles are apart exactly when one of these directions separates them.
    ours, theirs = np.eye(3), frame_of(user).T
    directions = np.vstack([ours, theirs, np.cross(ours[:, None], theirs).reshape(9, 3)])
    lengths = np.linalg.norm(directions, axis=1)
    directions = directions[lengths > 1e-9] / lengths[lengths > 1e-9, None]
    reach = abs(directions @ ours[:2].T) @ bs.size + abs(directions @ theirs[:2].T) @ size_of(user)
    return max(between_spheres, float(np.max(abs(directions @ user.center) - reach / 2)))


def doubt_angles(name: str, angles: Sequence[float]) -> None:
    """Warn of angles that are more than a turn, and so probably in degrees."""
    if max(map(abs, angles)) > 2 * math.pi + 1e-3:
        text = ", ".join(f"{angle:g}" for angle in angles)
        text = f"({text})" if len(angles) > 1 else text
        doubt(
            f"{name}={text} is more than a turn: angles are in radians. For degrees, give "
            f"numpy.radians({text}), or {name}_deg in a file or to paper_scenario"
        )


def checked_scenario(scenario: Scenario) -> Scenario:
    """Return `scenario` if it is one."""
    if not isinstance(scenario, Scenario):
        raise ValueError(
            f"scenario must be a Scenario, such as paper_scenario(); got {type(scenario).__name__}"
        )
    return scenario


def snr_of(scenario: Scenario) -> Sequence[float]:
    """The current budget over each user's noise variance."""
    ratios = [scenario.current_budget / noise for noise in noise_of(scenario)]
    if not 1e-60 <= min(ratios) <= max(ratios) <= 1e60:
        raise ValueError(
            f"current_budget / noise_variance is {ratios}, outside the range of 1e-60 to 1e60; "
            "check their units"
        )
    return ratios


def same_geometry(one: Scenario, other: Scenario) -> bool:
    """Whether two scenarios have the same channel."""
    return (one.wavelength, one.bs, one.users) == (other.wavelength, other.bs, other.users)


def to_record(scenario: Scenario) -> dict[str, Any]:
    """A scenario as plain data, exactly."""
    return asdict(scenario)


@trusting()
def from_record(record: dict[str, Any]) -> Scenario:
    """The inverse of `to_record`."""
    users = [(Aperture if "size" in user else PointAntenna)(**user) for user in record["users"]]
    fields: dict[str, Any] = record | {"bs": Aperture(**record["bs"]), "users": users}
    return Scenario(**fields)


def _check_base_station(bs: Any) -> None:
    if not isinstance(bs, Aperture):
        raise ValueError(f"bs must be an Aperture, such as Aperture(size=(2, 2)); got {bs!r}")
    if any(bs.center) or any(bs.rotation):
        raise ValueError(
            f"bs must keep its default center and rotation, got center={bs.center} and "
            f"rotation={bs.rotation}; move the users instead"
        )


def _checked_users(users: Any) -> tuple[Antenna, ...]:
    checked = tuple(users) if isinstance(users, Iterable) else ()
    if not checked:
        raise ValueError(f"users must list at least one Aperture or PointAntenna, got {users!r}")
    for k, user in enumerate(checked):
        if not isinstance(user, Antenna):
            raise ValueError(f"users[{k}] must be an Aperture or a PointAntenna, got {user!r}")
    return checked


def _check_clearance(bs: Aperture, users: Sequence[Antenna]) -> None:
    for k, user in enumerate(users):
        if clearance(bs, user) <= 1e-12 * max(bs.size):
            raise ContactError(
                f"users[{k}] with center {user.center} touches or crosses the BS aperture, "
                "where the channel is singular; move it away"
            )


def _pose(antenna: Antenna) -> dict[str, tuple[float, ...]]:
    pose = {key: _checks.vector(key, getattr(antenna, key), 3) for key in ("center", "rotation")}
    doubt_angles("rotation", pose["rotation"])
    return pose


def _doubt_wavelength(wavelength: float, bs: Aperture) -> None:
    if wavelength <= max(1.0, min(max(bs.size), 10.0)):
        return
    frequency = SPEED_OF_LIGHT / wavelength
    if wavelength >= 3e8:
        fix = f"If that is the frequency, the wavelength is {frequency:.6g} m"
    elif wavelength >= 1e3:
        unit, power = ("GHz", 9) if frequency < 1e3 else ("MHz", 6)
        fix = f"For {frequency:g} {unit}, give frequency={frequency:g}e{power}"
    else:
        fix = f"For {wavelength:g} mm, give wavelength={wavelength / 1e3:g}"
    doubt(
        f"the wavelength is {wavelength:g} m (a frequency of {frequency:g} Hz), on a BS of "
        f"{max(bs.size):g} m. Wavelengths are in metres and frequencies in hertz. {fix}"
    )


def _as_given(given: Any, checked: Array) -> Any:
    """Keep one value as one value, so that `dataclasses.replace` can change the users."""
    if given is None:
        return None
    return tuple(checked.tolist()) if np.ndim(given) else checked[0].item()


def _store(frozen: Any, **fields: Any) -> None:
    vars(frozen).update(fields)
