"""The operator Z + c of a BS, whose form is twice the power that a current draws."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from .._progress import stage
from ..kernels import watts
from ..runtime import threads
from ..scenario import Scenario, resistance_of
from . import limits
from .functional import Functional
from .radiation import band_of, coupling_blocks, order_for
from .series import Series

_ROUGH, _FINE = 1e-8, 1e-11
_LARGE = 1e8  # bytes


class Impedance(NamedTuple):
    """Z + c on the currents that can radiate. On all others it is Z."""

    resistance: float
    silent: float  # the share of a plane wave's amplitude that those may leave out
    band: Series  # their axes and bases; it has no functions of its own
    blocks: Sequence[tuple[Array, Array]]  # indices into (P, x, y), and inverse Cholesky factors

    def divide(self, columns: Array) -> Array:
        """``(Z + c)^-1`` of functions (P, x, y, n), in bases that begin with those of the band."""
        out = columns * (1 / self.resistance)

        def solve(block: tuple[Array, Array]) -> None:
            where = np.unravel_index(block[0], self.band.coefficients.shape[1:])
            watts.divide(block[1], (own := columns[where]).view(float))
            out[where] = own

        threads.spread(solve, self.blocks, 4 * out.shape[3] * sum(f.size for _, f in self.blocks))
        return out

    def radiated(self, columns: Array) -> float:
        """The watts that independent streams radiate, from coefficients (P, x, y, n)."""
        both = np.ascontiguousarray(columns).view(float).reshape(math.prod(columns.shape[:3]), -1)
        solve = partial(scipy.linalg.solve_triangular, check_finite=False)
        twice = sum(
            np.square(solve(factor.T, both[own])).sum()
            - self.resistance * np.square(both[own]).sum()
            for own, factor in self.blocks
        )
        return max(float(twice), 0.0) / 2


# Operators and their bytes, the longest unused first.
_factored: dict[Any, tuple[Impedance, float]] = {}


def band_size(scenario: Scenario) -> float:
    """Roughly how many currents of one polarisation can radiate."""
    turns = [side / scenario.wavelength for side in scenario.bs.size if side]
    return math.prod(2 * own + 4 * math.log1p(4 * own) + 6 for own in turns)


def check_size(scenario: Scenario, memory_limit: float) -> float:
    """Refuse a BS whose operator cannot fit; otherwise return its bytes."""
    bs, wavelength = scenario.bs, scenario.wavelength
    normal = "z" in bs.polarization
    # Four blocks, and more while the last is made. A line has only two.
    entries = ((len(bs.polarization) - normal) ** 2 + normal) * band_size(scenario) ** 2
    needed = 8.0 * entries * (5 / 16 if all(bs.size) else 3 / 4)
    turns = " x ".join(f"{side / wavelength:.3g}" for side in bs.size)
    limits.check_memory(
        needed + 120.0 * order_for(max(bs.size), wavelength) ** 2,
        memory_limit,
        "use a lower frequency, a smaller BS or a current_budget: for watts, the mutual coupling "
        f"of this BS of {turns} wavelengths takes memory as the square of its area",
    )
    return needed


def impedance_of(
    scenario: Scenario, method: Functional, accuracy: float, memory_limit: float
) -> Impedance:
    """The operator of a method's currents. The latest are kept, up to a quarter of the limit."""
    needed, resistance = check_size(scenario, memory_limit), resistance_of(scenario)
    # The bound is for any current. A large BS has one operator, since two might not both be kept.
    rough = 2 * _ROUGH / math.sqrt(limits.reach_of(scenario)[1]) <= accuracy and needed < _LARGE
    silent = _ROUGH if rough else _FINE
    key = scenario.wavelength, scenario.bs, resistance, method, silent
    if (known := _factored.pop(key, None)) is None:
        for oldest in _factored.copy():
            if needed + sum(size for _, size in _factored.copy().values()) > memory_limit / 4:
                _factored.pop(oldest, None)
        known = _factor(scenario, method, silent), needed + 1e6
    _factored[key] = known
    return known[0]


def _factor(scenario: Scenario, method: Functional, silent: float) -> Impedance:
    stage("factoring the mutual coupling")
    limits.check_watts(scenario, 0.1)
    bands = [band_of(method, side, scenario.wavelength, silent) for side in scenario.bs.size]
    letters, resistance, blocks = scenario.bs.polarization, resistance_of(scenario), []
    for indices, block in coupling_blocks(bands, letters):
        # A product of two functions that barely radiate is silent.
        heard = block.diagonal() > silent**2 * block.diagonal().max()
        indices, block = indices[heard], block[np.ix_(heard, heard)]
        block.flat[:: len(block) + 1] += resistance
        factor = scipy.linalg.cholesky(block.T, overwrite_a=True)
        blocks.append((indices, scipy.linalg.lapack.dtrtri(factor, overwrite_c=True)[0].T))
    bases = [np.vstack(band.bases) for band in bands]
    none = np.zeros((0, len(letters), *map(len, bases)), complex)
    return Impedance(resistance, silent, Series([band.axis for band in bands], none, bases), blocks)
