"""How many terms suffice. Plain Python, which kernels compile too."""

import math
from typing import Any

# The share of a channel's energy that rounding in its phases can reach.
ROUNDING = 1e-23
# Modes below this share of the energy are lost in a Gram matrix, and need an SVD.
GRAM_PRECISION = 1e-13
MAX_NODES = 20_000


def degree_for_wave(radians: float, decay: float) -> float:
    """The degree n at which the coefficients of exp(j radians t) are down by exp(-decay).

    They fall like the Bessel function J_n(radians); this solves Debye's estimate of it.
    """
    radians = max(radians, 1e-12)
    degree = radians + decay + 2 * (radians * decay * decay) ** (1 / 3)
    for _ in range(5):
        ratio = max(degree / radians, 1 + 1e-9)
        degree = (decay + degree * math.sqrt(1 - 1 / (ratio * ratio))) / math.acosh(ratio)
    return degree


def degree_for_pole(distance: float, decay: float) -> float:
    """Likewise, for a function with a singularity at this distance from [-1, 1]."""
    return decay / math.asinh(distance)


def allowances(link: Any, energy: float) -> tuple[float, float]:
    """The gain of the weakest mode to keep, and the energy that one axis may leave unresolved.

    A receiver that ignores a mode loses at most its SNR under one stream's power. An error in the
    expansion adds to the interference in amplitude, not in power. The constants leave WMMSE's
    error 5 to 500 times below the link's accuracy on random geometries.
    """
    snr, accuracy, energy = link["snr"], link["accuracy"], energy * link["efficiency"]
    streams, gain = min(link["strong_modes"], link["cap"]), energy / link["strong_modes"]
    capacity = streams * math.log1p(gain * snr / streams)
    streams = min(max(capacity, 1.0), streams)
    weakest = accuracy * min(3 * capacity * streams / snr, 0.03 * gain)
    scale = min(capacity * max(capacity, 1.0) * streams / snr, gain)
    # It also changes each signal's own amplitude. That averages out over many modes, and the
    # logarithm of a high rate hides it.
    averaged = min(0.5 * link["strong_modes"] ** 2, 100.0)
    scale = min(averaged * scale, 0.02 * max(capacity, 1.0) ** 2 * gain)
    return weakest, min(accuracy * accuracy * scale, weakest / 10)
