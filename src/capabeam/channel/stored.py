"""A channel in its versioned form: a header of plain data, and arrays. See docs/formats.md."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import Array
from ..scenario import from_record, to_record
from .geometry import axes_of
from .methods import method_named
from .modes import Shapes
from .reduced import Reduced
from .series import Series, squeezed

FORMAT_VERSION = 2

Stored = tuple[dict[str, Any], Mapping[str, Array]]


def store(channel: Reduced) -> Stored:
    """The header and the arrays."""
    header = {
        "format_version": FORMAT_VERSION,
        "prepared_for": to_record(channel.scenario),
        "accuracy": channel.accuracy,
        "method": channel.method.name,
        "method_settings": dataclasses.asdict(channel.method),
    }
    arrays = {"gram": channel.gram}
    for k, (transmit, receive) in enumerate(
        zip(channel.shapes.transmit.terms, channel.shapes.receive, strict=True)
    ):
        arrays[f"receive_{k}"] = squeezed(receive.terms[0].coefficients)
        arrays[f"transmit_{k}"] = squeezed(transmit.coefficients)
    return header, arrays


def restore(header: dict[str, Any], arrays: Mapping[str, Array]) -> Reduced:
    """The inverse of `store`. It raises `KeyError` for an entry that is missing or damaged."""
    scenario, modes = from_record(header["prepared_for"]), []
    for k in range(len(scenario.users)):
        receive = entry(arrays, f"receive_{k}", complex, None, None, None)
        transmit = entry(arrays, f"transmit_{k}", complex, len(receive), None, None)
        axes = axes_of(scenario, k)
        modes.append((Series(axes[:2], receive[:, None]), Series(axes[2:], transmit[:, None])))
    rows = sum(len(m[0].coefficients) for m in modes)
    method = method_named(header["method"], header["method_settings"])
    gram = entry(arrays, "gram", complex, rows, rows)
    return Reduced.of_shapes(scenario, header["accuracy"], method, Shapes.direct(modes), gram)


def entry(arrays: Mapping[str, Array], name: str, kind: type, *shape: int | None) -> Array:
    """One finite array of this kind and shape; None allows any length."""
    values = arrays[name]
    fits = values.ndim == len(shape) and values.dtype.kind == np.dtype(kind).kind
    if not fits or any(n not in (None, m) for n, m in zip(shape, values.shape, strict=True)):
        raise KeyError(f"{name} has the wrong type or shape")
    if not np.isfinite(values).all():
        raise KeyError(f"{name} is not finite")
    return np.ascontiguousarray(values, kind)
