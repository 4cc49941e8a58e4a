"""What a worker does. A task is all the solves that share one drop's geometry."""

import dataclasses
import itertools
import json
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._doubts import trusting
from .._version import __version__
from ..batch import outcomes, reason
from ..channel.prepared import Channel, wrap
from ..channel.reduced import reduce
from ..design import request_of
from ..io.scenarios import build_scenario
from ..pipeline import Request
from ..runtime import pools, threads
from ..scenario import Scenario, caps_of, noise_of
from ..solution import Solution
from ..warmup import warm_solver
from .rows import FAILED, LOST, Row, Task
from .spec import Spec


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
        groups = itertools.groupby(sorted(tasks, key=lambda task: task[1]), lambda task: task[1])
        return [row for _, same in groups for row in _run_group(spec, list(same))]


def unsolved(spec: Spec, task: Task, error: BaseException, status: str) -> list[Row]:
    """The rows of a task that could not be run."""
    keys = itertools.product(spec.groups[task[1]], spec.methods, spec.precoders)
    return [Row(task[0], *key, status, error=reason(error)) for key in keys]


def _run_group(spec: Spec, tasks: list[Task]) -> list[Row]:
    """Solve tasks of one group of points, as a batch for each point, method and precoder."""
    points, rows, drawn = spec.groups[tasks[0][1]], [], {}
    for task in tasks:
        try:
            seed = spec.seed, task[0]
            drawn[task[0]] = [build_scenario(spec.scenario | spec.points[p], seed) for p in points]
        except ValueError as error:
            rows += unsolved(spec, task, error, FAILED)
    sharing = len(points) * len(spec.precoders)
    for method in spec.methods if drawn else ():
        keywords, began = spec.keywords(method), time.perf_counter()
        channels = _shared_channels(list(drawn.values()), method, keywords, sharing > 1)
        share = (time.perf_counter() - began) / sharing
        for (i, point), precoder in itertools.product(enumerate(points), spec.precoders):
            began, scenarios = time.perf_counter(), [own[i] for own in drawn.values()]
            solved = outcomes(_request(method, precoder, keywords), scenarios, channels)
            fields = {index: _fields(outcome) for index, outcome in solved}
            seconds = (share + time.perf_counter() - began) / len(drawn)
            rows += [
                Row(drop, point, method, precoder, seconds=seconds, **fields[index])
                for index, drop in enumerate(drawn)
            ]
    return rows


def _request(method: str, precoder: str, keywords: dict[str, Any]) -> Request:
    own = {k: v for k, v in keywords.items() if precoder == "wmmse" or k != "algorithm"}
    return request_of(method, precoder, own.pop("accuracy", None), own)


def _shared_channels(
    drawn: list[list[Scenario]], method: str, keywords: dict[str, Any], wanted: bool
) -> list[Channel | None]:
    """Each drop's channel for its most demanding point. Without one, a solve finds its own."""
    channels: list[Channel | None] = [None] * len(drawn)
    if wanted:
        hardware, _, settings = _request(method, "wmmse", keywords)
        demanding = list(map(_most_demanding, drawn))
        for part in reduce(demanding, hardware, settings.accuracy, settings.memory_limit):
            for index, found in part.items():
                channels[index] = None if isinstance(found, Exception) else wrap(found)
    return channels


def _most_demanding(scenarios: list[Scenario]) -> Scenario:
    return dataclasses.replace(
        scenarios[0],
        current_budget=max(scenario.current_budget for scenario in scenarios),
        noise_variance=np.min([noise_of(scenario) for scenario in scenarios], axis=0),
        streams=np.min([caps_of(scenario) for scenario in scenarios], axis=0),
    )


def _fields(outcome: Solution | Exception) -> dict[str, Any]:
    if isinstance(outcome, Exception):
        status = LOST if isinstance(outcome, MemoryError) else FAILED
        return {"status": status, "error": reason(outcome)}
    reported = ("sum_rate", "weighted_sum_rate", "upper_bound", "iterations")
    return {
        "status": outcome.status.value,
        "rates": json.dumps(outcome.rates.tolist()),
        **{name: getattr(outcome, name) for name in reported},
    }
