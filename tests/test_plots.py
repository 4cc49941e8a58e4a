import shutil

import numpy as np
import pytest

import capabeam as cb
from capabeam import plots
from capabeam.channel.series import product_grid
from capabeam.fields import power_around

from . import cases, naive


def test_the_field_around_a_user_is_the_oracles():
    scenario = cases.small()
    solution = cb.solve(scenario)
    sides, signal, interference = power_around(solution, 1, 4)
    points = product_grid(*(np.array([-3, -1, 1, 3]) / 8 * side for side in sides))
    s, weights = naive.grid(scenario.bs.size, 40)
    h = naive.channel(scenario.wavelength, scenario.users[1], points, s) * weights
    powers = [(abs(h @ solution.beamformer(k, s)) ** 2).sum(axis=1) / 5.6e-3 for k in range(3)]
    np.testing.assert_allclose(signal.ravel(), powers[1], rtol=1e-4)
    np.testing.assert_allclose(interference.ravel(), powers[0] + powers[2], rtol=1e-3)


def test_the_curves_are_the_means(tmp_path):
    spec = {"drops": 3, "scenario": {"frequency": 1e9}, "vary": {"users": [3, 1]}}
    averages = cb.run_sweep(spec, tmp_path / "a.db", workers=1, progress=False)
    (axes,) = plots.plot_sweep(tmp_path / "a.db").axes
    assert axes.lines[0].get_xydata().tolist() == [[1, averages[1].mean], [3, averages[0].mean]]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(max(a.mean + a.margin for a in averages))
    with pytest.raises(ValueError, match="varied setting"):
        plots.plot_sweep(shutil.copy(cases.DATA / "formats/run-1.db", tmp_path), "users")


@pytest.mark.parametrize("precoder", ["wmmse", "mrt"])
def test_pictures_of_a_solution_with_an_unserved_user(precoder):
    solution = cb.solve(cases.small(weights=[1, 0, 1]), precoder=precoder)
    assert (
        plots.plot_convergence(solution).axes[0].lines[0].get_ydata()[-1]
        == solution.weighted_sum_rate
    )
    for figure in (plots.plot_currents(solution), plots.plot_fields(solution)):
        assert sum(len(axes.images) for axes in figure.axes) == 6
