"""Mean sum rates with confidence bands."""

from typing import Any

import numpy as np

from .. import _checks
from ..io.files import FileName
from ..sweep import store
from ..sweep.results import Average, averages
from .canvas import new_figure

_LABELS = {
    "current_budget": "Current budget (A²)",
    "noise_variance": "Noise variance (V²)",
    "users": "Number of users",
    "user_size": "Side of a user's aperture (m)",
    "bs_size": "Side of the BS aperture (m)",
    "wavelength": "Wavelength (m)",
    "frequency": "Frequency (Hz)",
    "max_rotation": "Largest rotation (rad)",
}
_STYLES = ("o-", "s--", "^-.", "d:")


def plot_sweep(path: FileName, x: str | None = None) -> Any:
    """Plot a run against the varied setting `x` (the first by default), with 95% bands."""
    with store.reading(path) as run:
        spec, found = run.spec, averages(run)
    if not any(average.solved for average in found):
        raise ValueError(f"{path} has no solved drops to plot; run its sweep first")
    x = next(iter(spec.vary), None) if x is None else _checks.choice("varied setting", x, spec.vary)
    values: list[Any] = spec.vary[x] if x else ["all drops"]
    numeric = all(isinstance(value, int | float) for value in values)
    places = values if numeric else list(range(len(values)))

    curves: dict[str, list[tuple[float, float, float]]] = {}
    for average in found:
        place = places[values.index(average.settings[x]) if x else 0]
        label = _label(average, x, len(spec.precoders) > 1)
        curves.setdefault(label, []).append((place, average.mean, average.margin))

    figure = new_figure(6.0, 4.2)
    axes = figure.subplots()
    for i, (label, curve) in enumerate(sorted(curves.items(), key=lambda item: -item[1][-1][1])):
        at, mean, margin = np.array(sorted(curve)).T
        style = _STYLES[i % len(_STYLES)]
        if numeric and len(at) > 1:
            (line,) = axes.plot(at, mean, style, label=label, markersize=4, linewidth=1.2)
            axes.fill_between(
                at, mean - margin, mean + margin, color=line.get_color(), alpha=0.18, lw=0
            )
        else:
            axes.errorbar(at, mean, margin, fmt=style[0], label=label, capsize=4)
    if not numeric:
        axes.set_xticks(places, map(str, values), parse_math=False)
    elif min(places) > 0 and max(places) >= 30 * min(places):
        axes.set_xscale("log")
    elif x == "users":
        axes.set_xticks(places)

    failed, solved = sum(a.failed for a in found), max(a.solved for a in found)
    note = f"; {failed} failed solves left out" if failed else ""
    axes.set_title(f"Mean of {solved} drops, with 95% confidence{note}", fontsize="medium")
    axes.set(xlabel=_LABELS.get(x or "", x), ylabel="Sum rate (bit/s/Hz)")
    axes.grid(alpha=0.3)
    for text in axes.legend().get_texts():
        text.set_parse_math(False)
    return figure


def _label(average: Average, x: str | None, with_precoder: bool) -> str:
    others = [f"{key} = {value}" for key, value in average.settings.items() if key != x]
    return ", ".join([average.method, *[average.precoder] * with_precoder, *others])
