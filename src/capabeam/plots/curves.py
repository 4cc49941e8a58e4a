"""Many curves on one figure: their panels and axes."""

import contextlib
import math
import textwrap
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._support import checks
from .._support.arrays import Array
from ..sweep.samples import Cell
from .canvas import LETTER, Width, add_legend, inches, new_figure
from .styles import METHOD, PRECODER, Namer, style_of

SCALES = ("linear", "log", "db")

CURVES_A_PANEL, _PANELS = 6, 12  # that a panel and a figure have at most, by default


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
def new_chart(
    namer: Namer, curves: Iterable[Cell], width: Width, per_panel: int, along: int = -1
) -> Iterator[Chart]:
    """Give each curve a place. If there are many, settings and then methods become panels.

    Dimension `along` is on the x-axis.
    """
    curves, per_panel = sorted(set(curves)), checks.integer("per_panel", per_panel, 1)
    varying = [i for i, values in enumerate(zip(*curves, strict=True)) if len(set(values)) > 1]

    def distinct(kept: list[int]) -> list[Cell]:
        return sorted({tuple(curve[i] for i in kept) for curve in curves})

    split = len(varying)
    while split > 1 and len(distinct(varying[:split])) > per_panel:
        if len(distinct(varying[split - 1 :])) > _PANELS:
            break
        split -= 1
    inner, outer = varying[:split] or [i for i in (PRECODER, METHOD) if i != along], varying[split:]
    styles, panels = distinct(inner), distinct(outer)
    wide = inches(width, "single" if len(panels) == 1 and len(styles) <= 12 else "double")
    rows = math.ceil(len(panels) / max(int(wide / 1.75), 1))
    columns = math.ceil(len(panels) / rows)
    with new_figure(wide, 0.45 + rows * min(max(0.62 * wide / columns, 1.7), 3.2)) as figure:
        grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        for index, axes in enumerate(grid):
            axes.set_axisbelow(True)
            axes.grid()
            if index >= len(panels):
                axes.remove()
                grid[index - columns].tick_params(labelbottom=True)
            elif outer:
                title = namer.label(outer, panels[index])
                axes.set_title(textwrap.fill(title, int(wide / columns / LETTER)), parse_math=False)
        chart = Chart(figure, {}, {}, [])
        for curve in curves:
            own, panel = (tuple(curve[i] for i in kept) for kept in (inner, outer))
            style = style_of(namer.spec, inner, own, styles) | {"label": namer.label(inner, own)}
            chart.places[curve] = Place(
                grid[panels.index(panel)], style, styles.index(own), len(styles)
            )
        yield chart
        namer.check_all_used()
        add_legend(figure, chart.entries, chart.notes)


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
            text = textwrap.fill(label, int(room / LETTER))
            getattr(axes, f"set_{self.name}label")(text, parse_math=False)


def _tick(factor: float, value: float, _: Any) -> str:
    return f"{value / factor:g}"
