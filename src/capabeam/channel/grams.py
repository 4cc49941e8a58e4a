"""Inner products of functions on an aperture, from one-dimensional integrals along its sides."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._checks import Array, read_only
from ..kernels import coupling
from ..kernels.survey import LINK
from ..runtime import threads
from ..runtime.heap import Heap
from . import limits
from .functional import Functional
from .geometry import Axis, carriers
from .links import WIDE, shapes
from .quadrature import settled_nodes, weighted_legendre
from .series import Functions, Series

_TILE = 20  # functions: links with fewer are coupled several at a time


def tabulate(drops: Array, links: Array, heap: Heap) -> None:
    """Give each drop the tables of its links' bases, on Gauss rules that are exact for them."""
    coupling.count_nodes(drops, links)
    nodes, ranks = drops["nodes"].tolist(), links["ranks"].T.tolist()
    limits.check_nodes(max(map(max, nodes)))
    spans = zip(drops["first"].tolist(), drops["last"].tolist(), nodes, strict=True)
    spaces = heap.reserve(
        2 * sum(ranks[i + 2][first:last]) * own[i] for first, last, own in spans for i in (0, 1)
    )
    drops["tables"] = list(zip(spaces[::2], spaces[1::2], strict=True))
    coupling.tabulate(drops, links)


def hold_tables(drop: np.void, tables: Sequence[Sequence[Array]], heap: Heap) -> None:
    """Give a drop tables that were made in Python: for each link, those of its two sides."""
    for side, own in enumerate(zip(*tables, strict=True)):
        table = np.vstack(own, dtype=complex)
        drop["tables"][side], drop["nodes"][side] = heap.hold(table), table.shape[1]


def fill(drops: Array, links: Array, heap: Heap, complete: bool, split: int = 0) -> list[Array]:
    """The Gram matrix of each drop's transmit functions, from its tables.

    With a `split`, only the blocks between that many first links and the others are filled.
    """
    counts, areas = links["modes"].tolist(), shapes(links)
    grams, work, wide = [], [], []
    tiles: list[int] = []
    spans = zip(drops["first"].tolist(), drops["last"].tolist(), strict=True)
    for index, (first, last) in enumerate(spans):
        sizes, columns = counts[first:last], areas[first][1]
        grams.append(np.empty((sum(sizes),) * 2, complex))
        is_wide = max(map(min, areas[first:last])) >= WIDE
        side = 1 if split else max(_TILE // max(sizes), 1)
        for k in range(split, last - first, side):
            for j in range(0, split or k + 1, side):
                tiles += index, k, j, side
                pair = 3e4 + (24 if j < k else 5) * sizes[k] * sizes[j] * columns
                work.append(pair * min(side, last - first) ** 2)
                wide.append(is_wide)
    drops["gram"] = list(map(heap.hold, grams))
    arguments = drops, links, np.array(tiles).reshape(-1, 4), complete
    threads.share(coupling.fill_grams, work, *arguments, wide=wide, heap=heap)
    return list(map(read_only, grams))


def side_tables(method: Functional, terms: Sequence[Series], i: int) -> list[Array]:
    """Each term's functions along side i, in one orthonormal basis of the hardware."""
    axes, orders = [term.axes[i] for term in terms], [term.order(i) for term in terms]
    pairs = zip(terms, _coordinates(method, axes, orders), strict=True)
    return [term.bases[i] @ table if term.bases else table for term, table in pairs]


def _coordinates(method: Functional, axes: list[Axis], orders: list[int]) -> list[Array]:
    if not axes[0].length:
        return [np.ones((1, 1))] * len(axes)
    if not method.complete:
        return list(itertools.starmap(method.coordinates, zip(axes, orders, strict=True)))

    def hardest(nodes: int) -> Array:
        highest = carriers(axes, nodes) * weighted_legendre(nodes, max(orders))[-1]
        return highest @ highest.conj().T

    beat = np.ptp([[axis.radians(side) for side in (-1, 1)] for axis in axes], axis=0).max()
    nodes = settled_nodes(hardest, beat, 2 * max(orders))
    table = weighted_legendre(nodes, max(orders))
    return [table[:order] * wave for order, wave in zip(orders, carriers(axes, nodes), strict=True)]


def overlap(ours: Functions, theirs: Functions, method: Functional) -> Array:
    """The integral of each of ours times the conjugate of each of theirs, as they are realised."""
    terms, heap = [*ours.terms, *theirs.terms], Heap()
    drops, links = np.zeros(1, coupling.DROP), np.zeros(len(terms), LINK)
    drops["last"], links["modes"] = len(terms), [len(term.coefficients) for term in terms]
    links["ranks"] = [(1, 1, *term.coefficients.shape[2:]) for term in terms]
    links["polarizations"] = 1, terms[0].coefficients.shape[1]
    links["transmit"] = [heap.hold(np.ascontiguousarray(term.coefficients)) for term in terms]
    tables = zip(*(side_tables(method, terms, i) for i in (0, 1)), strict=True)
    hold_tables(drops[0], list(tables), heap)
    split = links["modes"][: len(ours.terms)].sum()
    block = fill(drops, links, heap, False, len(ours.terms))[0][:split, split:]
    return ours.mixed(theirs.mixed(block.conj()).conj().T).T


def project(functions: Functions, space: Series, method: Functional) -> Array:
    """The inner products with the products of a series' two bases: (P, x, y, functions)."""
    sides = (side_tables(method, [*functions.terms, space], i) for i in (0, 1))
    along_x, along_y = ([basis.conj() @ table.T for table in tables] for *tables, basis in sides)
    size = Functions(functions.terms).size
    out, first = (
        np.empty((space.coefficients.shape[1], len(along_x[0]), len(along_y[0]), size), complex),
        0,
    )
    for term, x, y in zip(functions.terms, along_x, along_y, strict=True):
        half, count = y @ term.coefficients.transpose(1, 2, 3, 0), len(term.coefficients)
        whole = x @ half.reshape(*half.shape[:2], -1)
        out[..., first : first + count], first = whole.reshape(*out.shape[:3], count), first + count
    return functions.mixed(out.reshape(-1, size)).reshape(*out.shape[:3], -1)
