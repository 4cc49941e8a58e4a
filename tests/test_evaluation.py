import numpy as np
import pytest

import capabeam as cb

from . import cases, naive


def waves(k, points):
    """Smooth functions that have nothing to do with the channel."""
    x, y = points.T
    return 0.05 * np.stack([np.exp(1j * (k + 1) * 9 * x * y), np.cos(40 * x + k) + y], axis=1)


def callables(function, users=3):
    return [lambda points, k=k: function(k, points) for k in range(users)]


@pytest.mark.parametrize("kind", ["plain", "off_axis", "mixed"])
def test_any_function_gets_the_oracles_rates(kind):
    scenario = cases.random_geometry(kind, 1)
    found = cb.evaluate(scenario, callables(waves, len(scenario.users)))
    rates, current, _ = naive.judge(scenario, waves, 100, 20)
    np.testing.assert_allclose(found.rates, rates, atol=1e-7 * rates.sum())
    assert found.current == pytest.approx(current, rel=1e-9)
    assert found.weighted_sum_rate == pytest.approx(np.sum(rates * (scenario.weights or 1)))
    assert found.error < 1e-5 * found.sum_rate


def test_a_fast_ripple_is_found_by_refining():
    def rippled(k, points):
        return waves(k, points) * (1 + np.cos(500 * points[:, :1]))

    found, expected = (
        cb.evaluate(cases.small(), callables(rippled)),
        naive.judge(cases.small(), rippled, 220, 8),
    )
    assert found.sum_rate == pytest.approx(expected[0].sum(), rel=1e-6)
    assert found.current == pytest.approx(expected[1], rel=1e-6)


def test_a_step_does_not_pass_as_settled():
    steps = callables(lambda k, points: points[:, 0] + 0.3 * points[:, 1] ** 2 > 0.03 * k + 0.01)
    with pytest.warns(cb.ResolutionWarning, match="not settled"):
        found = cb.evaluate(
            cases.small(), [lambda p, f=f: 0.1 * f(p) for f in steps], accuracy=1e-8
        )
    assert found.error > 1e-8 * found.sum_rate


def test_silence_has_no_rate():
    found = cb.evaluate(cases.small(), [lambda points: np.zeros(len(points))] * 3)
    assert found.sum_rate == found.current == found.error == 0


@pytest.mark.parametrize(
    "bad",
    [
        lambda points: np.full((len(points), 1), np.nan),
        lambda points: np.ones((1, len(points))),
        lambda points: np.ones((len(points), 1 + (len(points) > 9))),
        lambda points: None,
    ],
)
def test_a_bad_function_names_its_user(bad):
    good = callables(waves)
    with pytest.raises(ValueError, match="beamformer of user 1"):
        cb.evaluate(cases.small(), [good[0], bad, good[2]])
