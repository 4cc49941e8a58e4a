"""Figures made without pyplot, so that the caller's backend and open figures are untouched."""

from typing import Any

from .._extras import require
from ..io.files import FileName, check_output, replacing

SUFFIXES = (".png", ".pdf", ".svg")


def new_figure(width: float, height: float) -> Any:
    """A figure of this size in inches."""
    return require("matplotlib.figure", "plot").Figure((width, height), layout="constrained")


def check_picture(path: FileName) -> str:
    """Return a picture's format, refusing before any work if it could not be written."""
    require("matplotlib.figure", "plot")
    return check_output(path, SUFFIXES)[1:]


def save(figure: Any, path: FileName) -> None:
    """Write a figure in the format that the suffix names."""
    kind = check_picture(path)
    with replacing(path) as file:
        figure.savefig(file, format=kind, dpi=120)
