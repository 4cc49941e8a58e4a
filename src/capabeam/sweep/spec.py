"""What a sweep computes."""

import contextlib
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .. import _checks, keys
from ..channel.methods import METHODS, OWNERS, method_named
from ..io import scenarios
from ..io.files import FileName, read_table
from ..scenario import ContactError
from ..settings import DECLARED, PRECODERS, Settings
from ..units import quantity

FORMAT_VERSION = 1

# Points that differ only in these share one prepared channel.
SAME_CHANNEL = ("current_budget", "noise_variance", "weights", "streams")
_KEYS = ("seed", "drops", "methods", "precoders", "scenario", "vary", "solver", "format_version")
_SOLVER_UNITS = {name: declared.unit for name, declared in DECLARED.items() if declared.unit}
_MAX_POINTS, _MAX_DROPS = 10_000, 10**9


@dataclass(frozen=True)
class Spec:
    """A checked specification in SI units. A point is one combination of the varied settings."""

    seed: int
    drops: int
    methods: list[str]
    precoders: list[str]
    scenario: dict[str, Any]
    vary: dict[str, list[Any]]
    solver: dict[str, Any]

    @cached_property
    def points(self) -> list[dict[str, Any]]:
        """The varied settings at each point."""
        combinations = itertools.product(*self.vary.values())
        return [dict(zip(self.vary, values, strict=True)) for values in combinations]

    @cached_property
    def groups(self) -> list[list[int]]:
        """The indices of the points, grouped by geometry."""
        groups: dict[str, list[int]] = {}
        for index, point in enumerate(self.points):
            geometry = [value for key, value in point.items() if key not in SAME_CHANNEL]
            groups.setdefault(repr(geometry), []).append(index)
        return list(groups.values())

    @property
    def solves_per_drop(self) -> int:
        """Rows that each drop adds."""
        return len(self.points) * len(self.methods) * len(self.precoders)

    def keywords(self, method: str) -> dict[str, Any]:
        """The solver settings that apply to a method."""
        return {k: v for k, v in self.solver.items() if OWNERS.get(k, method) == method}

    def differences(self, stored: "Spec") -> list[str]:
        """How this differs from a stored specification, apart from `drops`."""
        ours, theirs = self._flat(), stored._flat()
        return [
            f"{key} is {ours.get(key, 'not set')}, but was {theirs.get(key, 'not set')}"
            for key in sorted(ours.keys() | theirs.keys())
            if ours.get(key) != theirs.get(key)
        ]

    def _flat(self) -> dict[str, Any]:
        flat = {
            "seed": self.seed,
            "methods": sorted(self.methods),
            "precoders": sorted(self.precoders),
        }
        for section in ("scenario", "vary", "solver"):
            flat |= {f"{section}.{key}": value for key, value in getattr(self, section).items()}
        flat.pop("scenario.preset", None)
        return flat


def load_spec(source: FileName | Mapping[str, Any]) -> Spec:
    """Read and check a specification: a TOML or JSON file, or the same as a dictionary."""
    table = dict(source) if isinstance(source, Mapping) else read_table(source)
    for key in table:
        if key in keys.SETTINGS:
            raise ValueError(f"{key} belongs under [scenario], or with a list under [vary]")
        _checks.choice("specification key", key, _KEYS)
    _checks.check_version(
        table.get("format_version", FORMAT_VERSION), FORMAT_VERSION, "the specification"
    )
    if "drops" not in table:
        raise ValueError("the specification needs drops, such as drops = 100")
    spec = Spec(
        seed=_whole("seed", table.get("seed", 0), 0, math.inf),
        drops=_whole("drops", table["drops"], 1, _MAX_DROPS),
        methods=_names("method", table.get("methods", "functional"), tuple(METHODS)),
        precoders=_names("precoder", table.get("precoders", "wmmse"), PRECODERS),
        scenario=keys.parse_settings(keys.checked_table("scenario", table.get("scenario", {}))),
        vary=_varied(keys.checked_table("vary", table.get("vary", {}))),
        solver=_solver_settings(keys.checked_table("solver", table.get("solver", {}))),
    )
    _check_whole(spec)
    return spec


def _whole(name: str, value: Any, minimum: int, maximum: float) -> int:
    if isinstance(value, str):
        value = int(value) if value.isdecimal() else quantity(name, value, "number")
    return _checks.integer(name, value, minimum, maximum)


def _distinct(name: str, values: Any) -> list[Any]:
    if not values:
        raise ValueError(f"{name} is empty; list at least one value")
    if len({repr(value) for value in values}) < len(values):
        raise ValueError(f"{name} lists a value twice: {values}; keep one")
    return list(values)


def _names(kind: str, value: Any, known: tuple[str, ...]) -> list[str]:
    listed = value if isinstance(value, list | tuple) else [value]
    return _distinct(f"{kind}s", [_checks.choice(kind, name, known) for name in listed])


def _varied(table: dict[str, Any]) -> dict[str, list[Any]]:
    varied = {}
    for key, values in table.items():
        _checks.choice("key of [vary]", key, (*keys.SETTINGS, "max_rotation_deg"))
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple | range):
            raise ValueError(f"vary.{key} must be a list of values, got {values!r}")
        name = key.removesuffix("_deg")
        if name in varied:
            raise ValueError(f"vary.{name} is given twice; keep one")
        varied[name] = _distinct(f"vary.{key}", [keys.parse_setting(key, v)[1] for v in values])
    points = math.prod(map(len, varied.values()))
    if points > _MAX_POINTS:
        raise ValueError(f"[vary] makes {points} points, and the limit is {_MAX_POINTS}; split it")
    return varied


def _solver_settings(table: dict[str, Any]) -> dict[str, Any]:
    for key, value in table.items():
        unit = _SOLVER_UNITS[_checks.choice("key of [solver]", key, _SOLVER_UNITS)]
        table[key] = value if unit == "word" else quantity(key, value, unit)
    Settings(**table)
    return table


def _check_whole(spec: Spec) -> None:
    """Refuse now what would be ignored, or would fail on every drop."""
    for key in spec.vary.keys() & spec.scenario.keys():
        raise ValueError(f"{key} is both fixed under [scenario] and listed under [vary]; keep one")
    for key in spec.solver.keys() & OWNERS.keys():
        if OWNERS[key] not in spec.methods:
            raise ValueError(f"solver.{key} has no effect unless methods has {OWNERS[key]!r}")
    if "wmmse" not in spec.precoders:
        for key in (key for key in spec.solver if DECLARED[key].iterative):
            raise ValueError(f"solver.{key} has no effect unless precoders has 'wmmse'")
    methods = [method_named(name, spec.keywords(name)) for name in spec.methods]
    for point in spec.points:
        with contextlib.suppress(ContactError):
            first = scenarios.build_scenario(spec.scenario | point, (spec.seed, 0))
            for method in methods:
                method.doubt(first)
