"""`solve`: from a scenario to a solution."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from . import _checks
from ._checks import Array
from .backend.inputs import check_streams
from .channel import functions, limits, prepared
from .channel.functional import Functional
from .channel.grid import Grid, grid_modes, orders_of, sample_channel
from .channel.methods import method_named
from .channel.prepared import Channel
from .evaluation import ResolutionWarning
from .kernels import pools, threads
from .kernels.links import downlink_rates
from .results import report
from .scenario import Scenario, caps_of, weights_of
from .solution import Solution
from .solver import linear, published
from .solver.bounds import upper_bounds
from .solver.problem import Designs, Options, Problems
from .solver.search import search

PRECODERS = ("wmmse", *linear.PRECODERS)
ALGORITHMS = {"accelerated": search, "published": published.iterate}

# What the users receive of a start, its stream edges, and the current that it uses.
Heard = tuple[Array, Array, float]


def solve(
    scenario: Scenario,
    method: str | None = None,
    precoder: str = "wmmse",
    *,
    accuracy: float | None = None,
    effort: int = 1,
    tolerance: float = 1e-5,
    max_iterations: int | None = None,
    start: Solution | Sequence[functions.Beamformer] | None = None,
    seed: int = 0,
    bound: str = "interference_free",
    channel: Channel | None = None,
    algorithm: str = "accelerated",
    grid: Grid | None = None,
    fourier_terms: int | Sequence[int] | None = None,
    spacing: float | None = None,
    memory_limit: float = limits.DEFAULT_MEMORY,
) -> Solution:
    """Design beamformers that maximise the weighted sum rate within the current budget.

    Parameters
    ----------
    scenario : Scenario
    method : {"functional", "fourier", "spda"}
        The default is "functional", or that of `channel`.
    precoder : {"wmmse", "zf", "mmse", "mrt"}
    accuracy : float
        Relative error allowed in the reported sum rate: 1e-5 by default, or that of `channel`.
    effort : int
        From 0 to 6. Each step races more starts where the gap to the bound is open.
    tolerance : float
        Stop within this relative gap to the bound, or when a cycle of iterations gains less.
        For the published algorithm, the change between iterations in bit/s/Hz.
    max_iterations : int, optional
        For each start. The default is 1000, and fewer for very large problems.
    start : Solution or K callables, optional
        A warm start. It is scaled to the budget.
    seed : int
        Of the random starts.
    bound : {"interference_free", "dpc"}
        The dirty-paper bound is tighter for crowded users, and costs more than the design.
    channel : Channel, optional
        From `prepare`, for the same geometry.
    algorithm : {"accelerated", "published"}
        "published" is the paper's Table I, from a seeded random start.
    grid : Grid, optional
        Design on a fixed grid, as the paper does. The rates are still the achieved ones. If the
        grid's own differ, a `ResolutionWarning` names a grid that would do.
    fourier_terms : odd int or (BS, users), optional
        Fourier terms on each axis.
    spacing : float, optional
        Between SPDA elements, in metres.
    memory_limit : float
        In bytes. A geometry whose estimate is larger is refused.
    """
    prepared.checked_scenario(scenario)
    options = Options(effort, tolerance, max_iterations, seed, bound)
    designer = _designer(precoder, algorithm, options, start is not None)
    settings = {"fourier_terms": fourier_terms, "spacing": spacing}
    if channel is None:
        hardware = method_named("functional" if method is None else method, **settings)
    else:
        hardware = _method_of(channel, scenario, method, settings)
    if accuracy is None:
        accuracy = limits.DEFAULT_ACCURACY if channel is None else channel.accuracy
    accuracy = limits.checked_accuracy(accuracy)
    if (
        channel is None
        and isinstance(start, Solution)
        and _shares_channel(start, scenario, hardware)
    ):
        channel = start._channel

    def channel_at(accuracy: float) -> Channel:
        accuracy = max(accuracy, limits.FINEST_ACCURACY)
        if channel is not None and prepared.serves(channel, scenario, accuracy):
            return channel
        return prepared.build(scenario, hardware, accuracy, memory_limit)

    job = _Job(scenario, precoder, designer, options, start)
    with pools.serial_blas():
        if grid is None:
            return job.converged(channel_at, accuracy)
        if not hardware.complete:
            raise ValueError(f"grid applies to method='functional', not {hardware.name!r}")
        solution = job.on_grid(grid, channel_at, accuracy, memory_limit)
        _check_claim(solution, grid, accuracy)
        return solution


class _Job:
    """One call of `solve`, once its arguments are checked."""

    def __init__(
        self,
        scenario: Scenario,
        precoder: str,
        designer: Callable[[Problems, Any], Designs],
        options: Options,
        start: Any,
    ) -> None:
        self.scenario, self.precoder, self.designer = scenario, precoder, designer
        self.options, self.start = options, start
        self.amplitudes = np.sqrt(prepared.snr_of(scenario))

    def converged(self, channel_at: Callable[[float], Channel], accuracy: float) -> Solution:
        """Design on a channel that is accurate relative to the rate that results."""
        for _ in range(2):
            channel = channel_at(accuracy)
            problem = self._problem(channel._gram, prepared.offsets_of(channel._modes))
            design = self._design(problem, partial(_heard_through, channel))
            solution = self._solution(channel, problem, design, None)
            # The channel's error is a fraction of one user's capacity. A design that ends far
            # below that, or that leaves much interference, needs a finer channel.
            expected = problem.alone.max() if self.precoder == "wmmse" else problem.bounds[0]
            expected *= problem.weight_unit[0] / math.log(2)
            if solution.weighted_sum_rate >= expected / 2:
                break
            accuracy *= (solution.weighted_sum_rate / expected) ** 2
        return solution

    def on_grid(
        self, grid: Grid, channel_at: Callable[[float], Channel], accuracy: float, memory: float
    ) -> Solution:
        """Design on a fixed grid, then find what those beamformers achieve."""
        sampled = sample_channel(self.scenario, grid, memory_limit=memory)
        channel = channel_at(accuracy / 100)
        modes = grid_modes(self.scenario, sampled)
        coarse = self._problem(modes.gram, modes.offsets)
        design = self._design(coarse, lambda start: modes.received(self._callables(start)))
        coefficients, _, nats = _achieved(coarse, design)

        problem = self._problem(channel._gram, prepared.offsets_of(channel._modes))
        lifted = modes.lift(coefficients, channel)
        claim = report(coarse, design, nats, math.inf)
        return self._solution(channel, problem, design._replace(coefficients=lifted[None]), claim)

    def _problem(self, gram: Array, offsets: Array) -> Problems:
        scales = self.amplitudes.repeat(np.diff(offsets))
        scaled = gram * (
            scales[0] ** 2 if (scales == scales[0]).all() else np.outer(scales, scales)
        )
        weights, caps = weights_of(self.scenario), caps_of(self.scenario)
        return Problems(scaled[None], offsets, weights[None], caps, len(gram))

    def _design(self, problem: Problems, hear: Callable[[Any], Heard]) -> Designs:
        if self.start is None:
            return self.designer(problem, None)
        if not isinstance(self.start, Solution) or len(self.start.rates) != len(problem.caps):
            self.start = self._callables(self.start)
        received, edges, current = hear(self.start)
        for k, streams in enumerate(np.diff(edges)):
            check_streams(k, streams, caps_of(self.scenario))
        received = received * self.amplitudes.repeat(problem.sizes) / math.sqrt(current or 1.0)
        return self.designer(problem, (received[None], edges[None]))

    def _callables(self, start: Any) -> list[functions.Beamformer]:
        listed = beamformers_of(start) if isinstance(start, Solution) else start
        return functions.checked_beamformers("start", listed, len(self.scenario.users))

    def _solution(
        self, channel: Channel, problem: Problems, design: Designs, claim: dict[str, Any] | None
    ) -> Solution:
        coefficients, shares, nats = _achieved(problem, design)
        # The margin covers the little that the modes left out of the channel could add.
        bound = upper_bounds(problem, self.options.bound)[0] * (1 + channel.accuracy / 20)
        fields = report(problem, design, nats, bound)
        if claim is not None:
            fields["history"] = claim["history"]
        budget = self.scenario.current_budget
        coefficients *= self.amplitudes.repeat(problem.sizes) * math.sqrt(budget)
        return Solution(
            **fields,
            currents=shares * budget,
            claimed_sum_rate=None if claim is None else claim["sum_rate"],
            scenario=self.scenario,
            precoder=self.precoder,
            _channel=channel,
            _coefficients=coefficients,
        )


def beamformers_of(solution: Solution) -> list[functions.Beamformer]:
    """A solution's beamformers as the callables that `evaluate` takes."""
    return [partial(solution.beamformer, k) for k in range(len(solution.rates))]


def _achieved(problem: Problems, design: Designs) -> tuple[Array, Array, Array]:
    """A design's coefficients at unit power, each user's share of that, and the rates in nats."""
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
    return coefficients * total**-0.5, np.diff(used[edges]) / total, nats


def _heard_through(channel: Channel, start: Any) -> Heard:
    if isinstance(start, Solution):
        if start._channel is channel:
            edges = np.concatenate([[0], start.streams.cumsum()])
            return start._coefficients @ channel._gram, edges, start.currents.sum()
        start = beamformers_of(start)
    kernels = prepared.transmit_series(channel)
    return functions.transmit(start, kernels, functions.ample_rules(kernels, channel._method))


def _designer(
    precoder: str, algorithm: str, options: Options, warm: bool
) -> Callable[[Problems, Any], Designs]:
    iterate = ALGORITHMS[_checks.choice("algorithm", algorithm, ALGORITHMS)]
    if _checks.choice("precoder", precoder, PRECODERS) == "wmmse":
        return lambda problem, start: iterate(problem, options, start)
    if warm or algorithm != "accelerated":
        raise ValueError(f"start and algorithm apply to precoder='wmmse', not {precoder!r}")
    return lambda problem, _: linear.PRECODERS[precoder](problem)


def _method_of(
    channel: Channel, scenario: Scenario, name: str | None, settings: dict[str, Any]
) -> Functional:
    """The method of a caller's channel, which must agree with the other arguments."""
    if not isinstance(channel, Channel) or not prepared.same_geometry(channel.scenario, scenario):
        raise ValueError(
            "channel must come from prepare() for this scenario's wavelength, bs and users"
        )
    asked = method_named(channel.method if name is None else name, **settings)
    if asked not in (channel._method, type(channel._method)()):
        raise ValueError(
            f"channel was prepared for {channel._method}, not {asked}; prepare one for each method"
        )
    return channel._method


def _shares_channel(start: Solution, scenario: Scenario, method: Functional) -> bool:
    return start._channel._method == method and prepared.same_geometry(start.scenario, scenario)


def _check_claim(solution: Solution, grid: Grid, accuracy: float) -> None:
    claimed, channel = solution.claimed_sum_rate or 0.0, solution._channel
    if abs(claimed - solution.sum_rate) <= accuracy * solution.sum_rate:
        return
    user_order = max(max(modes.receive.shape[1:]) for modes in channel._modes)
    rules = (prepared.coordinates_of(channel._modes, channel._method, i) for i in (0, 1))
    bs_order = max(rule[0].shape[1] for rule in rules)
    bs, user = orders_of(solution.scenario, grid)
    warnings.warn(
        f"the grid ({bs} x {bs} on the BS, {user} x {user} on a user) under-resolves this "
        f"scenario: it claims {claimed:.6g} bit/s/Hz, and its beamformers achieve "
        f"{solution.sum_rate:.6g}. Orders {bs_order} and {user_order} would do: "
        f"Grid(user_points={user_order**2}, bs_points={bs_order**2}). Or use no grid",
        ResolutionWarning,
        stacklevel=3,
    )
