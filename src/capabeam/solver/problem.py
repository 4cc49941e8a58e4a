"""What the solver is given, and what it hands back."""

import enum
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..kernels.batches import ProblemArrays
from ..kernels.starts import FAINTEST, water_fill

# Outside this range of SNR the objective drowns in rounding. A problem beyond it is designed
# at the nearest SNR inside, and its rates are then computed at the true one.
_DESIGN_SNR = (1e-7, 1e14)


class Status(enum.StrEnum):
    """Why the solver stopped."""

    OPTIMAL = "optimal"
    """The rate is within the tolerance of the upper bound."""
    CONVERGED = "converged"
    """A local optimum. If the gap to the bound matters, raise `effort`."""
    MAX_ITERATIONS = "max_iterations"
    """The rate was still rising. Raise `max_iterations` or `effort`."""
    CLOSED_FORM = "closed_form"
    """The precoder needs no iteration."""
    INVALID = "invalid"
    """This problem of a batch holds NaN or infinity, or is past the SNR limit."""


class Problems:
    """A batch of problems of one shape. Notation: see `kernels.woodbury`; rates are in nats.

    Parameters
    ----------
    grams : (B, n, n)
        Each user's own block is diagonal, with its strongest mode first.
    offsets : (K + 1,)
    weights : (B, K)
    caps : (K,)
    rank : int
        The number of transmit dimensions, or any bound on it.
    """

    def __init__(
        self, grams: Array, offsets: Array, weights: Array, caps: Array, rank: int
    ) -> None:
        self.grams, self.offsets = grams, offsets
        self.sizes = offsets[1:] - offsets[:-1]
        self.caps = np.minimum(caps, self.sizes)
        self.weight_unit = np.maximum(weights.max(axis=1), 1e-300)
        self.weights = weights / self.weight_unit[:, None]
        self.gains = grams.diagonal(axis1=1, axis2=2).real.copy()
        self.powers, self.bounds, self.alone = water_fill(
            self.gains, offsets, self.weights, self.caps
        )
        self.arrays = ProblemArrays(grams, offsets, self.weights, self.caps, self.bounds)
        # An optimum seldom has more streams than dimensions; a start gains from some spare.
        wanted = int(self.caps.sum())
        self.rank, self.overloaded, self.max_streams = rank, wanted > rank, min(wanted, 2 * rank)
        self.width = int(self.sizes.max())
        # Roughly the floating-point operations of one iteration. It depends on the shape alone,
        # so that a problem is treated the same in any batch.
        self.likely_streams = streams = 0.7 * self.max_streams
        self.iteration_work = 8 * streams**2 * (streams + int(offsets[-1])) + 4e4 * len(caps)

    def __len__(self) -> int:
        return len(self.grams)

    def rows(self, k: int) -> slice:
        """User k's modes."""
        return slice(self.offsets[k], self.offsets[k + 1])

    def within_design_range(self) -> tuple["Problems", Array | None]:
        """The problems to design for, and the factors (B, n) on their rows, if any."""
        low, high = _DESIGN_SNR
        peaks = self.gains[:, self.offsets[:-1]]
        strongest = (peaks * self.weights).max(axis=1, keepdims=True)
        if peaks.max() <= high and strongest.min() >= low:
            return self, None
        boost = np.maximum(low / np.where(strongest > FAINTEST, strongest, low), 1.0)
        factors = np.minimum(boost, high / np.maximum(peaks, FAINTEST))
        factors = np.sqrt(factors).repeat(self.sizes, axis=1)
        grams = self.grams * factors[:, :, None] * factors[:, None, :]
        return Problems(grams, self.offsets, self.weights, self.caps, self.rank), factors


class Designs(NamedTuple):
    """Beamformers for each problem of a batch, up to one scale, and how they were found."""

    coefficients: Array
    edges: Array
    statuses: Array
    iterations: Array
    histories: Array

    @classmethod
    def of_one(cls, coefficients: Array, edges: Array, status: Status, history: Any) -> "Designs":
        """A batch of one."""
        parts = coefficients, edges, status, len(history), np.array(history, float)
        return cls(*(np.asarray(part)[None] for part in parts))
