"""The tables of the docs: python -m benchmarks.report [--write] [SECTION ...].

Each ratio is measured within one run.
"""

import contextlib
import cProfile
import os
import pstats
import re
import signal
import sys
import tempfile
import threading
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import capabeam as cb
from capabeam.kernels.fill import fill_parallel, fill_serial
from capabeam.runtime import jit

from . import baselines
from .measure import ROOT, SMALLEST, markdown, peak_megabytes, publish, python, sized, timed
from .suites import Process
from .workloads import MATRICES, WORKLOADS, drop, gaussian, rate_of

DROPS = [drop(seed) for seed in range(sized(20, 1))]
ONE_THREAD = mock.patch.dict(os.environ, CAPABEAM_THREADS="1")


def _ms(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def headline():
    def ours():
        return [timed(lambda s=scenario: cb.solve(s).sum_rate) for scenario in DROPS]

    for seed in range(100, 100 + len(DROPS)):  # other drops fill the tables of quadrature rules
        cb.solve(drop(seed))
    runs = {"`cb.solve`": ours()}
    with ONE_THREAD:
        runs["`cb.solve`, one thread"] = ours()
    dense = runs["(c) dense NumPy"] = [timed(partial(baselines.dense_accurate, s)) for s in DROPS]
    rows = []
    for name, own in runs.items():
        seconds, rates = np.array(own).T
        ratio = np.median(np.array(dense)[:, 0] / seconds)
        rows.append(
            (
                name,
                _ms(np.median(seconds)),
                _ms(seconds.mean()),
                f"{ratio:.0f}",
                f"{rates.mean():.3f}",
            )
        )
    return markdown(("Path", "Median", "Mean", "Median speed-up", "Mean sum rate"), rows)


def methods():
    rows = []
    for area in (0.25, 0.5):
        names = ("functional", "fourier", "spda")
        drops = [drop(seed, user_size=area**0.5) for seed in range(len(DROPS))]
        runs = np.array(
            [[timed(lambda s=s, m=m: cb.solve(s, m).sum_rate, 3) for m in names] for s in drops]
        )
        for name, (seconds, rates) in zip(names, runs.transpose(1, 2, 0), strict=True):
            ratio = np.median(seconds / runs[:, 0, 0])
            rows.append(
                (
                    f"28 GHz, {area} m²",
                    name,
                    _ms(np.median(seconds)),
                    f"{ratio:.1f}",
                    f"{rates.mean():.1f}",
                )
            )
    low = drop(frequency=sized(2.4e9, 1e9))
    ours = timed(lambda: cb.solve(low).sum_rate, 21)
    for name, (seconds, rate) in {
        "functional": ours,
        "(b) dense Fourier": timed(lambda: baselines.dense_fourier(low)),
    }.items():
        rows.append(
            ("2.4 GHz, 0.25 m²", name, _ms(seconds), f"{seconds / ours[0]:.0f}", f"{rate:.1f}")
        )
    return markdown(("Setup", "Method", "Median", "Times the default", "Sum rate"), rows)


def sizes():
    rows = []
    for name in sized(
        ("paper", "fourier", "spda", "published", "evaluate", "large_bs", "many_users"), ["paper"]
    ):
        call = WORKLOADS[name]()
        call()
        seconds, result = timed(call, 3)
        peak = peak_megabytes(
            f"from benchmarks.workloads import WORKLOADS; WORKLOADS[{name!r}]()()"
        )
        status = getattr(result, "status", "")
        rows.append((f"`{name}`", _ms(seconds), f"{peak:.0f} MB", f"{rate_of(result):.1f}", status))
    return markdown(("Workload", "Time", "Peak memory", "Sum rate", "Status"), rows)


def fill():
    scenario, orders = drop(users=1), sized((80, 14), (8, 4))
    x, y, weights = baselines.gauss_grid((2, 2), orders[0])
    a, b, user_weights = baselines.gauss_grid((0.5, 0.5), orders[1])
    tables = np.array([a, b, 0 * a, user_weights]), np.array([x, y, 0 * x, weights])
    out, pose = np.zeros((len(a), len(x)), complex), np.array([[1.0, 2, 25], [1, 0, 0], [0, 1, 0]])
    arguments = pose, scenario.wavelength, *tables, out
    calls = {
        "NumPy": partial(baselines.fill, scenario, scenario.users[0], *orders),
        "Kernel, one thread": partial(fill_serial, *arguments),
        "Kernel, two threads": partial(fill_parallel, *arguments),
    }
    rounds = [[timed(call, 5)[0] for call in calls.values()] for _ in range(sized(9, 1))]
    seconds = np.median(rounds, axis=0)
    rows = [
        (name, f"{1e9 * t / out.size:.3g}", f"{seconds[0] / t:.1f}")
        for name, t in zip(calls, seconds, strict=True)
    ]

    # A cached kernel keeps no assembly, so a fresh copy is compiled.
    fresh = jit.njit(**jit._FLAGS)(fill_serial.py_func)
    fresh(*arguments)
    packed = re.findall(r"\bv\w+pd\b.*%([xyz]mm)", fresh.inspect_asm(fresh.signatures[0]))
    widest = max(packed, default="none")
    return (
        f"{markdown(('Fill', 'ns an entry', 'Speed-up'), rows)}\n\n"
        f"The second thread gains {seconds[1] / seconds[2]:.2f}. The kernel's assembly has "
        f"{packed.count(widest)} packed double-precision instructions on `{widest}` registers."
    )


def matrices():
    rows = []
    for name, (seed, shape, power) in sized(MATRICES, dict(list(MATRICES.items())[-1:])).items():
        channels, solve, count = gaussian(seed, shape), cb.wmmse, 1
        plain = partial(baselines.plain_wmmse, channels, power, 1.0)
        target = plain()
        if shape == (4, 2, 8):
            solve, count = cb.wmmse_batch, sized(1000, 4)
            channels = np.repeat(channels[None], count, axis=0)
        quick = partial(solve, channels, power, effort=0)
        steps = next(
            n for n in range(1, 1000) if rate_of(quick(max_iterations=n)) >= 0.999 * target
        )
        rounds = []
        for _ in range(sized(9, 1)):
            with threadpool_limits(1):  # the faster setting for NumPy at these sizes
                theirs = timed(plain)[0]
            rounds.append((theirs, timed(partial(quick, max_iterations=steps), 15)[0] / count))
        theirs, ours = np.median(rounds, axis=0)
        default, result = timed(partial(solve, channels, power), 5)
        rows.append(
            (
                name,
                _ms(theirs),
                f"{target:.1f}",
                f"{_ms(ours)} ({steps})",
                f"{rate_of(quick(max_iterations=steps)):.1f}",
                f"{theirs / ours:.0f}",
                _ms(default / count),
                f"{rate_of(result):.1f}",
            )
        )
    header = (
        "Case",
        "NumPy",
        "Its rate",
        "To match it (iterations)",
        "Rate then",
        "Sooner by",
        "Default",
        "Its rate",
    )
    return markdown(header, rows)


def sweeps():
    spec = {"seed": 5, "drops": sized(600, 2), "vary": {"current_budget": [0.1, 1.0]}}
    cheap = {"scenario": {"frequency": 2.4e9}, "solver": {"effort": 0}}
    with tempfile.TemporaryDirectory() as folder:
        rounds = []
        for i in range(sized(3, 1)):
            run = partial(cb.run_sweep, spec, progress=False)
            (one, _), (two, found) = (
                timed(partial(run, f"{folder}/{i}-{n}.db", workers=n)) for n in (1, 2)
            )
            rounds.append(
                (one, two, one / cb.load_sweep(f"{folder}/{i}-1.db")["seconds"].sum() - 1)
            )
        one, two, overhead = np.median(rounds, axis=0)
        solves = 2 * spec["drops"]
        rows = [
            ("One single-threaded worker", f"{solves / one:.0f} solves/s"),
            ("Two workers", f"{solves / two:.0f} solves/s, {one / two:.2f} times as many"),
            ("What the runner adds to one worker's solves", f"{overhead:.1%}"),
            ("Mean sum rate at 1 A²", f"{found[1].mean:.1f}"),
        ]
        for drops in sized((1000, 10_000), (2,)):
            arguments = cheap | {"drops": drops}, f"{folder}/{drops}.db"
            call = f"run_sweep(*{arguments}, workers=1, progress=False)"
            peak = peak_megabytes(f"import capabeam; capabeam.{call}")
            rows.append((f"Peak memory, {drops:,} drops at 2.4 GHz", f"{peak:.0f} MB"))
    return markdown(("Measure", "Value"), rows)


def _interrupt_delay():
    channels, sent = gaussian(0, (40, 8, 200)), time.perf_counter() + 1
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    with contextlib.suppress(KeyboardInterrupt):
        cb.wmmse(channels, 1e5, effort=6, tolerance=0, max_iterations=100_000)
    return time.perf_counter() - sent


def startup():
    rows = [
        ("`import capabeam`", timed(lambda: python("-c", "import capabeam"), 5)[0]),
        ("Later `capabeam solve`", Process().track_later_solve()),
    ]
    if not SMALLEST:  # CI has compiled once already, for asv
        rows.append(("First `capabeam solve`, compiling", Process().track_first_solve()))
    refuse = partial(np.testing.assert_raises, ValueError, cb.solve, drop(bs_size=5000.0))
    rows.append(("Refusing a 5 km aperture, in process", timed(refuse, 5)[0]))
    rows.append(("Ctrl-C during a long solve", _interrupt_delay()))
    return markdown(("Step", "Time"), [(name, _ms(seconds)) for name, seconds in rows])


_STAGES = {
    "links_of": "Survey the geometry",
    "expand": "Fill, transform to Legendre coefficients, check",
    "compress": "Compress: Gram matrix, pivoted Cholesky, eigenproblem",
    "gram_of": "Couple the users",
    "search": "Start and ascend",
    "_solution": "Downlink rates of the result",
}


def stages():
    def profile(scenario):
        with ONE_THREAD, cProfile.Profile() as profiler:
            cb.solve(scenario)
        own = {
            key[2]: row[3]
            for key, row in pstats.Stats(profiler).stats.items()
            if "capabeam" in key[0] and "kernels" not in key[0]
        }
        return [own[name] / own["solve"] for name in _STAGES]

    shares = np.median([profile(scenario) for scenario in DROPS], axis=0)
    rows = [(label, f"{share:.0%}") for label, share in zip(_STAGES.values(), shares, strict=True)]
    return markdown(("Stage", "Median share of one thread's time"), rows)


def grids():
    scenario, rows = drop(), []
    for bs, user in sized(
        ((20, 5), (40, 10), (60, 15), (80, 16), (100, 16), (120, 16), (160, 16)), [(20, 5)]
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = cb.solve(scenario, grid=cb.Grid(user**2, bs**2))
        rates = f"{solution.claimed_sum_rate:.2f}", f"{solution.sum_rate:.2f}"
        rows.append((f"{bs}²", f"{user}²", *rates, "yes" if caught else "no"))
    rows.append(("default", "default", "", f"{cb.solve(scenario).sum_rate:.2f}", "no"))
    return markdown(("M_B", "M_U", "Claimed", "Achieved", "Warns"), rows)


def errors():
    box = {"x_range": (-0.5, 0.5), "y_range": (-0.5, 0.5), "frequency": 10e9}
    drops, rows = [*DROPS[:5], *(drop(seed, **box) for seed in range(sized(5, 1)))], []
    for accuracy in sized((1e-2, 1e-3, 1e-5, 1e-7, 1e-9), [1e-2]):
        found, seconds = [], []
        for scenario in drops:
            elapsed, solution = timed(partial(cb.solve, scenario, accuracy=accuracy))
            functions = [partial(solution.beamformer, k) for k in range(3)]
            found.append(
                cb.evaluate(scenario, functions, accuracy=1e-9).sum_rate / solution.sum_rate - 1
            )
            seconds.append(elapsed)
        rows.append((f"{accuracy:.0e}", f"{np.abs(found).max():.0e}", _ms(np.median(seconds[:5]))))
    return markdown(("`accuracy`", "Largest relative error", "Median time, paper's setup"), rows)


PERFORMANCE = (headline, stages, methods, sizes, fill, matrices, sweeps, startup)
ACCURACY = (errors, grids)


def main():
    chosen = [word for word in sys.argv[1:] if word != "--write"]
    cb.solve(drop(frequency=2.4e9, x_range=(0, 0.1), y_range=(0, 0.1)))
    for sections, page in ((PERFORMANCE, "performance"), (ACCURACY, "accuracy")):
        for section in sections:
            if not chosen or section.__name__ in chosen:
                publish(section.__name__, section(), ROOT / f"docs/{page}.md")


if __name__ == "__main__":
    main()
