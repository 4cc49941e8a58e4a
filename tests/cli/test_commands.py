import csv
import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import capabeam as cb
from capabeam.solver.problems import Problems

from .. import cases, naive

FORMATS = cases.DATA / "formats"
LOW = "--frequency", "2.4GHz"


def test_solve_prints_the_papers_setup(cli):
    status, out, _ = cli("solve")
    solution = cb.solve(cb.paper_scenario(0))
    assert status == 0
    assert out.splitlines()[3].split()[:3] == [
        "0",
        f"{solution.rates[0]:.6g}",
        str(solution.streams[0]),
    ]
    for part in (f"{solution.sum_rate:.7g}", "gap", "budget share", " ms"):
        assert part in out


def test_flags_reach_the_solver_and_override_the_file(cli):
    flags = "--seed 5 2 --users 2 --bs-size 1 80cm --user-size 0.3 --budget 0.5 --noise 0.1 0.2"
    flags += " --weights 1 3 --streams 2 --x-range -1 1 --max-rotation 10deg --precoder mmse"
    Path("s.toml").write_text("wavelength = 1\nz_range = [5, 6]\nusers = 9", "utf-8")
    record = json.loads(cli("solve", "s.toml", *LOW, *flags.split(), "--json")[1])
    scenario = cb.paper_scenario(
        (5, 2), users=2, frequency=2.4e9, bs_size=(1, 0.8), user_size=0.3, current_budget=0.5,
        noise_variance=(0.1, 0.2), weights=(1, 3), streams=2, x_range=(-1, 1), z_range=(5, 6),
        max_rotation=np.radians(10),
    )  # fmt: skip
    solution = cb.solve(scenario, precoder="mmse")
    assert record["rates"] == pytest.approx(solution.rates)
    assert record["weighted_sum_rate"] == pytest.approx(solution.weighted_sum_rate)
    assert sum(record["budget_shares"]) == pytest.approx(1)


@pytest.mark.parametrize(
    "flags",
    [
        "--bound dpc",
        "--method fourier --fourier-terms 15 5",
        "--method spda --spacing 8cm --precoder zf",
        "--algorithm published --user-points 64 --max-iterations 5 --start-seed 3",
    ],
)
def test_verify_confirms_each_scheme(cli, flags):
    record = json.loads(cli("solve", *LOW, *flags.split(), "--verify", "--json")[1])
    assert record["verified"]["rates"] == pytest.approx(record["rates"], rel=1e-5)
    assert record["verified"]["current"] == pytest.approx(1, rel=1e-6)


@pytest.mark.filterwarnings("default::capabeam.ResolutionWarning")
def test_a_coarse_grid_is_called_out(cli):
    status, out, err = cli("solve", "--grid")
    assert status == 0
    assert "grid claims" in out
    assert "capabeam: warning: the grid (40 x 40" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve --wavelength nan", "wavelength"),
        ("solve --bs-size 0", "bs_size"),
        ("solve --user-size 1 2 3", "user_size"),
        ("solve --noise -1", "noise_variance"),
        ("solve --users 0", "users"),
        ("solve --budget 1000mA^2", "ambiguous"),
        ("solve --x-range 0 0 --y-range 0 0 --z-range 0 0", "touches"),
        ("solve --bs-size 500", "GB"),
        ("solve --memory-limit 1MB", "memory_limit"),
        ("solve missing.toml", "missing.toml"),
        ("solve --save nowhere/a.npz", "folder that exists"),
        ("solve --plot a.txt", ".png"),
        ("sweep missing.toml", "--out"),
        ("export missing.db a.csv", "no run at"),
        ("plot missing.db", "no run at"),
        ("wmmse missing.mat", "missing.mat"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_saving_restarting_and_drawing(cli):
    assert cli("solve", FORMATS / "scenario-1.toml", "--save", "s.npz", "--plot", "a.png")[0] == 0
    again = json.loads(cli("solve", FORMATS / "scenario-1.toml", "--start", "s.npz", "--json")[1])
    assert again["weighted_sum_rate"] >= cb.load_solution("s.npz").weighted_sum_rate - 1e-9
    assert cli("plot", "s.npz")[0] == 0
    for name in ("currents", "fields", "convergence"):
        assert Path(f"a-{name}.png").read_bytes() == Path(f"s-{name}.png").read_bytes()


def test_sweep_dry_run_and_progress(cli):
    status, out, _ = cli("sweep", FORMATS / "spec-1.toml", "--out", "r.db", "--dry-run")
    assert (status, out.split(":")[0]) == (0, "32 solves")
    assert not Path("r.db").exists()
    status, out, err = cli("sweep", FORMATS / "spec-1.toml", "--out", "r.db", "--workers", 1)
    assert (status, len(out.splitlines())) == (0, 17)
    assert "32/32" in err
    assert "0 to go" in cli("sweep", FORMATS / "spec-1.toml", "--out", "r.db", "--dry-run")[1]


def test_a_sweep_in_which_everything_fails_is_an_error(cli):
    Path("s.toml").write_text("drops = 2\n[scenario]\nbs_size = 900", "utf-8")
    status, _, err = cli("sweep", "s.toml", "--out", "r.db", "--workers", 1)
    assert status == 1
    assert "all 2 solves failed; the first: this geometry needs" in err


def test_every_export_holds_the_same_table(cli):
    run = shutil.copy(FORMATS / "run-1.db", "r.db")
    columns = cb.load_sweep(run)
    assert [cli("export", run, f"a.{kind}")[0] for kind in ("csv", "npz", "mat")] == [0, 0, 0]
    with open("a.csv", newline="", encoding="utf-8") as file, np.load("a.npz") as archive:
        rows, matlab = list(csv.DictReader(file)), scipy.io.loadmat("a.mat", squeeze_me=True)
        assert list(rows[0]) == list(archive) == list(columns)
        for name in (
            "current_budget",
            "drop",
            "method",
            "precoder",
            "sum_rate",
            "rate_1",
            "status",
        ):
            assert [row[name] for row in rows] == list(map(str, columns[name].tolist()))
            assert archive[name].tolist() == matlab[name].tolist() == columns[name].tolist()
    assert cli("plot", run, "--x", "user_size")[0] == 0
    assert Path("r.png").read_bytes().startswith(b"\x89PNG")


def test_wmmse_on_a_file(cli):
    channels = cases.gaussian((3, 2, 4), 0)
    scipy.io.savemat("h.mat", {"H": channels.transpose(1, 2, 0)})
    status, out, err = cli(
        "wmmse", "h.mat", "--axes", "Nr,Nt,K", "--power", 10, "--json", "--out", "v.mat"
    )
    assert status == 0
    assert "K=3, Nr=2, Nt=4" in err
    achieved = naive.rates(channels, scipy.io.loadmat("v.mat")["precoders"], 1.0)
    assert json.loads(out)["rates"] == pytest.approx(achieved)
    assert achieved.sum() == pytest.approx(cb.wmmse(channels, 10.0).sum_rate)
    assert "overwrite" in cli("wmmse", "h.mat", "--out", "h.mat")[2]

    axes = "--axes", "B,K,Nr,Nt"
    np.save("b.npy", np.stack([channels, channels * np.nan]))
    assert "1 converged, 1 invalid" in cli("wmmse", "b.npy", *axes)[1]
    assert json.loads(cli("wmmse", "b.npy", *axes, "--json")[1])["sum_rate"][1] is None


def test_reproduce(cli):
    status, out, _ = cli("reproduce", "--drops", 1, "--workers", 1)
    assert status == 0
    assert out.count("Functional leads spda") == 3
    assert "277.2" in Path("results/report.txt").read_text("utf-8")
    assert len(list(Path("results").glob("*.png"))) == 3


def test_a_long_solve_says_what_it_is_doing(cli, monkeypatch):
    assert cli("solve")[2] == ""
    monkeypatch.setattr("capabeam.cli.watching._PATIENCE", 0.01)
    reserve = Problems.reserve
    monkeypatch.setattr(Problems, "reserve", lambda *a: time.sleep(0.5) or reserve(*a))
    status, out, err = cli("solve", "--precoder", "mrt", "--json")
    assert (status, json.loads(out)["precoder"]) == (0, "mrt")
    assert "capabeam: designing the beamformers (0 s so far)" in err


def test_solve_shows_the_dirty_paper_bound_where_users_overlap(cli):
    crowd = "solve", "--frequency", "2.4GHz", "--scatterers", 10
    shown, asked = (json.loads(cli(*crowd, "--json", *more)[1]) for more in ([], ["--bound=dpc"]))
    assert shown["sum_rate"] < shown["dpc_bound"] == asked["upper_bound"] < shown["upper_bound"]
    assert "dpc_bound" not in asked
    assert f"dpc bound    {shown['dpc_bound']:.7g}" in cli(*crowd)[1]
    assert "dpc" not in cli("solve")[1]


def test_solve_and_wmmse_take_objectives_and_precoders(cli):
    low = "solve", "--frequency", "2.4GHz"
    least = *low, "--objective", "least_power", "--min-rates", 3, 4, 5
    record = json.loads(cli(*least, "--json", "--verify")[1])
    assert record["rates"] == pytest.approx([3, 4, 5]) == record["verified"]["rates"]
    assert record["spent"] == pytest.approx(record["verified"]["current"])
    assert f"spent        {record['spent']:.7g} A^2" in cli(*least)[1]
    assert "least rate" in cli(*low, "--objective", "max_min")[1]
    assert "min_rates are not met" in cli(*low, "--min-rates", 1000)[1]
    coded = json.loads(
        cli(*low, "--precoder", "dpc", "--weights", 1, 3, 2, "--json", "--verify")[1]
    )
    assert coded["order"] == [1, 2, 0]
    assert coded["rates"] == pytest.approx(coded["verified"]["rates"], rel=1e-5)

    channels = cases.gaussian((4, 3, 2, 6), 0)
    np.save("one.npy", channels[0])
    np.save("batch.npy", channels)
    flags = "--precoder", "zf", "--objective", "least_power", "--min-rates", 1, "--power", 100
    out = cli("wmmse", "batch.npy", "--axes", "B,K,Nr,Nt", *flags, "--out", "v.npz")[1]
    wanted = cb.wmmse_batch(channels, 100, precoder="zf", objective="least_power", min_rates=1)
    assert f"spent        mean {wanted.spent.mean():.7g} over 4" in out
    np.testing.assert_allclose(np.load("v.npz")["spent"], wanted.spent)
    out = cli("wmmse", "one.npy", "--axes", "K,Nr,Nt", "--precoder", "dpc", "--out", "v.mat")[1]
    assert "encoded      0, 1, 2" in out
    assert scipy.io.loadmat("v.mat")["order"].ravel().tolist() == [0, 1, 2]
