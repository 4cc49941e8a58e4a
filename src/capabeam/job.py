"""The steps of one `solve`: channel, problem, design, achieved rates."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ._checks import Array
from .backend.inputs import check_streams
from .channel import functions, prepared
from .channel.grid import Grid, grid_modes, sample_channel
from .channel.prepared import Channel
from .kernels import pools, threads
from .kernels.links import downlink_rates
from .results import report
from .scenario import Scenario, caps_of, weights_of
from .solution import Solution, beamformers_of
from .solver.bounds import upper_bounds
from .solver.problem import Designs, Options, Problems

# What the users receive of a start, its stream edges, and the current that it uses.
Heard = tuple[Array, Array, float]


class Job:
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
