"""The field that a solution sets up around a user."""

import math

import numpy as np

from ._checks import Array
from .channel import beamformers, envelope, series
from .channel.functional import Functional
from .channel.geometry import links_of
from .channel.series import Series
from .runtime import pools
from .scenario import Aperture, Scenario, clearance, noise_of, size_of
from .settings import Settings
from .solution import Solution, beamformers_of, parts_of

# The share of the channel's energy left unresolved: far below what a picture shows.
_ERROR = 1e-14


def power_around(solution: Solution, k: int, pixels: int) -> tuple[Array, Array, Array]:
    """A window in user k's plane: its sides, and its signal and interference over the noise.

    Both powers are (pixels, pixels), in the user's polarisation.
    """
    scenario, user = solution.scenario, solution.scenario.users[k]
    spot = scenario.wavelength * math.hypot(*user.center) / min(scenario.bs.size)
    margin = min(max(*size_of(user), 6 * spot), clearance(scenario.bs, user) / 2)
    sides = np.add(size_of(user), margin)
    window = Aperture(sides, user.center, user.rotation)
    view = Scenario(scenario.wavelength, scenario.bs, [window])
    with pools.serial_blas():
        (link,), channel = links_of(view), parts_of(solution)[0]
        orders = envelope.first_orders(link, _ERROR)
        expanded = envelope.expand(
            link, Functional(), orders, lambda e: _ERROR * e, Settings.memory_limit
        )
        a, b, *bs_orders = expanded.fields.shape
        kernel = Series(link.axes[2:], expanded.fields.reshape(-1, *bs_orders))
        rules = beamformers.ample_rules([kernel, *channel.transmit], channel.method)
        received, edges, _ = beamformers.transmit(beamformers_of(solution), [kernel], rules)
        fields = Series(
            link.axes[:2], received.conj().reshape(-1, a, b) / noise_of(scenario)[k] ** 0.5
        )
        x, y = (((np.arange(pixels) + 0.5) / pixels - 0.5) * side for side in sides)
        power = abs(series.synthesise([fields], Functional(), series.product_grid(x, y))) ** 2
    power, mine = power.reshape(pixels, pixels, edges[-1]), slice(edges[k], edges[k + 1])
    return sides, power[..., mine].sum(axis=2), np.delete(power, mine, axis=2).sum(axis=2)
