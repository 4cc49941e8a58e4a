"""A scenario's channel, reduced to the Gram matrix of its users' modes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._checks import Array, Frozen
from ..kernels.modes import couple, self_couple
from ..runtime import threads
from ..scenario import Scenario, caps_of, snr_of
from . import limits
from .envelope import workspace
from .functional import Functional
from .geometry import links_of
from .modes import Budget, Modes, modes_of
from .series import Series


@dataclass(frozen=True, eq=False, repr=False)
class Reduced(Frozen):
    """What a public `Channel` holds. `scenario` is the one that it was prepared for."""

    scenario: Scenario
    accuracy: float
    method: Functional
    modes: Sequence[Modes]
    gram: Array

    @cached_property
    def offsets(self) -> Array:
        """Where each user's rows of the Gram matrix begin, and where the last ends."""
        return offsets_of(self.modes)

    @property
    def transmit(self) -> list[Series]:
        """Each user's transmit functions."""
        return [Series(modes.axes[2:], modes.transmit) for modes in self.modes]

    def serves(self, scenario: Scenario, accuracy: float) -> bool:
        """Whether it has kept all that a scenario of the same geometry needs."""
        return bool(
            self.accuracy <= accuracy
            and (snr_of(scenario) <= snr_of(self.scenario)).all()
            and (caps_of(scenario) >= caps_of(self.scenario)).all()
        )


def reduce(scenario: Scenario, method: Functional, accuracy: float, memory_limit: float) -> Reduced:
    """Find each user's modes, and their Gram matrix."""
    settings = zip(links_of(scenario), snr_of(scenario).tolist(), caps_of(scenario), strict=True)
    budgets = [Budget(link, snr, int(cap), accuracy) for link, snr, cap in settings]
    orders = [budget.first_orders() for budget in budgets]
    limits.check_memory(_memory(orders) + method.workspace(scenario), memory_limit)
    for k, budget in enumerate(budgets):
        limits.check_snr(budget.link.energy * budget.snr, k)

    work = [12 * (a * b) ** 2 * x * y for a, b, x, y in orders]
    longest_first = sorted(range(len(work)), key=work.__getitem__, reverse=True)
    found = threads.spread(
        lambda k: modes_of(budgets[k], orders[k], method, memory_limit), longest_first, sum(work)
    )
    modes = [found[longest_first.index(k)] for k in range(len(found))]
    return Reduced(scenario, accuracy, method, modes, gram_of(modes, method))


def _memory(orders: list[list[int]]) -> float:
    """Bytes for two users in progress, all users' modes, and the solver's matrices."""
    counts = [math.ceil(0.4 * min(a * b, x * y)) for a, b, x, y in orders]
    kept = sum(n * (a * b + x * y) for n, (a, b, x, y) in zip(counts, orders, strict=True))
    return sum(sorted(map(workspace, orders))[-2:]) + 16.0 * (kept + 8 * sum(counts) ** 2)


def gram_of(modes: Sequence[Modes], method: Functional) -> Array:
    """The inner products of all transmit functions."""
    offsets = offsets_of(modes)
    gram = np.empty((offsets[-1], offsets[-1]), complex)
    if len(modes) > 1 or not method.complete:
        along_x, along_y = (coordinates_of(modes, method, i) for i in (0, 1))

    def fill_block(pair: tuple[int, int]) -> None:
        k, j = pair
        # A user's own block is diagonal only to the rounding of its largest gain, which is
        # too coarse for its weak modes, so it is computed like the others.
        if k == j and method.complete:
            block = self_couple(modes[k].transmit)
        else:
            overlaps = along_x[k] @ along_x[j].conj().T, along_y[k] @ along_y[j].conj().T
            block = couple(modes[k].transmit, modes[j].transmit, *overlaps)
        ours, theirs = slice(offsets[k], offsets[k + 1]), slice(offsets[j], offsets[j + 1])
        gram[ours, theirs], gram[theirs, ours] = block, block.conj().T

    users = range(len(modes))
    pairs = [*itertools.combinations(users, 2), *zip(users, users, strict=True)]
    each = 8 * (len(gram) / len(modes)) ** 2 * modes[0].transmit[0].size
    threads.spread(fill_block, pairs, each * len(pairs) if each > 2e6 else 0)
    return gram


def coordinates_of(modes: Sequence[Modes], method: Functional, i: int) -> list[Array]:
    """`Functional.coordinates` of all users, on the BS's x (0) or y (1)."""
    orders = [m.transmit.shape[i + 1] for m in modes]
    return method.coordinates([m.axes[i + 2] for m in modes], orders)


def offsets_of(modes: Sequence[Modes]) -> Array:
    """Where each user's rows of the Gram matrix begin, and where the last ends."""
    return np.array([0, *itertools.accumulate(len(m.transmit) for m in modes)], np.int64)
