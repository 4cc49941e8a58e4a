"""Scenarios as a table of links, and each link expanded to a checked error."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..kernels import bases, modes
from ..kernels.survey import GIVEN, LINK, survey
from ..runtime import threads
from ..runtime.heap import Heap
from ..scenario import IMPEDANCE, Scenario, axes_in_space, caps_of, clearance, size_of, snr_of
from .limits import check_memory

_ON_THE_BS = (-1.0, 0.0, 0.0, 0.0, -1.0, 0.0)
WIDE = 700  # rows and columns from which one link keeps several BLAS threads busy
_ATTEMPTS = 6


def given_rows(scenario: Scenario, accuracy: float = 0.0, share: float = 1.0) -> list[float]:
    """The fields of `LINK` that are given, for each user in turn."""
    bs, wavelength = scenario.bs, scenario.wavelength
    common = *bs.size, wavelength, IMPEDANCE / (2 * wavelength)
    rows: list[float] = []
    ratios = snr_of(scenario) if accuracy else [1.0] * len(scenario.users)
    for user, snr, cap in zip(scenario.users, ratios, caps_of(scenario), strict=True):
        rows += (*user.center, *axes_in_space(user)[:6], *_ON_THE_BS, *size_of(user), *common)
        rows += (clearance(bs, user), snr, cap, accuracy, share)
    return rows


def surveyed(rows: Sequence[float]) -> Array:
    """A table of links, with its estimates."""
    links = np.zeros(len(rows) // GIVEN, LINK)
    links.view(float).reshape(len(links), -1)[:, :GIVEN] = np.fromiter(
        rows, float, len(rows)
    ).reshape(-1, GIVEN)
    survey(links)
    return links


def shapes(sizes: Array) -> list[tuple[int, int]]:
    """The rows and columns of expansions with these sizes on their four axes."""
    return [(a * b, x * y) for a, b, x, y in sizes.tolist()]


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


def expand(links: Array, heap: Heap, whole: bool, memory_limit: float) -> None:
    """Run `modes.find_modes` on the links that have no expansion yet, until all pass its check."""
    pending = links["transmit"] == 0
    while True:
        sizes = shapes(links["ranks"] * pending[:, None])
        links["transmit"][pending] = heap.reserve(2 * m * n for m, n in sizes if m)
        links["receive"][pending] = heap.reserve(
            2 * m * min(m, n) * (not whole) for m, n in sizes if m
        )
        work = [m and 1e5 + m * n * (400 + 6 * m * (not whole)) for m, n in sizes]
        wide = [not whole and min(size) >= WIDE for size in sizes]
        threads.share(modes.find_modes, work, links, whole, wide=wide, heap=heap)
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
            "user further from the BS"
        )
    orders = links["orders"][failed]
    links["orders"][failed] = orders + (orders > 1) * (
        1 + orders * links["attempt"][failed, None] // 8
    )
    links["attempt"][failed] += 1
    links["ranks"][failed] = links["transmit"][failed] = 0
    find_bases(links, heap, memory_limit)
    check_memory(max(itertools.starmap(workspace, shapes(links["ranks"]))), memory_limit)


def bases_of(link: np.void, heap: Heap) -> list[Array]:
    """Each axis's basis, as rows of Legendre coefficients."""
    axes = zip(link["bases"].tolist(), link["ranks"].tolist(), link["orders"].tolist(), strict=True)
    return [heap.read(address, float, rank, order) for address, rank, order in axes]


def whole_channels(scenario: Scenario, memory_limit: float) -> list[tuple[Array, list[Array]]]:
    """Each user's channel resolved to rounding: its coefficients on four axes, and their bases."""
    links, heap = surveyed(given_rows(scenario)), Heap()

    def check(sizes: Array) -> None:
        check_memory(sum(32.0 * m * n for m, n in shapes(sizes)), memory_limit)

    check(links["orders"] / 2)
    find_bases(links, heap, memory_limit)
    check(links["ranks"])
    expand(links, heap, True, memory_limit)
    return [
        (heap.read(link["transmit"], complex, *link["ranks"]), bases_of(link, heap))
        for link in links
    ]
