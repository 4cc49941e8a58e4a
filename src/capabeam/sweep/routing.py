"""Where each varied key of a sweep goes: to the solver, the scenario, or the caller's functions."""

import contextlib
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

from .._support.doubts import doubt, trusting
from ..presets import keys
from ..settings import OBJECTIVES
from ..solver.precoders import readers_of
from .callers import Function
from .plan import SCENARIO, SOLVER, SOLVER_KEYS, Spec

SCENARIO_KEYS = (*keys.SETTINGS, "max_rotation_deg")
_BY_NAME = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


def keywords_of(function: Function, leading: int) -> dict[str, inspect.Parameter]:
    """The parameters that a function takes by name, after its `leading` arguments."""
    listed = list(function.parameters().values())[leading:]
    return {parameter.name: parameter for parameter in listed if parameter.kind in _BY_NAME}


def receivers_of(
    key: str,
    values: Any,
    precoders: list[str],
    draw: Function | None,
    functions: Mapping[str, Function],
    usual: str | None = None,
) -> list[str]:
    """The `Spec.receivers` of one key. `functions` has the schemes, the metrics and any draw.

    `usual` is `SOLVER` or `SCENARIO`, if one of those is known to have a use for the key.
    """
    takers = {
        name: keywords[key]
        for name, function in functions.items()
        if function is not draw
        and key in (keywords := keywords_of(function, 1 + (name in precoders)))
    }
    usual = usual or _usual_receiver(key, values, precoders, draw)
    if usual is None:
        return list(takers) or [SOLVER if key in SOLVER_KEYS else SCENARIO]
    for name in [name for name in takers if name in precoders]:
        # Such a sweep ran before schemes were given keys, and its results must not change.
        if takers[name].default is not inspect.Parameter.empty:
            del takers[name]
            doubt(
                f"vary.{key} goes to {usual}, and {name} keeps its own default for {key}. To give "
                "it the varied values too, remove that default; if not, rename its argument"
            )
    return [usual, *takers]


def with_keys_of_the_draw(spec: Spec) -> Spec:
    """Give a draw that takes ``**keywords`` those keys of other functions that it accepts.

    Its signature does not say which those are, so it is tried with each.
    """
    draw, receivers = spec.functions.get(spec.draw or ""), dict(spec.receivers)
    for key, own in spec.receivers.items() if draw else ():
        if SCENARIO in own or key in SOLVER_KEYS:
            continue
        if _draws(dataclasses.replace(spec, receivers=spec.receivers | {key: [SCENARIO]})):
            given = key, spec.vary[key], spec.precoders, draw, spec.functions
            receivers[key] = receivers_of(*given, usual=SCENARIO)
    return dataclasses.replace(spec, receivers=receivers)


def _draws(spec: Spec) -> bool:
    with trusting(), contextlib.suppress(Exception):
        spec.scenario_at(0, 0)
        return True
    return False


def _usual_receiver(
    key: str, values: Any, precoders: list[str], draw: Function | None
) -> str | None:
    """Whichever of the solver and the scenario has a use for the key."""
    is_the_draws = draw is not None and key in keywords_of(draw, 1)
    if key == "objective" and draw is not None:
        # A draw may have a setting of its own by this name, from before the solver had one.
        are_known = isinstance(values, list | tuple) and all(v in OBJECTIVES for v in values)
        return SOLVER if are_known and not is_the_draws else SCENARIO
    if key in SOLVER_KEYS:
        readers = readers_of(key)
        return SOLVER if not readers or set(readers) & set(precoders) else None
    return SCENARIO if is_the_draws or key in SCENARIO_KEYS else None
