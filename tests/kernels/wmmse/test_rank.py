"""Problems with many more users than the BS has dimensions."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import capabeam as cb
from capabeam.kernels.wmmse.rank import effective_rank

from ... import cases
from ...checks import assert_achieved


def crowd(users, bs_size=0.5):
    return cb.paper_scenario(users=users, user_size=None, bs_size=bs_size, frequency=2.4e9)


@pytest.mark.parametrize(("dimensions", "rank"), [(1, 1), (7, 7), (20, 20), (200, 100)])
def test_the_rank_is_that_of_the_channel(dimensions, rank):
    channel = 30 * cases.gaussian((100, dimensions), 0)
    gram = channel @ channel.conj().T
    assert effective_rank(gram, gram.diagonal().real.copy()) == rank


@pytest.mark.slow
def test_more_users_get_a_higher_rate_from_a_few_streams():
    scenario = crowd(2000)
    solution = cb.solve(scenario)
    for fewer in (100, 1000):
        part = replace(scenario, users=scenario.users[:fewer])
        assert solution.sum_rate >= cb.solve(part).sum_rate
    assert solution.streams.sum() < 64  # the half-wavelength elements that the BS could hold


def test_selected_streams_achieve_their_rates():
    scenario = crowd(100)
    assert_achieved(scenario, cb.solve(scenario), 30)


def weak_matched_filter(scenario, channel):
    """Its rates are so far below the bound that they are measured again, on a finer channel."""
    return [1e-3 * h.conj().T / np.linalg.norm(h) for h in channel.matrices]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bs_size", "precoder"),
    [
        (0.5, "wmmse"),
        (2.0, "wmmse"),
        (6.0, "wmmse"),
        (0.5, "mmse"),
        (6.0, "mmse"),
        (0.5, "mrt"),
        (0.5, weak_matched_filter),
        (6.0, weak_matched_filter),
    ],
)
def test_the_least_memory_limit_that_is_accepted_is_kept(bs_size, precoder):
    assert_memory_limit_is_kept(crowd(600, bs_size), precoder=precoder)


@pytest.mark.slow
@pytest.mark.parametrize("precoder, objective", [("wmmse", "sum_rate"), ("mmse", "least_power")])
def test_designs_for_targets_keep_it_too(precoder, objective):
    scenario = replace(crowd(300, 2.0), min_rates=0.01)
    assert_memory_limit_is_kept(scenario, precoder=precoder, objective=objective)


def assert_memory_limit_is_kept(scenario, **settings):
    limit = 20e6
    cb.solve(scenario, max_iterations=3, **settings)  # loads the kernels
    while True:
        tracemalloc.start()
        try:
            cb.solve(scenario, memory_limit=limit, max_iterations=3, **settings)
        except ValueError as error:
            if "memory_limit" not in str(error):
                raise
        else:
            break
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak <= limit
        limit *= 1.15
    assert limit / 6 < peak <= limit
