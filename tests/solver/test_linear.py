import numpy as np
import pytest

import capabeam as cb

from .. import cases, naive


def test_zero_forcing_reference():
    solution = cb.solve(cases.scenario("four-weighted"), precoder="zf")
    assert solution.weighted_sum_rate == pytest.approx(12.442662078, rel=1e-5)
    assert (solution.status, solution.iterations) == ("closed_form", 0)


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize(
    ("users", "streams", "rate"), [(6, None, 135.361), (10, 1, 137.372), (16, 1, 202.208)]
)
def test_zero_forcing_does_not_follow_the_accuracy(users, streams, rate, accuracy):
    scenario = cb.paper_scenario(0, frequency=2.4e9, users=users, streams=streams)
    solution = cb.solve(scenario, precoder="zf", accuracy=accuracy)
    assert solution.sum_rate == pytest.approx(rate, rel=accuracy)


def test_zero_forcing_nulls_the_served_modes_and_each_users_strongest():
    scenario = cases.small(weights=[1, 1e-4, 0, 1], users=4, current_budget=0.1, streams=2)
    dense = naive.matrices(scenario, lambda s: naive.grid(s, 24), lambda s: naive.grid(s, 10))
    modes = [np.linalg.svd(h, full_matrices=False)[0][:, :2].conj().T @ h for h in dense]
    # The second user is too light to be served, and the third has no weight at all.
    beams = naive.block_diagonalisation(
        [modes[0], modes[1][:1], modes[3]], 0.1, 5.6e-3, [1, 1e-4, 1]
    )
    beams.insert(2, 0 * beams[1])
    solution = cb.solve(scenario, precoder="zf")
    assert solution.streams.tolist() == [2, 0, 0, 2]
    np.testing.assert_allclose(solution.rates, naive.rates(dense, beams, 5.6e-3), rtol=1e-5)


def test_zero_forcing_is_block_diagonalisation_and_leaves_no_interference():
    """At this budget every mode is served."""
    scenario = cases.small(weights=[1, 2, 0.5], user_size=0.2, bs_size=1.0, current_budget=1e3)
    solution = cb.solve(scenario, "spda", "zf", spacing=0.11)

    def rule(size):
        return naive.elements(size, scenario.wavelength, 0.11)

    dense = naive.matrices(scenario, rule, rule)
    expected = naive.block_diagonalisation(dense, 1e3, 5.6e-3, scenario.weights)
    np.testing.assert_allclose(solution.rates, naive.rates(dense, expected, 5.6e-3), rtol=1e-6)
    heard = [np.linalg.norm(h @ solution.element_weights(0)) for h in dense]
    assert max(heard[1:]) < 1e-5 * heard[0]


@pytest.mark.parametrize(("precoder", "loading"), [("mmse", 3 * 5.6e-3 / 1e-3), ("mrt", np.inf)])
def test_mmse_and_mrt_point_along_their_textbook_directions(precoder, loading):
    scenario = cases.small(user_size=None)
    dense = naive.matrices(scenario, lambda s: naive.grid(s, 24), lambda s: naive.grid(s, 1))
    gains = np.array([np.linalg.norm(h) ** 2 / 5.6e-3 for h in dense])
    directions, powers = naive.regularised(dense, 1.0, loading), naive.water_fill(gains, 1e-3)[1]
    expected = [v * np.sqrt(p) / np.linalg.norm(v) for v, p in zip(directions, powers, strict=True)]
    rates = cb.solve(scenario, precoder=precoder).rates
    np.testing.assert_allclose(rates, naive.rates(dense, expected, 5.6e-3), rtol=1e-6)


@pytest.mark.parametrize("method", ["functional", "fourier", "spda"])
def test_impossible_zero_forcing_says_why(method):
    scenario = cases.small(users=cases.small().users[:1] * 2)
    with pytest.raises(ValueError, match=r"impossible.*users\[0\].*coincide"):
        cb.solve(scenario, method, "zf")


@pytest.mark.parametrize("name", cases.names("multiuser", "point_users", "crowded")[:-1])
def test_wmmse_is_not_below_a_closed_form(name):
    scenario = cases.scenario(name)
    ours = cb.solve(scenario).weighted_sum_rate
    for precoder in ("mmse", "mrt", *["zf"] * ("16" not in name)):
        assert ours >= cb.solve(scenario, precoder=precoder).weighted_sum_rate * (1 - 1e-6)


@pytest.mark.parametrize("noise", [1e-12, 1e-6, 1e40])
def test_mmse_keeps_its_budget_for_coincident_users(noise):
    scenario = cases.small(users=cases.small().users[:1] * 2, noise_variance=noise)
    solution = cb.solve(scenario, precoder="mmse")
    rates, current, _ = naive.judge(scenario, solution.beamformer, 40, 20)
    assert solution.sum_rate == pytest.approx(rates.sum(), rel=1e-5, abs=0)
    assert current == pytest.approx(scenario.current_budget, rel=1e-6)
