"""The workloads that asv and pytest-benchmark share. Each is a call that returns a result."""

import warnings
from functools import partial

import numpy as np

import capabeam as cb

from .measure import sized

# Seed, (K, Nr, Nt) and power, at unit noise.
MATRICES = {
    "16x4x128-10dB": (1, (16, 4, 128), 10.0),
    "16x4x64-30dB": (2, (16, 4, 64), 1e3),
    "12x4x32-20dB": (3, (12, 4, 32), 1e2),
    "4x2x8-40dB": (4, (4, 2, 8), 1e4),
}


def gaussian(seed, shape):
    generator = np.random.default_rng(seed)
    return (generator.standard_normal(shape) + 1j * generator.standard_normal(shape)) / np.sqrt(2)


def drop(seed=0, **changes):
    """A drop of the paper's setup, at 2.4 GHz in the smallest runs."""
    return cb.paper_scenario(seed, **sized({}, {"frequency": 2.4e9}) | changes)


def on_grid(scenario, grid=None, iterations=10):
    """Table I on a fixed grid, which at 28 GHz warns."""
    with warnings.catch_warnings(action="ignore", category=cb.ResolutionWarning):
        settings = {"algorithm": "published", "max_iterations": iterations, "tolerance": 0}
        return cb.solve(scenario, grid=grid or cb.Grid(), **settings)


def _matrices(name):
    seed, shape, power = MATRICES[name]
    return partial(cb.wmmse, gaussian(seed, shape), power)


def _evaluate():
    solution = cb.solve(drop())
    functions = [partial(solution.beamformer, k) for k in range(3)]
    return partial(cb.evaluate, solution.scenario, functions)


WORKLOADS = {
    "paper": lambda: partial(cb.solve, drop()),
    "fourier": lambda: partial(cb.solve, drop(), "fourier"),
    "spda": lambda: partial(cb.solve, drop(), "spda"),
    "published": lambda: partial(on_grid, drop()),
    "crowded": lambda: partial(cb.solve, drop(users=sized(16, 4), frequency=2.4e9)),
    "many_users": lambda: partial(cb.solve, drop(users=sized(30, 4))),
    "large_bs": lambda: partial(cb.solve, drop(bs_size=40**0.5)),
    "evaluate": _evaluate,
    "batch": lambda: partial(cb.wmmse_batch, gaussian(0, (sized(1000, 4), 4, 2, 8)), 1e4),
    **{name: partial(_matrices, name) for name in MATRICES},
}


def rate_of(result):
    return float(np.mean(result.sum_rate))


def iterations_of(result):
    return float(np.mean(getattr(result, "iterations", 0)))
