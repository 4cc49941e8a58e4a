"""Scenarios' channels, each reduced to the Gram matrix of its users' modes."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._checks import Array, raised, read_only
from .._progress import stage
from ..kernels import coupling
from ..kernels.survey import GIVEN
from ..runtime import threads
from ..runtime.heap import Heap, parts
from ..scenario import Scenario, caps_of, snr_of
from . import grams, limits
from .basis import Basis, basis_of
from .beamformers import Beamformer, Sent, ample_rules, transmit
from .functional import Functional
from .geometry import axes_of
from .links import expand, find_bases, given_rows, shapes, surveyed, try_again, workspace
from .modes import Shapes, compress_as_seen, modes_of
from .series import Functions

# A first guess at the share of a channel's energy that a baseline's apertures see.
_SEEN = 0.1
# As a fraction of the sides. It is off the axes, where a symmetric geometry has its zeros.
_ANCHOR = 0.11, 0.07


@dataclass(frozen=True, eq=False, repr=False)
class Reduced:
    """What a public `Channel` holds. `scenario` is the one that it was prepared for."""

    scenario: Scenario
    accuracy: float
    method: Functional
    sizes: list[int]  # each user's modes
    gram: Array
    find_shapes: Callable[[], Shapes]  # most solves never look at them

    @classmethod
    def of_shapes(
        cls, scenario: Scenario, accuracy: float, method: Functional, shapes: Shapes, gram: Array
    ) -> "Reduced":
        """From functions that are at hand."""
        sizes = [len(own.terms[0].coefficients) for own in shapes.receive]
        return cls(scenario, accuracy, method, sizes, read_only(gram), lambda: shapes)

    @cached_property
    def shapes(self) -> Shapes:
        """The modes as functions."""
        return self.find_shapes()

    @property
    def currents(self) -> Functions:
        """The conjugates of the beamformers that drive each mode best."""
        return self.shapes.transmit

    @cached_property
    def anchors(self) -> Array:
        """`currents` at the point that fixes phases, summed over the polarisations."""
        point = np.array([self.scenario.bs.size]) * _ANCHOR
        return self.currents.at(self.method, point)[0].sum(axis=0)

    @cached_property
    def basis(self) -> Basis:
        """An orthonormal basis of `currents`."""
        return basis_of(self.gram, self.sizes, self.anchors)

    @property
    def offsets(self) -> Array:
        """Where each user's rows of the Gram matrix begin, and where the last ends."""
        return np.cumsum([0, *self.sizes])

    def received(self, beamformers: Sequence[Beamformer]) -> Sent:
        """`beamformers.transmit`, to these modes."""
        functions = self.shapes.transmit
        return transmit(beamformers, functions, ample_rules(functions.terms, self.method))

    def judge(
        self, scenario: Scenario, accuracy: float, memory_limit: float
    ) -> tuple["Reduced", Array]:
        """A finer channel, and what stands for the Gram matrix from these `currents` to it."""
        (outcomes,) = reduce([scenario], self.method, accuracy, memory_limit)
        finer = raised(outcomes[0])
        return finer, grams.overlap(self.currents, finer.shapes.transmit, self.method)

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
        grams.tabulate(drops, links, heap)
    else:
        for drop, span in zip(drops, spans, strict=True):
            grams.hold_tables(drop, [tables[i] for i in range(span.start, span.stop)], heap)
    counts, filled = links["modes"].tolist(), grams.fill(drops, links, heap, method.complete)
    return [
        Reduced(one, accuracy, method, counts[span], gram, partial(_shapes, one, links[span], heap))
        for one, span, gram in zip(scenarios, spans, filled, strict=True)
    ]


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


def _shapes(scenario: Scenario, links: Array, heap: Heap) -> Shapes:
    return Shapes.direct(modes_of(link, heap, axes_of(scenario, k)) for k, link in enumerate(links))
