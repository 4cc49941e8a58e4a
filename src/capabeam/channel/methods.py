"""The methods, by name."""

from dataclasses import fields
from typing import Any

from .. import _checks
from .fourier import Fourier
from .functional import Functional
from .spda import Spda

METHODS: dict[str, type[Functional]] = {kind.name: kind for kind in (Functional, Fourier, Spda)}


def settings_of(name: str) -> list[str]:
    """The keywords that a method takes."""
    return [field.name for field in fields(METHODS[name])]


def method_named(name: str, **settings: Any) -> Functional:
    """Build a method; a setting that belongs to another one is an error."""
    given = {key: value for key, value in settings.items() if value is not None}
    for key in given.keys() - settings_of(_checks.choice("method", name, METHODS)):
        owner = next(other for other in METHODS if key in settings_of(other))
        raise ValueError(f"{key} applies to method={owner!r}, not {name!r}; drop one of the two")
    return METHODS[name](**given)
