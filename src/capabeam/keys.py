"""The keys that describe a scenario in files, flags and `paper_scenario`, and their units."""

from collections.abc import Mapping
from typing import Any

from . import _checks
from ._doubts import trusting
from .scenario import Antenna, Aperture, PointAntenna
from .units import quantity

POINT = "point"

_KINDS = {
    "wavelength": "length",
    "frequency": "frequency",
    "bs_size": "length",
    "users": "number",
    "user_size": "length",
    "x_range": "length",
    "y_range": "length",
    "z_range": "length",
    "distance": "length",
    "max_rotation": "angle",
    "current_budget": "current",
    "snr_db": "level",
    "noise_variance": "noise",
    "weights": "number",
    "streams": "number",
}
SETTINGS = tuple(_KINDS)
# Ways to give one quantity.
ALTERNATIVES = (("wavelength", "frequency"), ("current_budget", "snr_db"))
_ANTENNA = {"size": "length", "center": "length", "rotation": "angle"}


def checked_table(name: str, value: Any) -> dict[str, Any]:
    """Return a copy of a table of keys and values."""
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must be a table of keys and values, got {value!r}")
    return dict(value)


def parse_settings(table: Mapping[str, Any], seeded: bool = False) -> dict[str, Any]:
    """Check every key, and convert every value to SI."""
    settings: dict[str, Any] = {}
    known = (*SETTINGS, "max_rotation_deg", "bs", "preset", *["seed"] * seeded)
    for key, value in table.items():
        _checks.choice("scenario key", key, known)
        name, converted = parse_setting(key, value)
        if name in settings:
            raise ValueError(f"{name} is given twice, once as {key}; keep one")
        settings[name] = converted
    return settings


def parse_setting(key: str, value: Any) -> tuple[str, Any]:
    """One setting's own name, and its value in SI units."""
    if key == "preset":
        return key, _checks.choice("preset", value, ("paper",))
    if key == "seed":
        return key, [
            _checks.integer(key, part, 0)
            for part in (value if isinstance(value, list) else [value])
        ]
    if key == "bs":
        fields = _antenna_fields("bs", value)
        if "size" not in fields or any(fields.get("center", ())) or any(fields.get("rotation", ())):
            raise ValueError(f"bs needs a size, and stays unrotated at the origin; got {value!r}")
        return "bs_size", fields["size"]
    if key == "users" and isinstance(value, list | tuple | Mapping):
        # MATLAB's jsonencode writes an array of one struct as that struct.
        listed = [value] if isinstance(value, Mapping) else value
        return key, [_antenna_fields(f"users[{k}]", user) for k, user in enumerate(listed)]
    if key == "user_size" and value in (POINT, None):
        return key, POINT
    if key in ("weights", "streams") and (value is None or (isinstance(value, list) and not value)):
        return key, None
    name, converted = _converted(key, key, value, _KINDS)
    return name, _checks.integer(key, converted, 1) if key == "users" else converted


def _converted(label: str, key: str, value: Any, kinds: dict[str, str]) -> tuple[str, Any]:
    if not key.endswith("_deg"):
        return key, quantity(label, value, kinds[key])
    degrees = quantity(label, value, "number")
    marked = [f"{d} deg" for d in degrees] if isinstance(degrees, list) else f"{degrees} deg"
    return key.removesuffix("_deg"), quantity(label, marked, "angle")


def _antenna_fields(label: str, table: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in checked_table(label, table).items():
        _checks.choice(f"key of {label}", key, (*_ANTENNA, "rotation_deg"))
        if value is None or (isinstance(value, list) and not value):
            continue  # a field that only other elements of a MATLAB struct array have
        name, converted = _converted(f"{label}.{key}", key, value, _ANTENNA)
        if name in fields:
            raise ValueError(f"{label} has both rotation and rotation_deg; keep one")
        fields[name] = (
            [converted] * 2 if name == "size" and isinstance(converted, float) else converted
        )
    return fields


def antenna(k: int, fields: dict[str, Any]) -> Antenna:
    """User k, from its parsed table."""
    if "center" not in fields:
        raise ValueError(f"users[{k}] needs a center, such as [0, 0, 25]")
    try:
        with trusting():
            return Aperture(**fields) if "size" in fields else PointAntenna(**fields)
    except ValueError as error:
        raise ValueError(f"users[{k}]: {error}") from None
