"""A solution and its functions in one .npz file, without pickle. See docs/formats.md."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .._version import __version__
from ..channel.geometry import axes_of, pose_of
from ..channel.methods import method_named
from ..channel.modes import Modes
from ..channel.prepared import Channel
from ..solution import Solution
from ..solver.problem import Status
from .arrays import open_archive
from .files import FileName, check_output, check_version, replacing
from .scenarios import from_record, to_record

FORMAT, FORMAT_VERSION = "capabeam-solution", 1
SUFFIXES = (".npz",)

_ARRAYS = ("rates", "streams", "history", "currents")
_SCALARS = (
    "sum_rate",
    "weighted_sum_rate",
    "upper_bound",
    "claimed_sum_rate",
    "iterations",
    "precoder",
)


def save_solution(solution: Solution, path: FileName) -> None:
    """Write a solution to an .npz file."""
    if not isinstance(solution, Solution):
        raise ValueError(f"solution must come from solve(), got {type(solution).__name__}")
    check_output(path, SUFFIXES)
    channel = solution._channel
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        "scenario": to_record(solution.scenario),
        "prepared_for": to_record(channel.scenario),
        "accuracy": channel.accuracy,
        "method": channel.method,
        "method_settings": dataclasses.asdict(channel._method),
        "status": solution.status,
        **{name: getattr(solution, name) for name in _SCALARS},
    }
    arrays: dict[str, Any] = {name: getattr(solution, name) for name in _ARRAYS}
    arrays |= {"coefficients": solution._coefficients, "gram": channel._gram}
    for k, modes in enumerate(channel._modes):
        arrays |= {f"receive_{k}": modes.receive, f"transmit_{k}": modes.transmit}
    with replacing(path) as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load_solution(path: FileName) -> Solution:
    """Read what `save_solution` wrote; `beamformer` and `combiner` work as before."""
    with open_archive(path) as archive:
        try:
            header = json.loads(str(archive["header"]))
            if header["format"] != FORMAT:
                raise KeyError("format")
            check_version(header["format_version"], FORMAT_VERSION, path)
            return _assemble(header, archive)
        except (KeyError, TypeError, json.JSONDecodeError) as error:
            raise ValueError(f"{path} is not a whole capabeam solution: {error}") from None


def _assemble(header: dict[str, Any], archive: Mapping[str, Array]) -> Solution:
    scenario = from_record(header["scenario"])
    users = len(scenario.users)

    def array(name: str, kind: type, *shape: int | None) -> Array:
        values = archive[name]
        fits = values.ndim == len(shape) and values.dtype.kind == np.dtype(kind).kind
        if not fits or any(n not in (None, m) for n, m in zip(shape, values.shape, strict=True)):
            raise KeyError(f"{name} has the wrong type or shape")
        if not np.isfinite(values).all():
            raise KeyError(f"{name} is not finite")
        return np.ascontiguousarray(values, kind)

    modes = []
    for k in range(users):
        receive = array(f"receive_{k}", complex, None, None, None)
        transmit = array(f"transmit_{k}", complex, len(receive), None, None)
        modes.append(Modes(axes_of(scenario, pose_of(scenario, k), k), receive, transmit))
    rows, streams = sum(len(m.receive) for m in modes), array("streams", int, users)
    _checks.reals("streams", streams, "non-negative")
    method = method_named(header["method"], **header["method_settings"])
    gram = array("gram", complex, rows, rows)
    return Solution(
        **{name: header[name] for name in _SCALARS},
        rates=array("rates", float, users),
        currents=array("currents", float, users),
        history=array("history", float, None),
        streams=streams,
        status=Status(header["status"]),
        scenario=scenario,
        _channel=Channel(
            from_record(header["prepared_for"]), header["accuracy"], method, modes, gram
        ),
        _coefficients=array("coefficients", complex, streams.sum(), rows),
    )
