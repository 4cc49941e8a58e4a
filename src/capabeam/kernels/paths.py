"""The scatterers' functions on an aperture, projected on the basis of a direct path there."""

from numba import prange

from .._checks import Array
from ..runtime import blas
from ..runtime.blas import ADJOINT, PLAIN
from ..runtime.intrinsics import LANES, claim, complexes_at
from ..runtime.jit import helper, twins
from . import dense
from .coupling import carry, starts_of
from .survey import width_of


@helper
def _against(address: int, nodes: int, starts: Array, legs: int, j: int) -> Array:
    """On one side, the inner products of the first links' bases with that of link j."""
    table = complexes_at(address, starts[-1], nodes)
    out = dense.matrix(starts[legs], starts[j + 1] - starts[j])
    blas.product(table[: starts[legs]], PLAIN, table[starts[j] : starts[j + 1]], ADJOINT, out)
    return out


@helper
def _project(drops: Array, links: Array, legs: int, items: Array, item: int) -> None:
    drop, j = drops[items[item, 0]], items[item, 1]
    own = links[drop.first : drop.last]
    rows, xs, ys = starts_of(own)
    along_x = _against(drop.tables[0], drop.nodes[0], xs, legs, j)
    along_y = _against(drop.tables[1], drop.nodes[1], ys, legs, j)
    out = complexes_at(items[item, 2], rows[legs], width_of(own[j]))
    for i in range(legs):
        ours = complexes_at(own[i].transmit, own[i].modes, width_of(own[i]))
        x, y = along_x[xs[i] : xs[i + 1]], along_y[ys[i] : ys[i + 1]]
        carry(ours, x, y, out[rows[i] : rows[i + 1]])


@twins
def project(queue: Array, drops: Array, links: Array, legs: int, items: Array) -> None:
    """A drop is an aperture, whose first links are the `legs` to the scatterers.

    An item is a row of `items`: a drop, one of its direct links, and the address of the result.
    """
    for _ in prange(queue[LANES]):
        item = claim(queue)
        while item >= 0:
            _project(drops, links, legs, items, item)
            item = claim(queue)
