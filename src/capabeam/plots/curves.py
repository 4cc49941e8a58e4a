"""Many curves on one figure: their panels, styles, names and axes."""

import contextlib
import math
import textwrap
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.arrays import Array
from .._support.extras import require
from ..sweep.plan import Spec
from ..sweep.samples import Cell, dimensions, short_names, text_of
from .canvas import Width, add_legend, inches, new_figure

SCALES = ("linear", "log", "db")

# Each setting's title, its unit, and that unit in SI.
SETTINGS: dict[str, tuple[str, str, float]] = {
    "current_budget": ("Current budget", "A²", 1),
    "power_budget": ("Power budget", "W", 1),
    "surface_resistance": ("Surface resistance", "Ω", 1),
    "snr_db": ("Budget over noise", "dB", 1),
    "noise_variance": ("Noise variance", "V²", 1),
    "min_rates": ("Rate of each user", "bit/s/Hz", 1),
    "users": ("Number of users", "", 1),
    "distance": ("Distance", "m", 1),
    "user_size": ("Side of a user's aperture", "m", 1),
    "bs_size": ("Side of the BS aperture", "m", 1),
    "wavelength": ("Wavelength", "m", 1),
    "frequency": ("Frequency", "GHz", 1e9),
    "max_rotation": ("Largest rotation", "rad", 1),
    "scatterers": ("Number of scatterers", "", 1),
    "rician_factor": ("Rician factor", "", 1),
    "spacing": ("Element spacing", "m", 1),
    "fourier_terms": ("Fourier terms an axis", "", 1),
}
# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers serve a grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_MARKERS, _DASHES = "os^dv<>p", ("-", "--", "-.", ":")
_CURVES, _PANELS = 6, 12  # that a panel and a figure should have at most


class Place(NamedTuple):
    """Where and how one curve is drawn. It has this `number` among the `company` in its panel."""

    axes: Any
    style: dict[str, Any]
    number: int
    company: int


class Chart(NamedTuple):
    """A figure, each curve's place, and what its legend is to hold."""

    figure: Any
    places: dict[Cell, Place]
    entries: dict[str, Any]
    notes: list[str]


@contextlib.contextmanager
def new_chart(spec: Spec, curves: Iterable[Cell], width: Width, along: int = -1) -> Iterator[Chart]:
    """Give each curve a place. If there are many, settings and then methods become panels.

    Dimension `along` is on the x-axis.
    """
    curves = sorted(set(curves))
    varying = [i for i, values in enumerate(zip(*curves, strict=True)) if len(set(values)) > 1]

    def distinct(kept: list[int]) -> list[Cell]:
        return sorted({tuple(curve[i] for i in kept) for curve in curves})

    split = len(varying)
    while split > 1 and len(distinct(varying[:split])) > _CURVES:
        if len(distinct(varying[split - 1 :])) > _PANELS:
            break
        split -= 1
    inner, outer = varying[:split] or [i for i in (0, 1) if i != along], varying[split:]
    styles, panels = distinct(inner), distinct(outer)
    wide = inches(width, "single" if len(panels) == 1 and len(styles) <= 12 else "double")
    rows = math.ceil(len(panels) / max(int(wide / 1.7), 1))
    columns = math.ceil(len(panels) / rows)
    with new_figure(wide, 0.45 + rows * min(max(0.6 * wide / columns, 1.6), 3.2)) as figure:
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        for index, axes in enumerate(grid):
            axes.set_axisbelow(True)
            axes.grid()
            if index >= len(panels):
                axes.remove()
                grid[index - columns].tick_params(labelbottom=True)
            elif outer:
                title = _label(spec, outer, panels[index])
                axes.set_title(textwrap.fill(title, int(15 * wide / columns)), parse_math=False)
        chart = Chart(figure, {}, {}, [])
        for curve in curves:
            own, panel = (tuple(curve[i] for i in kept) for kept in (inner, outer))
            # A precoder keeps its style in every figure of a run, whichever others are shown.
            counts = [len(list(dimensions(spec).values())[i]) for i in inner]
            steady = len(inner) == 1 and counts[0] <= len(COLOURS)
            style = _style(own[0], counts[0]) if steady else _style(styles.index(own), len(styles))
            style["label"] = _label(spec, inner, own)
            chart.places[curve] = Place(
                grid[panels.index(panel)], style, styles.index(own), len(styles)
            )
        yield chart
        add_legend(figure, chart.entries, chart.notes)


def _style(index: int, count: int) -> dict[str, Any]:
    if count <= len(COLOURS):
        colour = COLOURS[index]
    else:
        colour = require("matplotlib", "plot").colormaps["turbo"](0.03 + 0.94 * index / (count - 1))
    # Hollow markers leave coinciding curves visible.
    marker = {"marker": _MARKERS[index % 8], "markerfacecolor": "none", "markeredgewidth": 0.8}
    return {"color": colour, "linestyle": _DASHES[index % 4], **marker}


def _label(spec: Spec, kept: list[int], indices: Cell) -> str:
    known = list((dimensions(spec) | {"precoder": short_names(spec.precoders)}).items())
    words = {}
    for i, index in zip(kept, indices, strict=True):
        key, value = known[i][0], known[i][1][index]
        _, unit, factor = SETTINGS.get(key, ("", "", 1))
        text = f"{value / factor:.6g} {unit}" if isinstance(value, float) else text_of(value)
        words[1 - i if i < 2 else i] = text if i < 2 else f"{key} = {text.strip()}"
    return ", ".join(words[i] for i in sorted(words))


class Scale(NamedTuple):
    """One axis of a chart. Its values are SI, and its ticks count in `factor`s."""

    name: str  # "x" or "y"
    kind: str
    title: str
    unit: str
    factor: float = 1.0

    def __call__(self, values: Any) -> Array:
        """Where values go. One that a logarithm cannot show, such as an interval's end, is NaN."""
        values = np.asarray(values, float)
        values = values if self.kind == "linear" else np.where(values > 0, values, np.nan)
        return 10 * np.log10(values / self.factor) if self.kind == "db" else values

    def check(self, values: Any) -> "Scale":
        """Refuse to leave data out."""
        checks.choice(f"{self.name}_scale", self.kind, SCALES)
        if self.kind != "linear" and (least := np.nanmin(values)) <= 0:
            raise ValueError(
                f"{self.name}_scale={self.kind!r} cannot show the value {least:g} of "
                f"{self.title!r}; use 'linear'"
            )
        return self

    def apply(self, figure: Any) -> None:
        """Scale and label this axis of every panel."""
        unit = f"dB{self.unit and ' re 1 '}{self.unit}" if self.kind == "db" else self.unit
        label = f"{self.title} ({unit})" if unit else self.title
        first = figure.axes[0]
        first.set(**{f"{self.name}scale": "log" if self.kind == "log" else "linear"})
        if self.factor != 1 and self.kind != "db":
            axis = getattr(first, f"{self.name}axis")
            axis.set_major_formatter(partial(_tick, self.factor))
            axis.set_minor_formatter("")
        rows, columns = first.get_gridspec().get_geometry()
        width, height = figure.get_size_inches()
        room = width / columns if self.name == "x" else (height - 0.45) / rows
        for axes in figure.axes[-columns:] if self.name == "x" else figure.axes[::columns]:
            text = textwrap.fill(label, int(15 * room))
            getattr(axes, f"set_{self.name}label")(text, parse_math=False)


def _tick(factor: float, value: float, _: Any) -> str:
    return f"{value / factor:g}"
