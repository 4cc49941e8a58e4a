"""Random drops of the paper's simulation setup."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import _checks, keys
from ._checks import Array
from ._doubts import trusting
from .scenario import (
    SPEED_OF_LIGHT,
    Antenna,
    Aperture,
    Numbers,
    PointAntenna,
    Scenario,
    doubt_angles,
)

_MAX_USERS = 10_000


def paper_scenario(
    seed: int | Sequence[int] | np.random.Generator = 0,
    *,
    users: int | Sequence[Antenna | Mapping[str, Any]] = 3,
    wavelength: float | str | None = None,
    frequency: float | str | None = None,
    bs: Aperture | None = None,
    bs_size: float | str | Numbers | None = None,
    user_size: float | str | Numbers | None = 0.5,
    x_range: Numbers | Sequence[str] = (-5.0, 5.0),
    y_range: Numbers | Sequence[str] = (-5.0, 5.0),
    z_range: Numbers | Sequence[str] = (20.0, 30.0),
    max_rotation: float | str = math.pi / 2,
    max_rotation_deg: float | None = None,
    current_budget: float | str = 1.0,
    noise_variance: float | str | Numbers = 5.6e-3,
    weights: Numbers | None = None,
    streams: int | Sequence[int] | None = None,
    distance: float | str | None = None,
    snr_db: float | str | None = None,
) -> Scenario:
    """Draw one drop of the paper's setup; each keyword overrides one setting.

    Users are drawn one after another, so a drop with more users extends a drop with fewer.
    Numbers are SI; as in a scenario file, a string may carry a unit, such as "28 GHz".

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
    max_rotation, max_rotation_deg : float
        One of the two. Each angle is uniform within plus or minus this, in radians or degrees.
    current_budget, noise_variance, weights, streams
        As in `Scenario`.
    distance : float
        Moves each drawn user along its direction to this range, in metres.
    snr_db : float
        In place of `current_budget`: that is then ``noise_variance * 10^(snr_db / 10)``.
    """
    given = {key: value for key, value in locals().items() if key != "seed"}
    if given.pop("max_rotation_deg") is not None:
        if max_rotation != math.pi / 2:
            raise ValueError("give max_rotation or max_rotation_deg, not both")
        _, radians = keys.parse_setting("max_rotation_deg", max_rotation_deg)
        given["max_rotation"] = f"{radians!r} rad"
    for one, other in (("wavelength", "frequency"), ("bs", "bs_size")):
        if given[one] is not None and given[other] is not None:
            raise ValueError(f"give {one} or {other}, not both")
    if snr_db is not None and current_budget != 1.0:
        raise ValueError("give current_budget or snr_db, not both")
    if isinstance(given["max_rotation"], numbers.Real):
        doubt_angles("max_rotation", [float(max_rotation)])
    return _drop(seed, {key: _in_si(key, value) for key, value in given.items()})


def _in_si(key: str, value: Any) -> Any:
    """Read what is spelt as in a file, and leave numbers and objects as they are."""
    parts = value if isinstance(value, list | tuple) else [value]
    if not any(isinstance(part, str | Mapping) for part in parts):
        return value
    _, value = keys.parse_setting(key, value)
    if key == "bs":
        return Aperture(value)
    if key == "users" and isinstance(value, list):
        return [keys.antenna(k, fields) for k, fields in enumerate(value)]
    return None if value == keys.POINT else value


def _drop(seed: Any, given: dict[str, Any]) -> Scenario:
    wavelength, users, bs_size = given["wavelength"], given["users"], given["bs_size"]
    if given["frequency"] is not None:
        wavelength = SPEED_OF_LIGHT / _checks.number("frequency", given["frequency"])
    if not isinstance(users, list | tuple):
        turn = _checks.number("max_rotation", given["max_rotation"], "non-negative")
        box = [_range(key, given[key]) for key in ("x_range", "y_range", "z_range")]
        with trusting():
            users = _draw_users(_generator(seed), given, box + [(-turn, turn)] * 3)
    elif given["distance"] is not None:
        raise ValueError("distance has no effect when the users are listed; remove it")
    if given["snr_db"] is not None:
        given["current_budget"] = _budget_at(given["snr_db"], given["noise_variance"])
    return Scenario(
        0.0107 if wavelength is None else wavelength,
        given["bs"] or Aperture(_sides("bs_size", 2.0 if bs_size is None else bs_size)),
        users,
        **{key: given[key] for key in ("current_budget", "noise_variance", "weights", "streams")},
    )


def _budget_at(snr_db: Any, noise_variance: Any) -> float:
    level = _checks.number("snr_db", snr_db, "any")
    noise = np.unique(_checks.reals("noise_variance", noise_variance, "positive"))
    if noise.size != 1:
        raise ValueError(
            f"snr_db needs one noise_variance for all users, got {noise_variance}; give "
            "current_budget in its place"
        )
    if abs(level) > 600:
        raise ValueError(f"snr_db must be between -600 and 600, got {level:g}; it is in decibels")
    return noise.item() * 10 ** (level / 10)


def _generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be one or more non-negative integers, got {seed!r}") from None


def _uniform(
    generator: np.random.Generator, count: int, ranges: list[Any], distance: float | None
) -> Array:
    """Rows within `ranges`. Their first three entries are a position, moved to `distance`."""
    low, high = np.array(ranges).T
    rows = low + (high - low) * generator.random((count, len(ranges)))
    if distance is not None:
        norms = np.linalg.norm(rows[:, :3], axis=1, keepdims=True)
        if not norms.all():
            raise ValueError("distance needs directions, but the ranges are all 0; widen z_range")
        rows[:, :3] *= _checks.number("distance", distance) / norms
    return rows


def _draw_users(
    generator: np.random.Generator, given: dict[str, Any], ranges: list[Any]
) -> list[Antenna]:
    count, size = _checks.integer("users", given["users"], 1, _MAX_USERS), given["user_size"]
    poses = _uniform(generator, count, ranges, given["distance"])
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
