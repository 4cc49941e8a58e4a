"""Scenario files, and the settings that they share with sweeps and the command line."""

from collections.abc import Mapping
from typing import Any

from .. import _checks
from ..presets import paper_scenario
from ..scenario import Antenna, Aperture, PointAntenna, Scenario
from .files import FileName, read_table
from .units import quantity

FORMAT_VERSION = 1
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
    "max_rotation": "angle",
    "current_budget": "current",
    "noise_variance": "noise",
    "weights": "number",
    "streams": "number",
}
SETTINGS = tuple(_KINDS)
_OF_THE_DRAW = ("seed", "user_size", "x_range", "y_range", "z_range", "max_rotation")
_ANTENNA = {"size": "length", "center": "length", "rotation": "angle"}


def load_scenario(path: FileName) -> Scenario:
    """Read a scenario from TOML or JSON. The keys are listed in docs/formats.md."""
    return build_scenario(read_settings(path))


def read_settings(path: FileName) -> dict[str, Any]:
    """A scenario file's settings, in SI units."""
    table = read_table(path)
    _checks.check_version(table.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    nested = checked_table("scenario", table.pop("scenario", {}))
    for key in table.keys() & nested.keys():
        raise ValueError(f"{key} is given both at the top and under [scenario]; keep one")
    return parse_settings(table | nested, seeded=True)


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
    if key == "users" and isinstance(value, list | tuple):
        return key, [_antenna_fields(f"users[{k}]", user) for k, user in enumerate(value)]
    if key == "user_size" and value in (POINT, None):
        return key, POINT
    if key in ("weights", "streams") and value is None:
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
        name, converted = _converted(f"{label}.{key}", key, value, _ANTENNA)
        if name in fields:
            raise ValueError(f"{label} has both rotation and rotation_deg; keep one")
        fields[name] = (
            [converted] * 2 if name == "size" and isinstance(converted, float) else converted
        )
    return fields


def _antenna(k: int, fields: dict[str, Any]) -> Antenna:
    if "center" not in fields:
        raise ValueError(f"users[{k}] needs a center, such as [0, 0, 25]")
    try:
        return Aperture(**fields) if "size" in fields else PointAntenna(**fields)
    except ValueError as error:
        raise ValueError(f"users[{k}]: {error}") from None


def build_scenario(settings: Mapping[str, Any], seed: Any = 0) -> Scenario:
    """A scenario from parsed settings. What they leave out comes from the paper's setup."""
    keywords = dict(settings)
    preset = keywords.pop("preset", None)
    if isinstance(keywords.get("users"), list):
        for key in keywords.keys() & _OF_THE_DRAW:
            raise ValueError(f"{key} has no effect when the users are listed; remove it")
        if not preset and not (
            "bs_size" in keywords and {"wavelength", "frequency"} & set(keywords)
        ):
            raise ValueError(
                'listed users need bs_size and wavelength or frequency, or else preset = "paper"'
            )
        keywords["users"] = [_antenna(k, fields) for k, fields in enumerate(keywords["users"])]
    if keywords.get("user_size") == POINT:
        keywords["user_size"] = None
    return paper_scenario(keywords.pop("seed", seed), **keywords)
