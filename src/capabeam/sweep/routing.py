"""Where each varied key of a sweep goes."""

from typing import Any

from ..settings import OBJECTIVES
from .callers import Function
from .plan import SCENARIO, SOLVER, SOLVER_KEYS


def receivers_of(key: str, values: Any, draw: Function | None) -> list[str]:
    """The `Spec.receivers` of one key."""
    if key == "objective" and draw is not None:
        # A draw may have a setting of its own by this name, from before the solver had one.
        are_known = isinstance(values, list | tuple) and all(v in OBJECTIVES for v in values)
        return [SOLVER if are_known and key not in draw.parameters() else SCENARIO]
    return [SOLVER if key in SOLVER_KEYS else SCENARIO]
