"""The algorithm as published: the paper's Table I."""

import math

import numpy as np

from .._checks import Array
from ..kernels.bisection import bisect_beamformers
from ..kernels.woodbury import update_combiners
from ..runtime import pools, threads
from ..settings import Settings
from .problem import MANY_STREAMS, Design, Problem, Status

_ITERATIONS = 1000


def iterate(problem: Problem, settings: Settings, warm: tuple[Array, Array] | None) -> Design:
    """Run plain WMMSE until the sum of log det W changes by under tolerance.

    The tolerance is absolute, in bit/s/Hz, as in the paper.
    """
    gram, offsets, weights = problem.gram, problem.offsets, problem.weights
    received, edges = warm or _random_start(problem, settings.seed)
    uplink = np.zeros((edges[-1], problem.sizes.max()), complex)
    enough = settings.tolerance * math.log(2) / problem.weight_unit
    status, history = Status.MAX_ITERATIONS, []

    with pools.wide_blas(threads.limit() if edges[-1] >= MANY_STREAMS else 1):
        rates, weight_factors = update_combiners(received, offsets, edges, weights, uplink)
        for _ in range(settings.max_iterations or _ITERATIONS):
            previous = weights @ rates
            coefficients = bisect_beamformers(gram, offsets, uplink, edges, weight_factors)
            received = coefficients @ gram
            rates, weight_factors = update_combiners(received, offsets, edges, weights, uplink)
            history.append(weights @ rates)
            if math.isnan(history[-1]) or np.isnan(coefficients[:1, :1]).any():
                raise np.linalg.LinAlgError(
                    f"an eigenproblem failed in iteration {len(history)} of the published "
                    "algorithm; try another seed, or the default algorithm"
                )
            if abs(history[-1] - previous) < enough:
                status = Status.CONVERGED
                break
    return Design(coefficients, edges, status, history)


def _random_start(problem: Problem, seed: int) -> tuple[Array, Array]:
    """Gaussian weights on each user's own unit-norm modes, scaled to the budget."""
    generator, gram = np.random.default_rng(seed), problem.gram
    edges = np.concatenate([[0], problem.caps.cumsum()])
    coefficients = np.zeros((edges[-1], len(gram)), complex)
    for k, (streams, modes) in enumerate(zip(problem.caps, problem.sizes, strict=True)):
        draws = generator.standard_normal((streams, 2 * modes)).view(complex)
        coefficients[edges[k] : edges[k + 1], problem.rows(k)] = draws
    coefficients /= np.sqrt(np.maximum(problem.gains, 1e-290))
    received = coefficients @ gram
    return received / math.sqrt(np.vdot(coefficients, received).real or 1.0), edges
