"""A digest of a caller's code, by which a run notices that the code has changed."""

import functools
import hashlib
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np


def is_own(file: Any) -> bool:
    """Whether a source file is the caller's, and not of Python or of an installed package."""
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    return not file.startswith(_libraries(tuple(sys.path)))


@functools.lru_cache(maxsize=4)
def _libraries(folders: tuple[str, ...]) -> tuple[str, ...]:
    installed = (folder for folder in folders if any(Path(folder).glob("*.dist-info")))
    standard = sysconfig.get_path("stdlib"), str(Path(__file__).parents[1])
    return tuple(os.path.join(os.path.abspath(folder), "") for folder in (*installed, *standard))


def digest(function: Any, fresh: bool) -> str:
    """Of a function's code, and of the caller's own functions and constants that it names.

    Comments and layout do not count. Lists and dictionaries may be running state, so they count
    only in a `fresh` module.
    """
    seen: dict[int, Any] = {}

    def parts(value: Any) -> Iterator[Any]:
        if isinstance(value, str | bytes | int | float | complex | np.number | None):
            yield value
        elif isinstance(value, np.ndarray) and value.dtype != object:
            yield hashlib.sha256(value.tobytes()).digest()
        elif id(value) not in seen:
            seen[id(value)] = value
            for member in _members(value, fresh, value is function):
                yield from parts(member)

    return hashlib.sha256(repr(list(parts(function))).encode()).hexdigest()[:16]


def _members(value: Any, fresh: bool, wanted: bool) -> list[Any]:
    if isinstance(value, tuple) or (fresh and isinstance(value, list)):
        return list(value)
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return list(value.items()) if fresh else []
    if isinstance(value, functools.partial):
        return [value.func, value.args, *value.keywords.items()]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, FunctionType) and (wanted or _is_callers(value)):
        return _of_function(value)
    if isinstance(value, type):
        own = vars(value).items() if _is_callers(value) else ()
        return [*value.__bases__, *(v for k, v in own if callable(v) or not k.startswith("_"))]
    if isinstance(value, ModuleType):
        return []
    state = vars(value).items() if _is_callers(type(value)) and hasattr(value, "__dict__") else ()
    return [type(value), *state, inspect.getattr_static(value, "__wrapped__", None)]


def _is_callers(item: Any) -> bool:
    module = sys.modules.get(item.__module__)
    return module is None or module.__name__ == "__main__" or is_own(vars(module).get("__file__"))


def _of_function(function: FunctionType) -> list[Any]:
    code, names = function.__code__, list(_names(function.__code__))
    named = [function.__globals__[name] for name in names if name in function.__globals__]
    named += inspect.getclosurevars(function).nonlocals.values()
    for module in [
        m for m in named if isinstance(m, ModuleType) and is_own(vars(m).get("__file__"))
    ]:
        named += [vars(module)[name] for name in names if name in vars(module)]
    defaults = function.__defaults__, *(function.__kwdefaults__ or {}).items()
    return [code, *defaults, *named]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
