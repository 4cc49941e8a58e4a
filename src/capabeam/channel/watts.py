"""From a channel for a budget on current to one for a budget in watts.

With C = (Z + c) / 2, the best current for a transmit function t is ``C^-1 t``, and the Gram matrix
becomes ``H C^-1 H^H``. So the solver does not change.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from .._checks import Array, read_only
from . import grams, limits
from .functional import Functional
from .impedance import Impedance, impedance_of
from .modes import Shapes
from .radiation import hardware_table, orthonormal
from .reduced import Reduced
from .series import Functions, Series

_UNUSED = 1e-9  # of a transmit function's amplitude


def in_watts(channel: Reduced, memory_limit: float) -> Reduced:
    """The same users' modes, turned to be orthogonal in power, with their currents."""
    scenario, method, (transmit, receive, _) = channel.scenario, channel.method, channel.shapes
    impedance = impedance_of(scenario, method, channel.accuracy, memory_limit)
    space = impedance.band._replace(
        bases=[_widened(impedance, transmit.terms, i, method) for i in (0, 1)]
    )
    size = len(scenario.bs.polarization) * math.prod(map(len, space.bases))
    limits.check_memory(64.0 * Functions(transmit.terms).size * size, memory_limit)
    wanted = grams.project(transmit, space, method)
    driven = impedance.divide(wanted)
    gram, current_gram = 2 * _inner(driven, wanted), 4 * _inner(driven, driven)

    users = itertools.starmap(slice, itertools.pairwise(channel.offsets))
    turns = [np.linalg.eigh(gram[own, own])[1][:, ::-1].conj().T for own in users]
    turn = scipy.linalg.block_diag(*turns)
    shapes = Shapes(
        transmit.turned(turn),
        [own.turned(part.conj()) for own, part in zip(receive, turns, strict=True)],
        Functions([space._replace(coefficients=np.moveaxis(driven, 3, 0))], 2 * turn),
    )
    gram, current_gram = (_hermitian(turn @ own @ turn.conj().T) for own in (gram, current_gram))
    return Reduced.of_shapes(scenario, channel.accuracy, method, shapes, gram, current_gram)


def _widened(impedance: Impedance, terms: Sequence[Series], i: int, method: Functional) -> Array:
    """The band's basis on side i, and then what the terms have besides: a near user has some.

    The rates are exact for currents in any basis. What it leaves out costs only its square.
    """
    band, unused = impedance.band, max(impedance.silent, _UNUSED)
    axis, basis, order = band.axes[i], band.bases[i], band.order(i)
    if not axis.length:
        return basis
    while True:
        polynomials = Series(band.axes, np.empty((0, 0, order, order)))
        *tables, table = grams.side_tables(Functional(), [*terms, polynomials], i)
        rows = np.vstack(tables) @ table.real.T
        if abs(rows[:, -4:]).max() < unused:
            break
        order += order // 4 + 4
    rows, table = np.vstack([rows.real, rows.imag]), hardware_table(method, axis, order)
    basis = np.pad(basis, ((0, 0), (0, order - basis.shape[1])))
    rows -= rows @ table @ (basis @ table).T @ basis
    if np.linalg.norm(realised := rows @ table) < unused:
        return basis
    left, values, _ = np.linalg.svd(realised, full_matrices=False)
    others = (left[:, values > unused].T @ rows)[: table.shape[1] - len(basis)]
    return np.vstack([basis, orthonormal(np.vstack([basis, others]), table)[len(basis) :]])


def _inner(ours: Array, theirs: Array) -> Array:
    """The Gram matrix between two sets of functions (P, x, y, n)."""
    one, other = (own.reshape(-1, own.shape[3]).view(float) for own in (ours, theirs))
    parts = one.T @ other
    return parts[::2, ::2] + parts[1::2, 1::2] + 1j * (parts[1::2, ::2] - parts[::2, 1::2])


def _hermitian(gram: Array) -> Array:
    """A Gram matrix, without what rounding has put in that none can have."""
    gram = (gram + gram.conj().T) / 2
    np.fill_diagonal(gram, abs(gram.diagonal()))
    return read_only(gram)
