"""Random drops of the paper's simulation setup."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import _checks
from .scenario import SPEED_OF_LIGHT, Antenna, Aperture, Numbers, PointAntenna, Scenario

_MAX_USERS = 10_000


def paper_scenario(
    seed: int | Sequence[int] | np.random.Generator = 0,
    *,
    users: int | Sequence[Antenna] = 3,
    wavelength: float | None = None,
    frequency: float | None = None,
    bs: Aperture | None = None,
    bs_size: float | Numbers | None = None,
    user_size: float | Numbers | None = 0.5,
    x_range: Numbers = (-5.0, 5.0),
    y_range: Numbers = (-5.0, 5.0),
    z_range: Numbers = (20.0, 30.0),
    max_rotation: float = math.pi / 2,
    current_budget: float = 1.0,
    noise_variance: float | Numbers = 5.6e-3,
    weights: Numbers | None = None,
    streams: int | Sequence[int] | None = None,
) -> Scenario:
    """Draw one drop of the paper's setup; each keyword overrides one setting.

    Users are drawn one after another, so a drop with more users extends a drop with fewer.

    Parameters
    ----------
    seed : int, sequence of int, or numpy.random.Generator
        Drop i of a sweep with seed s is ``seed=(s, i)``.
    users : int, or a sequence of Aperture or PointAntenna
        How many users to draw, or the users themselves.
    wavelength, frequency : float
        One of the two, in metres or hertz. The default wavelength is 0.0107 m.
    bs, bs_size : Aperture; float or (2,)
        One of the two. The default is a 2 m square.
    user_size : float, (2,) or None
        Side lengths in metres; None draws point antennas.
    x_range, y_range, z_range : (2,)
        The box in which centres are uniform, in metres.
    max_rotation : float
        Each angle is uniform within plus or minus this, in radians.
    current_budget, noise_variance, weights, streams
        As in `Scenario`.
    """
    if wavelength is not None and frequency is not None:
        raise ValueError("give wavelength or frequency, not both")
    if bs is not None and bs_size is not None:
        raise ValueError("give bs or bs_size, not both")
    if frequency is not None:
        wavelength = SPEED_OF_LIGHT / _checks.number("frequency", frequency)
    if not isinstance(users, list | tuple):
        turn = _checks.number("max_rotation", max_rotation, "non-negative")
        box = [_range("x_range", x_range), _range("y_range", y_range), _range("z_range", z_range)]
        users = _draw_users(seed, users, user_size, box + [(-turn, turn)] * 3)
    return Scenario(
        wavelength=0.0107 if wavelength is None else wavelength,
        bs=bs or Aperture(_sides("bs_size", 2.0 if bs_size is None else bs_size)),
        users=users,
        current_budget=current_budget,
        noise_variance=noise_variance,
        weights=weights,
        streams=streams,
    )


def _draw_users(seed: Any, count: Any, size: Any, ranges: list[Any]) -> list[Antenna]:
    count = _checks.integer("users", count, 1, _MAX_USERS)
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be one or more non-negative integers, got {seed!r}") from None
    low, high = np.array(ranges).T
    poses = low + (high - low) * generator.random((count, 6))
    if size is None:
        return [PointAntenna(pose[:3], pose[3:]) for pose in poses]
    sides = _sides("user_size", size)
    return [Aperture(sides, pose[:3], pose[3:]) for pose in poses]


def _sides(name: str, size: Any) -> tuple[float, ...]:
    if np.isscalar(size):
        return (_checks.number(name, size),) * 2
    return _checks.vector(name, size, 2, "positive")


def _range(name: str, value: Any) -> tuple[float, float]:
    low, high = _checks.vector(name, value, 2)
    if low > high:
        raise ValueError(f"{name} must be (low, high), got {(low, high)}; swap the two")
    return low, high
