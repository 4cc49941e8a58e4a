"""Scenarios' channels, each reduced to the Gram matrix of its users' modes."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._checks import Array, read_only
from .._progress import stage
from ..kernels import coupling
from ..kernels.survey import GIVEN
from ..runtime import threads
from ..runtime.heap import Heap, parts
from ..scenario import Scenario, caps_of, snr_of
from . import limits
from .beamformers import Beamformer, ample_rules, transmit
from .functional import Functional
from .geometry import axes_of
from .links import WIDE, expand, find_bases, given_rows, shapes, surveyed, try_again, workspace
from .modes import Modes, compress_as_seen, modes_of
from .series import Series

# A first guess at the share of a channel's energy that a baseline's apertures see.
_SEEN = 0.1
_TILE = 20  # modes: users with fewer are coupled several at a time


@dataclass(frozen=True, eq=False, repr=False)
class Reduced:
    """What a public `Channel` holds. `scenario` is the one that it was prepared for."""

    scenario: Scenario
    accuracy: float
    method: Functional
    sizes: list[int]  # each user's modes
    gram: Array
    find_modes: Callable[[], Sequence[Modes]]  # most solves never look at them

    @classmethod
    def of_modes(
        cls,
        scenario: Scenario,
        accuracy: float,
        method: Functional,
        modes: Sequence[Modes],
        gram: Array,
    ) -> "Reduced":
        """From modes that are at hand."""
        sizes = [len(own.transmit) for own in modes]
        return cls(scenario, accuracy, method, sizes, read_only(gram), lambda: modes)

    @cached_property
    def modes(self) -> Sequence[Modes]:
        """Each user's modes."""
        return self.find_modes()

    @property
    def offsets(self) -> Array:
        """Where each user's rows of the Gram matrix begin, and where the last ends."""
        return np.cumsum([0, *self.sizes])

    @property
    def transmit(self) -> list[Series]:
        """Each user's transmit functions."""
        return [Series(modes.axes[2:], modes.transmit) for modes in self.modes]

    def received(self, beamformers: Sequence[Beamformer]) -> tuple[Array, Array, float]:
        """`beamformers.transmit`, to these modes."""
        return transmit(beamformers, self.transmit, ample_rules(self.transmit, self.method))

    def serves(self, scenario: Scenario, accuracy: float) -> bool:
        """Whether it has kept all that a scenario of the same geometry needs."""
        return (
            self.accuracy <= accuracy
            and all(map(operator.le, snr_of(scenario), snr_of(self.scenario)))
            and all(map(operator.ge, caps_of(scenario), caps_of(self.scenario)))
        )


Outcomes = dict[int, Reduced | Exception]


def reduce(
    scenarios: Sequence[Scenario], method: Functional, accuracy: float, memory_limit: float
) -> Iterator[Outcomes]:
    """Each scenario's channel or the reason why it has none, by index, a part at a time."""
    rows: list[float] = []
    spans: dict[int, slice] = {}
    for index, scenario in enumerate(scenarios):
        try:
            first = len(rows) // GIVEN
            rows += given_rows(scenario, accuracy, 1.0 if method.complete else _SEEN)
            spans[index] = slice(first, len(rows) // GIVEN)
        except ValueError as error:
            yield {index: error}
    if not spans:
        return
    links, needs = surveyed(rows), {}
    orders, snrs = shapes(links["orders"]), links["snr"].tolist()
    snrs = [snr * energy for snr, energy in zip(snrs, links["energy"].tolist(), strict=True)]
    for index, span in spans.items():
        try:
            # No basis is much below half its order, so what fails this would fail the exact check.
            need = _memory([(m / 4, n / 4) for m, n in orders[span]], orders[span])
            limits.check_memory(need + method.workspace(scenarios[index]), memory_limit)
            for k, snr in enumerate(snrs[span]):
                limits.check_snr(snr, k)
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


def _memory(sizes: Sequence[tuple[float, float]], orders: Sequence[tuple[float, float]]) -> float:
    """A drop's bytes: all users' modes, and two users in progress or the solver's matrices."""
    counts = [
        math.ceil(min(0.6 * min(size), 0.4 * min(full)))
        for size, full in zip(sizes, orders, strict=True)
    ]
    in_progress = sum(sorted(itertools.starmap(workspace, sizes))[-2:])
    kept = sum(count * (m + n) for count, (m, n) in zip(counts, sizes, strict=True))
    return 16.0 * kept + max(in_progress, 128.0 * sum(counts) ** 2)


def _reduce_part(
    scenarios: list[Scenario],
    links: Array,
    method: Functional,
    accuracy: float,
    memory_limit: float,
) -> list[Reduced]:
    heap, drops = Heap(), np.zeros(len(scenarios), coupling.DROP)
    bounds = [0, *itertools.accumulate(len(scenario.users) for scenario in scenarios)]
    spans = list(itertools.starmap(slice, itertools.pairwise(bounds)))
    drops["first"], drops["last"] = bounds[:-1], bounds[1:]
    stage("finding each user's modes")
    find_bases(links, heap, memory_limit)
    sizes, orders = shapes(links["ranks"]), shapes(links["orders"])
    limits.check_memory(max(_memory(sizes[span], orders[span]) for span in spans), memory_limit)
    tables = _find_modes(scenarios, links, heap, method, memory_limit)

    stage("coupling the users")
    if method.complete:
        coupling.count_nodes(drops, links)
        nodes, ranks = drops["nodes"].tolist(), links["ranks"].T.tolist()
        limits.check_nodes(max(map(max, nodes)))
        pairs = zip(spans, nodes, strict=True)
        spaces = heap.reserve(
            2 * sum(ranks[i + 2][span]) * own[i] for span, own in pairs for i in (0, 1)
        )
        drops["tables"] = list(zip(spaces[::2], spaces[1::2], strict=True))
        coupling.tabulate(drops, links)
    else:
        for drop, side in itertools.product(drops, (0, 1)):
            table = np.vstack([tables[i][side] for i in range(drop["first"], drop["last"])])
            drop["tables"][side], drop["nodes"][side] = heap.hold(table), table.shape[1]
    return _with_grams(scenarios, bounds, drops, links, heap, method, accuracy)


def _find_modes(
    scenarios: list[Scenario], links: Array, heap: Heap, method: Functional, memory_limit: float
) -> dict[int, list[Array]]:
    """The kernel finds most links' modes. Return the others' coordinates on the BS."""
    tables: dict[int, list[Array]] = {}

    def finish(index: int) -> None:
        tables[index] = compress_as_seen(links[index], heap, axes_of(*users[index]), method)

    while True:
        expand(links, heap, not method.complete, memory_limit)
        if np.count_nonzero(links["modes"]) == len(links):
            return tables
        users = [(scenario, k) for scenario in scenarios for k in range(len(scenario.users))]
        unfinished = np.flatnonzero(links["modes"] == 0)
        work = sum(12.0 * m * m * n + 3e6 for m, n in shapes(links["ranks"][unfinished]))
        threads.spread(finish, unfinished.tolist(), work)
        if not (failed := links["modes"] < 0).any():
            return tables
        try_again(links, failed, heap, memory_limit)


def _with_grams(
    scenarios: list[Scenario],
    bounds: list[int],
    drops: Array,
    links: Array,
    heap: Heap,
    method: Functional,
    accuracy: float,
) -> list[Reduced]:
    counts, areas = links["modes"].tolist(), shapes(links["ranks"])
    channels, work, wide, addresses = [], [], [], []
    tiles: list[int] = []
    for index, (first, last) in enumerate(itertools.pairwise(bounds)):
        sizes, columns = counts[first:last], areas[first][1]
        gram, largest = np.empty((sum(sizes),) * 2, complex), max(sizes)
        addresses.append(heap.hold(gram))
        is_wide = max(map(min, areas[first:last])) >= WIDE
        side = max(_TILE // largest, 1)
        for k in range(0, last - first, side):
            for j in range(0, k + 1, side):
                tiles += index, k, j, side
                pair = 3e4 + (24 if j < k else 5) * sizes[k] * sizes[j] * columns
                work.append(pair * min(side, last - first) ** 2)
                wide.append(is_wide)
        modes = partial(_modes, scenarios[index], links[first:last], heap)
        channels.append(Reduced(scenarios[index], accuracy, method, sizes, read_only(gram), modes))
    drops["gram"] = addresses
    arguments = drops, links, np.array(tiles).reshape(-1, 4), method.complete
    threads.share(coupling.fill_grams, work, *arguments, wide=wide, heap=heap)
    return channels


def _modes(scenario: Scenario, links: Array, heap: Heap) -> list[Modes]:
    return [modes_of(link, heap, axes_of(scenario, k)) for k, link in enumerate(links)]
