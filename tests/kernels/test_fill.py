import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import capabeam as cb
from capabeam.kernels import fill

from .. import naive

pytestmark = pytest.mark.filterwarnings("ignore::capabeam.ResolutionWarning")


@given(st.integers(0, 10**6), st.floats(0.005, 0.3), st.floats(3, 500))
def test_the_fill_is_the_greens_function(seed, wavelength, distance):
    scenario = cb.paper_scenario(seed, users=1, wavelength=wavelength, z_range=(distance, distance))
    sampled = cb.sample_channel(scenario, cb.Grid(9, 121))
    exact = naive.channel(wavelength, scenario.users[0], sampled.user_nodes[0], sampled.bs_nodes)
    scale = 60 * np.pi / (wavelength * distance)
    np.testing.assert_allclose(sampled.samples[0], exact, atol=1e-9 * scale, rtol=0)


def test_the_phase_polynomial_over_whole_turns():
    bs = np.zeros((4, 4001))
    bs[2], bs[3] = np.linspace(-2, 2, 4001), 1
    pose = np.array([[0, 0, 1.0], [1, 0, 0], [0, 1, 0]])
    values = fill.fill(pose, 1.0, np.array([[0.0], [0], [0], [1]]), bs)[0]
    np.testing.assert_allclose(values, -1j * np.exp(2j * np.pi * bs[2]), atol=2e-13, rtol=0)


def test_the_parallel_fill_equals_the_serial_one(monkeypatch):
    scenario, grid = cb.paper_scenario(users=1), cb.Grid(100, 101**2)
    parallel = cb.sample_channel(scenario, grid).samples[0]
    monkeypatch.setenv("CAPABEAM_THREADS", "1")
    np.testing.assert_allclose(parallel, cb.sample_channel(scenario, grid).samples[0], rtol=1e-11)
    monkeypatch.setenv("CAPABEAM_THREADS", "none")
    with pytest.raises(ValueError, match="CAPABEAM_THREADS"):
        cb.solve(scenario)
