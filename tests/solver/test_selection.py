"""The search over which streams are served: its optima, and what must not change them."""

import dataclasses
import itertools
import json

import numpy as np
import pytest
from scipy.optimize import minimize

import capabeam as cb
from capabeam.solver import default

from .. import cases, naive

FAMILIES = {
    f["name"]: f for f in json.loads((cases.DATA / "optima.json").read_text("utf-8"))["optima"]
}
BOX = {"frequency": 2.4e9, "x_range": (-1, 1), "y_range": (-1, 1)}
CROWDS = {
    "points": {"users": 10, "user_size": None, "bs_size": 0.5, "frequency": 2.4e9},
    "close points": {"users": 8, "user_size": None, **BOX},
    "apertures": {"users": 8, "bs_size": 1.0, "frequency": 2.4e9},
    "close apertures": {"users": 6, **BOX},
}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_reference_optima(name):
    family = FAMILIES[name]
    channels = cases.gaussian(family["shape"], family["seed"])
    found = cb.wmmse_batch(channels, family["power"], family["noise"])
    achieved = [
        naive.rates(h, v, family["noise"]).sum()
        for h, v in zip(channels, found.precoders, strict=True)
    ]
    np.testing.assert_allclose(found.sum_rate, achieved, rtol=1e-9)
    loss = 1 - found.sum_rate / family.get("optimum", family.get("best_known"))
    if "optimum" in family:
        assert -1e-5 < loss.min() <= loss.max() < 1e-3
    else:
        assert loss.mean() < 2e-3
        assert loss.max() < 2e-2


def exhaustive(channels, power, weights):
    """Single antennas: the dual uplink's best powers, on every set of users in turn."""
    best = 0.0
    for served in itertools.product([False, True], repeat=len(channels)):
        rows, own = channels[list(served), 0], weights[list(served)]

        def loss(logs, rows=rows, own=own):
            scaled = rows * np.sqrt(power * np.exp(logs) / np.exp(logs).sum())[:, None]
            errors = np.linalg.inv(np.eye(len(rows)) + scaled @ scaled.conj().T).diagonal().real
            return own @ np.log2(errors)

        if len(rows):
            start = np.zeros(len(rows))
            best = max(best, -minimize(loss, start, bounds=[(-9, 9)] * len(rows)).fun)
    return best


@pytest.mark.parametrize(("transmit", "power"), [(4, 100.0), (3, 10.0), (2, 1e3)])
def test_fresh_weighted_problems_reach_an_exhaustive_search(transmit, power):
    channels = cases.gaussian((20, 4, 1, transmit), 900 + transmit)
    weights = np.random.default_rng(transmit).uniform(0.4, 1, (20, 4))
    weights[::2] = 1
    found = cb.wmmse_batch(channels, power, 1.0, weights).weighted_sum_rate
    expected = [exhaustive(h, power, w) for h, w in zip(channels, weights, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("kind", ["gaussian", "equal gains", "weights and caps"])
@pytest.mark.parametrize("shape", [(12, 20, 1, 8), (8, 8, 2, 8), (3, 10, 4, 16)])
def test_the_users_order_changes_nothing_and_effort_loses_nothing(shape, kind):
    generator, channels = np.random.default_rng(1), cases.gaussian(shape, 2)
    weights, caps, order = np.ones(shape[1]), np.full(shape[1], 9), generator.permutation(shape[1])
    if kind == "equal gains":
        channels /= abs(channels)
    elif kind != "gaussian":
        weights, caps = generator.uniform(0.3, 1, shape[1]), generator.integers(1, 3, shape[1])
    found = [
        cb.wmmse_batch(channels, 100.0, 1.0, weights, streams=caps, effort=e) for e in (0, 1, 2)
    ]
    moved = cb.wmmse_batch(channels[:, order], 100.0, 1.0, weights[order], streams=caps[order])
    np.testing.assert_allclose(moved.rates, found[1].rates[:, order], atol=1e-6)
    assert np.all(found[1].streams <= caps)
    assert np.all(np.diff([own.weighted_sum_rate for own in found], axis=0) >= -1e-9)


def reordered(scenario):
    return dataclasses.replace(scenario, users=scenario.users[::-1])


@pytest.mark.parametrize("name", CROWDS)
def test_crowded_drops_lose_nothing_to_order_a_further_user_or_freer_hardware(name):
    drops = [cb.paper_scenario(seed, **CROWDS[name]) for seed in range(15)]
    found = cb.solve_batch(drops)
    np.testing.assert_allclose(
        cb.solve_batch(map(reordered, drops)).rates[:, ::-1], found.rates, atol=1e-4
    )
    fewer = [dataclasses.replace(drop, users=drop.users[:-1]) for drop in drops]
    for lesser in (cb.solve_batch(fewer), cb.solve_batch(drops, "fourier")):
        assert np.all(found.sum_rate > lesser.sum_rate * (1 - 1e-3))


@pytest.mark.slow
def test_a_start_from_clusters_reaches_the_same_optimum_in_any_order(monkeypatch):
    scenario = cb.paper_scenario(5, users=8, x_range=(-2, 2), y_range=(-2, 2))
    clustered, other = cb.solve(scenario), cb.solve(reordered(scenario))
    assert cb.evaluate(scenario, cases.beamformers(clustered)).rates == pytest.approx(
        clustered.rates, rel=1e-5
    )
    assert other.sum_rate == pytest.approx(clustered.sum_rate, rel=1e-5)
    monkeypatch.setattr("capabeam.solver.default.start_from_clusters", lambda *_: [])
    plain = cb.solve(scenario)
    assert clustered.sum_rate == pytest.approx(plain.sum_rate, rel=3e-4)
    assert clustered.iterations < plain.iterations / 2


def test_a_large_problem_gets_the_same_clusters_without_its_first_iteration(monkeypatch):
    scenario, stored = cb.paper_scenario(0, users=16), []
    store = default.store_modes
    monkeypatch.setattr(default, "store_modes", lambda *a: stored.append(1) or store(*a))
    skipping = cb.solve(scenario)
    monkeypatch.setattr(default, "_LIGHT_OVERLAP", (1, 0))
    assert stored
    assert skipping.rates == pytest.approx(cb.solve(scenario).rates, rel=1e-5)


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.slow
def test_selecting_first_among_scatterers_matches_the_whole_search(seed):
    """Plain matrices do not say that they have scatterers, so they take the long route."""
    scenario = cb.paper_scenario(seed, scatterers=20)
    channel = cb.prepare(scenario)
    quick = cb.solve(scenario, channel=channel, bound="dpc")
    whole = cb.wmmse(channel.matrices, scenario.budget, scenario.noise_variance)
    assert quick.sum_rate == pytest.approx(whole.sum_rate, rel=1e-3)
    assert 0.96 * quick.upper_bound < quick.sum_rate < quick.upper_bound
