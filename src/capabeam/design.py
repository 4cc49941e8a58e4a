"""`solve`: its arguments, and their checks."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

from . import _checks
from .channel import functions, limits, prepared
from .channel.functional import Functional
from .channel.grid import Grid, orders_of
from .channel.methods import method_named
from .channel.prepared import Channel
from .evaluation import ResolutionWarning
from .job import Job
from .kernels import pools
from .scenario import Scenario
from .solution import Solution
from .solver import linear, published
from .solver.problem import Designs, Options, Problems
from .solver.search import search

PRECODERS = ("wmmse", *linear.PRECODERS)
ALGORITHMS = {"accelerated": search, "published": published.iterate}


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

    job = Job(scenario, precoder, designer, options, start)
    with pools.serial_blas():
        if grid is None:
            return job.converged(channel_at, accuracy)
        if not hardware.complete:
            raise ValueError(f"grid applies to method='functional', not {hardware.name!r}")
        solution = job.on_grid(grid, channel_at, accuracy, memory_limit)
        _check_claim(solution, grid, accuracy)
        return solution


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
