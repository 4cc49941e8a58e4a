"""Scenarios as a table of links, and each link expanded to a checked error."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..antennas import Antenna, axes_in_space, clearance, size_of
from ..kernels import bases, modes
from ..kernels.survey import GIVEN, LINK, survey
from ..runtime import threads
from ..runtime.heap import Heap
from ..scenario import IMPEDANCE, Scenario, caps_of, sight_of, snr_of
from .limits import check_memory, reach_of

ON_THE_BS = (-1.0, 0.0, 0.0, 0.0, -1.0, 0.0)
WIDE = 700  # rows and columns from which one link keeps several BLAS threads busy
_ATTEMPTS = 6


def given_rows(
    scenario: Scenario, accuracy: float = 0.0, share: float = 1.0, whole: bool = True
) -> list[float]:
    """The fields of `LINK` that are given, for each user's direct path in turn."""
    bs, wavelength = scenario.bs, scenario.wavelength
    drives, rows = drives_of(bs), []
    reach, efficiency = reach_of(scenario)
    ratios = snr_of(scenario) if accuracy else [1.0] * len(scenario.users)
    each = zip(scenario.users, sight_of(scenario), ratios, caps_of(scenario), strict=True)
    for user, sight, snr, cap in each:
        frame, (p, q, r) = axes_in_space(user), drives_of(user)
        rows += [*user.center, *frame[:6], *ON_THE_BS, *size_of(user), *bs.size]
        rows += len(user.polarization), len(bs.polarization)
        rows += frame[3 * p : 3 * p + 3] + frame[3 * q : 3 * q + 3] + frame[3 * r : 3 * r + 3]
        rows += *drives, wavelength, sight * IMPEDANCE / (2 * wavelength)
        rows += clearance(bs, user), snr * reach, efficiency, cap, accuracy, share, whole
    return rows


def drives_of(antenna: Antenna) -> tuple[int, ...]:
    """The axes of an antenna's polarisations, and any axis for those that it lacks."""
    return _drives(antenna.polarization)


@functools.cache
def _drives(letters: str) -> tuple[int, ...]:
    return tuple(map("xyz".index, letters.ljust(3, "x")))


def surveyed(rows: Sequence[float]) -> Array:
    """A table of links, with its estimates."""
    links = np.zeros(len(rows) // GIVEN, LINK)
    links.view(float).reshape(len(links), -1)[:, :GIVEN] = np.fromiter(
        rows, float, len(rows)
    ).reshape(-1, GIVEN)
    survey(links)
    return links


def shapes(links: Array, field: str = "ranks") -> list[tuple[int, int]]:
    """The rows and columns of the links' expansions, with these sizes on their four axes."""
    # Python's integers: an order that is about to be refused can overflow NumPy's.
    columns = zip(*links[field].T.tolist(), *links["polarizations"].T.tolist(), strict=True)
    return [(int(p) * a * b, int(t) * x * y) for a, b, x, y, p, t in columns]


def workspace(rows: float, columns: float) -> float:
    """Bytes to expand and compress a link."""
    return 16.0 * rows * (3 * columns + 2 * rows)


def find_bases(links: Array, heap: Heap, memory_limit: float) -> None:
    """Give each axis a basis, raising its order until the pilot is resolved."""
    orders, ranks, addresses = links["orders"], links["ranks"], links["bases"]
    while np.count_nonzero(pending := ranks <= 0):
        np.maximum(orders, -ranks, out=orders)
        sizes = (orders * pending).ravel().tolist()
        check_memory(400.0 * max(sizes) ** 2, memory_limit)
        addresses[pending] = heap.reserve(n * (2 * n + 1) for n in sizes if n)
        threads.share(bases.find_bases, [n * n * (2e3 + 50 * n) for n in sizes], links, heap=heap)


def expand(links: Array, heap: Heap, memory_limit: float) -> None:
    """Run `modes.find_modes` on the links that have no expansion yet, until all pass its check."""
    pending = links["transmit"] == 0
    while True:
        each = zip(shapes(links), pending.tolist(), links["whole"].tolist(), strict=True)
        # Rows, columns, and how many modes a link may get.
        sizes = [(m * due, n, 0 if whole else min(m, n)) for (m, n), due, whole in each]
        links["transmit"][pending] = heap.reserve(2 * m * n for m, n, _ in sizes if m)
        links["receive"][pending] = heap.reserve(2 * m * most for m, _, most in sizes if m)
        work = [m and 1e5 + m * n * (400 + 6 * m * (most > 0)) for m, n, most in sizes]
        wide = [most >= WIDE for *_, most in sizes]
        threads.share(modes.find_modes, work, links, wide=wide, heap=heap)
        if not math.isfinite(sum(links["energy"].tolist())):
            raise ValueError("the channel overflows; check the units of the lengths (metres)")
        if not np.count_nonzero(pending := links["modes"] < 0):
            return
        try_again(links, pending, heap, memory_limit)


def try_again(links: Array, failed: Array, heap: Heap, memory_limit: float) -> None:
    """Forget some links' expansions, and find them larger bases from larger pilots."""
    if links["attempt"][failed].max() >= _ATTEMPTS:
        raise ValueError(
            "a user's channel cannot be resolved to this accuracy; loosen accuracy, or move the "
            "user further from the BS, and scatterers further from both"
        )
    orders = links["orders"][failed]
    links["orders"][failed] = orders + (orders > 1) * (
        1 + orders * links["attempt"][failed, None] // 8
    )
    links["attempt"][failed] += 1
    links["ranks"][failed] = links["transmit"][failed] = 0
    find_bases(links, heap, memory_limit)
    check_memory(max(itertools.starmap(workspace, shapes(links))), memory_limit)


def bases_of(link: np.void, heap: Heap) -> list[Array]:
    """Each axis's basis, as rows of Legendre coefficients."""
    axes = zip(link["bases"].tolist(), link["ranks"].tolist(), link["orders"].tolist(), strict=True)
    return [heap.read(address, float, rank, order) for address, rank, order in axes]


def expansion_of(link: np.void, heap: Heap) -> Array:
    """A whole expansion: (P, a, b) on the user by (P, x, y) on the BS."""
    (a, b, x, y), (p, t) = link["ranks"].tolist(), link["polarizations"].astype(int).tolist()
    return heap.read(link["transmit"], complex, p, a, b, t, x, y)


def expand_whole(links: Array, heap: Heap, memory_limit: float) -> None:
    """Expand links that are all kept whole."""
    check_memory(sum(2.0 * m * n for m, n in shapes(links, "orders")), memory_limit)
    find_bases(links, heap, memory_limit)
    check_memory(sum(32.0 * m * n for m, n in shapes(links)), memory_limit)
    expand(links, heap, memory_limit)
