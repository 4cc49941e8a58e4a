"""How time grows with each size: python -m benchmarks.scaling [--write]."""

import math
import sys
from functools import partial

import numpy as np

import capabeam as cb

from . import baselines
from .measure import ROOT, exponent, markdown, publish, sized, timed
from .workloads import on_grid

_ITERATIONS = 3  # of the paths that have no good stopping rule; their cost is per iteration
_OURS = {"default": "functional", "Fourier": "fourier", "SPDA": "spda"}
_BASELINES = ("literal", "dense Fourier", "dense accurate")
_GRIDS = ("literal", "fixed grid")


def _all(ours, dense, fourier):
    """Sizes for each path: ours, the dense grids, and dense Fourier where it fits."""
    sizes = dict.fromkeys((*_OURS, "fixed grid"), ours)
    return sizes | dict.fromkeys(("literal", "dense accurate"), dense) | {"dense Fourier": fourier}


STUDIES = {
    "M_B": {
        "literal": [20**2, 28**2, 40**2, 56**2, 72**2],
        "fixed grid": [n * n for n in (20, 40, 80, 160, 320)],
    },
    "M_U": dict.fromkeys(_GRIDS, (8**2, 12**2, 18**2, 26**2, 36**2)),
    "users": _all([2, 4, 8, 16, 30], [2, 4, 8], [2, 4, 8]),
    "frequency (GHz)": _all([2.4, 5, 10, 28, 60], [2.4, 10, 28], [1.8, 2.4, 3.3]),
    "BS side (m)": _all([0.5, 1, 2, 4, 6.3], [0.5, 1, 2], [1, 2, 3]),
    "user side (m)": _all([0.125, 0.25, 0.5, 1, 1.4], [0.125, 0.25, 0.5], [0.25, 0.5, 1]),
    "modes": dict.fromkeys(("default", "default, 3 iterations"), (3, 6, 12, 20, 30)),  # users
}
_SETTINGS = {
    "users": lambda size: {"users": size},
    "modes": lambda size: {"users": size},
    "frequency (GHz)": lambda size: {"frequency": size * 1e9},
    "BS side (m)": lambda size: {"bs_size": size},
    "user side (m)": lambda size: {"user_size": size},
}


def _call(study, path, size, seed):
    """A call that returns the sum rate, and its scenario."""
    settings = _SETTINGS.get(study, lambda _: {})(size)
    low = path == "dense Fourier" or study in ("M_B", "M_U")
    scenario = cb.paper_scenario(seed, **({"frequency": 2.4e9} if low else {}) | settings)
    bs_points = size if study == "M_B" else 400 if study == "M_U" else 1600
    user_points = size if study == "M_U" else 100
    orders = math.isqrt(bs_points), math.isqrt(user_points)
    calls = {
        "default, 3 iterations": lambda: (
            cb.solve(scenario, tolerance=0, max_iterations=3, effort=0).sum_rate
        ),
        "literal": partial(baselines.literal, scenario, *orders, _ITERATIONS),
        "dense Fourier": partial(baselines.dense_fourier, scenario, _ITERATIONS),
        "dense accurate": partial(baselines.dense_accurate, scenario),
        "fixed grid": lambda: (
            on_grid(scenario, cb.Grid(user_points, bs_points), _ITERATIONS).sum_rate
        ),
    }
    return calls.get(path, lambda: cb.solve(scenario, _OURS[path]).sum_rate), scenario


def measure(study, path):
    """(size, seconds, sum rate) at each size: the drop of median time among a few."""
    sizes = STUDIES[study][path]
    seeds = range(sized(3 if path not in _BASELINES else 1, 1))
    if path not in _BASELINES:
        _call(study, path, sizes[0], 0)[0]()
    points = []
    for size in sized(sizes, sizes[:1]):
        drops = [_call(study, path, size, seed) for seed in seeds]
        runs = sorted((*timed(call), seed) for seed, (call, _) in enumerate(drops))
        seconds, rate, seed = runs[len(runs) // 2]
        # The study of modes varies the users, and counts their modes.
        modes = sum(map(len, cb.prepare(drops[seed][1]).matrices)) if study == "modes" else None
        points.append((modes or size, seconds, rate))
    return points


def _longest(study):
    return max(STUDIES[study], key=lambda path: max(STUDIES[study][path]))


def _draw(curves):
    from matplotlib.figure import Figure

    figure = Figure((13, 6.5), layout="constrained")
    panels, lines = figure.subplots(2, 4).ravel(), {}
    paths = list(dict.fromkeys(path for _, path in curves))
    for (study, path), points in curves.items():
        axes, style = (
            panels[list(STUDIES).index(study)],
            "o-" if path not in _BASELINES else "s--",
        )
        (lines[path],) = axes.loglog(
            *np.array(points).T[:2], style, color=f"C{paths.index(path)}", markersize=4
        )
        axes.set(xlabel=study, ylabel="seconds")
        ticks = sorted({point[0] for point in curves[study, _longest(study)]})
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks], fontsize=8)
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    panels[-1].axis("off")
    panels[-1].legend(lines.values(), lines, loc="center")
    return figure


def main():
    curves = {(study, path): measure(study, path) for study in STUDIES for path in STUDIES[study]}
    rows = []
    for (study, path), points in curves.items():
        sizes, seconds, rates = zip(*points, strict=True)
        spans = (
            f"{v[0]:{form}} to {v[-1]:{form}}"
            for v, form in ((sizes, "g"), (seconds, ".2g"), (rates, ".0f"))
        )
        rows.append((study, path, *spans, f"{exponent(sizes, seconds):.1f}"))
    publish("scaling", markdown(("Size", "Path", "Range", "Seconds", "Sum rate", "Exponent"), rows))
    figure = _draw(curves)
    if "--write" in sys.argv:
        figure.savefig(ROOT / "docs/figures/scaling.png", dpi=90)


if __name__ == "__main__":
    main()
