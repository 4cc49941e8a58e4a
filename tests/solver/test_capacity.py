"""Dirty-paper coding, on plain matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import capabeam as cb

from .. import cases, naive

SHAPES = st.tuples(st.integers(1, 5), st.integers(1, 3), st.integers(1, 6))


def test_the_textbook_capacity():
    """Björnson and Demir, "Introduction to Multiple Antenna Communications", Figure 6.28."""
    sines = np.sin([[-np.pi / 20], [np.pi / 20]])
    channels = np.sqrt([[10], [5]]) * np.exp(-1j * np.pi * np.arange(4) * sines)
    found = cb.wmmse(channels, 2, precoder="dpc")
    assert found.sum_rate == pytest.approx(9.387787, rel=1e-6)
    assert found.status == "optimal"


def test_the_degraded_channel_has_its_closed_form():
    """The weaker user has the higher weight, so the stronger one is rid of its interference."""
    weak, strong = np.linspace(10, 0, 1_000_001), np.linspace(0, 10, 1_000_001)
    rates = np.log2([1 + 9 * strong, 1 + weak / (1 + strong)])
    found = cb.wmmse([[3.0], [1.0]], 10, 1, [1, 2], precoder="dpc")
    assert found.order.tolist() == [1, 0]
    assert found.rates == pytest.approx(rates[:, ([1, 2] @ rates).argmax()], rel=1e-3)
    assert found.objective_value == pytest.approx(([1, 2] @ rates).max(), rel=1e-7)


@given(SHAPES, st.integers(0, 2**32), st.integers(-50, 80))
def test_the_beamformers_reach_the_bound_and_no_linear_design_passes_them(shape, seed, decibels):
    channels, power = cases.gaussian(shape, seed), 10 ** (decibels / 10)
    weights = np.random.default_rng(seed).integers(0, 4, shape[0]) + np.eye(shape[0])[0]
    found = cb.wmmse(channels, power, 1, weights, precoder="dpc")
    achieved = naive.rates(channels, found.precoders, 1.0, found.order)
    assert achieved == pytest.approx(found.rates, rel=1e-7, abs=1e-9 * found.sum_rate)
    assert np.linalg.norm(np.hstack(found.precoders)) ** 2 == pytest.approx(power)
    assert (np.diff(weights[found.order]) <= 0).all()
    assert found.status == "optimal"
    assert 1 - 1e-5 <= found.objective_value / found.objective_bound <= 1
    linear = cb.wmmse(channels, power, 1, weights)
    assert linear.order is None
    assert found.objective_value >= linear.objective_value * (1 - 1e-6)


@pytest.mark.parametrize("power", [1e-20, 1e14])
def test_one_user_has_its_capacity_at_any_snr_and_whatever_its_cap(power):
    channels = cases.gaussian((1, 3, 5), 0)
    found = cb.wmmse(channels, power, streams=1, precoder="dpc")
    assert found.sum_rate == pytest.approx(naive.capacity(channels[0], power, 1), rel=1e-7, abs=0)
    assert found.sum_rate <= found.upper_bound


def test_a_limit_on_iterations_shows_in_the_status():
    found = cb.wmmse(cases.gaussian((12, 2, 4), 1), 100, precoder="dpc", max_iterations=2)
    assert (found.status, found.iterations) == ("max_iterations", 2)
    assert found.objective_bound > 1.001 * found.objective_value
