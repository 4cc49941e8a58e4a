"""What a worker does. A task is all the solves that share one drop's geometry."""

import contextlib
import dataclasses
import itertools
import json
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._doubts import trusting
from .._version import __version__
from ..channel.prepared import Channel, prepare
from ..design import solve
from ..io.scenarios import build_scenario
from ..runtime import pools, threads
from ..scenario import Scenario, caps_of, noise_of
from ..settings import names_of
from ..warmup import warm_solver
from .spec import Spec

# The drop itself failed, and would again; or its worker did, and a rerun tries it again.
FAILED, LOST = "failed", "lost"

Task = tuple[int, int]  # the drop, and the index of a group of points


class Row(NamedTuple):
    """One solve, as the store keeps it."""

    drop_index: int
    point: int
    method: str
    precoder: str
    status: str
    sum_rate: float | None = None
    weighted_sum_rate: float | None = None
    upper_bound: float | None = None
    rates: str = "[]"
    iterations: int = 0
    seconds: float = 0.0
    error: str = ""


def run_tasks(spec: Spec, tasks: Sequence[Task], version: str) -> list[Row]:
    """Solve the tasks on this thread alone, so that the workers do not oversubscribe.

    Doubts about the settings were raised once, when the specification was read.
    """
    if version != __version__:
        raise ValueError(
            f"a worker has capabeam {__version__} and this run has {version}; install the same"
        )
    with threads.alone(), pools.serial_blas(), trusting():
        warm_solver()
        return [row for task in tasks for row in _run_task(spec, task)]


def unsolved(spec: Spec, task: Task, error: BaseException, status: str) -> list[Row]:
    """The rows of a task that could not be run."""
    keys = itertools.product(spec.groups[task[1]], spec.methods, spec.precoders)
    return [Row(task[0], *key, status, error=_reason(error)) for key in keys]


def _reason(error: BaseException) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def _run_task(spec: Spec, task: Task) -> list[Row]:
    drop, points = task[0], spec.groups[task[1]]
    try:
        drawn = [build_scenario(spec.scenario | spec.points[p], (spec.seed, drop)) for p in points]
    except ValueError as error:
        return unsolved(spec, task, error, FAILED)
    rows = []
    for method in spec.methods:
        keywords, began = spec.keywords(method), time.perf_counter()
        sharing = len(points) * len(spec.precoders)
        channel = _shared_channel(drawn, method, keywords) if sharing > 1 else None
        share = (time.perf_counter() - began) / sharing
        for point, scenario in zip(points, drawn, strict=True):
            for precoder in spec.precoders:
                began = time.perf_counter()
                outcome = _outcome(scenario, method, precoder, keywords | {"channel": channel})
                seconds = share + time.perf_counter() - began
                rows.append(Row(drop, point, method, precoder, seconds=seconds, **outcome))
    return rows


def _shared_channel(drawn: list[Scenario], method: str, keywords: dict[str, Any]) -> Channel | None:
    """A channel for the most demanding point. If there is none, each solve finds its own reason."""
    demanding = dataclasses.replace(
        drawn[0],
        current_budget=max(scenario.current_budget for scenario in drawn),
        noise_variance=np.min([noise_of(scenario) for scenario in drawn], axis=0),
        streams=np.min([caps_of(scenario) for scenario in drawn], axis=0),
    )
    wanted = keywords.keys() & names_of("channel")
    with contextlib.suppress(Exception):
        return prepare(demanding, method, **{key: keywords[key] for key in wanted})
    return None


def _outcome(
    scenario: Scenario, method: str, precoder: str, keywords: dict[str, Any]
) -> dict[str, Any]:
    if precoder != "wmmse":
        keywords.pop("algorithm", None)
    try:
        solution = solve(scenario, method, precoder, **keywords)
    except Exception as error:
        return {
            "status": LOST if isinstance(error, MemoryError) else FAILED,
            "error": _reason(error),
        }
    reported = ("sum_rate", "weighted_sum_rate", "upper_bound", "iterations")
    return {
        "status": solution.status.value,
        "rates": json.dumps(solution.rates.tolist()),
        **{name: getattr(solution, name) for name in reported},
    }
