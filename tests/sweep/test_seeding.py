"""Draws and schemes that use global random numbers, or a generator of their own."""

import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import capabeam as cb

from .test_runner import assert_same_rows, sweep


def at(x, y):
    return cb.paper_scenario(frequency=1e9, users=[cb.PointAntenna((x, y, 9))])


def global_draw(rng):
    return at(np.random.uniform(-5, 5), random.uniform(-5, 5))


def random_scheme(scenario, channel):
    return [np.ones((1, 1)) * np.random.uniform() * random.random()]


SPEC = {"drops": 24, "draw": global_draw, "precoders": ["mrt", random_scheme]}


@pytest.mark.slow
def test_global_random_numbers_follow_the_seed_and_the_drop_alone(tmp_path):
    np.random.seed(1)
    random.seed(1)
    here = sweep(SPEC, tmp_path / "here.db")
    assert (np.random.random(), random.random()) == (
        np.random.RandomState(1).random(),
        random.Random(1).random(),
    )
    assert len(set(here["sum_rate"])) == 48
    assert not set(sweep(SPEC | {"seed": 1}, tmp_path / "a.db")["sum_rate"]) & set(here["sum_rate"])
    with ThreadPoolExecutor(3) as threads:
        assert_same_rows(sweep(SPEC, tmp_path / "threads.db", executor=threads, workers=3), here)
    sweep(SPEC | {"drops": 5}, tmp_path / "resumed.db")
    assert_same_rows(sweep(SPEC, tmp_path / "resumed.db", workers=2), here)


def test_each_source_of_random_numbers_has_its_own(tmp_path):
    seen = set()

    def draw(rng):
        seen.update([rng.random(), np.random.random(), random.random()])
        return at(0, 0)

    def scheme(scenario, channel):
        seen.update([np.random.random(), random.random()])
        return [np.ones((1, 1))]

    sweep({"drops": 2, "draw": draw, "precoders": [scheme]}, tmp_path / "a.db")
    assert len(seen) == 10


def test_a_draw_with_a_generator_of_its_own_is_doubted_once(tmp_path):
    own = np.random.default_rng(0)
    spec = {"drops": 2, "draw": lambda rng, y: at(own.uniform(), y), "vary": {"y": [0, 1]}}
    with pytest.warns(cb.InputWarning, match="two different scenarios for drop 0") as caught:
        assert len(sweep(spec, tmp_path / "a.db")["drop"]) == 4
    assert len(caught) == 1
