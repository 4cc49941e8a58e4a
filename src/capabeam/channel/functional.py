"""The functional method: any current on the BS, and any combiner at a user.

A method is defined by what an aperture can realise along one axis, so the baselines are
subclasses that override a few one-dimensional operations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._checks import Array
from ..scenario import Scenario
from .geometry import Axis, carriers
from .quadrature import gauss, settled_nodes, weighted_legendre


@dataclass(frozen=True)
class Functional:
    """Continuous apertures without restriction."""

    name: ClassVar[str] = "functional"
    # Whether all of `Axis.functions` can be realised, so that they stay orthonormal.
    complete: ClassVar[bool] = True

    def coordinates(self, axes: Sequence[Axis], orders: Sequence[int]) -> list[Array]:
        """Each `Axis.functions`, for one side shared by the axes, in one orthonormal basis.

        Returns an (order, basis) matrix for each.
        """
        on_rule: dict[int, Array] = {}

        def hardest(nodes: int) -> Array:
            on_rule[nodes] = carriers(axes, nodes)
            highest = on_rule[nodes] * weighted_legendre(nodes, max(orders))[-1]
            return highest @ highest.conj().T

        rates = [[axis.radians(side) for axis in axes] for side in (-1, 1)]
        nodes = settled_nodes(hardest, max(max(r) - min(r) for r in rates), 2 * max(orders))
        table = weighted_legendre(nodes, max(orders))
        return [table[:order] * e for order, e in zip(orders, on_rule[nodes], strict=True)]

    def functions(self, axis: Axis, x: Array, order: int) -> Array:
        """What the aperture realises of `Axis.functions`: (x, order)."""
        return axis.functions(x, order)

    def rule(self, axis: Axis, nodes: int) -> tuple[Array, Array]:
        """Positions and weights that integrate along an axis; `nodes` is a request."""
        return gauss_rule(axis.length, nodes)

    def doubt(self, scenario: Scenario) -> None:
        """Warn where this hardware makes little sense on a scenario's apertures."""

    def workspace(self, scenario: Scenario) -> float:
        """Bytes that `coordinates` needs, beyond a few rules."""
        return 0.0


def gauss_rule(length: float, nodes: int) -> tuple[Array, Array]:
    """Gauss-Legendre positions and weights along a side; one node of weight 1 for length 0."""
    points, weights = gauss(nodes if length else 1)
    return points * (length / 2), weights * (length or 1.0)


def whole_count(ratio: float) -> int:
    """ceil(ratio), except that rounding error does not push 26.0 up to 27."""
    return max(int(np.ceil(ratio * (1 - 1e-12))), 1)
