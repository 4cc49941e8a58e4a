"""Objectives in runs, and in their summaries and figures."""

import numpy as np
import pytest

import capabeam as cb
from capabeam.cli.runs import summary
from capabeam.plots import plot_cdf, plot_convergence, plot_sweep

from .. import cases

POINTS = {"users": 4, "user_size": "point", "bs_size": 0.4, "frequency": 2.4e9}
SPEC = {
    "drops": 12,
    "precoders": ["wmmse", "zf"],
    "scenario": POINTS | {"current_budget": 0.01},
    "vary": {"min_rates": [0.1, 6, 40]},
    "solver": {"objective": "least_power"},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("objectives") / "run.db"
    return path, cb.run_sweep(SPEC, path, workers=1, progress=False)


def test_infeasible_drops_are_counted_and_left_out_of_the_mean_power(run):
    columns, counts = cb.load_sweep(run[0]), set()
    for average in run[1]:
        rate, precoder = average.settings["min_rates"], average.precoder
        drops = [cb.paper_scenario((0, i), **SPEC["scenario"], min_rates=rate) for i in range(12)]
        batch = cb.solve_batch(drops, precoder=precoder, objective="least_power")
        own, met = (
            (columns["min_rates"] == rate) & (columns["precoder"] == precoder),
            batch.status != "infeasible",
        )
        assert columns["status"][own].tolist() == batch.status.tolist()
        for name in ("spent", "objective_value"):
            assert columns[name][own] == pytest.approx(batch.spent, rel=1e-5)
        assert (average.solved, average.infeasible, average.objective) == (
            12,
            (~met).sum(),
            "least_power",
        )
        mean = batch.spent[met].mean() if met.any() else np.nan
        assert average.objective_mean == pytest.approx(mean, rel=1e-5, nan_ok=True)
        counts.add(average.infeasible)
    assert {0, 12} < counts
    assert "mean spent" in summary(run[1]) and "! leaves out infeasible drops" in summary(run[1])


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_figures_mark_infeasible_drops(run):
    figure = plot_sweep(run[0], quantity="spent", curves="wmmse")
    means = [average.objective_mean for average in run[1] if average.precoder == "wmmse"]
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), means)
    assert "A²" in figure.axes[0].get_ylabel()
    assert "leaves out infeasible drops" in legend_of(figure)
    assert "includes infeasible drops" in legend_of(plot_cdf(run[0]))
    with pytest.raises(ValueError, match="all are infeasible"):
        plot_sweep(run[0], quantity="objective_value", curves="min_rates=40")
    least = cb.solve(cases.small(min_rates=2), objective="least_power")
    assert legend_of(plot_convergence(least))[-1].startswith("lower bound")


def test_an_older_run_has_a_value_but_not_what_was_spent():
    path = cases.DATA / "formats/run-2.db"
    ours, theirs = (
        plot_sweep(path, quantity=name).axes[0].lines[0].get_ydata()
        for name in ("objective_value", "weighted_sum_rate")
    )
    np.testing.assert_array_equal(ours, theirs)
    with pytest.raises(ValueError, match="did not store what a design spends"):
        plot_sweep(path, quantity="spent")


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"vary": {}}, "give min_rates"),
        ({"precoders": ["wmmse", "dpc"]}, "'dpc' maximises only"),
        ({"solver": {"objective": "max_min"}}, "min_rates does not apply"),
    ],
)
def test_what_would_fail_on_every_drop_is_refused_at_once(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        cb.run_sweep(SPEC | changes, tmp_path / "run.db")
    assert not (tmp_path / "run.db").exists()


def any_keys(rng, **keys):
    return cb.paper_scenario(rng, **POINTS, **keys)


def own_keys(rng, objective, spent):
    return cb.paper_scenario(rng, **POINTS, current_budget=spent * len(objective))


def test_the_objective_can_be_varied_unless_a_draw_has_a_key_of_that_name(tmp_path):
    spec = {"drops": 2, "draw": any_keys, "vary": {"objective": ["sum_rate", "max_min"]}}
    most, fair = cb.run_sweep(spec, tmp_path / "new.db", workers=1, progress=False)
    assert fair.objective == "max_min" and 4 * fair.objective_mean == pytest.approx(fair.mean)
    assert most.objective_mean == most.mean > fair.mean
    spec = {"drops": 2, "draw": own_keys, "vary": {"objective": ["a", "bcd"], "spent": [0.5]}}
    with pytest.warns(cb.InputWarning, match="vary.spent hides"):
        cb.run_sweep(spec, tmp_path / "old.db", workers=1, progress=False)
    columns = cb.load_sweep(tmp_path / "old.db")
    assert columns["spent"].tolist() == [0.5] * 4
    assert (columns["sum_rate"][1::2] > columns["sum_rate"][::2]).all()
