"""The line that every solve follows: settings, channel, problem, design, solution."""

import math
from typing import Any, NamedTuple

import numpy as np

from ._checks import Array, check_streams
from .channel import beamformers
from .channel.functional import Functional
from .channel.grid import GridModes, doubt_grid, grid_modes, sample_on
from .channel.prepared import unwrap
from .channel.reduced import Reduced, reduce
from .kernels.woodbury import downlink_rates
from .report import report
from .runtime import pools, threads
from .scenario import Scenario, caps_of, same_geometry, snr_of, weights_of
from .settings import FINEST_ACCURACY, Settings
from .solution import Solution, beamformers_of, parts_of
from .solver import linear, published
from .solver.bounds import upper_bounds
from .solver.problem import Designs, Problems
from .solver.search import search

_ALGORITHMS = {"accelerated": search, "published": published.iterate}


class Request(NamedTuple):
    """One drop's checked arguments."""

    scenario: Scenario
    method: Functional
    precoder: str
    settings: Settings


class _Achieved(NamedTuple):
    """A design's coefficients at unit power, each user's share of that, and the rates in nats."""

    coefficients: Array
    shares: Array
    nats: Array


def run(request: Request) -> Solution:
    """Design on a channel that is accurate relative to the rate that results."""
    if request.settings.grid is not None:
        return _on_grid(request)
    accuracy = request.settings.accuracy
    for _ in range(2):
        channel = _channel(request, accuracy)
        problem = _problem(request.scenario, channel)
        design = _design(request, channel, problem)
        achieved = _achieved(problem, design)
        # The channel's error is a fraction of one user's capacity. A design that ends far
        # below that, or that leaves much interference, needs a finer channel.
        expected = problem.alone.max() if request.precoder == "wmmse" else problem.bounds[0]
        if (reached := problem.weights[0] @ achieved.nats) >= expected / 2:
            break
        accuracy *= (reached / expected) ** 2
    return _solution(request, channel, problem, design, achieved)


def _on_grid(request: Request) -> Solution:
    """Design on a fixed grid, then find what those beamformers achieve."""
    scenario, settings = request.scenario, request.settings
    sampled = sample_on(scenario, settings.grid, settings)
    channel, modes = _channel(request, settings.accuracy / 100), grid_modes(scenario, sampled)
    coarse, problem = _problem(scenario, modes), _problem(scenario, channel)
    design = _design(request, modes, coarse)
    claimed = _achieved(coarse, design)
    claim = report(coarse, design, claimed.nats, math.inf)
    design = design._replace(coefficients=modes.lift(claimed.coefficients, channel)[None])
    solution = _solution(request, channel, problem, design, _achieved(problem, design), claim)
    if abs(claim["sum_rate"] - solution.sum_rate) > settings.accuracy * solution.sum_rate:
        rates = claim["sum_rate"], solution.sum_rate
        symptom = "it claims {:.6g} bit/s/Hz, and its beamformers achieve {:.6g}".format(*rates)
        doubt_grid(scenario, settings.grid, symptom)
    return solution


def _channel(request: Request, accuracy: float) -> Reduced:
    """The caller's channel or that of the start, if it serves; otherwise a new one."""
    scenario, method, _, settings = request
    accuracy, known = max(accuracy, FINEST_ACCURACY), None
    if settings.channel is not None:
        known = unwrap(settings.channel)
    elif isinstance(settings.start, Solution):
        known = parts_of(settings.start)[0]
    fits = known and known.method == method and same_geometry(known.scenario, scenario)
    if known and fits and known.serves(scenario, accuracy):
        return known
    return reduce(scenario, method, accuracy, settings.memory_limit)


def _problem(scenario: Scenario, channel: Reduced | GridModes) -> Problems:
    scales = np.sqrt(snr_of(scenario)).repeat(np.diff(channel.offsets))
    scaled = channel.gram * (
        scales[0] ** 2 if (scales == scales[0]).all() else np.outer(scales, scales)
    )
    weights, caps = weights_of(scenario), caps_of(scenario)
    return Problems(scaled[None], channel.offsets, weights[None], caps, len(scaled))


def _design(request: Request, channel: Reduced | GridModes, problem: Problems) -> Designs:
    scenario, _, precoder, settings = request
    if precoder != "wmmse":
        return linear.PRECODERS[precoder](problem)
    warm = None
    if settings.start is not None:
        received, edges, current = _heard(settings.start, channel)
        for k, streams in enumerate(np.diff(edges)):
            check_streams(k, streams, caps_of(scenario))
        scales = np.sqrt(snr_of(scenario)).repeat(problem.sizes)
        warm = (received * scales / math.sqrt(current or 1.0))[None], edges[None]
    return _ALGORITHMS[settings.algorithm](problem, settings, warm)


def _heard(start: Any, channel: Reduced | GridModes) -> tuple[Array, Array, float]:
    """What the users receive of a start, its stream edges, and the current that it uses."""
    if isinstance(start, Solution):
        own, coefficients = parts_of(start)
        if own is channel:
            return coefficients @ own.gram, np.cumsum([0, *start.streams]), start.currents.sum()
        start = beamformers_of(start)
    start = beamformers.checked_beamformers("start", start, len(channel.offsets) - 1)
    if isinstance(channel, GridModes):
        return channel.received(start)
    rules = beamformers.ample_rules(channel.transmit, channel.method)
    return beamformers.transmit(start, channel.transmit, rules)


def _achieved(problem: Problems, design: Designs) -> _Achieved:
    edges = design.edges[0]
    coefficients = design.coefficients[0, : edges[-1]]
    with pools.wide_blas(edges[-1], threads.limit()):
        received = coefficients @ problem.grams[0]
    used = np.concatenate([[0.0], np.vecdot(coefficients, received).real.cumsum()])
    total = used[-1] or 1.0
    received *= total**-0.5
    nats = downlink_rates(received[None], problem.offsets, design.edges)[0]
    if not np.isfinite(nats).all():
        raise ValueError("rounding overwhelmed this design; lower current_budget / noise_variance")
    return _Achieved(coefficients * total**-0.5, np.diff(used[edges]) / total, nats)


def _solution(
    request: Request,
    channel: Reduced,
    problem: Problems,
    design: Designs,
    achieved: _Achieved,
    claim: dict[str, Any] | None = None,
) -> Solution:
    scenario, budget = request.scenario, request.scenario.current_budget
    # The margin covers the little that the modes left out of the channel could add.
    bound = upper_bounds(problem, request.settings.bound)[0] * (1 + channel.accuracy / 20)
    fields = report(problem, design, achieved.nats, bound)
    if claim is not None:
        fields["history"] = claim["history"]
    scales = np.sqrt(snr_of(scenario)).repeat(problem.sizes) * math.sqrt(budget)
    return Solution(
        **fields,
        currents=achieved.shares * budget,
        claimed_sum_rate=None if claim is None else claim["sum_rate"],
        scenario=scenario,
        precoder=request.precoder,
        _channel=channel,
        _coefficients=achieved.coefficients * scales,
    )
