"""Sweeps with a caller's schemes and draws, and with varied solver settings."""

import importlib.util
import multiprocessing
import sys
import threading
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import capabeam as cb
from capabeam import plots
from capabeam.sweep.spec import load_spec

from .. import processes
from .test_runner import assert_same_rows, sweep

CODE = """
import numpy as np
import capabeam as cb
from my_parts import first_modes

SHARE = 1.0

def matched(scenario, channel):
    if scenario.users[0].center[0] > 1.9:
        raise RuntimeError("=too far east")
    return first_modes(channel, SHARE * scenario.current_budget)

def ring(rng, radius, frequency):
    angles = rng.uniform(0, 2 * np.pi, 2)
    users = [cb.PointAntenna((radius * np.cos(a), radius * np.sin(a), 9)) for a in angles]
    return cb.paper_scenario(users=users, frequency=frequency)
"""
PARTS = """
import numpy as np

def first_modes(channel, budget):
    return [h[0].conj() / np.linalg.norm(h[0]) * (budget / 2) ** 0.5 for h in channel.matrices]
"""
SPEC = """
drops = 6
precoders = ["wmmse", "my_code:matched"]
draw = "my_code:ring"
[scenario]
frequency = "1 GHz"
[vary]
radius = [2, 4]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in (("my_code.py", CODE), ("my_parts.py", PARTS), ("spec.toml", SPEC)):
        Path(name).write_text(text, "utf-8")
    return tmp_path


def test_a_named_scheme_and_draw_are_paired_and_fail_only_their_own_rows(folder):
    before = sys.path[:]
    rows = sweep("spec.toml", "a.db")
    assert (sys.path, "my_code" in sys.modules) == (before, False)
    for drop, radius, precoder, rate, error in zip(
        *(rows[name] for name in ("drop", "radius", "precoder", "sum_rate", "error")), strict=True
    ):
        angles = np.random.default_rng((0, drop)).uniform(0, 2 * np.pi, 2)
        users = [cb.PointAntenna((radius * np.cos(a), radius * np.sin(a), 9)) for a in angles]
        fails = precoder != "wmmse" and users[0].center[0] > 1.9
        assert error == ("RuntimeError: =too far east" if fails else "")
        if precoder == "wmmse":
            assert rate == pytest.approx(
                cb.solve(cb.paper_scenario(users=users, frequency=1e9)).sum_rate
            )
    assert 0 < np.isnan(rows["sum_rate"]).sum() < 12


@pytest.mark.slow
def test_every_kind_of_worker_gives_the_same_rows_without_the_files(folder, tmp_path_factory):
    from distributed import Client, LocalCluster

    expected, elsewhere = sweep("spec.toml", "a.db"), tmp_path_factory.mktemp("elsewhere")
    processes.run(
        [*processes.CAPABEAM, "sweep", folder / "spec.toml", "--out", "b.db", "--workers", 2],
        elsewhere,
    )
    assert_same_rows(cb.load_sweep(elsewhere / "b.db"), expected)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(len, "").result()  # it starts before the folder is on any path
        assert_same_rows(sweep("spec.toml", "c.db", executor=pool), expected)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": elsewhere}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        assert_same_rows(sweep("spec.toml", "d.db", executor=client), expected)


@pytest.mark.slow
def test_functions_of_a_notebook_reach_spawned_workers(folder):
    """As in a notebook, they have no file."""
    source = f"""{PARTS}
import capabeam as cb
scheme, draw = lambda s, c: first_modes(c, 1.0), lambda rng: cb.paper_scenario(rng, users=2)
draw.__name__ = "draw"
for workers in (1, 2):
    spec = {{"drops": 3, "precoders": [scheme], "draw": draw}}
    print(cb.run_sweep(spec, f"{{workers}}.db", workers=workers, progress=False))
"""
    here, spawned = processes.run([sys.executable, "-c", source])[0].splitlines()
    assert here == spawned
    assert "solved=3" in here


def test_changed_source_is_reported_and_its_failed_rows_are_tried_again(folder):
    first = sweep("spec.toml", "a.db")
    Path("my_code.py").write_text(
        f"# Only a comment, and another function.\n{CODE}\ndef f(): 1", "utf-8"
    )
    assert_same_rows(sweep("spec.toml", "a.db"), first)
    for name, text in (
        ("my_code.py", CODE.replace("1.0", "0.5")),
        ("my_parts.py", PARTS.replace("/ 2", "/ 3")),
    ):
        Path("my_code.py").write_text(CODE, "utf-8")
        Path(name).write_text(text, "utf-8")
        err = processes.run(
            [*processes.CAPABEAM, "sweep", "spec.toml", "--out", "a.db", "--dry-run"]
        )[1]
        assert "source of my_code:matched" in err
    Path("my_code.py").write_text(CODE.replace("1.9", "9.9"), "utf-8")
    for _ in range(2):  # the run now holds rows of both, and keeps saying so
        with pytest.warns(cb.InputWarning, match="source of my_code:matched .* has changed"):
            mended = sweep("spec.toml", "a.db")
    solved = first["error"] == ""
    np.testing.assert_array_equal(mended["sum_rate"][solved], first["sum_rate"][solved])
    assert set(mended["error"]) == {""}


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numba", "torch"])
def test_a_scheme_may_use_openmp_that_the_parent_has_used(library, folder):
    if not importlib.util.find_spec(library):
        pytest.skip(f"needs {library}")
    work = {
        "numba": """
import numba

@numba.njit(parallel=True)
def work():
    total = 0.0
    for i in numba.prange(1000):
        total += i
    return total
""",
        "torch": """
import torch

def work():
    x = torch.ones(256, 256, requires_grad=True)
    (x @ x).relu().sum().backward()
""",
    }
    source = f"""{PARTS}{work[library]}
import capabeam as cb

def scheme(scenario, channel):
    work()
    return first_modes(channel, 0.5)

work()
spec = {{"drops": 4, "precoders": [scheme], "scenario": {{"frequency": 1e9}}}}
print(cb.run_sweep(spec, "a.db", workers=2, progress=False)[0].solved)
"""
    assert processes.run([sys.executable, "-c", source])[0] == "4\n"


def test_reading_a_run_imports_nothing_that_it_names(folder, cli):
    assert (
        "* leaves out failed drops" in cli("sweep", "spec.toml", "--out", "a.db", "--workers", 1)[1]
    )
    Path("my_code.py").write_text("open('imported', 'w').close()", "utf-8")
    assert [cli(*words)[0] for words in (["export", "a.db", "a.csv"], ["plot", "a.db"])] == [0, 0]
    assert len(plots.plot_cdf("a.db").axes[0].lines) > 4
    assert not Path("imported").exists()


def test_a_function_that_cannot_travel_says_so_and_runs_here(tmp_path):
    lock = threading.Lock()
    spec = {"drops": 2, "draw": lambda rng: lock and cb.paper_scenario(rng, frequency=1e9)}
    with pytest.raises(ValueError, match=r"<lambda> cannot be sent.*workers=1"):
        sweep(spec, tmp_path / "a.db", workers=2)
    assert set(sweep(spec, tmp_path / "a.db")["error"]) == {""}


def test_a_draw_may_move_its_users_with_the_budget_or_fail(tmp_path):
    def draw(rng, current_budget):
        assert rng.random() < 0.7 or current_budget < 20
        return cb.paper_scenario(frequency=1e9, distance=current_budget)

    rows = sweep(
        {"drops": 3, "draw": draw, "vary": {"current_budget": [10, 20]}}, tmp_path / "a.db"
    )
    fails = [
        np.random.default_rng((0, d)).random() >= 0.7 and b == 20
        for d in range(3)
        for b in (10, 20)
    ]
    assert np.isnan(rows["sum_rate"]).tolist() == fails != [False] * 6
    expected = [cb.solve(cb.paper_scenario(frequency=1e9, distance=d)).sum_rate for d in (10, 20)]
    assert rows["sum_rate"][:2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"precoders": ["absent:f"]}, "cannot import absent:f.*working folder"),
        ({"precoders": ["my_code:matchd"]}, "Did you mean 'matched'"),
        ({"precoders": ["my_code.matched"]}, "module:function"),
        ({"precoders": ["my_code.py:matched"]}, "module:function"),
        ({"precoders": ["my_code:ring"]}, r"accept a call with \(scenario, channel\)"),
        ({"precoders": [lambda s, c: 1, lambda s, c: 2]}, "named twice"),
        ({"draw": "my_code:ring", "vary": {"radios": [1]}}, "radios"),
        ({"draw": lambda rng: 3}, "must return a Scenario"),
        ({"draw": lambda rng, drop: 3, "vary": {"drop": [1]}}, "another name"),
        (
            {"draw": lambda rng, spacing=1: 3, "methods": "spda", "vary": {"spacing": [1]}},
            "goes to the solver",
        ),
        ({"draw": lambda rng, x: 3, "scenario": {"x": object()}}, "functools.partial"),
        ({"vary": {"effort": [0, 9]}}, "at most 6"),
        ({"vary": {"spacing": [0.1]}}, "vary.spacing has no effect"),
        ({"vary": {"effort": [1]}, "solver": {"effort": 1}}, "both fixed"),
        ({"solver": {"grid": "yes"}}, "true, false"),
        ({"solver": {"user_points": 4}, "methods": "spda"}, "no effect"),
        ({"vary": {"snr_db": [1]}, "scenario": {"current_budget": 1}}, "not both"),
    ],
)
def test_a_bad_function_or_setting_is_refused_before_any_work(table, message, folder):
    with pytest.raises(ValueError, match=message):
        load_spec({"drops": 1} | table)


@pytest.mark.parametrize(
    ("key", "values", "method"),
    [
        ("spacing", [0.1, 0.2], "spda"),
        ("fourier_terms", [3, 9], "fourier"),
        ("max_iterations", [1, 3], "functional"),
        ("algorithm", ["published", "accelerated"], "functional"),
        ("accuracy", [0.1, 1e-6], "functional"),
    ],
)
def test_a_solver_setting_varies(key, values, method, tmp_path):
    spec = {"drops": 1, "methods": method, "scenario": {"frequency": 1e9}, "vary": {key: values}}
    rows, scenario = sweep(spec, tmp_path / "a.db"), cb.paper_scenario((0, 0), frequency=1e9)
    expected = [cb.solve(scenario, method, **{key: value}).sum_rate for value in values]
    assert (rows[key].tolist(), rows["sum_rate"].tolist()) == (values, expected)
    assert expected[0] != expected[1]


def test_a_fixed_grid_is_swept_with_its_claims_and_doubted_once(tmp_path):
    spec = {"drops": 2, "methods": ["functional", "spda"], "vary": {"user_points": [16, 25]}}
    with pytest.warns(cb.ResolutionWarning):
        rows = sweep(spec, tmp_path / "a.db")
        solution = cb.solve(cb.paper_scenario((0, 1)), grid=cb.Grid(25))
    assert [rows["sum_rate"][6], rows["claimed_sum_rate"][6]] == pytest.approx(
        [solution.sum_rate, solution.claimed_sum_rate]
    )
    assert np.isnan(rows["claimed_sum_rate"]).tolist() == [False, True] * 4
    low = {"drops": 1, "scenario": {"frequency": 1e9}, "vary": {"grid": [False, True, cb.Grid(64)]}}
    assert np.isnan(sweep(low, tmp_path / "b.db")["claimed_sum_rate"]).tolist() == [
        True,
        False,
        False,
    ]


def test_distance_and_snr_are_numbers_that_keep_each_users_direction(tmp_path):
    spec = {"drops": 1, "scenario": {"frequency": 1e9}}
    rows = sweep(
        spec | {"vary": {"distance": [10, "0.1 km"], "snr_db": ["-10 dB"]}}, tmp_path / "a.db"
    )
    assert (rows["distance"].tolist(), rows["snr_db"].tolist()) == ([10, 100], [-10, -10])
    near, drawn = (
        cb.paper_scenario((0, 0), frequency=1e9, **k) for k in ({"distance": 10, "snr_db": -10}, {})
    )
    assert rows["sum_rate"][0] == cb.solve(near).sum_rate
    assert near.current_budget == pytest.approx(5.6e-4)
    for moved, user in zip(near.users, drawn.users, strict=True):
        assert moved.center == pytest.approx(
            np.array(user.center) * 10 / np.linalg.norm(user.center)
        )
        assert moved.rotation == user.rotation
    with pytest.raises(ValueError, match="one noise_variance"):
        cb.paper_scenario(snr_db=0, noise_variance=[1, 2, 3])
