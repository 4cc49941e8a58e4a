"""From what Python knows of antennas to the given fields of their links.

Every field of these tables is of floats, so that a list of flat tuples becomes one in one step.
"""

import math

import numpy as np

from ..._support.arrays import Integers, Reals, Record, Records
from ...antennas import own_axes
from ...runtime.jit import helper, kernel
from .records import X, Y

_OF_AN_ANTENNA = [
    ("center", float, 3),
    ("rotation", float, 3),
    ("sides", float, 2),
    ("count", float),  # of polarisations
    ("axes", float, 3),  # those, from 0 to 2
]
ANTENNA = np.dtype(_OF_AN_ANTENNA)
# A user's direct path. The fields that have no comment are those of `LINK`.
PATH = np.dtype(
    [
        *_OF_AN_ANTENNA,  # the user
        ("amplitude", float),
        ("clearance", float),
        ("snr", float),
        ("cap", float),
        ("wavelength", float),
        ("efficiency", float),
        ("accuracy", float),
        ("seen_share", float),
        ("keeps_expansion", float),
        ("leg_functions", float),
        ("bs_size", float, 2),  # its two sides
        ("transmit_count", float),
        ("transmit_axes", float, 3),
    ]
)

_own_axes = helper(own_axes)


@helper
def _axes_in_space(rotation: Reals) -> tuple[tuple[float, float, float], ...]:
    x, y, z = rotation[0], rotation[1], rotation[2]
    return _own_axes(
        (math.cos(x), math.cos(y), math.cos(z)), (math.sin(x), math.sin(y), math.sin(z))
    )


@helper
def _describe_bs_end(link: Record, size: Reals, count: float, axes: Reals) -> None:
    link.lengths[X], link.lengths[Y], link.transmit_count = size[0], size[1], count
    # Moving along its x or y moves the far end of the path the other way.
    link.axis_directions[X, 0] = link.axis_directions[Y, 1] = -1.0
    for i in range(3):
        link.transmit_axes[i] = axes[i]


@kernel
def describe_paths(paths: Records, links: Records) -> None:
    """Fill in direct `links`, which begin as zeros, from a table of `PATH`."""
    for index in range(paths.size):
        path, link = paths[index], links[index]
        _describe_bs_end(link, path.bs_size, path.transmit_count, path.transmit_axes)
        axes, link.receive_count = _axes_in_space(path.rotation), path.count
        for i in range(3):
            link.center[i] = path.center[i]
            for side in range(2):
                link.lengths[side], link.axis_directions[side, i] = path.sides[side], axes[side][i]
            for p in range(3):
                link.receive_directions[p, i] = axes[int(path.axes[p])][i]
        link.amplitude, link.clearance = path.amplitude, path.clearance
        link.snr, link.efficiency, link.cap = path.snr, path.efficiency, path.cap
        link.wavelength, link.leg_functions = path.wavelength, path.leg_functions
        link.accuracy, link.seen_share = path.accuracy, path.seen_share
        link.keeps_expansion = path.keeps_expansion


@kernel
def describe_legs(
    antennas: Records, ends: Integers, centers: Reals, points: Integers, legs: Records
) -> None:
    """Fill in the geometry of `legs`, which begin as zeros, each in its antenna's own frame.

    Leg i goes from row ``ends[i]`` of `antennas` to row ``points[i]`` of `centers` (any, 3).
    """
    for index in range(legs.size):
        leg, antenna, center = legs[index], antennas[ends[index]], centers[points[index]]
        _describe_bs_end(leg, antenna.sides, antenna.count, antenna.axes)
        axes, squared = _axes_in_space(antenna.rotation), 0.0
        for i in range(3):
            for j in range(3):
                leg.center[i] += axes[i][j] * (center[j] - antenna.center[j])
                leg.receive_directions[j, i] = axes[i][j]
            beyond = max(abs(leg.center[i]) - (antenna.sides[i] / 2 if i < 2 else 0.0), 0.0)
            squared += beyond * beyond
        leg.clearance, leg.receive_count, leg.keeps_expansion = math.sqrt(squared), 3, True
        x, y, z = leg.center[0], leg.center[1], leg.center[2]
        leg.rough_energy = antenna.count / (x * x + y * y + z * z)
        for side in antenna.sides:
            leg.rough_energy *= side if side else 1.0
        leg.amplitude = leg.cap = leg.snr = leg.efficiency = leg.seen_share = 1.0
