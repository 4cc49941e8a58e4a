"""What the solver's kernels are given. Notation: see `woodbury`."""

from typing import NamedTuple

from .._checks import Array


class ProblemArrays(NamedTuple):
    """B problems of one shape."""

    grams: Array  # (B, n, n)
    offsets: Array  # (K + 1,)
    weights: Array  # (B, K)
    caps: Array  # (K,)
    bounds: Array  # (B,)


class AscentArrays(NamedTuple):
    """A ascents. Each works on the problem that `owners` names."""

    owners: Array  # (A,)
    uplinks: Array  # (A, d, m)
    edges: Array  # (A, K + 1)
    coefficients: Array  # (A, d, n)
    histories: Array  # (A, most iterations)
    counts: Array  # (A,)
    states: Array  # (A,)
