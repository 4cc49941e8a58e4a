"""The discrete-array baseline: a centred grid of elements on each aperture.

Along a side, an integral becomes the sum ``sum_i f(x_i) conj(g(x_i)) wavelength / sqrt(4 pi)`` over
the elements. That is a quadrature rule like any other, so the dense matrix is never formed.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._support import checks
from .._support.arrays import Array
from .._support.doubts import doubt
from ..antennas import Aperture, size_of
from ..scenario import Scenario
from .functional import Functional, Sampling, Side, gauss_rule, whole_count
from .functions.geometry import Axis

_SPARSEST = 25  # wavelengths between elements, beyond which a spacing is taken for a slip
_ROUNDING, _ROUNDED_UP = 1e-9, 1.001  # of an area; and so that a length of four digits is enough
_BYTES_AN_ELEMENT = 2000.0  # on one side, for each user: a few tables of some tens of functions


@dataclass(frozen=True)
class Spda(Functional):
    """``ceil(L / spacing)`` elements an axis, each of effective area ``wavelength^2 / 4 pi``.

    `spacing` is in metres; None is half a wavelength.
    """

    name: ClassVar[str] = "spda"
    complete: ClassVar[bool] = False
    is_continuous: ClassVar[bool] = False
    spacing: float | None = None

    def __post_init__(self) -> None:
        if self.spacing is not None:
            vars(self)["spacing"] = checks.number("spacing", self.spacing)

    def rule(self, axis: Axis | Side, nodes: int = 0) -> tuple[Array, Array]:
        if not axis.length:
            return gauss_rule(0.0, 1)
        spacing, side = self.spacing or axis.wavelength / 2, _element_side(axis.wavelength)
        if spacing < side:
            raise ValueError(
                f"spacing of {spacing} m makes the elements' effective areas overlap; "
                f"use at least {side * _ROUNDED_UP:.4g} m (0.283 wavelengths)"
            )
        count = whole_count(axis.length / spacing)
        return (np.arange(count) - (count - 1) / 2) * spacing, np.full(count, side)

    def sampling(self, side: Side, nodes: int) -> Sampling:
        (x, weights), length = self.rule(side), side.length or 1.0
        return Sampling(np.array([2 * x / length, np.sqrt(weights / length)]))

    def doubt(self, scenario: Scenario) -> None:
        wavelength, spacing = scenario.wavelength, self.spacing or scenario.wavelength / 2
        side = _element_side(wavelength)
        if spacing < side:
            return  # `rule` refuses it
        if self.spacing and spacing >= min(max(scenario.bs.size), _SPARSEST * wavelength):
            doubt(
                f"spacing={spacing:g} is in metres: {spacing / wavelength:.3g} wavelengths, on a "
                f"BS of {max(scenario.bs.size):g} m. For millimetres give {spacing / 1e3:g}, or "
                f"for wavelengths {spacing * wavelength:g}"
            )
        for k, antenna in enumerate((scenario.bs, *scenario.users), -1):
            if not isinstance(antenna, Aperture):
                continue
            lengths = [length for length in antenna.size if length]
            covered = [whole_count(length / spacing) * side for length in lengths]
            excess = math.prod(covered) / math.prod(lengths)
            if excess > 1 + _ROUNDING:
                # A side that is as long as its elements together still holds as many.
                needed = (max(pair) * _ROUNDED_UP for pair in zip(lengths, covered, strict=True))
                name = f"users[{k}]" if k >= 0 else "the BS"
                fewer = "; or raise spacing" * (max(covered) > side)
                doubt(
                    f"the SPDA elements of {name}, of size {size_of(antenna)} m, have {excess:.3g} "
                    "times its area, so SPDA can pass the continuous aperture's bound. A size of "
                    f"{' x '.join(f'{length:.4g}' for length in needed)} m would hold them{fewer}"
                )
                return

    def workspace(self, scenario: Scenario) -> float:
        longest = max(max(size_of(antenna)) for antenna in (scenario.bs, *scenario.users))
        elements = longest / max(self.spacing or 0.0, scenario.wavelength / 4)
        return _BYTES_AN_ELEMENT * elements * len(scenario.users)


def _element_side(wavelength: float) -> float:
    """The root of an element's effective area."""
    return wavelength / math.sqrt(4 * math.pi)
