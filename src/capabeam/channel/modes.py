"""A user's channel as a few modes, ``h(r, s) = sum_m receive_m(r) transmit_m(s)``."""

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..kernels import modes as kernels
from .envelope import expand, first_orders
from .functional import Functional
from .geometry import Axis, Link

# Modes below this share of the energy are lost in a Gram matrix, and need an SVD.
GRAM_PRECISION = 1e-13


class Modes(NamedTuple):
    """The modes, strongest first, as coefficients of the products of `Axis.functions`.

    The receive functions are orthonormal, and the transmit functions orthogonal.
    """

    axes: tuple[Axis, ...]
    receive: Array
    transmit: Array


class Budget(NamedTuple):
    """How much of one user's channel may be given up, at a relative `accuracy` of the rate.

    The constants leave WMMSE's error over 10 times below `accuracy` on random geometries.
    """

    link: Link
    snr: float  # current budget over noise variance
    cap: int
    accuracy: float

    def _scales(self, energy: float) -> tuple[float, float, float]:
        """Rough values of a mode's gain, the capacity in nats, and the streams that share it."""
        streams, gain = min(self.link.strong_modes, self.cap), energy / self.link.strong_modes
        capacity = streams * math.log1p(gain * self.snr / streams)
        return gain, capacity, min(max(capacity, 1.0), streams)

    def weakest_mode(self, energy: float) -> float:
        """A receiver that ignores a mode loses at most its SNR under one stream's power."""
        gain, capacity, streams = self._scales(energy)
        return self.accuracy * min(3 * capacity * streams / self.snr, 0.03 * gain)

    def unresolved(self, energy: float) -> float:
        """An error in the polynomials adds to the interference in amplitude, not in power."""
        gain, capacity, streams = self._scales(energy)
        scale = min(capacity * max(capacity, 1.0) * streams / self.snr, gain)
        return min(100 * self.accuracy**2 * scale, self.weakest_mode(energy) / 10)

    def first_orders(self) -> list[int]:
        """The orders to try first."""
        energy = self.link.energy
        return first_orders(self.link, self.unresolved(energy) / energy if energy > 0 else 1e-10)


def modes_of(budget: Budget, orders: list[int], method: Functional, memory_limit: float) -> Modes:
    """Expand one user's channel and keep the modes that matter."""
    envelope = expand(budget.link, method, orders, budget.unresolved, memory_limit)
    a, b, x, y = envelope.fields.shape
    floor = budget.weakest_mode(envelope.energy)
    receive, transmit = compress(envelope.seen.reshape(a * b, -1), envelope.energy, floor)
    if not method.complete:
        transmit = receive @ envelope.fields.reshape(a * b, -1)
    receive = receive.conj().reshape(-1, a, b)
    along_a, along_b = envelope.restore
    if along_a is not None and along_b is not None:
        receive = along_a @ receive @ along_b.T
    return Modes(budget.link.axes, receive, transmit.reshape(-1, x, y))


def compress(channel: Array, energy: float, floor: float) -> tuple[Array, Array]:
    """`kernels.modes.compress`, for any floor. At least one mode is kept."""
    if floor > GRAM_PRECISION * energy > 1e-280:
        receive, transmit = kernels.compress(channel, floor)
        if receive.size:
            return receive, transmit
    left, singular, right = np.linalg.svd(channel, full_matrices=False)
    kept = slice(max(np.count_nonzero(singular**2 > max(floor, 1e-26 * energy)), 1))
    return left[:, kept].conj().T, singular[kept, None] * right[kept]
