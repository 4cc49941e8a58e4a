"""A scenario's channel, reduced to the Gram matrix of its users' modes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._checks import Array, Frozen, read_only
from ..kernels import pools, threads
from ..kernels.modes import couple, self_couple
from ..scenario import Scenario, caps_of, noise_of
from . import limits
from .envelope import workspace
from .functional import Functional
from .functions import Series
from .geometry import links_of
from .methods import method_named
from .modes import Budget, Modes, modes_of


@dataclass(frozen=True, eq=False, repr=False)
class Channel(Frozen):
    """A prepared channel, made by `prepare`; pass it to `solve` as ``channel=``.

    Attributes
    ----------
    scenario : Scenario
        The one that it was prepared for.
    accuracy : float
    """

    scenario: Scenario
    accuracy: float
    _method: Functional
    _modes: Sequence[Modes]
    _gram: Array

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._method.name

    @cached_property
    def matrices(self) -> list[Array]:
        """An ordinary MIMO channel H_k (modes of user k, N) with the same rates, for `wmmse`.

        The power is the current budget, and the noise is the noise variance.
        """
        norms = np.sqrt(self._gram.diagonal().real).clip(1e-150)
        with pools.serial_blas():
            factor, pivots, rank, _ = lapack.zpstrf(self._gram / np.outer(norms, norms), lower=True)
        stacked = np.empty((len(norms), max(rank, 1)), complex)
        stacked[pivots - 1] = np.tril(factor)[:, : max(rank, 1)]
        return np.split(read_only(stacked * norms[:, None]), offsets_of(self._modes)[1:-1])

    def __repr__(self) -> str:
        return f"Channel(method={self.method!r}, modes={[len(m.transmit) for m in self._modes]})"


def prepare(
    scenario: Scenario,
    method: str = "functional",
    *,
    accuracy: float = limits.DEFAULT_ACCURACY,
    fourier_terms: int | Sequence[int] | None = None,
    spacing: float | None = None,
    memory_limit: float = limits.DEFAULT_MEMORY,
) -> Channel:
    """Do the part of `solve` that depends only on the geometry; the arguments are as there.

    The result serves any weights and precoder, and any budget and noise whose ratio is at most
    this scenario's. So prepare for the largest budget; `solve` prepares again for a larger one.
    """
    chosen = method_named(method, fourier_terms=fourier_terms, spacing=spacing)
    with pools.serial_blas():
        return build(
            checked_scenario(scenario), chosen, limits.checked_accuracy(accuracy), memory_limit
        )


def checked_scenario(scenario: Scenario) -> Scenario:
    """Return `scenario` if it is one."""
    if not isinstance(scenario, Scenario):
        raise ValueError(
            f"scenario must be a Scenario, such as paper_scenario(); got {type(scenario).__name__}"
        )
    return scenario


def build(scenario: Scenario, method: Functional, accuracy: float, memory_limit: float) -> Channel:
    """`prepare`, on checked arguments."""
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
    return Channel(scenario, accuracy, method, modes, gram_of(modes, method))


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


def transmit_series(channel: Channel) -> list[Series]:
    """Each user's transmit functions."""
    return [Series(modes.axes[2:], modes.transmit) for modes in channel._modes]


def offsets_of(modes: Sequence[Modes]) -> Array:
    """Where each user's rows of the Gram matrix begin, and where the last ends."""
    return np.array([0, *itertools.accumulate(len(m.transmit) for m in modes)], np.int64)


def snr_of(scenario: Scenario) -> Array:
    """The current budget over each user's noise variance."""
    with np.errstate(over="ignore", under="ignore"):
        ratios = scenario.current_budget / noise_of(scenario)
    if not 1e-60 <= ratios.min() <= ratios.max() <= 1e60:
        raise ValueError(
            f"current_budget / noise_variance is {ratios.tolist()}, outside the range of 1e-60 "
            "to 1e60; check their units"
        )
    return ratios


def same_geometry(one: Scenario, other: Scenario) -> bool:
    """Whether two scenarios have the same channel."""
    return (one.wavelength, one.bs, one.users) == (other.wavelength, other.bs, other.users)


def serves(channel: Channel, scenario: Scenario, accuracy: float) -> bool:
    """Whether a channel of the same geometry has kept all that `scenario` needs."""
    return bool(
        channel.accuracy <= accuracy
        and (snr_of(scenario) <= snr_of(channel.scenario)).all()
        and (caps_of(scenario) >= caps_of(channel.scenario)).all()
    )
