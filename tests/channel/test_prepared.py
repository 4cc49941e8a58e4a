import dataclasses
import pickle

import numpy as np
import pytest

import capabeam as cb
from capabeam.channel import envelope, geometry, quadrature
from capabeam.channel.functional import Functional

from .. import cases, naive

SCENARIO = cases.scenario("2.4GHz-0")


@pytest.mark.parametrize("method", ["functional", "fourier", "spda"])
@pytest.mark.parametrize(
    "changes",
    [
        {"current_budget": 1e-3},
        {"current_budget": 1e-11},
        {"weights": (0.1, 1, 3)},
        {"streams": 99},
    ],
)
def test_a_channel_is_reused(method, changes, monkeypatch):
    channel = pickle.loads(
        pickle.dumps(cb.prepare(dataclasses.replace(SCENARIO, streams=9), method))
    )
    changed = dataclasses.replace(SCENARIO, **changes)
    fresh = [cb.solve(changed, method, precoder).sum_rate for precoder in ("wmmse", "mmse")]
    monkeypatch.delattr("capabeam.channel.reduced.modes_of")
    reused = [cb.solve(changed, precoder=p, channel=channel).sum_rate for p in ("wmmse", "mmse")]
    np.testing.assert_allclose(reused, fresh, rtol=2e-5)


def test_a_larger_budget_is_not_served_by_too_few_modes():
    faint = cb.prepare(dataclasses.replace(SCENARIO, current_budget=1e-9))
    loud = dataclasses.replace(SCENARIO, current_budget=1e4)
    assert cb.solve(loud, channel=faint).sum_rate == cb.solve(loud).sum_rate


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_at_low_snr_a_dropped_mode_is_far_below_the_accuracy(accuracy):
    """There a rate is linear in the gains, so no slack from a logarithm hides a lost mode."""
    scenario = cb.paper_scenario(2, users=6, frequency=10e9, current_budget=1e-14)
    dense = naive.matrices(scenario, lambda s: naive.grid(s, 30), lambda s: naive.grid(s, 12))
    for kept, whole in zip(cb.prepare(scenario, accuracy=accuracy).matrices, dense, strict=True):
        gains = np.linalg.svd(whole, compute_uv=False) ** 2
        assert 1e-3 * accuracy * gains[0] < gains[len(kept) - 1]
        assert gains[len(kept)] < 0.05 * accuracy * gains[0]


def test_a_channel_of_something_else_is_refused():
    channel = cb.prepare(SCENARIO, "spda")
    with pytest.raises(ValueError, match="for this scenario"):
        cb.solve(cases.scenario("2.4GHz-1"), channel=channel)
    for keywords in ({"method": "functional"}, {"spacing": 0.1}):
        with pytest.raises(ValueError, match="prepared for"):
            cb.solve(SCENARIO, channel=channel, **keywords)


@pytest.mark.parametrize("kind", ["plain", "coincident"])
def test_the_small_matrices_are_the_channel(kind):
    scenario = cases.random_geometry(kind, 0)
    matrices = cb.prepare(scenario).matrices
    dense = naive.matrices(scenario, lambda s: naive.grid(s, 50), lambda s: naive.grid(s, 14))
    ours, theirs = (np.linalg.svd(np.vstack(h), compute_uv=False) for h in (matrices, dense))
    np.testing.assert_allclose(ours[:5], theirs[:5], atol=1e-5 * theirs[0])
    result = cb.wmmse(matrices, scenario.current_budget, scenario.noise_variance)
    assert result.upper_bound == pytest.approx(cb.solve(scenario).upper_bound, rel=1e-5)


def test_orders_that_are_too_low_are_caught_and_raised():
    link = geometry.links_of(cases.scenario("28GHz-2"))[0]
    found = envelope.expand(link, Functional(), [4] * 4, lambda energy: 1e-12 * energy, 1e9).fields
    exact = envelope.expand(link, Functional(), [32] * 4, lambda energy: energy, 1e9).fields
    total = np.linalg.norm(exact) ** 2
    exact[tuple(map(slice, found.shape))] -= found
    assert np.linalg.norm(exact) ** 2 < 2e-11 * total


def test_a_rule_that_is_too_small_is_caught_and_raised():
    def integral(nodes):
        points, weights = quadrature.gauss(nodes)
        return np.array([weights @ np.cos(200 * points)])

    nodes = quadrature.settled_nodes(integral, radians=1.0, degree=0)
    assert integral(nodes)[0] == pytest.approx(np.sin(200) / 200, abs=1e-11)
