"""The Fourier baseline: currents and combiners are truncated Fourier series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from .. import _checks
from .._checks import Array, read_only
from ..antennas import size_of
from ..scenario import Scenario
from .functional import Functional, whole_count
from .geometry import Axis, carriers
from .quadrature import gauss, settled_nodes, weighted_legendre


@dataclass(frozen=True)
class Fourier(Functional):
    """The basis ``exp(j 2 pi n x / L) / sqrt(L)`` with ``|n| <= ceil(L / wavelength)``.

    `fourier_terms` replaces the count 2N + 1 on each axis: one odd number, or (BS, users).
    """

    name: ClassVar[str] = "fourier"
    complete: ClassVar[bool] = False
    fourier_terms: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        if self.fourier_terms is None:
            return
        terms = _checks.reals("fourier_terms", self.fourier_terms, "positive")
        if terms.shape not in ((), (2,)) or (terms % 2 != 1).any():
            raise ValueError(
                "fourier_terms counts n = -N..N on each axis, so it must be an odd number or two, "
                f"(BS, users); got {self.fourier_terms!r}"
            )
        vars(self)["fourier_terms"] = tuple(int(count) for count in np.full(2, terms))

    def _highest(self, length: float, wavelength: float, at_bs: bool) -> int:
        if not length:
            return 0
        if isinstance(self.fourier_terms, tuple):
            return self.fourier_terms[not at_bs] // 2
        return whole_count(length / wavelength)

    def coordinates(self, axis: Axis, order: int) -> Array:
        highest = self._highest(axis.length, axis.wavelength, axis.at_bs)

        def hardest(nodes: int) -> Array:
            points, weights = gauss(nodes)
            last = carriers([axis], nodes) * weighted_legendre(nodes, order)[-1] * np.sqrt(weights)
            return last @ np.exp(1j * np.pi * np.outer(points, [-highest, highest]))

        radians = math.pi * highest + max(abs(axis.radians(side)) for side in (-1, 1))
        nodes = settled_nodes(hardest, radians, order)
        waves = (_small_waves if nodes * highest < 250_000 else _waves)(nodes, highest)
        return weighted_legendre(nodes, order) * carriers([axis], nodes) @ waves

    def functions(self, axis: Axis, x: Array, order: int) -> Array:
        if not axis.length:
            return axis.functions(x, order)
        projected = self.coordinates(axis, order)
        indices = np.arange(projected.shape[1]) - projected.shape[1] // 2
        waves = np.exp(-2j * np.pi / axis.length * np.outer(x, indices))
        return waves @ projected.T / math.sqrt(axis.length)

    def workspace(self, scenario: Scenario) -> float:
        sides = [(max(scenario.bs.size), True), *((max(size_of(u)), False) for u in scenario.users)]
        highest = max(self._highest(side, scenario.wavelength, at_bs) for side, at_bs in sides)
        return 200.0 * highest * (highest + max(scenario.bs.size) / scenario.wavelength)


def _waves(nodes: int, highest: int) -> Array:
    """The basis on a Gauss rule, times the root of its weights: (nodes, 2 highest + 1)."""
    points, weights = gauss(nodes)
    waves = np.exp(1j * np.pi * np.outer(points, np.arange(-highest, highest + 1)))
    return read_only(waves * np.sqrt(weights)[:, None])


_small_waves = lru_cache(maxsize=16)(_waves)
