import tracemalloc
from functools import partial

import numpy as np
import pytest

import capabeam as cb

from .. import cases, naive


def smooth_start(k, points):
    x, y = points.T
    return np.stack([np.exp(1j * (9 * k - 8) * x), np.exp(7j * y * (k - 1) + x)], axis=1)


def test_each_iterate_equals_a_literal_inversion_of_j_and_t():
    noise, weights = np.array([5e-3, 1e-2, 2e-3]), np.array([1.0, 0.5, 2.0])
    scenario = cases.small(noise_variance=noise, weights=weights, current_budget=1e-4)
    dense = naive.matrices(scenario, lambda s: naive.grid(s, 18), lambda s: naive.grid(s, 6))
    nodes, bs_weights = naive.grid(scenario.bs.size, 18)
    precoders = [smooth_start(k, nodes) * bs_weights[:, None] ** 0.5 for k in range(3)]
    precoders = [v * 1e-2 / np.linalg.norm(np.hstack(precoders)) for v in precoders]
    start = [lambda points, k=k: smooth_start(k, points) for k in range(3)]
    settings = {"algorithm": "published", "grid": cb.Grid(36, 324), "start": start, "tolerance": 0}

    for iterations in range(1, 5):
        precoders, _ = naive.literal_iteration(dense, precoders, 1e-4, noise, weights)
        solution = cb.solve(scenario, max_iterations=iterations, **settings)
        assert solution.history[-1] == pytest.approx(
            weights @ naive.rates(dense, precoders, noise), rel=1e-8
        )
        for k, literal in enumerate(precoders):
            ours = solution.beamformer(k, nodes) * bs_weights[:, None] ** 0.5
            assert np.linalg.norm(ours - literal) < 1e-4 * np.linalg.norm(literal)


@pytest.mark.parametrize("budget", [1e-12, 1e-6, 1.0, 1e3])
@pytest.mark.parametrize("kind", ["plain", "coincident"])
def test_the_rate_never_falls_and_is_achieved_at_any_budget(kind, budget):
    users = cases.small().users
    scenario = cases.small(users=users if kind == "plain" else users[:1] * 2, current_budget=budget)
    solution = cb.solve(scenario, algorithm="published", tolerance=0, max_iterations=40)
    assert np.diff(solution.history).min() > -1e-7 * solution.sum_rate
    rates, current, _ = naive.judge(scenario, solution.beamformer, 40, 14)
    assert solution.sum_rate == pytest.approx(rates.sum(), rel=1e-5)
    assert current == pytest.approx(budget, rel=1e-6, abs=0)


def test_it_stops_on_the_change_and_follows_its_seed():
    first, again, other = (
        cb.solve(cases.small(), algorithm="published", tolerance=1e-2, seed=seed)
        for seed in (1, 1, 2)
    )
    changes = np.diff(first.history)
    assert first.status == "converged"
    assert changes[-1] < 1e-2 <= changes[:-1].min()
    assert first.sum_rate == again.sum_rate != other.sum_rate


def test_no_matrix_is_m_b_by_m_b():
    settings = {"algorithm": "published", "max_iterations": 2}
    cb.solve(cases.small(), **settings)
    tracemalloc.start()
    cb.solve(cases.small(), grid=cb.Grid(36, 10_000), **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 16 * 10_000**2 / 20


@pytest.mark.filterwarnings("ignore::capabeam.ResolutionWarning")
@pytest.mark.parametrize("keys", [{"frequency": 1e10}, {"bs_size": 1.0}, {"user_size": 0.25}])
def test_streams_that_span_twenty_decades_get_the_rates_that_they_achieve(keys):
    scenario = cb.paper_scenario(1, **keys)
    solution = cb.solve(scenario, algorithm="published", grid=cb.Grid(), max_iterations=3)
    score = cb.evaluate(scenario, [partial(solution.beamformer, k) for k in range(3)])
    assert score.sum_rate == pytest.approx(solution.sum_rate, rel=1e-5)
