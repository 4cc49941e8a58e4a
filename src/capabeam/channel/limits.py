"""The limits on a request, checked before anything large is allocated."""

import math

from ..kernels.estimates import MAX_NODES

MAX_SNR = 1e16
# Where paths are summed, a weak mode is a difference of inner products, and loses digits.
MAX_MIXED_SNR = 1e12


def check_memory(needed: float, limit: float, remedy: str = "") -> None:
    """Refuse work whose estimate, in bytes, is past the limit."""
    if not needed <= limit:
        remedy = remedy or (
            "use smaller apertures, a longer wavelength, fewer users or users further from the BS, "
            "or fewer scatterers further from all apertures"
        )
        raise ValueError(
            f"this geometry needs an estimated {needed / 1e9:.3g} GB to resolve, above the "
            f"memory_limit of {limit / 1e9:.3g} GB; raise memory_limit, or {remedy}"
        )


def check_snr(snr: float, k: int, limit: float = MAX_SNR) -> None:
    """Refuse a link whose noise lies below the rounding error of its channel."""
    if not snr <= limit:
        raise ValueError(
            f"users[{k}] has gain * current_budget / noise_variance = {snr:.3g}, above the limit "
            f"of {limit:.0e} ({10 * math.log10(limit):.0f} dB); check their units, or raise noise_variance"
        )


def check_nodes(nodes: float) -> None:
    """Refuse an integral that is too long."""
    if nodes > MAX_NODES:
        raise ValueError(
            f"an integral across an aperture needs over {MAX_NODES} nodes an axis; the aperture "
            "is too many wavelengths wide, or a user is too close to it"
        )
