"""Pictures of one solution."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..channel.series import product_grid
from ..scenario import size_of
from .canvas import new_figure

if TYPE_CHECKING:
    from ..solution import Solution

_USERS_SHOWN = 8
_PIXELS = 384
_RANGE_DB = 50


def plot_currents(solution: "Solution") -> Any:
    """For each of the first 8 users, the current's amplitude and its first stream's phase."""
    figure, columns = _panels(solution)
    sides = solution.scenario.bs.size
    x, y = (((np.arange(_PIXELS) + 0.5) / _PIXELS - 0.5) * side for side in sides)
    for k, (top, bottom) in enumerate(columns):
        amplitude, phase = [], []
        for strip in np.split(x, 8):
            values = solution.beamformer(k, product_grid(strip, y))
            amplitude.append(np.linalg.norm(values, axis=1))
            phase.append(np.angle(values[:, :1].sum(axis=1)))
        _show(top, np.reshape(amplitude, (_PIXELS, -1)), sides, "A/m", cmap="viridis", vmin=0)
        shading = {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi, "interpolation": "nearest"}
        _show(bottom, np.reshape(phase, (_PIXELS, -1)), sides, "rad", **shading)
        top.set_title(f"User {k}: amplitude of {solution.streams[k]} streams", fontsize="medium")
        bottom.set_title("Phase of the first stream", fontsize="medium")
    return figure


def plot_fields(solution: "Solution") -> Any:
    """Signal and interference over the noise, in the plane of each of the first 8 users."""
    from ..fields import power_around  # which needs Numba

    figure, columns = _panels(solution)
    for k, panels in enumerate(columns):
        sides, *powers = power_around(solution, k, _PIXELS // 3)
        width, height = size_of(solution.scenario.users[k])
        for axes, power, name in zip(panels, powers, ("signal", "interference"), strict=True):
            level = 10 * np.log10(power + 1e-30)
            _show(axes, level, sides, "dB", cmap="magma", vmin=level.max() - _RANGE_DB)
            corners = np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]]) * [[width], [height]] / 2
            axes.plot(*corners, "c-" if width else "c+", linewidth=1)
            axes.set_title(f"User {k}: {name}", fontsize="medium")
    return figure


def plot_convergence(solution: Any) -> Any:
    """The weighted sum rate after each iteration of a `Solution` or `Result`, and its bound."""
    figure = new_figure(6.0, 4.0)
    axes = figure.subplots()
    history = solution.history if solution.iterations else [solution.weighted_sum_rate]
    axes.plot(np.arange(len(history)) + bool(solution.iterations), history, ".-", label="design")
    axes.axhline(solution.upper_bound, color="grey", linestyle="--", label="upper bound")
    axes.set(xlabel="Iteration", ylabel="Weighted sum rate (bit/s/Hz)")
    axes.set_title(f"Status: {solution.status}", fontsize="medium")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.ticklabel_format(useOffset=False)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _panels(solution: "Solution") -> tuple[Any, Any]:
    users = min(len(solution.rates), _USERS_SHOWN)
    figure = new_figure(3.9 * users, 6.2)
    return figure, figure.subplots(2, users, squeeze=False).T


def _show(axes: Any, values: Any, sides: Any, unit: str, **shading: Any) -> None:
    extent = (-sides[0] / 2, sides[0] / 2, -sides[1] / 2, sides[1] / 2)
    image = axes.imshow(values.T, origin="lower", extent=extent, **shading)
    axes.figure.colorbar(image, ax=axes, label=unit, shrink=0.85)
    axes.set(xlabel="x (m)", ylabel="y (m)")
