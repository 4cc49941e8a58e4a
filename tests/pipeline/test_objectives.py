"""The objectives and dirty-paper coding, on continuous apertures."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import capabeam as cb

from .. import cases, checks, naive


@pytest.mark.parametrize("name", cases.names("objectives"))
def test_the_reference_optima(name):
    scenario, expected, case = cases.scenario(name), cases.expected(name), cases.BY_NAME[name]
    found = {
        "max_min": cb.solve(scenario, objective="max_min"),
        "least_power": cb.solve(
            replace(scenario, min_rates=case["min_rates"]), objective="least_power"
        ),
        "capacity": cb.solve(scenario, precoder="dpc"),
    }
    for key, solution in found.items():
        assert solution.status == "optimal"
        assert solution.objective_value == pytest.approx(expected[key], rel=1e-5)
        assert solution.objective_bound == pytest.approx(expected[key], rel=1e-5)
        assert (solution.objective_bound <= expected[key]) == (key == "least_power")
        assert_each_rate(solution, *case["orders"])


def assert_each_rate(solution, bs_order, user_order):
    scenario = solution.scenario
    rates, current, _ = naive.judge(
        scenario, solution.beamformer, bs_order, user_order, order=solution.order
    )
    assert rates == pytest.approx(solution.rates, rel=1e-5, abs=0)
    assert current == pytest.approx(solution.spent, rel=1e-5, abs=0)
    if scenario.min_rates is not None and solution.status != "infeasible":
        assert (rates >= np.multiply(scenario.min_rates, 1 - 1e-5)).all()


def under_each_objective(scenario, method="functional", precoder="wmmse"):
    """The floors are uneven, and some are far below what their users could have."""
    fair = cb.solve(scenario, method, precoder, objective="max_min")
    floored = replace(scenario, min_rates=fair.rates * np.geomspace(0.9, 0.03, len(fair.rates)))
    least = cb.solve(floored, method, precoder, objective="least_power")
    assert least.spent < fair.spent == pytest.approx(scenario.budget)
    return [fair, least, cb.solve(floored, method, precoder)]


@pytest.mark.parametrize("kind", cases.KINDS)
def test_the_oracle_confirms_each_rate_and_what_is_spent(kind):
    scenario = cases.random_geometry(kind, 3)
    for solution in [*under_each_objective(scenario), cb.solve(scenario, precoder="dpc")]:
        assert solution.status != "infeasible"
        assert_each_rate(solution, 64, 20)


@pytest.mark.parametrize(
    "method, precoder", [*zip(cases.METHODS, cases.PRECODERS[1:], strict=True), ("spda", "wmmse")]
)
def test_each_method_and_baseline_works_with_polarisations_and_scatterers(method, precoder):
    scenario = cases.RICH if precoder != "zf" else cases.small(1)
    solutions = under_each_objective(scenario, method, precoder)
    for solution in (*solutions[:2], cb.solve(scenario, method, "dpc")):
        checks.confirm(solution.scenario, solution)


def test_a_budget_in_watts_is_spent_in_watts():
    scenario = cases.small(2, current_budget=1.0, power_budget=0.1)
    for solution in (*under_each_objective(scenario), cb.solve(scenario, precoder="dpc")):
        drawn = naive.watts(scenario, solution.beamformer, naive.grid(scenario.bs.size, 36))
        assert sum(drawn) == pytest.approx(solution.spent, rel=1e-5)
        assert solution.radiated_power + solution.lost_power == pytest.approx(solution.spent)
        found = cb.evaluate(scenario, cases.beamformers(solution), order=solution.order)
        assert found.rates == pytest.approx(solution.rates, rel=1e-5)


@pytest.mark.parametrize("apart", [0, 1e-7, 1e-5])
@pytest.mark.parametrize("keywords", [{"objective": "max_min"}, {"precoder": "dpc"}])
def test_what_is_spent_on_coinciding_users_is_not_rounding(apart, keywords):
    users = [cb.PointAntenna((x, 0, 20)) for x in (0, apart, 3)]
    solution = cb.solve(cases.small(users=users, current_budget=1e4), **keywords)
    assert_each_rate(solution, 30, 1)


CROWDED = {"frequency": 2.4e9, "users": 6, "x_range": (-2, 2), "y_range": (-2, 2)}
SCATTERED = {"frequency": 2.4e9, "users": 4, "scatterers": 5, "rician_factor": 0}


@pytest.mark.parametrize(
    "keywords", [{}, CROWDED, SCATTERED], ids=["paper", "crowded", "scattered"]
)
def test_the_rates_of_a_sum_rate_design_are_reached_again(keywords):
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (12, keywords.get("users", 3)))
    drops = [cb.paper_scenario(i, weights=own, **keywords) for i, own in enumerate(weights)]
    pairs = list(zip(drops, cb.solve_batch(drops).rates, strict=True))
    fair = cb.solve_batch([replace(s, weights=rates) for s, rates in pairs], objective="max_min")
    assert fair.objective_value.mean() >= 0.999 and fair.objective_value.min() >= 0.99
    for budget in () if keywords else (1.0, 10.0):
        floored = [replace(s, current_budget=budget, min_rates=rates) for s, rates in pairs]
        least = cb.solve_batch(floored, objective="least_power")
        assert least.spent.max() <= 1.001 and "infeasible" not in least.status


def test_floors_that_are_met_already_change_nothing():
    plain = cb.solve(scenario := cases.small(3, users=5))
    floored = cb.solve(replace(scenario, min_rates=plain.rates))
    np.testing.assert_array_equal(floored.rates, plain.rates)
    assert floored.status == plain.status


def test_a_batch_mixes_floors_infeasible_drops_and_refused_ones():
    drops = [cases.small(4, min_rates=rates) for rates in (2.0, 500.0, None)]
    drops.append(cases.small(4, users=2, min_rates=1.0, line_of_sight=[True, False]))
    batch = cb.solve_batch(drops, objective="least_power")
    assert batch.status[1:].tolist() == ["infeasible", "invalid", "infeasible"]
    assert "give min_rates" in batch.error[2] and np.isnan(batch.spent[2]) and batch.order is None
    assert batch.spent[0] == cb.solve(drops[0], objective="least_power").spent < batch.spent[1]
    assert pickle.loads(pickle.dumps(batch))[0].objective_value == batch.objective_value[0]
    ragged = cb.solve_batch(
        [cases.small(users=k, weights=range(k)) for k in (2, 3)], precoder="dpc"
    )
    assert ragged.order.tolist() == [[1, 0, -1], [2, 1, 0]]


def test_a_scheme_is_judged_by_the_objective():
    def half(scenario, channel):
        return cb.wmmse(channel.matrices, scenario.budget / 2, scenario.noise_variance)

    scenario = cases.small(5)
    fair = cb.solve(scenario, precoder=half, objective="max_min")
    assert fair.objective_value == pytest.approx(fair.rates.min())
    assert fair.objective_bound == pytest.approx(
        cb.solve(scenario, objective="max_min").objective_bound
    )
    for factor, status in (0.9, "closed_form"), (1.1, "infeasible"):
        floored = replace(scenario, min_rates=factor * fair.rates)
        least = cb.solve(floored, precoder=half, objective="least_power")
        assert (least.status, least.spent) == (status, pytest.approx(scenario.budget / 2))


@pytest.mark.filterwarnings("ignore::capabeam.ResolutionWarning")
def test_floors_that_only_a_coarse_grid_meets_are_infeasible():
    scenario = cases.small(6, min_rates=4.0)
    fine, coarse = (
        cb.solve(scenario, objective="least_power", grid=cb.Grid(*points))
        for points in ((400, 1600), (4, 9))
    )
    assert fine.spent == pytest.approx(cb.solve(scenario, objective="least_power").spent, rel=1e-4)
    assert fine.status != "infeasible" == coarse.status
    coded = cb.solve(cases.small(6, weights=[1, 3, 2]), precoder="dpc", grid=cb.Grid(400, 1600))
    assert coded.order.tolist() == [1, 2, 0]
    assert coded.sum_rate == pytest.approx(coded.claimed_sum_rate, rel=1e-5)


def test_files_and_pickles_keep_the_objective_and_the_order(tmp_path):
    scenario = cases.small(7, weights=[1, 3, 2])
    least = cb.solve(replace(scenario, min_rates=[1, 2, 3]), objective="least_power")
    for solution in (least, cb.solve(scenario, precoder="dpc")):
        cb.save_solution(solution, tmp_path / "s.npz")
        for twin in (cb.load_solution(tmp_path / "s.npz"), pickle.loads(pickle.dumps(solution))):
            for name in ("spent", "objective", "objective_value", "objective_bound", "order"):
                np.testing.assert_array_equal(getattr(twin, name), getattr(solution, name))
            assert twin.scenario == solution.scenario
            checks.confirm(twin.scenario, twin)


def test_what_cannot_be_honoured_is_refused():
    scenario = cases.small()
    with pytest.raises(ValueError, match="min_rates is nan for user 2"):
        replace(scenario, min_rates=[1, 1, np.nan])
    with pytest.raises(ValueError, match="'published' maximises only the weighted sum rate"):
        cb.solve(scenario, objective="max_min", algorithm="published")
    with pytest.raises(ValueError, match=r"users\[1\] has no path"):
        cb.solve(replace(scenario, line_of_sight=[1, 0, 1]), objective="max_min")
    for order in ([0, 1], [0, 1, 1], [0, 1, 2.5]):
        with pytest.raises(ValueError, match="order must list each of the users 0 to 2 once"):
            cb.evaluate(scenario, [np.ones_like] * 3, order=order)
