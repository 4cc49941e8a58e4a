import contextlib
import itertools
import re

import numpy as np
import pytest

import capabeam as cb

from .. import cases, naive


@pytest.mark.filterwarnings("ignore::capabeam.ResolutionWarning")
def test_the_samples_are_the_papers_channel():
    scenario = cases.scenario("28GHz-0")
    sampled = cb.sample_channel(scenario)
    (s, bs_weights), (r, weights) = naive.grid((2, 2), 40), naive.grid((0.5, 0.5), 10)
    np.testing.assert_allclose(sampled.bs_nodes, s, atol=1e-14)
    np.testing.assert_allclose(sampled.bs_weights, bs_weights)
    for k, user in enumerate(scenario.users):
        np.testing.assert_allclose(sampled.user_nodes[k], r, atol=1e-14)
        np.testing.assert_allclose(sampled.user_weights[k], weights)
        np.testing.assert_allclose(sampled.samples[k], naive.channel(0.0107, user, r, s), atol=2e-8)


@pytest.mark.parametrize(
    ("user_size", "grid", "shape"),
    [
        (0.5, cb.Grid(25), (25, 400)),
        (0.5**0.5, cb.Grid(), (100, 29**2)),
        (0.5, cb.Grid(10, 50), (16, 64)),
        (None, cb.Grid(), (1, 100)),
    ],
)
@pytest.mark.filterwarnings("ignore::capabeam.ResolutionWarning")
def test_the_papers_rule_for_the_bs_points(user_size, grid, shape):
    assert cb.sample_channel(cb.paper_scenario(user_size=user_size), grid).samples[0].shape == shape


def test_a_coarse_grid_warns_and_reports_what_is_achieved():
    scenario = cases.scenario("28GHz-0")
    with pytest.warns(cb.ResolutionWarning, match="40 x 40") as caught:
        solution = cb.solve(scenario, grid=cb.Grid())
    assert solution.claimed_sum_rate == pytest.approx(780.4, rel=1e-3)
    achieved = cb.evaluate(scenario, cases.beamformers(solution))
    assert achieved.sum_rate == pytest.approx(499.5, rel=0.01)
    assert solution.sum_rate == pytest.approx(achieved.sum_rate, rel=1e-6)
    assert achieved.current == pytest.approx(1.0)

    advice = re.search(r"user_points=(\d+), bs_points=(\d+)", str(caught[0].message))
    resolved = cb.solve(scenario, grid=cb.Grid(*map(int, advice.groups())))
    assert resolved.claimed_sum_rate == pytest.approx(782.9995, rel=1e-6)


@pytest.mark.parametrize("algorithm", ["accelerated", "published"])
def test_the_same_grid_is_right_at_2_4_ghz(algorithm, recwarn):
    scenario = cases.scenario("2.4GHz-0")
    solution = cb.solve(scenario, grid=cb.Grid(), algorithm=algorithm, max_iterations=50)
    assert not recwarn.list
    rates = naive.judge(scenario, solution.beamformer, 56, 12)[0]
    assert solution.claimed_sum_rate == pytest.approx(rates.sum(), rel=1e-6)


def test_a_huge_grid_is_refused():
    with pytest.raises(ValueError, match="fewer user_points"):
        cb.solve(cb.paper_scenario(), grid=cb.Grid(10_000))


def score(scenario, sampled):
    """The sum rate of the best beamformers by a grid's own integrals, over their true one."""
    solution, roots = cb.solve(scenario), np.sqrt(sampled.bs_weights)
    pairs = zip(sampled.samples, sampled.user_weights, strict=True)
    channels = [h * np.sqrt(weights)[:, None] * roots for h, weights in pairs]
    beams = [v(sampled.bs_nodes) * roots[:, None] for v in cases.beamformers(solution)]
    return naive.rates(channels, beams, scenario.noise_variance).sum() / solution.sum_rate


@pytest.mark.parametrize(
    ("scenario", "grid"),
    [
        (cb.paper_scenario(0), None),
        (cb.paper_scenario(0, frequency=10e9, user_size=None, users=6), None),
        (cb.paper_scenario(0, users=1), cb.Grid(16, 1600)),
    ],
)
def test_aliased_samples_warn_and_the_offered_grid_is_resolved(scenario, grid):
    with pytest.warns(cb.ResolutionWarning, match="under-resolves") as caught:
        assert abs(score(scenario, cb.sample_channel(scenario, grid)) - 1) > 0.01
    advice = re.search(r"user_points=(\d+), bs_points=(\d+)", str(caught[0].message))
    resolved = cb.sample_channel(scenario, cb.Grid(*map(int, advice.groups())))
    assert score(scenario, resolved) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_samples_that_raise_no_warning_are_resolved(seed):
    scenario, quiet = cb.paper_scenario(seed, frequency=(2.4e9, 10e9)[seed % 2]), []
    for bs, user in itertools.product(range(6, 80, 2), range(2, 11)):
        with contextlib.suppress(cb.ResolutionWarning):
            if quiet := cb.sample_channel(scenario, cb.Grid(user**2, bs**2)):
                break
    assert score(scenario, quiet) == pytest.approx(1, abs=2e-3)
    cb.sample_channel(cb.paper_scenario(seed, frequency=2.4e9))
