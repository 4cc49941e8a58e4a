"""A solved scenario, and its continuous functions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from . import _checks
from ._checks import Array
from ._version import __version__
from .channel import series, stored
from .channel.beamformers import Beamformer
from .channel.prepared import unwrap
from .channel.reduced import Reduced
from .channel.series import Series
from .kernels.woodbury import update_combiners
from .report import Report
from .runtime import pools
from .scenario import Scenario, from_record, noise_of, same_geometry, to_record
from .solver.problem import Status

FORMAT = "capabeam-solution"
_ARRAYS = ("rates", "streams", "history", "currents")
_SCALARS = (
    "sum_rate",
    "weighted_sum_rate",
    "upper_bound",
    "claimed_sum_rate",
    "iterations",
    "precoder",
)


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
    _channel: Reduced
    # One row a stream: conj v is this combination of the channel's transmit functions.
    _coefficients: Array
    # The series of the user whose beamformer was last asked for: callers come back for more points.
    _latest: dict[int, list[Series]] = field(default_factory=dict, init=False)

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._channel.method.name

    def beamformer(self, k: int, points: Any) -> Array:
        """v_k(s): from points (n, 2) on the BS, in metres, to (n, d_k). Zero off the aperture.

        For SPDA it is the smooth current density that the elements sample.
        """
        with pools.serial_blas():
            terms, points = self._conjugate_beamformer(k), series.checked_points(points)
            return series.synthesise(terms, self._channel.method, points, conjugate=True)

    def combiner(self, k: int, points: Any) -> Array:
        """u_k(r): from points (n, 2) in user k's own plane to (n, d_k). Zero off the aperture.

        It is the MMSE combiner, and the estimate of the symbols is ``int u_k(r)^H y_k(r) dr``.
        """
        streams, points = self._streams_of(k), series.checked_points(points)
        modes, offsets = self._channel.modes[k], self._channel.offsets
        deviation, own = noise_of(self.scenario)[k] ** 0.5, slice(offsets[k], offsets[k + 1])
        with pools.serial_blas():
            # Users before and after k hear nothing here, so their updates cost nothing.
            received = self._coefficients @ self._channel.gram[:, own] / deviation
            edges = np.array([0, streams.start, streams.stop, len(received)])
            rows, weighted = np.array([0, 0, 1, 1]) * len(modes.receive), np.zeros_like(received)
            _, factors = update_combiners(received, rows, edges, np.ones(3), weighted)
            adjoint = scipy.linalg.solve(factors[streams, streams].conj().T, weighted[streams])
            combiner = Series(
                modes.axes[:2], np.tensordot(adjoint.conj(), modes.receive, 1) / deviation
            )
            return series.synthesise([combiner], self._channel.method, points)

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
        axes = self._channel.modes[0].axes[2:]
        return series.product_grid(*(self._channel.method.rule(axis, 0)[0] for axis in axes))

    def __getstate__(self) -> stored.Stored:
        return store(self)

    def __setstate__(self, state: Any) -> None:
        if isinstance(state, dict):  # 0.1.0 pickled its fields
            super().__setstate__(state | {"_channel": unwrap(state["_channel"]), "_latest": {}})
        else:
            super().__setstate__(vars(restore(state[0], state[1], "this pickle")))

    def _require(self, method: str) -> None:
        if self.method != method:
            raise ValueError(f"this needs a solution of method={method!r}, not {self.method!r}")

    def _streams_of(self, k: int) -> slice:
        k = _checks.integer("the user index k", k, 0, len(self.rates) - 1)
        return slice(int(self.streams[:k].sum()), int(self.streams[: k + 1].sum()))

    def _conjugate_beamformer(self, k: int) -> list[Series]:
        streams = self._streams_of(k)
        if (terms := self._latest.get(k)) is None:
            parts = np.split(self._coefficients[streams], self._channel.offsets[1:-1], axis=1)
            pairs = zip(self._channel.modes, parts, strict=True)
            terms = [Series(m.axes[2:], np.tensordot(part, m.transmit, 1)) for m, part in pairs]
            self._latest.clear()
            self._latest[k] = terms
        return terms

    def _coordinates(self, k: int, method: str) -> Array:
        self._require(method)
        with pools.serial_blas():
            modes, hardware = self._channel.modes, self._channel.method
            tables = (
                [hardware.coordinates(m.axes[i + 2], m.transmit.shape[i + 1]) for m in modes]
                for i in (0, 1)
            )
            return series.on_grid(self._conjugate_beamformer(k), list(tables), conjugate=True)


def beamformers_of(solution: Solution) -> list[Beamformer]:
    """A solution's beamformers as the callables that `evaluate` takes."""
    return [partial(solution.beamformer, k) for k in range(len(solution.rates))]


def parts_of(solution: Solution) -> tuple[Reduced, Array]:
    """A solution's channel, and its coefficients on that channel's transmit functions."""
    return solution._channel, solution._coefficients


def store(solution: Solution) -> stored.Stored:
    """The versioned form that files and pickles hold: a header of plain data, and arrays."""
    header, arrays = stored.store(solution._channel)
    header |= {
        "format": FORMAT,
        "package_version": __version__,
        "scenario": to_record(solution.scenario),
        "status": solution.status.value,
        **{name: getattr(solution, name) for name in _SCALARS},
    }
    own = {name: getattr(solution, name) for name in _ARRAYS}
    return header, {**own, "coefficients": solution._coefficients, **arrays}


def restore(header: dict[str, Any], arrays: Mapping[str, Array], source: object) -> Solution:
    """The inverse of `store`. It raises `KeyError` for an entry that is missing or damaged."""
    if header["format"] != FORMAT:
        raise KeyError("format")
    _checks.check_version(header["format_version"], stored.FORMAT_VERSION, source)
    channel, scenario = stored.restore(header, arrays), from_record(header["scenario"])
    if not same_geometry(scenario, channel.scenario):
        raise KeyError("prepared_for is another geometry")
    entry, users = partial(stored.entry, arrays), len(scenario.users)
    streams = entry("streams", int, users)
    _checks.reals("streams", streams, "non-negative")
    return Solution(
        **{name: header[name] for name in _SCALARS},
        rates=entry("rates", float, users),
        currents=entry("currents", float, users),
        history=entry("history", float, None),
        streams=streams,
        status=Status(header["status"]),
        scenario=scenario,
        _channel=channel,
        _coefficients=entry("coefficients", complex, streams.sum(), len(channel.gram)),
    )
