"""A solved scenario, and its continuous functions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from . import _checks
from ._checks import Array
from .channel import functions
from .channel.functions import Series
from .channel.prepared import Channel, coordinates_of, offsets_of
from .kernels import pools
from .kernels.links import update_combiners
from .results import Report
from .scenario import Scenario, noise_of


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Report):
    """The beamformers of `solve`, and the rates that they achieve, in bit/s/Hz.

    Attributes
    ----------
    rates, streams : (K,)
    sum_rate, weighted_sum_rate, upper_bound : float
    status : Status
    iterations : int
    history : (iterations,)
        The weighted sum rate after each iteration; on a fixed grid, as the grid sees it.
    currents : (K,)
        Each user's part of the budget, in A^2.
    claimed_sum_rate : float or None
        On a fixed grid, the sum rate by that grid's own integrals.
    scenario : Scenario
    precoder : str
    """

    currents: Array
    claimed_sum_rate: float | None
    scenario: Scenario
    precoder: str
    _channel: Channel
    # One row a stream: conj v is this combination of the channel's transmit functions.
    _coefficients: Array

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._channel.method

    def beamformer(self, k: int, points: Any) -> Array:
        """v_k(s): from points (n, 2) on the BS, in metres, to (n, d_k). Zero off the aperture.

        For SPDA it is the smooth current density that the elements sample.
        """
        with pools.serial_blas():
            terms, points = self._conjugate_beamformer(k), functions.checked_points(points)
            values = functions.synthesise(terms, self._channel._method, points)
        return np.conjugate(values, out=values)

    def combiner(self, k: int, points: Any) -> Array:
        """u_k(r): from points (n, 2) in user k's own plane to (n, d_k). Zero off the aperture.

        It is the MMSE combiner, and the estimate of the symbols is ``int u_k(r)^H y_k(r) dr``.
        """
        streams, points = self._streams_of(k), functions.checked_points(points)
        modes, offsets = self._channel._modes[k], offsets_of(self._channel._modes)
        deviation, own = noise_of(self.scenario)[k] ** 0.5, slice(offsets[k], offsets[k + 1])
        with pools.serial_blas():
            # Users before and after k hear nothing here, so their updates cost nothing.
            received = self._coefficients @ self._channel._gram[:, own] / deviation
            edges = np.array([0, streams.start, streams.stop, len(received)])
            rows, weighted = np.array([0, 0, 1, 1]) * len(modes.receive), np.zeros_like(received)
            _, factors = update_combiners(received, rows, edges, np.ones(3), weighted)
            adjoint = scipy.linalg.solve(factors[streams, streams].conj().T, weighted[streams])
            series = Series(
                modes.axes[:2], np.tensordot(adjoint.conj(), modes.receive, 1) / deviation
            )
            return functions.synthesise([series], self._channel._method, points)

    def fourier_coefficients(self, k: int) -> Array:
        """The Fourier method's coefficients of v_k: (2 Nx + 1, 2 Ny + 1, d_k), from n = -N."""
        return self._coordinates(k, "fourier")

    def element_weights(self, k: int) -> Array:
        """The SPDA precoder of user k: (elements, d_k), in the order of `element_positions`."""
        weights = self._coordinates(k, "spda")
        return weights.reshape(weights.shape[0] * weights.shape[1], weights.shape[2])

    def element_positions(self) -> Array:
        """Where the SPDA elements of the BS are: (elements, 2), in metres."""
        self._require("spda")
        axes = self._channel._modes[0].axes[2:]
        return functions.product_grid(*(self._channel._method.rule(axis, 0)[0] for axis in axes))

    def _require(self, method: str) -> None:
        if self.method != method:
            raise ValueError(f"this needs a solution of method={method!r}, not {self.method!r}")

    def _streams_of(self, k: int) -> slice:
        k = _checks.integer("the user index k", k, 0, len(self.rates) - 1)
        return slice(int(self.streams[:k].sum()), int(self.streams[: k + 1].sum()))

    def _conjugate_beamformer(self, k: int) -> list[Series]:
        modes = self._channel._modes
        parts = np.split(self._coefficients[self._streams_of(k)], offsets_of(modes)[1:-1], axis=1)
        pairs = zip(modes, parts, strict=True)
        return [Series(m.axes[2:], np.tensordot(part, m.transmit, 1)) for m, part in pairs]

    def _coordinates(self, k: int, method: str) -> Array:
        self._require(method)
        with pools.serial_blas():
            modes, hardware = self._channel._modes, self._channel._method
            tables = (coordinates_of(modes, hardware, i) for i in (0, 1))
            return functions.on_grid(self._conjugate_beamformer(k), *tables).conj()


def beamformers_of(solution: Solution) -> list[functions.Beamformer]:
    """A solution's beamformers as the callables that `evaluate` takes."""
    return [partial(solution.beamformer, k) for k in range(len(solution.rates))]
