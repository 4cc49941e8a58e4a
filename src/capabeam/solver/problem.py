"""What the solver is given, and what it hands back."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._progress import stage
from ..kernels import rates
from ..kernels.problems import PROBLEM, USER, pose, water_fill
from ..runtime import threads
from ..runtime.heap import Heap
from ..status import Status

# The kernels' states, in order.
STATUSES = (Status.MAX_ITERATIONS, Status.OPTIMAL, Status.CONVERGED, Status.CLOSED_FORM)
# From about this order of matrices, one problem keeps several BLAS threads busy.
MANY_STREAMS = 400


class Problem(NamedTuple):
    """One problem for Python, in units of the noise and the budget. Rates are in nats.

    Notation: see `kernels.woodbury`. `powers` and `bound` are of water-filling on the `gains`.
    """

    gram: Array
    offsets: Array
    sizes: Array
    weights: Array
    caps: Array
    gains: Array
    powers: Array
    bound: float
    weight_unit: float

    def rows(self, k: int) -> slice:
        """User k's modes."""
        return slice(self.offsets[k], self.offsets[k + 1])


class Design(NamedTuple):
    """Beamformers for a `Problem`, up to one scale, and how they were found."""

    coefficients: Array
    edges: Array
    status: Status = Status.CLOSED_FORM
    history: Any = ()


class Problems:
    """A batch of problems of any sizes, and their designs, as tables of `kernels.problems`.

    Parameters
    ----------
    grams : B contiguous (n, n) arrays, or (B, n, n)
    counts : (B,)
        The users of each problem.
    given : four sequences
        All users' modes, caps, weights and amplitudes.
    rank : int
        The number of transmit dimensions, or any bound on it.
    """

    def __init__(self, grams: Any, counts: Any, given: Any, rank: int = 2**31) -> None:
        self.grams, self.heap = grams, Heap()
        bounds = [0, *itertools.accumulate(counts)]
        table = self.table = np.zeros(len(grams), PROBLEM)
        self.users = np.zeros(bounds[-1], USER)
        for name, values in zip(("modes", "cap", "weight", "amplitude"), given, strict=True):
            self.users[name] = values
        table["first"], table["last"], table["rank"] = bounds[:-1], bounds[1:], rank
        table["gram"] = [self.heap.hold(gram) for gram in grams]
        self._spans = list(itertools.starmap(slice, itertools.pairwise(bounds)))
        pose(table, self.users)

    def __len__(self) -> int:
        return len(self.table)

    def make_room(self, limits: Sequence[int], streams: Sequence[int] = ()) -> None:
        """Reserve memory for designs of these many iterations, and at least these many streams."""
        table, sizes = self.table, []
        rooms, widths, rows = (table[name].tolist() for name in ("room", "width", "rows"))
        for b, span in enumerate(self._spans):
            rooms[b] = max(rooms[b], int(streams[b]) if streams else 0)
            sizes += [
                2 * rooms[b] * widths[b],
                2 * rooms[b] * rows[b],
                limits[b],
                (span.stop - span.start) ** 2,
            ]
        table["limit"], table["room"], spaces = limits, rooms, self.heap.reserve(sizes)
        for i, name in enumerate(("uplink", "coefficients", "history", "spent")):
            table[name] = spaces[i::4]

    def wide(self) -> list[bool]:
        """Which problems are large enough to keep several BLAS threads busy."""
        return [room >= 1.4 * MANY_STREAMS for room in self.table["room"].tolist()]

    def users_of(self, b: int) -> Array:
        """The records of one problem's users."""
        return self.users[self._spans[b]]

    def amplitudes(self, b: int, field: str = "amplitude") -> Array:
        """What turns each row of a Gram matrix into units of the noise and the budget."""
        users = self.users_of(b)
        return users[field].repeat(users["modes"])

    def one(self, b: int) -> Problem:
        """One problem, at its true SNR."""
        users, scales = self.users_of(b), self.amplitudes(b)
        gram = self.grams[b] * np.outer(scales, scales)
        sizes, weights, caps = (users[name].copy() for name in ("modes", "weight", "cap"))
        offsets, gains = np.cumsum([0, *sizes]), gram.diagonal().real.copy()
        powers, bound = water_fill(gains, offsets, weights, caps)
        unit = self.table["weight_unit"][b]
        return Problem(gram, offsets, sizes, weights, caps, gains, powers, bound, unit)

    def adopt(self, designs: list[Design]) -> None:
        """Take designs that were made in Python."""
        lengths = [len(design.history) for design in designs]
        self.make_room(lengths, [design.edges[-1] for design in designs])
        self.table["iterations"] = lengths
        self.table["state"] = [STATUSES.index(design.status) for design in designs]
        for b, design in enumerate(designs):
            self.users_of(b)["streams"] = np.diff(design.edges)
            self.coefficients(b)[:] = design.coefficients * self.amplitudes(b)
            self.history(b)[:] = design.history

    def uplink(self, b: int) -> Array:
        """Where the default ascent stands."""
        record, streams = self.table[b], sum(self.users_of(b)["streams"].tolist())
        return self.heap.read(record["uplink"], complex, streams, record["width"])

    def coefficients(self, b: int) -> Array:
        """A design's coefficients on the rows of its Gram matrix, as that was given."""
        record, streams = self.table[b], sum(self.users_of(b)["streams"].tolist())
        return self.heap.read(record["coefficients"], complex, streams, record["rows"])

    def history(self, b: int) -> Array:
        """A design's weighted sum rate after each iteration."""
        record = self.table[b]
        return self.heap.read(record["history"], float, record["iterations"])

    def measure(self) -> list[float]:
        """Scale each design to the budget, and find its users' rates and shares.

        Returns the weighted sum rates.
        """
        stage("computing the achieved rates")
        table, users, modes = self.table, self.users, self.users["modes"].tolist()
        owners = [b for b, span in enumerate(self._spans) for _ in modes[span]]
        is_wide = self.wide()
        sizes = (table["room"] * table["rows"]).tolist()
        work = np.array(
            [2e4 + 8.0 * count * sizes[b] for count, b in zip(modes, owners, strict=True)]
        )
        arguments, wide = (table, users, np.array(owners)), [is_wide[b] for b in owners]
        for _ in range(2):
            threads.share(rates.measure, work.tolist(), *arguments, wide=wide, heap=self.heap)
            rates.fit_budgets(table, users, work)
            if not np.count_nonzero(work):
                break
        weighted = (users["weight"] * users["rate"]).tolist()
        return [sum(weighted[span]) for span in self._spans]
