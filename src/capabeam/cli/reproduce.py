"""``capabeam reproduce``: the paper's three figures and its timing table."""

import itertools
import statistics
import time
from pathlib import Path
from typing import Any

from ..channel.methods import METHODS
from ..io.files import replacing
from ..plots import canvas, plot_sweep
from ..presets.paper import paper_scenario
from ..sweep.results import Average
from . import common
from .runs import summary

# The paper's text does not list its sample points, so these surround its setup.
_FIGURES: dict[str, list[float]] = {
    "current_budget": [0.01, 0.03, 0.1, 0.3, 1.0, 3.0],
    "users": [1, 2, 3, 4, 5, 6],
    "user_size": [0.2, 0.3, 0.4, 0.5, 0.6, 0.7],
}
# Seconds in the paper's table, for each user area in square metres.
_PUBLISHED = {0.25: (0.496, 7.2, 277.2), 0.5: (0.606, 13.88, 432.5)}
_DROPS, _FULL_DROPS, _TIMED_DROPS = 40, 1000, 20


def register(commands: Any) -> None:
    """Add the command."""
    parser = common.add_command(commands, "reproduce", run)
    parser.add_argument("--out", default="results", metavar="FOLDER", help="default: results")
    parser.add_argument("--workers", type=int, metavar="N", help="default: one a core")
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--drops", type=int, default=_DROPS, metavar="N", help=f"default: {_DROPS}")
    size.add_argument("--full", action="store_true", help=f"{_FULL_DROPS} drops a point")


def run(options: common.Arguments) -> None:
    """Redraw the paper's three figures and its timing table, with all three methods."""
    from .. import run_sweep

    folder, drops = Path(options.out), _FULL_DROPS if options.full else options.drops
    folder.mkdir(parents=True, exist_ok=True)
    canvas.check_picture(folder / "users.png")
    sections = []
    for key, values in _FIGURES.items():
        spec = {"drops": drops, "methods": list(METHODS), "vary": {key: values}}
        found = run_sweep(spec, folder / f"{key}.db", workers=options.workers)
        canvas.save(plot_sweep(folder / f"{key}.db"), folder / f"{key}.png")
        sections.append(f"{summary(found)}\n\n{_findings(key, found)}")
    sections.append(_timing(min(drops, _TIMED_DROPS)))
    text = "\n\n".join(sections)
    with replacing(folder / "report.txt") as file:
        file.write(f"{text}\n".encode())
    print(f"{text}\n\nwrote the figures, their runs and report.txt to {folder}")


def _findings(key: str, found: list[Average]) -> str:
    """What the means say about the paper's claims for one figure."""
    curves = {method: [a.mean for a in found if a.method == method] for method in METHODS}
    rising = all(a < b for curve in curves.values() for a, b in itertools.pairwise(curve))
    lines = [f"Every method's rate rises with {key}: {'yes' if rising else 'no'}"]
    ours = curves.pop("functional")
    for method, curve in curves.items():
        leads = [mine / theirs - 1 for mine, theirs in zip(ours, curve, strict=True)]
        lines.append(
            f"Functional leads {method} by {min(leads):.1%} to {max(leads):.1%}; over the range it "
            f"gains {ours[-1] - ours[0]:.1f} bit/s/Hz, and {method} {curve[-1] - curve[0]:.1f}"
        )
    return "\n".join(lines)


def _timing(drops: int) -> str:
    from .. import solve

    rows = []
    for area, published in _PUBLISHED.items():
        scenarios = [paper_scenario((0, drop), user_size=area**0.5) for drop in range(drops)]
        for method, seconds in zip(METHODS, published, strict=True):
            solve(scenarios[0], method)
            times = []
            for scenario in scenarios:
                began = time.perf_counter()
                solve(scenario, method)
                times.append(time.perf_counter() - began)
            rows.append((area, method, f"{statistics.median(times):.4f}", seconds))
    return common.table(("user area (m^2)", "method", "median seconds", "in the paper"), rows)
