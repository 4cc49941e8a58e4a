"""The line that every drop follows: settings, channel, problem, design, solution."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ._checks import Array, check_streams, raised
from ._names import name_of
from ._progress import stage
from .channel import beamformers
from .channel.functional import Functional
from .channel.grid import GridModes, doubt_grid, grid_modes, sample_on
from .channel.reduced import Reduced, users_parts
from .channel.reduction import Outcomes, judge_of, reduce
from .evaluation import rates_of
from .report import report
from .runtime.heap import parts
from .scenario import Scenario, caps_of, noise_of, snr_of, weights_of
from .schemes import Scheme, run_scheme
from .settings import FINEST_ACCURACY, Settings
from .solution import Solution, beamformers_of, channel_of, coefficients_of, spent_by
from .solver import linear, published
from .solver.bounds import upper_bound
from .solver.problem import Design, Problems
from .solver.search import Warm, search
from .status import Status

_OVERWHELMED = "rounding overwhelmed this design; lower the budget, or raise noise_variance"


class Request(NamedTuple):
    """The checked arguments that all drops share."""

    method: Functional
    precoder: str | Scheme
    settings: Settings


class Drop(NamedTuple):
    """A scenario, a channel of its geometry and method if one is at hand, and a warm start."""

    scenario: Scenario
    channel: Reduced | None = None
    start: Any = None


Space = Reduced | GridModes  # the modes on which a design is made
Solved = Iterator[tuple[int, Solution | Exception]]


def run(request: Request, drops: Sequence[Drop]) -> Solved:
    """Yield each drop's index with its solution, or with the reason why it has none."""
    if callable(request.precoder):
        yield from _by_scheme(request, request.precoder, drops)
    elif request.settings.grid is None:
        yield from _converged(request, drops, request.settings.accuracy, may_refine=True)
    else:
        yield from ((i, _attempt(_on_grid, request, drop)) for i, drop in enumerate(drops))


def _attempt(step: Callable[..., Solution], *arguments: Any) -> Solution | Exception:
    try:
        return step(*arguments)
    except Warning:  # the caller has made it an error
        raise
    except Exception as error:
        return error


def _finer(accuracy: float, reached: float, expected: float) -> float:
    """The accuracy that a design's channel needs.

    A channel's error is a fraction of one user's capacity. A design that ends far below that, or
    that leaves much interference, needs a finer one.
    """
    return accuracy * (reached / expected) ** 2 if reached < expected / 2 else accuracy


def _converged(
    request: Request, drops: Sequence[Drop], accuracy: float, may_refine: bool
) -> Solved:
    """Design on channels that are accurate relative to the rates that result."""
    for outcomes in _channels(request, drops, accuracy):
        channels = {i: own for i, own in outcomes.items() if isinstance(own, Reduced)}
        yield from ((i, own) for i, own in outcomes.items() if isinstance(own, Exception))
        if not channels:
            continue
        part = [drops[index] for index in channels]
        problems = _problems(part, list(channels.values()))
        errors = _design(request, part, list(channels.values()), problems)
        reached = problems.measure()
        expected = problems.table["alone" if request.precoder == "wmmse" else "bound"].tolist()
        for b, (index, channel) in enumerate(channels.items()):
            if b in errors or not math.isfinite(reached[b]):
                yield index, errors.get(b, ValueError(_OVERWHELMED))
            elif may_refine and (finer := _finer(accuracy, reached[b], expected[b])) < accuracy:
                yield index, next(_converged(request, [part[b]], finer, may_refine=False))[1]
            else:
                yield index, _solution(request, part[b].scenario, channel, problems, b)


def _on_grid(request: Request, drop: Drop) -> Solution:
    """Design on a fixed grid, then find what those beamformers achieve."""
    scenario, settings = drop.scenario, request.settings
    modes = grid_modes(scenario, sample_on(scenario, settings.grid, settings))
    channel = raised(next(_channels(request, [drop], settings.accuracy / 100))[0])
    coarse, true = _problems([drop], [modes]), _problems([drop], [channel])
    for error in _design(request, [drop], [modes], coarse).values():
        raise error
    coarse.measure()
    claim = report(coarse, 0, math.inf)
    lifted = modes.lift(coarse.coefficients(0), channel) / true.amplitudes(0)
    true.adopt(
        [Design(lifted, np.cumsum([0, *claim["streams"]]), claim["status"], coarse.history(0))]
    )
    if not math.isfinite(true.measure()[0]):
        raise ValueError(_OVERWHELMED)
    solution = _solution(request, scenario, channel, true, 0, claim)
    rates = claim["sum_rate"], solution.sum_rate
    if abs(rates[0] - rates[1]) > settings.accuracy * rates[1]:
        symptom = "it claims {:.6g} bit/s/Hz, and its beamformers achieve {:.6g}".format(*rates)
        doubt_grid(scenario, settings.grid, symptom)
    return solution


def _by_scheme(request: Request, scheme: Scheme, drops: Sequence[Drop]) -> Solved:
    """A caller's channel goes to the scheme as it is, since the matrices may be made for it."""
    given = {i: drop.channel for i, drop in enumerate(drops) if drop.channel is not None}
    missing = [index for index in range(len(drops)) if index not in given]
    made = _channels(request, [drops[index] for index in missing], request.settings.accuracy)
    found = ((missing[i], outcome) for outcomes in made for i, outcome in outcomes.items())
    for index, own in itertools.chain(given.items(), found):
        arguments = request, scheme, drops[index].scenario, own
        yield index, own if isinstance(own, Exception) else _attempt(_judged, *arguments)


def _judged(request: Request, scheme: Scheme, scenario: Scenario, channel: Reduced) -> Solution:
    """Find what a scheme's beamformers achieve, on a finer channel if theirs cannot tell."""
    stage("running the scheme")
    settings, (rows, edges) = request.settings, run_scheme(scheme, scenario, channel)
    coefficients, deviations = rows @ channel.basis.mixing, np.sqrt(noise_of(scenario))

    def measure(judge: Reduced, gram: Array) -> tuple[Array, float, Problems]:
        heard = np.split(coefficients @ gram, judge.offsets[1:-1], axis=1)
        rates = rates_of(list(map(np.divide, heard, deviations)), edges)
        return rates, float(rates @ weights_of(scenario)), _problems([Drop(scenario)], [judge])

    rates, reached, problems = measure(channel, channel.gram)
    finer = _finer(settings.accuracy, reached, upper_bound(problems, 0, Settings.bound))
    judge, finer = channel, max(finer, FINEST_ACCURACY)
    if not channel.serves(scenario, finer):
        judge, gram = judge_of(channel, scenario, finer, settings.memory_limit)
        rates, reached, problems = measure(judge, gram)
    if not math.isfinite(reached):
        raise ValueError(_OVERWHELMED)
    spent = users_parts(rows, None, np.diff(edges))
    return Solution(
        rates=rates,
        sum_rate=float(rates.sum()),
        weighted_sum_rate=reached,
        upper_bound=_bound(request, judge, problems, 0),
        streams=np.diff(edges),
        status=Status.CLOSED_FORM,
        iterations=0,
        history=np.zeros(0),
        currents=channel.currents_of(coefficients, np.diff(edges), spent),
        claimed_sum_rate=None,
        scenario=scenario,
        precoder=name_of(scheme),
        _channel=channel,
        _coefficients=coefficients,
        _judged_at=None if judge is channel else finer,
    )


def _channels(request: Request, drops: Sequence[Drop], accuracy: float) -> Iterator[Outcomes]:
    """The drops' own channels where they serve, and otherwise new ones, a part at a time."""
    accuracy, memory_limit = max(accuracy, FINEST_ACCURACY), request.settings.memory_limit
    known = {
        index: drop.channel
        for index, drop in enumerate(drops)
        if drop.channel is not None and drop.channel.serves(drop.scenario, accuracy)
    }
    for part in parts({i: own.nbytes for i, own in known.items()}, memory_limit):
        yield {index: known[index] for index in part}
    missing = [index for index in range(len(drops)) if index not in known]
    scenarios = [drops[index].scenario for index in missing]
    for outcomes in reduce(scenarios, request.method, accuracy, memory_limit):
        yield {missing[i]: outcome for i, outcome in outcomes.items()}


def _problems(drops: Sequence[Drop], spaces: Sequence[Space]) -> Problems:
    sizes: list[int] = []
    caps: list[int] = []
    weights: list[float] = []
    ratios: list[float] = []
    for (scenario, *_), space in zip(drops, spaces, strict=True):
        sizes += space.sizes
        caps += caps_of(scenario)
        weights += weights_of(scenario)
        ratios += snr_of(scenario)
    counts = [len(space.sizes) for space in spaces]
    return Problems(
        [space.gram for space in spaces], counts, (sizes, caps, weights, np.sqrt(ratios))
    )


def _design(
    request: Request, drops: Sequence[Drop], spaces: Sequence[Space], problems: Problems
) -> dict[int, Exception]:
    """Give each problem a design. Return the errors of those that could get only an empty one."""
    stage("designing the beamformers")
    _, precoder, settings = request
    errors: dict[int, Exception] = {}
    starts: list[Warm] = [None] * len(drops)
    designs = []
    compiled = precoder == "wmmse" and settings.algorithm == "accelerated"
    for b, (drop, space) in enumerate(zip(drops, spaces, strict=True)):
        try:
            start = starts[b] = None if drop.start is None else _heard(drop, space)
            if precoder != "wmmse":
                designs.append(linear.PRECODERS[str(precoder)](problems.one(b)))
            elif not compiled:
                start = start and (start[0] * problems.amplitudes(b), start[1])
                designs.append(published.iterate(problems.one(b), settings, start))
        except ValueError as error:
            errors[b] = error
            designs.append(
                Design(np.zeros((0, len(space.gram))), np.zeros(len(space.sizes) + 1, int))
            )
    if compiled:
        search(problems, settings, starts)
    else:
        problems.adopt(designs)
    return errors


def _heard(drop: Drop, space: Space) -> tuple[Array, Array]:
    """What the users receive of a drop's start at unit power, and its stream edges."""
    start = drop.start
    if isinstance(start, Solution) and channel_of(start) is space:
        received, spent = coefficients_of(start) @ space.gram, spent_by(start).sum()
        edges = np.cumsum([0, *start.streams])
    else:
        start = beamformers_of(start) if isinstance(start, Solution) else start
        start = beamformers.checked_beamformers("start", start, len(space.sizes))
        received, edges, spent, _ = space.received(start)
        if isinstance(space, Reduced) and space.current_gram is not None:
            # The least power that gives the users the same fields.
            spent = float(np.linalg.norm(received @ space.basis.mixing.conj().T)) ** 2
    for k, streams in enumerate(np.diff(edges)):
        check_streams(k, streams, caps_of(drop.scenario))
    return received / math.sqrt(spent or 1.0), edges


def _solution(
    request: Request,
    scenario: Scenario,
    channel: Reduced,
    problems: Problems,
    b: int,
    claim: dict[str, Any] | None = None,
) -> Solution:
    fields = report(problems, b, _bound(request, channel, problems, b))
    coefficients = problems.coefficients(b) * math.sqrt(scenario.budget)
    currents = problems.users_of(b)["share"] * scenario.budget
    if claim is not None:
        fields["history"] = claim["history"]
    return Solution(
        **fields,
        currents=channel.currents_of(coefficients, fields["streams"], currents),
        claimed_sum_rate=None if claim is None else claim["sum_rate"],
        scenario=scenario,
        precoder=str(request.precoder),
        _channel=channel,
        _coefficients=coefficients,
        _loose=request.settings.algorithm != "published",
    )


def _bound(request: Request, channel: Reduced, problems: Problems, b: int) -> float:
    # The margin covers the little that the modes left out of the channel could add.
    return upper_bound(problems, b, request.settings.bound) * (1 + channel.accuracy / 20)
