"""Columns of results as CSV, .npz or .mat."""

import csv
import io
import math
from collections.abc import Mapping
from typing import Any

from .._support.arrays import Array
from . import arrays
from .files import FileName, check_output, replacing

SUFFIXES = (".csv", *arrays.SUFFIXES)


def write_table(path: FileName, columns: Mapping[str, Array]) -> None:
    """Write columns of equal length in the format that the suffix names."""
    if check_output(path, SUFFIXES) != ".csv":
        arrays.write_arrays(path, columns)
        return
    with replacing(path) as file, io.TextIOWrapper(file, "utf-8", newline="") as text:
        writer = csv.writer(text)
        writer.writerow(map(_cell, columns))
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    # A spreadsheet would run such text as a formula.
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return value
