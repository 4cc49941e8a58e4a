"""The paths over scatterers. Each is two links, or legs: one to the BS, and one to a user.

A leg has three functions on its aperture, one for each direction of the field at the scatterer.
A path is the sum of their products, times its weight.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._checks import Array
from ..antennas import Antenna, distances, frame_of, size_of
from ..kernels import coupling, paths
from ..kernels.survey import LINK, survey
from ..runtime import threads
from ..runtime.heap import Heap
from ..scenario import IMPEDANCE, Scenario, scatterers_of, snr_of
from . import grams, limits
from .functional import Functional
from .geometry import Axis, axes_towards
from .links import ON_THE_BS, bases_of, drives_of, expand_whole, expansion_of, shapes
from .series import Series

# What a direct path's basis leaves of a leg is rounding error below this share of the energy.
_DEPENDENT = 1e-13
_SEEN = 1e-4  # at least this share of a leg's energy is taken to reach a baseline's apertures


def antennas_of(scenario: Scenario) -> tuple[Antenna, ...]:
    """The users and then the BS, as the rows of a table of legs have them."""
    return *scenario.users, scenario.bs


def weights_of_paths(scenario: Scenario) -> Array:
    """For each function of a leg. Each of the two legs brings a factor -j, and a path has one."""
    amplitudes = np.array([scatterer.amplitude for scatterer in scatterers_of(scenario)], complex)
    return (1j * IMPEDANCE / (2 * scenario.wavelength) * amplitudes).repeat(3)


def given_legs(scenario: Scenario) -> Array:
    """A table of links (antennas, scatterers), each in its antenna's own frame."""
    antennas = antennas_of(scenario)
    centers = np.reshape([scatterer.center for scatterer in scatterers_of(scenario)], (-1, 3))
    legs = np.zeros((len(antennas), len(centers)), LINK)
    for antenna, own in zip(antennas, legs, strict=True):
        frame = own["senses"] = frame_of(antenna)
        own["center"], own["clearance"] = (
            (centers - antenna.center) @ frame,
            distances(antenna, centers),
        )
        own["lengths"][:, 2:], own["drives"] = size_of(antenna), drives_of(antenna)
        own["polarizations"] = 3, len(antenna.polarization)
    legs["directions"][:, :, 2:] = np.reshape(ON_THE_BS, (2, 3))
    legs["wavelength"] = scenario.wavelength
    legs["amplitude"] = legs["cap"] = legs["whole"] = legs["snr"] = legs["efficiency"] = 1
    return legs


def surveyed_legs(scenario: Scenario, accuracy: float = 0.0, share: float = 1.0) -> Array:
    """`given_legs`, with their estimates."""
    legs = given_legs(scenario)
    legs["accuracy"], legs["share"] = accuracy, share
    if accuracy:
        # Each leg is resolved as if it carried all that its aperture's scatterers do.
        gains, (reach, legs["efficiency"]) = _gains(legs), limits.reach_of(scenario)
        snrs = scattered_gains(scenario, legs) * snr_of(scenario) * reach
        legs["snr"] = np.append(snrs, snrs.max()).clip(1e-100)[:, None] / gains
    survey(legs.reshape(-1))
    return legs


def _gains(legs: Array) -> Array:
    """Roughly the energy of each leg."""
    areas = np.where(legs["lengths"] > 0, legs["lengths"], 1).prod(axis=-1)
    return areas * legs["polarizations"][..., 1] / (legs["center"] ** 2).sum(axis=-1)


def scattered_gains(scenario: Scenario, legs: Array) -> Array:
    """Roughly the energy of each user's paths over scatterers."""
    gains = _gains(legs)
    return gains[:-1] @ (gains[-1] * abs(weights_of_paths(scenario)[::3]) ** 2)


def expanded_legs(
    scenario: Scenario, method: Functional, accuracy: float, heap: Heap, memory_limit: float
) -> Array:
    """`surveyed_legs`, each with its three functions."""
    limits.check_memory(memory_for_legs(scenario), memory_limit)
    legs = surveyed_legs(scenario, accuracy, 1.0 if method.complete else _SEEN)
    expand_whole(legs.reshape(-1), heap, memory_limit)
    legs["modes"] = 3
    return legs


def memory_for_legs(scenario: Scenario) -> float:
    """Bytes for the legs, their tables and their inner products, at the least."""
    count = 3 * len(scatterers_of(scenario))
    return 16.0 * count * (len(scenario.users) + 1) * (1000 + 4 * count) + 200.0 * count**2


def axes_of_legs(scenario: Scenario, k: int) -> list[tuple[Axis, ...]]:
    """The axes of the legs on user k, or on the BS for -1."""
    antenna = antennas_of(scenario)[k]
    return [axes_towards(scenario, antenna, own.center) for own in scatterers_of(scenario)]


def series_of_legs(scenario: Scenario, legs: Array, k: int, heap: Heap) -> list[Series]:
    """The functions of those legs."""
    return [
        Series(axes, expansion_of(leg, heap)[:, 0, 0], bases_of(leg, heap)[2:])
        for axes, leg in zip(axes_of_legs(scenario, k), legs[k], strict=True)
    ]


class End(NamedTuple):
    """The legs' functions at one end of a direct link."""

    gram: Array
    inner: Array  # (functions, P, rank, rank): their inner products with the link's basis

    def split(self, inverses: Sequence[Array] = ()) -> "Split":
        """Find coordinates. `inverses` make each axis's basis orthonormal, if it is not."""
        inside = inverses[0].T @ self.inner @ inverses[1] if inverses else self.inner
        inside = inside.reshape(len(inside), -1)
        left, floor = self.gram - inside @ inside.conj().T, self.gram.diagonal().real.max()
        factor, pivots, rank, _ = scipy.linalg.lapack.zpstrf(left, _DEPENDENT * floor, lower=True)
        rank *= left.diagonal().real.max() > _DEPENDENT * floor  # LAPACK takes any first pivot
        outside = np.empty((len(left), rank), complex)
        outside[pivots - 1] = np.tril(factor[:, :rank])
        return Split(inside, outside, pivots[:rank] - 1)


class Split(NamedTuple):
    """The legs' coordinates in a link's basis, and in an orthonormal basis of what that leaves."""

    inside: Array
    outside: Array
    picked: Array  # the functions that make up that second basis

    @property
    def both(self) -> Array:
        """The coordinates side by side."""
        return np.hstack([self.inside, self.outside])

    def as_sums(self, rows: Array) -> tuple[Array, Array]:
        """From coordinates to coefficients: on the link's basis, and on the legs' functions."""
        inside, outside = np.split(rows, [self.inside.shape[1]], axis=1)
        mixing = np.zeros((len(rows), len(self.inside)), complex)
        if self.picked.size:
            mixing[:, self.picked] = scipy.linalg.solve_triangular(
                self.outside[self.picked], outside.T, lower=True, trans="T", check_finite=False
            ).T
        return inside - mixing @ self.inside, mixing


class Paths(NamedTuple):
    """One user's paths over scatterers."""

    ends: tuple[End, End]  # on the user, and on the BS
    weights: Array


def paths_of(
    scenario: Scenario, legs: Array, direct: Array, heap: Heap, method: Functional
) -> list[Paths]:
    """Each user's paths, against its direct link. A user couples its paths as the BS its users."""
    users, count = len(direct), legs.shape[1]
    # The kernels integrate over a link's last two axes, so on a user its link is turned round.
    turned = direct.copy()
    for name in ("lengths", "ahead", "orders", "ranks", "bases", "polarizations"):
        turned[name] = np.roll(direct[name], direct[name].shape[1] // 2, axis=1)
    links = np.concatenate([np.c_[legs[:-1], turned].ravel(), legs[-1], direct])
    drops = np.zeros(users + 1, coupling.DROP)
    drops["first"] = np.arange(users + 1) * (count + 1)
    drops["last"] = [*drops["first"][1:], len(links)]
    if method.complete:
        grams.tabulate(drops, links, heap)
    else:
        for k, drop in enumerate(drops):
            own = links[drop["first"] : drop["last"]]
            grams.hold_tables(drop, [_tables(link, heap, method, k == users) for link in own], heap)

    places = [*((k, count) for k in range(users)), *((users, count + k) for k in range(users))]
    own = links[[drops["first"][drop] + j for drop, j in places]]
    widths = [columns for _, columns in shapes(own)]
    addresses = heap.reserve(6 * count * width for width in widths)
    work = [count * (3e4 + 3e3 * width) for width in widths]
    threads.share(paths.project, work, drops, links, count, np.c_[places, addresses], heap=heap)
    drops["last"] = drops["first"] + count
    among = grams.fill(drops, links, heap, method.complete)
    sizes = np.c_[own["polarizations"][:, 1].astype(int), own["ranks"][:, 2:]].tolist()
    ends = [
        End(among[drop], heap.read(address, complex, 3 * count, *size))
        for (drop, _), address, size in zip(places, addresses, sizes, strict=True)
    ]
    weights = weights_of_paths(scenario)
    return [Paths((ends[k], ends[users + k]), weights) for k in range(users)]


def _tables(link: np.void, heap: Heap, method: Functional, at_bs: bool) -> list[Array]:
    rest = link["distance"], link["wavelength"], at_bs
    axes = [Axis(link["lengths"][i], link["ahead"][i], *rest) for i in (2, 3)]
    term = Series(axes, np.empty(0), bases_of(link, heap)[2:])
    return [grams.side_tables(method, [term], i)[0] for i in (0, 1)]
