"""From scenarios to their reduced channels, many at a time."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from .._checks import Array, raised, read_only
from .._progress import stage
from ..kernels import coupling
from ..kernels.survey import GIVEN
from ..runtime import threads
from ..runtime.heap import Heap, parts
from ..scenario import Scenario, scatterers_of, snr_of
from . import grams, impedance, limits, paths
from .functional import Functional
from .geometry import axes_of
from .links import expand, find_bases, given_rows, shapes, surveyed, try_again, workspace
from .modes import Compressed, Shapes, compress_as_seen, modes_of
from .reduced import Reduced
from .watts import in_watts

# A first guess at the share of a channel's energy that a baseline's apertures see.
_SEEN = 0.1

Outcomes = dict[int, Reduced | Exception]


def reduce(
    scenarios: Sequence[Scenario], method: Functional, accuracy: float, memory_limit: float
) -> Iterator[Outcomes]:
    """Each scenario's channel or the reason why it has none, by index, a part at a time."""
    rows: list[float] = []
    share = 1.0 if method.complete else _SEEN
    spans: dict[int, slice] = {}
    for index, scenario in enumerate(scenarios):
        try:
            if scenario.power_budget is not None:
                impedance.check_size(scenario, memory_limit)
            first, whole = len(rows) // GIVEN, not method.complete or bool(scatterers_of(scenario))
            rows += given_rows(scenario, accuracy, share, whole)
            spans[index] = slice(first, len(rows) // GIVEN)
        except ValueError as error:
            yield {index: error}
    if not spans:
        return
    links, needs = surveyed(rows), {}
    orders, snrs = shapes(links, "orders"), links["snr"].tolist()
    snrs = [snr * energy for snr, energy in zip(snrs, links["energy"].tolist(), strict=True)]
    for index, span in spans.items():
        try:
            # No basis is much below half its order, so what fails this would fail the exact check.
            need = _memory([(m / 4, n / 4) for m, n in orders[span]], orders[span])
            need += paths.memory_for_legs(scenario := scenarios[index])
            if scenario.power_budget is not None:
                need += 200.0 * len(scenario.users) * impedance.band_size(scenario)
            limits.check_memory(need + method.workspace(scenario), memory_limit)
            _check_snrs(scenario, snrs[span])
            needs[index] = need
        except ValueError as error:
            yield {index: error}

    for part in parts(needs, memory_limit):
        chosen, own = [scenarios[index] for index in part], links
        if len(part) < len(spans):
            own = links[np.r_[tuple(spans[index] for index in part)]]
        try:
            channels = _reduce_part(chosen, own, method, accuracy, memory_limit)
        except (ValueError, MemoryError) as error:
            alone = (next(reduce([one], method, accuracy, memory_limit))[0] for one in chosen)
            yield dict(zip(part, alone if part[1:] else [error], strict=True))
        else:
            yield dict(zip(part, channels, strict=True))


def _check_snrs(scenario: Scenario, direct: Sequence[float]) -> None:
    reach, efficiency = limits.reach_of(scenario)
    for k, snr in enumerate(direct):
        limits.check_snr(snr * efficiency, k)
    if scatterers_of(scenario):
        gains = paths.scattered_gains(scenario, paths.given_legs(scenario))
        for k, snr in enumerate(gains * snr_of(scenario)):
            limits.check_snr(snr * reach * efficiency, k, limits.MAX_MIXED_SNR)


def _memory(sizes: Sequence[tuple[float, float]], orders: Sequence[tuple[float, float]]) -> float:
    """A drop's bytes: all users' modes, and two users in progress or the solver's matrices."""
    counts = [
        math.ceil(min(0.6 * min(size), 0.4 * min(full)))
        for size, full in zip(sizes, orders, strict=True)
    ]
    in_progress = sum(sorted(itertools.starmap(workspace, sizes))[-2:])
    kept = sum(count * (m + n) for count, (m, n) in zip(counts, sizes, strict=True))
    return 16.0 * kept + max(in_progress, 128.0 * sum(counts) ** 2)


class _Drop:
    """A scenario while its channel is reduced. `links` is a view of its part's table."""

    def __init__(self, scenario: Scenario, links: Array, heap: Heap) -> None:
        self.scenario, self.links, self.heap = scenario, links, heap
        self.legs: Array | None = None
        self.paths: Sequence[paths.Paths | None] = [None] * len(links)
        self.found: dict[int, Compressed] = {}

    def compress(self, k: int, method: Functional) -> None:
        """Find the modes of a user that the kernel has left whole."""
        axes = axes_of(self.scenario, k)
        self.found[k] = compress_as_seen(self.links[k], self.heap, axes, method, self.paths[k])

    def stacked(self, name: str) -> Array:
        """One field of `Compressed`, for all users' modes."""
        return np.vstack([getattr(self.found[k], name) for k in range(len(self.links))])

    def with_paths(self, gram: Array) -> Array:
        """From the Gram matrix of the modes' direct parts to that of the whole modes."""
        if not (first := self.paths[0]):
            return gram
        mixing = self.stacked("transmit")
        half = (self.stacked("inner") + mixing @ first.ends[1].gram / 2) @ mixing.conj().T
        self.paths = []
        return read_only(gram + (half + half.conj().T))

    def shapes(self) -> Shapes:
        """The modes as functions."""
        scenario, heap, legs = self.scenario, self.heap, self.legs
        links = enumerate(self.links)
        found = Shapes.direct(modes_of(link, heap, axes_of(scenario, k)) for k, link in links)
        if legs is None:
            return found
        *on_users, on_bs = (
            [term.plain() for term in paths.series_of_legs(scenario, legs, k, heap)]
            for k in range(len(legs))
        )
        receive = [
            own.plus(on_users[k], self.found[k].receive) for k, own in enumerate(found.receive)
        ]
        return Shapes(found.transmit.plus(on_bs, self.stacked("transmit")), receive)


def _reduce_part(
    scenarios: list[Scenario],
    links: Array,
    method: Functional,
    accuracy: float,
    memory_limit: float,
) -> list[Reduced]:
    heap, table = Heap(), np.zeros(len(scenarios), coupling.DROP)
    bounds = [0, *itertools.accumulate(len(scenario.users) for scenario in scenarios)]
    spans = list(itertools.starmap(slice, itertools.pairwise(bounds)))
    table["first"], table["last"] = bounds[:-1], bounds[1:]
    drops = [_Drop(one, links[span], heap) for one, span in zip(scenarios, spans, strict=True)]
    stage("finding each user's modes")
    find_bases(links, heap, memory_limit)
    sizes, orders = shapes(links), shapes(links, "orders")
    limits.check_memory(max(_memory(sizes[span], orders[span]) for span in spans), memory_limit)
    for drop in drops:
        if scatterers_of(drop.scenario):
            drop.legs = paths.expanded_legs(drop.scenario, method, accuracy, heap, memory_limit)
    _find_modes(drops, links, heap, method, memory_limit)

    stage("coupling the users")
    if method.complete:
        grams.tabulate(table, links, heap)
    else:
        for record, drop in zip(table, drops, strict=True):
            grams.hold_tables(record, [drop.found[k].tables for k in range(len(drop.links))], heap)
    counts, filled = links["modes"].tolist(), grams.fill(table, links, heap, method.complete)
    channels = (
        Reduced(drop.scenario, accuracy, method, counts[span], drop.with_paths(gram), drop.shapes)
        for drop, span, gram in zip(drops, spans, filled, strict=True)
    )
    return [
        own if own.scenario.power_budget is None else in_watts(own, memory_limit)
        for own in channels
    ]


def _find_modes(
    drops: list[_Drop], links: Array, heap: Heap, method: Functional, memory_limit: float
) -> None:
    """The kernel finds most links' modes, and Python those of the links that it leaves whole."""
    while True:
        expand(links, heap, memory_limit)
        if np.count_nonzero(links["modes"]) == len(links):
            return
        for drop in drops:
            if drop.legs is not None and not drop.links["modes"].all():
                drop.paths = paths.paths_of(drop.scenario, drop.legs, drop.links, heap, method)
        unfinished = [
            (drop, k) for drop in drops for k in np.flatnonzero(drop.links["modes"] == 0).tolist()
        ]
        work = sum(12.0 * m * m * n + 3e6 for m, n in shapes(links[links["modes"] == 0]))
        threads.spread(lambda item: item[0].compress(item[1], method), unfinished, work)
        if not (failed := links["modes"] < 0).any():
            return
        try_again(links, failed, heap, memory_limit)


def judge_of(
    channel: Reduced, scenario: Scenario, accuracy: float, memory_limit: float
) -> tuple[Reduced, Array]:
    """A finer channel, and what stands for the Gram matrix from `channel.currents` to it."""
    (outcomes,) = reduce([scenario], channel.method, accuracy, memory_limit)
    finer = raised(outcomes[0])
    return finer, grams.overlap(channel.currents, finer.shapes.transmit, channel.method)
