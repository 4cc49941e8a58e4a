"""The field that a solution sets up around a user."""

import math

import numpy as np

from ._checks import Array
from .channel import beamformers, series
from .channel.functional import Functional
from .channel.geometry import axes_of
from .channel.links import whole_channels
from .channel.series import Series
from .runtime import pools
from .scenario import Aperture, Scenario, clearance, noise_of, size_of
from .settings import Settings
from .solution import Solution, beamformers_of, parts_of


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
        ((expanded, bases),) = whole_channels(view, Settings.memory_limit)
        channel, axes, (a, b, *on_bs) = parts_of(solution)[0], axes_of(view, 0), expanded.shape
        kernel = Series(axes[2:], expanded.reshape(-1, *on_bs), bases[2:])
        rules = beamformers.ample_rules([kernel, *channel.transmit], channel.method)
        received, edges, _ = beamformers.transmit(beamformers_of(solution), [kernel], rules)
        heard = received.conj().reshape(-1, a, b) / noise_of(scenario)[k] ** 0.5
        fields = Series(axes[:2], heard, bases[:2])
        x, y = (((np.arange(pixels) + 0.5) / pixels - 0.5) * side for side in sides)
        power = abs(series.synthesise([fields], Functional(), series.product_grid(x, y))) ** 2
    power, mine = power.reshape(pixels, pixels, edges[-1]), slice(edges[k], edges[k + 1])
    return sides, power[..., mine].sum(axis=2), np.delete(power, mine, axis=2).sum(axis=2)
