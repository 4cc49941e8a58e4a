import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import capabeam as cb

from .. import cases, naive


@pytest.mark.parametrize("name", cases.names("matrices"))
def test_the_dirty_paper_bound_is_tight(name):
    bound = cb.wmmse(*cases.matrices(name), effort=0, bound="dpc").upper_bound
    assert cases.expected(name)["dpc"] - 0.005 <= bound <= cases.expected(name)["dpc"] * 1.001


@pytest.mark.parametrize("steps", [1, 60])
@pytest.mark.parametrize("weights", [(1, 1), (0.3, 1), (2, 0.5)])
def test_it_bounds_the_weighted_capacity_however_early_it_stops(weights, steps, monkeypatch):
    channels = cases.gaussian((2, 1, 2), 3) * [[[1]], [[0.3]]]
    heavy, light = np.argsort(weights)[::-1]
    outer = [h.conj().T @ h for h in channels]

    def loss(power):
        first = np.eye(2) + power * outer[heavy]
        alone, both = (
            np.linalg.slogdet(m)[1] for m in (first, first + (20 - power) * outer[light])
        )
        return -(weights[heavy] * alone + weights[light] * (both - alone)) / np.log(2)

    capacity = -minimize_scalar(loss, bounds=(0, 20), method="bounded", options={"xatol": 1e-9}).fun
    monkeypatch.setattr("capabeam.solver.capacity._MOST_STEPS", steps)
    result = cb.wmmse(channels, 20.0, 1.0, weights, bound="dpc")
    assert result.weighted_sum_rate <= capacity * (1 + 1e-6)
    assert capacity <= result.upper_bound <= capacity * (1.2 if steps == 1 else 1 + 1e-4)


def test_one_user_meets_both_bounds():
    channel = cases.gaussian((1, 4, 6), 0)
    for bound in ("interference_free", "dpc"):
        result = cb.wmmse(channel, 3.0, 0.5, bound=bound)
        assert result.sum_rate <= result.upper_bound
        assert result.upper_bound == pytest.approx(naive.capacity(channel[0], 3.0, 0.5), rel=1e-9)


def test_the_dirty_paper_bound_is_zero_if_no_user_with_a_weight_has_a_path():
    channels = cases.gaussian((2, 2, 4), 0) * np.array([0, 1])[:, None, None]
    with np.errstate(all="raise"):
        found = cb.wmmse(channels, 10.0, weights=[1, 0], bound="dpc")
    assert found.upper_bound == found.weighted_sum_rate == 0


@pytest.mark.parametrize("shape", [(3, 2, 3), (6, 1, 2)])
def test_with_weights_and_several_antennas_it_meets_a_general_optimiser(shape):
    channels, weights = cases.gaussian(shape, 5), np.linspace(1, 0.3, shape[0])

    def loss(flat):
        factors = flat.view(complex).reshape(shape[0], shape[1], -1) / np.linalg.norm(flat)
        seen = factors @ channels
        covariances = np.eye(shape[2]) + 30 * np.cumsum(seen.conj().mT @ seen, axis=0)
        return np.diff([*weights, 0]) @ np.linalg.slogdet(covariances)[1] / np.log(2)

    start = np.random.default_rng(0).standard_normal(2 * shape[0] * shape[1] ** 2)
    capacity = -minimize(loss, start).fun
    shuffled = np.random.default_rng(0).permutation(shape[0])
    bound = cb.wmmse(channels[shuffled], 30.0, 1.0, weights[shuffled], bound="dpc").upper_bound
    assert capacity <= bound <= capacity * (1 + 2e-5)
