"""The closed-form precoders."""

import numpy as np

from .._checks import Array
from ..kernels.problems import FAINTEST, water_fill
from .problem import Design, Problem

# Modes count as linearly dependent at this eigenvalue of their correlation: beamformers that
# told them apart would be mostly rounding error.
_DEPENDENT = 1e-8
_LEAK = 1e-6
_LOADING = 1e-11  # keeps the regularised inverse finite at any SNR


def matched(problem: Problem) -> Design:
    """Maximum-ratio transmission on the modes that water-filling serves, at its powers."""
    served = np.flatnonzero(problem.powers)
    return _at_water_filled_powers(problem, served, np.eye(len(served)))


def regularised(problem: Problem) -> Design:
    """Like `matched`, along the columns of ``H^H (H H^H + d I)^-1`` for the d served modes."""
    served = np.flatnonzero(problem.powers)
    norms, correlation = _correlation(problem, served)
    loading = np.diag(len(served) / norms**2 + _LOADING)
    # Combinations of modes that cancel add nothing to a beamformer but rounding error.
    values, vectors = np.linalg.eigh(correlation)
    distinct = vectors[:, values > _DEPENDENT]
    directions = np.linalg.solve(correlation + loading, distinct) @ distinct.conj().T
    directions /= abs(directions).max(axis=1, keepdims=True, initial=0)
    return _at_water_filled_powers(problem, served, directions / norms)


def _correlation(problem: Problem, modes: Array) -> tuple[Array, Array]:
    """The norms of some modes, and the inner products of those modes at unit norm."""
    norms = np.sqrt(problem.gains[modes])
    return norms, problem.gram[np.ix_(modes, modes)] / np.outer(norms, norms)


def _at_water_filled_powers(problem: Problem, served: Array, directions: Array) -> Design:
    gram = problem.gram
    coefficients = np.zeros((len(served), len(gram)), complex)
    coefficients[:, served] = directions
    norms = np.vecdot(coefficients, coefficients @ gram).real
    coefficients *= np.sqrt(problem.powers[served] / norms)[:, None]
    return Design(coefficients, np.searchsorted(served, problem.offsets))


def zero_forcing(problem: Problem) -> Design:
    """Block diagonalisation, with weighted water-filling over what remains of each channel.

    It nulls the modes that water-filling serves, and the strongest of every user with a weight.
    Nulling modes that carry nothing would make the rate depend on how many the channel keeps.
    """
    gram, gains, strongest = problem.gram, problem.gains, problem.offsets[:-1]
    users = np.arange(len(problem.caps)).repeat(problem.sizes)
    wanted = problem.powers > 0
    wanted[strongest] |= problem.weights * gains[strongest] > FAINTEST
    protected = np.flatnonzero(wanted)
    norms, correlation = _correlation(problem, protected)
    values, vectors = np.linalg.eigh(correlation)
    distinct = values > _DEPENDENT
    whitened, dependencies = vectors[:, distinct] / np.sqrt(values[distinct]), vectors[:, ~distinct]

    remaining, directions = np.zeros_like(gains), np.zeros_like(gram)
    for k in np.unique(users[protected]):
        own = users[protected] == k
        # A response that only this user hears must respect every dependency among the modes.
        responses, involvement, _ = np.linalg.svd(dependencies[own])
        responses = responses[:, np.count_nonzero(involvement > _LEAK) :]
        if not responses.size:
            raise ValueError(
                f"zero forcing is impossible: the channel of users[{k}] lies within those of the "
                "other users (they coincide, or outnumber what the BS can resolve), so nulling "
                "them nulls it too; use precoder='mmse' or 'wmmse', or remove a user"
            )
        beams, cost = np.linalg.qr(whitened[own].conj().T @ responses)
        channel = norms[own, None] * responses @ np.linalg.inv(cost)
        _, singular, mix = np.linalg.svd(channel, full_matrices=False)
        rows = problem.offsets[k] + np.arange(len(singular))
        remaining[rows] = singular**2
        directions[np.ix_(rows, protected)] = mix @ (whitened @ beams).conj().T / norms

    powers = water_fill(remaining, problem.offsets, problem.weights, problem.caps)[0]
    served = np.flatnonzero(powers)
    coefficients = directions[served] * np.sqrt(powers[served, None])
    return Design(coefficients, np.searchsorted(served, problem.offsets))


PRECODERS = {"zf": zero_forcing, "mmse": regularised, "mrt": matched}
