"""Additions to a run that wait beside it, because another program was holding the run.

A side file is written once, whole, and never changed. It is deleted only after the run has
committed its contents, and taking it in twice does no harm. See docs/formats.md.
"""

import glob
import json
import time
import uuid
from pathlib import Path
from typing import NamedTuple

from .._support.checks import check_version
from .._support.doubts import doubt
from ..io.files import replacing
from .rows import Row

FORMAT_VERSION = 2


class Addition(NamedTuple):
    """Rows, and entries of the table `meta`, that enter a run together."""

    rows: list[Row]
    meta: dict[str, str]


def write(run: Path, identity: str, addition: Addition) -> Path:
    """Write a side file of the run at this path. The names sort in the order of writing."""
    path = run.with_name(f"{run.name}-side-{time.time_ns()}-{uuid.uuid4().hex[:8]}.json")
    record = {"format_version": FORMAT_VERSION, "run": identity, "meta": addition.meta}
    with replacing(path) as file:
        file.write(json.dumps(record | {"rows": [r._asdict() for r in addition.rows]}).encode())
    return path


def read_all(run: Path, identity: str) -> dict[Path, Addition]:
    """The side files of the run at this path, oldest first."""
    found = {}
    for path in sorted(run.parent.glob(f"{glob.escape(run.name)}-side-*.json")):
        try:
            record = json.loads(path.read_bytes())
            check_version(record["format_version"], FORMAT_VERSION, "it")
            if record["run"] != identity:
                raise ValueError("it belongs to another run that had this name")
            found[path] = Addition([Row(**row) for row in record["rows"]], dict(record["meta"]))
        except FileNotFoundError:
            continue  # another program has just taken it in
        except (ValueError, KeyError, TypeError) as error:
            doubt(f"{path} was not taken into {run.name} ({error}); move it away, or delete it")
    return found
