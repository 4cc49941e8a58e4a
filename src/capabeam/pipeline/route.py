"""The one route that every drop takes: channel, design, measure, refine, report."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support.arrays import Complexes, Reals
from ..antennas import PointAntenna
from ..channel import limits
from ..channel.grid import doubt_grid
from ..channel.reduction.reduced import Reduced
from ..channel.reduction.stages import Outcomes, finer_channel, reduce
from ..evaluation import rates_of
from ..report import reports
from ..runtime import pools
from ..runtime.heap import parts
from ..scenario import Scenario, noise_of, weights_of
from ..settings import FINEST_ACCURACY
from ..solution import Freedom, Solution, channel_of
from ..solver.bounds import upper_bounds
from ..solver.problems import Problems
from .designing import Drop, Request, design, problems_of

_OVERWHELMED = "rounding overwhelmed this design; lower the budget, or raise noise_variance"
# A fixed grid's beamformers leave much interference, so their channel is this much finer at once.
_FINER_FOR_A_GRID = 100
# So do the closed forms among point users: maximum ratio reaches about a tenth of the bound. This
# much covers that, and costs far less than a second channel would.
_FINER_FOR_A_CLOSED_FORM = 300
# The modes that a channel leaves out could add less than this share of its accuracy to the bound.
_BOUND_MARGIN = 1 / 20
# The estimates of a channel's error leave room for a design that reaches this share of what is
# expected.
_FAR_BELOW = 0.5
# Measuring a scheme again takes a finer channel, and tables for both. At the peak that is this many
# times the first channel's memory, and this many Gram matrices.
_CHANNELS_TO_MEASURE_AGAIN, _GRAMS_TO_MEASURE_AGAIN = 8, 10

Solved = Iterator[tuple[int, Solution | Exception]]


class _Measured(NamedTuple):
    """One drop's design, at its budget, with the fields of its report."""

    scenario: Scenario
    channel: Reduced
    coefficients: Complexes
    spent: Reals  # by each user, in the budget's unit
    fields: dict[str, Any]


def run(request: Request, drops: Sequence[Drop]) -> Solved:
    """Yield each drop's index with its solution, or with the reason why it has none."""
    accuracy, is_on_grid = request.settings.accuracy, request.settings.grid is not None
    accuracies = [accuracy / _FINER_FOR_A_GRID if is_on_grid else accuracy] * len(drops)
    return _run(request, drops, accuracies, may_refine=not is_on_grid)


def _run(
    request: Request, drops: Sequence[Drop], accuracies: Sequence[float], may_refine: bool
) -> Solved:
    # What is designed one drop at a time may be slow, so each is handed back as soon as it is done.
    singly = request.precoder.scheme is not None or request.settings.grid is not None
    for found in _channels(request, drops, accuracies, may_refine):
        outcomes = {index: _if_it_fits(request, outcome) for index, outcome in found.items()}
        yield from ((i, error) for i, error in outcomes.items() if isinstance(error, Exception))
        channels = {i: one for i, one in outcomes.items() if isinstance(one, Reduced)}
        for indices in [[i] for i in channels] if singly else [list(channels)] * bool(channels):
            group = [drops[i] for i in indices], [channels[i] for i in indices]
            for b, outcome in _solve(request, *group, may_refine):
                yield indices[b], outcome


def _if_it_fits(request: Request, outcome: Reduced | Exception) -> Reduced | Exception:
    """The channel, unless its design would pass the memory limit, now that its modes are known."""
    if isinstance(outcome, Reduced):
        needed = outcome.heap_bytes + outcome.current_bytes
        needed += request.precoder.peak_grams * outcome.gram.nbytes
        try:
            limits.check_memory(needed, request.settings.memory_limit)
        except ValueError as error:
            return error
    return outcome


def _channels(
    request: Request, drops: Sequence[Drop], accuracies: Sequence[float], may_refine: bool
) -> Iterator[Outcomes]:
    """Step 1. The drops' own channels where they serve, and otherwise new ones, a part at a time.

    A scheme always gets the caller's channel, since its matrices may be made for that one.
    """
    precoder, memory_limit = request.precoder, request.settings.memory_limit
    is_closed_form = precoder.scheme is None and not precoder.iterates
    known: dict[int, Reduced] = {}
    missing: dict[int, float] = {}
    for index, (drop, accuracy) in enumerate(zip(drops, accuracies, strict=True)):
        if drop.channel and (
            precoder.scheme is not None
            or drop.channel.serves(drop.scenario, max(accuracy, FINEST_ACCURACY))
        ):
            known[index] = drop.channel
            continue
        if may_refine and is_closed_form and _is_cheap_to_resolve(drop.scenario):
            accuracy /= _FINER_FOR_A_CLOSED_FORM
        missing[index] = max(accuracy, FINEST_ACCURACY)
    for part in parts({index: channel.nbytes for index, channel in known.items()}, memory_limit):
        yield {index: known[index] for index in part}
    indices, scenarios = list(missing), [drops[index].scenario for index in missing]
    for outcomes in reduce(scenarios, request.method, list(missing.values()), memory_limit):
        yield {indices[i]: outcome for i, outcome in outcomes.items()}


def _is_cheap_to_resolve(scenario: Scenario) -> bool:
    """Whether a finer channel has no more modes, and only a few more degrees on each axis."""
    has_points = all(isinstance(user, PointAntenna) for user in scenario.users)
    return has_points and not scenario.scatterers and scenario.power_budget is None


def _solve(
    request: Request, drops: Sequence[Drop], channels: Sequence[Reduced], may_refine: bool
) -> Solved:
    """Steps 2 to 5, for all the drops together."""
    # A scheme may put its power on the weakest modes, where no built-in precoder does.
    grams = [channel.precise_gram for channel in channels if request.precoder.scheme is not None]
    problems = problems_of([drop.scenario for drop in drops], channels, grams)
    errors, claims = design(request, drops, channels, problems)
    reached = problems.measure().tolist()
    expected = problems.table["best_alone" if request.precoder.iterates else "bound"].tolist()
    errors |= {
        b: ValueError(_OVERWHELMED)
        for b, rate in enumerate(reached)
        if b not in errors and not math.isfinite(rate)
    }
    too_coarse: dict[int, float] = {}  # the accuracy that those drops need
    for b, (drop, channel) in enumerate(zip(drops, channels, strict=True)):
        if may_refine and b not in errors:
            needed = _needed_accuracy(request.settings.accuracy, reached[b], expected[b])
            # Only a scheme's channel can have been made for a lower SNR than its drop's.
            is_coarse = channel.accuracy > needed
            if is_coarse or (grams and not channel.serves(drop.scenario, needed)):
                too_coarse[b] = needed

    stands = np.array([b not in errors and b not in too_coarse for b in range(len(drops))])
    bounds, shares = (
        _bounds(request.settings.bound, channels, problems, stands),
        problems.users["power"],
    )
    yield from errors.items()
    for b, fields in enumerate(reports(problems, bounds)):
        if b in errors or (b in too_coarse and request.precoder.scheme is None):
            continue
        scenario, budget = drops[b].scenario, drops[b].scenario.budget
        coefficients, spent = problems.coefficients(b), shares[problems.spans[b]] * budget
        measured = _Measured(scenario, channels[b], coefficients * math.sqrt(budget), spent, fields)
        try:
            if b in too_coarse:
                fields |= _measured_again(request, measured, too_coarse[b])
            yield b, _solution(request, measured, claims.get(b))
        except (ValueError, MemoryError) as error:
            yield b, error
    if too_coarse and request.precoder.scheme is None:
        again = list(too_coarse)
        finer = _run(request, [drops[b] for b in again], list(too_coarse.values()), False)
        yield from ((again[i], outcome) for i, outcome in finer)


def _needed_accuracy(accuracy: float, reached: float, expected: float) -> float:
    """Step 4. The accuracy that a design's channel needs, for its rates to have `accuracy`.

    A channel's error is a fraction of one user's capacity. A design that ends far below that, or
    that leaves much interference, needs a finer one. A built-in precoder then designs again.
    """
    if reached < _FAR_BELOW * expected:
        return max(accuracy * (reached / expected) ** 2, FINEST_ACCURACY)
    return accuracy


def _measured_again(request: Request, measured: _Measured, accuracy: float) -> dict[str, Any]:
    """Step 4 for a scheme, which is called only once: its rates on a finer channel."""
    scenario, channel = measured.scenario, measured.channel
    needed = _CHANNELS_TO_MEASURE_AGAIN * channel.heap_bytes
    needed += _GRAMS_TO_MEASURE_AGAIN * channel.gram.nbytes
    limits.check_memory(needed, request.settings.memory_limit)
    finer, gram = finer_channel(channel, scenario, accuracy, request.settings.memory_limit)
    at_users = np.split(measured.coefficients @ gram, finer.mode_offsets[1:-1], axis=1)
    at_users = list(map(np.divide, at_users, np.sqrt(noise_of(scenario))))
    rates = rates_of(at_users, np.cumsum([0, *measured.fields["streams"]]))
    if not np.isfinite(rates).all():
        raise ValueError(_OVERWHELMED)
    return {
        "rates": rates,
        "sum_rate": float(rates.sum()),
        "weighted_sum_rate": float(rates @ weights_of(scenario)),
        "upper_bound": _bounds(
            request.settings.bound, [finer], problems_of([scenario], [finer])
        ).item(),
        "_judged_at": accuracy,
    }


def _solution(request: Request, measured: _Measured, claim: dict[str, Any] | None) -> Solution:
    """Step 5. `claim` is the report of a fixed grid on its own design."""
    scenario, channel, coefficients, spent, fields = measured
    if claim is not None:
        fields["history"] = claim["history"]
        _check_claim(request, scenario, claim["sum_rate"], fields["sum_rate"])
    return Solution(
        **fields,
        currents=channel.currents_of(coefficients, fields["streams"], spent),
        claimed_sum_rate=None if claim is None else claim["sum_rate"],
        scenario=scenario,
        precoder=request.precoder.name,
        _channel=channel,
        _coefficients=coefficients,
        _freedom=_freedom_of(request),
    )


def _bounds(
    kind: str, channels: Sequence[Reduced], problems: Problems, wanted: Any = True
) -> Reals:
    margins = [1 + _BOUND_MARGIN * channel.accuracy for channel in channels]
    return upper_bounds(problems, kind, wanted) * margins


def _check_claim(request: Request, scenario: Scenario, claimed: float, achieved: float) -> None:
    if abs(claimed - achieved) > request.settings.accuracy * achieved:
        symptom = f"it claims {claimed:.6g} bit/s/Hz, and its beamformers achieve {achieved:.6g}"
        doubt_grid(scenario, request.settings.grid, symptom)


def _freedom_of(request: Request) -> Freedom:
    """A caller's streams, and those of the published algorithm, are left exactly as they came."""
    if request.precoder.scheme is not None or request.settings.algorithm == "published":
        return Freedom.NONE
    return Freedom.ROTATION if request.precoder.iterates else Freedom.PHASE


def dirty_paper_bound(solution: Solution) -> float:
    """The `upper_bound` that a solution would have with ``bound="dpc"``."""
    channel = channel_of(solution)
    with pools.serial_blas():
        return _bounds("dpc", [channel], problems_of([solution.scenario], [channel])).item()
