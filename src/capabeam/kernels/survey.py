"""A link is a straight path between two apertures. Its record passes through the channel's kernels.

It is described here as from the BS to a user. A scatterer has a link to each aperture: the aperture
then takes the place of the BS, and the scatterer that of a point user with three polarisations.

The channel is exactly ``h = g e_a(a) e_b(b) e_x(x) e_y(y)``, where (a, b) is the point on the
user and (x, y) the point on the BS. Each carrier e is the phase that the path gains along one
axis through an aperture's centre. The envelope g is smooth, and because the carriers are
separable, every oscillatory integral that remains is one-dimensional.
"""

import math
from typing import Any

import numpy as np

from .._checks import Array
from ..runtime.jit import helper, kernel, scalar
from . import estimates
from .estimates import ROUNDING

LINK = np.dtype(
    [
        # Given:
        ("center", float, 3),
        ("directions", float, (4, 3)),  # in which a, b, x and y move the path's far end
        ("lengths", float, 4),
        ("polarizations", float, 2),  # how many the user has, and the BS
        ("senses", float, (3, 3)),  # the directions of the user's
        ("drives", float, 3),  # the axes of the BS's: 0, 1 or 2
        ("wavelength", float),
        ("amplitude", float),  # the constant of the channel
        ("clearance", float),
        ("snr", float),  # the most squared current that the budget allows, over the noise
        ("efficiency", float),  # the least share of that which any beamformer can have
        ("cap", float),  # on streams
        ("accuracy", float),  # 0 keeps the whole channel
        ("share", float),  # of the energy, that the method's apertures see
        ("whole", float),  # whether its expansion is kept, and not compressed
        # From `survey`:
        ("distance", float),
        ("ahead", float, 4),  # how far the other end's centre lies along each axis
        ("radians", float, 4),  # the envelope's fastest phase on each axis, for half the length
        ("energy", float),  # the double integral of |h|^2
        ("strong_modes", float),  # roughly how many modes share that
        ("orders", np.int64, 4),  # of the Legendre polynomials
        # From `bases.find_bases` and `modes.find_modes`:
        ("attempt", np.int64),  # how often the expansion has failed its check
        ("ranks", np.int64, 4),  # of the axes' bases
        ("bases", np.int64, 4),  # addresses
        ("error", float),  # the energy of the expansion's error
        ("modes", np.int64),  # how many; 0 if the expansion is kept whole
        ("transmit", np.int64),  # addresses
        ("receive", np.int64),
    ]
)
GIVEN = LINK.fields["distance"][1] // 8  # type: ignore[index]

_MIN_ORDER = 4

degree_for_wave = helper(estimates.degree_for_wave)
allowances = helper(estimates.allowances)
_degree_for_pole = helper(estimates.degree_for_pole)


@scalar
def detour(link: Any, axis: int, x: float) -> float:
    """How much longer the path is from x on an axis than from its centre, in wavelengths."""
    excess, distance = x * (x - 2 * link.ahead[axis]), link.distance
    return excess / ((math.sqrt(abs(excess + distance * distance)) + distance) * link.wavelength)


@scalar
def carrier_slope(link: Any, axis: int, x: float) -> float:
    """The derivative of the path's length there."""
    ahead = link.ahead[axis]
    return (x - ahead) / math.sqrt(
        abs(link.distance * link.distance + x * (x - 2 * ahead)) + 1e-300
    )


@scalar
def width_of(link: Any) -> int:
    """The size of the link's basis on the BS, whose functions run over (polarisation, x, y)."""
    return int(link.polarizations[1]) * link.ranks[2] * link.ranks[3]


@helper
def unresolved(link: Any, energy: float) -> float:
    """The energy that one axis may leave out."""
    order = max(max(link.orders[0], link.orders[1]), max(link.orders[2], link.orders[3]))
    spread = 1 + order / 30
    return max(allowances(link, link.share * energy)[1], ROUNDING * energy * spread * spread)


@helper
def _probe(link: Any) -> None:
    """Look at a 3 x 3 grid on each aperture."""
    x, slopes = np.empty(4), np.empty(4)
    for probe in range(81):
        dx, dy, dz, rest = link.center[0], link.center[1], link.center[2], probe
        for i in range(4):
            x[i], rest = (rest % 3 - 1) * link.lengths[i] / 2, rest // 3
            along = link.directions[i]
            dx, dy, dz = dx + x[i] * along[0], dy + x[i] * along[1], dz + x[i] * along[2]
        squared = dx * dx + dy * dy + dz * dz
        for i in range(4):
            along = link.directions[i]
            slopes[i] = (dx * along[0] + dy * along[1] + dz * along[2]) / math.sqrt(squared)
            radians = abs(slopes[i] - carrier_slope(link, i, x[i])) * link.lengths[i]
            link.radians[i] = max(link.radians[i], radians * math.pi / link.wavelength)
        for p in range(int(link.polarizations[0])):
            sense = link.senses[p]
            lengthwise = (dx * sense[0] + dy * sense[1] + dz * sense[2]) / squared
            for t in range(int(link.polarizations[1])):
                axis = int(link.drives[t])
                factor = sense[axis] - lengthwise * (dx, dy, dz)[axis]
                link.energy += factor * factor / squared / 81


@kernel
def survey(links: Array) -> None:
    """Estimate each link's energy, and the orders that should resolve it."""
    for link in links:
        center = link.center
        link.distance = math.hypot(math.hypot(center[0], center[1]), center[2])
        for i in range(4):
            along = link.directions[i]
            link.ahead[i] = -(along[0] * center[0] + along[1] * center[1] + along[2] * center[2])
        _probe(link)
        link.energy *= link.amplitude * link.amplitude
        for i in range(4):
            link.energy *= link.lengths[i] if link.lengths[i] else 1.0
        rate = link.radians
        link.strong_modes = min((2 + rate[0]) * (2 + rate[1]), (2 + rate[2]) * (2 + rate[3])) / 4

        error = unresolved(link, link.energy) / link.energy if link.energy > 0 else 1e-10
        decay = -math.log(min(error, 1e-2)) / 2
        for i in range(4):
            # The phase runs at its fastest only at a user's corners, which hold little energy.
            spare = 0.5 * math.sqrt(rate[i]) - 0.5 if link.lengths[0] else -1.0
            wave = degree_for_wave(0.93 * rate[i], decay) - spare
            pole = _degree_for_pole(2 * link.clearance / link.lengths[i], decay)
            order = max(max(wave, pole + wave / 4), float(_MIN_ORDER))
            order = order if link.lengths[i] and link.amplitude else 1.0
            link.orders[i] = math.ceil(order) if order < 1e15 else 10**15
