"""The SQLite file of a sweep. See docs/formats.md.

A task's rows are written in one transaction, and a row's values follow from its key. So a
killed run leaves whole tasks, and two runs on one file can only repeat each other's work.
"""

import contextlib
import dataclasses
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from .. import _checks
from .._doubts import doubt
from .._version import __version__
from ..io.files import FileName
from .database import Database, opened
from .plan import Spec
from .rows import FAILED, LOST, OCCASIONAL, Row, Task

FORMAT_VERSION = 2
_APPLICATION_ID = int.from_bytes(b"CAPA")
_PAGE = 1000
# In `meta`, this says that no row has the zero forcing of 0.1.0, which nulled idle modes too.
_ZERO_FORCING = "zero_forcing", "served modes"
_TABLES = (
    "CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
    f"""CREATE TABLE solves (
        drop_index INTEGER NOT NULL, point INTEGER NOT NULL,
        method TEXT NOT NULL, precoder TEXT NOT NULL, status TEXT NOT NULL,
        sum_rate REAL, weighted_sum_rate REAL, upper_bound REAL, rates TEXT NOT NULL,
        iterations INTEGER NOT NULL, seconds REAL NOT NULL, error TEXT NOT NULL,
        {"".join(f"{name} REAL, " for name in OCCASIONAL)}
        PRIMARY KEY (drop_index, point, method, precoder)
    ) WITHOUT ROWID""",
)
_KEY = "drop_index = ? AND point = ? AND method = ? AND precoder = ?"


class Store:
    """An open run."""

    def __init__(self, database: Database, spec: Spec) -> None:
        self.database, self.spec = database, spec

    def add(self, rows: Sequence[Row]) -> None:
        """Store all of the rows or none. Only a lost row is ever replaced."""
        before, path = self.database.connection, self.database.path
        with self.database.transaction():
            if self.database.connection is not before:
                check_same(self.spec, _stored_spec(self.database, path), path)
            stale = ((*row[:4], LOST) for row in rows)
            self.database.connection.executemany(
                f"DELETE FROM solves WHERE {_KEY} AND status = ?", stale
            )
            width = len(self.database.execute("SELECT * FROM solves LIMIT 0").description)
            insert = f"INSERT OR IGNORE INTO solves VALUES ({', '.join('?' * width)})"
            self.database.connection.executemany(insert, (row[:width] for row in rows))

    def pending(self, drops: int) -> Iterator[Task]:
        """The tasks of the first `drops` drops that are not done, a page at a time."""
        query = (
            "SELECT drop_index, point FROM solves WHERE drop_index >= ? AND drop_index < ? "
            "GROUP BY drop_index, point HAVING sum(status = ?) = 0"
        )
        page = max(_PAGE // len(self.spec.points), 1)
        for first in range(0, drops, page):
            done = set(self.database.execute(query, (first, first + page, LOST)))
            for drop in range(first, min(first + page, drops)):
                for index, points in enumerate(self.spec.groups):
                    if any((drop, point) not in done for point in points):
                        yield drop, index

    def count(self, drops: int, lost: bool = False) -> int:
        """The solves of the first `drops` drops that need no repeating; or those that were lost."""
        query = "SELECT count(*) FROM solves WHERE drop_index < ? AND (status = ?) = ?"
        return self.database.execute(query, (drops, LOST, lost)).fetchone()[0]

    def first_error(self) -> str:
        """Why the first unsolved row failed; there must be one."""
        return self.database.execute("SELECT error FROM solves WHERE error != ''").fetchone()[0]

    def rows(self) -> list[Row]:
        """All rows, in the order of their keys."""
        query = "SELECT * FROM solves ORDER BY drop_index, point, method, precoder"
        return [Row(*values) for values in self.database.execute(query)]


@contextlib.contextmanager
def reading(path: FileName) -> Iterator[Store]:
    """Open an existing run."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"there is no run at {path}; make one with capabeam sweep")
    with opened(path) as database:
        yield Store(database, _stored_spec(database, path))


@contextlib.contextmanager
def writing(path: FileName, spec: Spec) -> Iterator[Store]:
    """Create the run, or open it if it has the same specification."""
    with opened(path) as database:
        if not _is_empty(database):  # a file that is not this run is never locked, or copied
            check_same(spec, _stored_spec(database, path), path)
        with database.transaction():
            if _is_empty(database):
                _create(database, spec)
            stored = _stored_spec(database, path)
            check_same(spec, stored, path)
            check_definitions(Store(database, stored), spec.drops, path)
            if not _has_outdated(database):
                _put(database, *_ZERO_FORCING)
            # The stored order of the varied settings numbers the points, so it is kept.
            drops = max(spec.drops, stored.drops)
            stored = dataclasses.replace(stored, drops=drops, functions=spec.functions)
            _note_sources(Store(database, stored), spec, path)
            versions = _meta(database)["package_version"].split(", ")
            _put(database, "spec", json.dumps(stored.record()))
            _put(database, "package_version", ", ".join(dict.fromkeys([*versions, __version__])))
        yield Store(database, stored)


def check_same(spec: Spec, stored: Spec, path: FileName) -> None:
    """Refuse to mix two specifications in one file."""
    if differences := spec.differences(stored):
        raise ValueError(
            f"{path} holds a different sweep: {'; '.join(differences)}. "
            "Write to another file, or restore the specification"
        )


def check_definitions(run: Store, drops: int, path: FileName) -> None:
    """Refuse to add to rows whose precoder has since been defined differently."""
    if not _has_outdated(run.database):
        return
    message = (
        f"the 'zf' rows of {path} come from capabeam 0.1.0, whose zero forcing also nulled modes "
        "that carry nothing, and so had lower rates than today's. Run the same specification into "
        "a new file: it has the same drops. This one still opens, exports and plots"
    )
    if run.count(drops) < drops * run.spec.solves_per_drop:
        raise ValueError(f"more rows would mix two definitions in one average: {message}")
    doubt(message)


def changed_sources(run: Store, spec: Spec, path: FileName) -> list[str]:
    """Warn of the caller's functions whose stored rows came from other code, and name them."""
    known = json.loads(_meta(run.database).get("sources", "{}"))
    changed = [
        name for name, own in spec.functions.items() if {*known.get(name, ())} - {own.digest}
    ]
    for name in changed:
        doubt(
            f"the source of {name} (or the version of Python) has changed since rows of {path} "
            "were stored. Its failed rows are tried again, but its solved rows stay, and averages "
            "mix them with any new ones. If the change affects results, write to a new file"
        )
    return changed


def _note_sources(run: Store, spec: Spec, path: FileName) -> None:
    """Keep the digests of all the code that has added rows, or is about to."""
    database, known = run.database, json.loads(_meta(run.database).get("sources", "{}"))
    for name in changed_sources(run, spec, path):
        own, values = "(? OR precoder = ?)", (name == spec.draw, name)
        if known[name][-1] != spec.functions[name].digest:
            retry = f"UPDATE solves SET status = ? WHERE status = ? AND {own}"
            database.execute(retry, (LOST, FAILED, *values))
        solved = f"SELECT 1 FROM solves WHERE sum_rate IS NOT NULL AND {own} LIMIT 1"
        if not database.execute(solved, values).fetchone():
            del known[name]
    if spec.functions and run.count(spec.drops) < spec.drops * spec.solves_per_drop:
        for name, function in spec.functions.items():
            known[name] = [
                *(d for d in known.get(name, ()) if d != function.digest),
                function.digest,
            ]
        _put(database, "sources", json.dumps(known))


def _has_outdated(database: Database) -> bool:
    query = "SELECT 1 FROM solves WHERE precoder = 'zf' AND status != ? LIMIT 1"
    marked = _ZERO_FORCING in _meta(database).items()
    return not marked and bool(database.execute(query, (LOST,)).fetchone())


def _is_empty(database: Database) -> bool:
    return not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]


def _create(database: Database, spec: Spec) -> None:
    database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    for statement in _TABLES:
        database.execute(statement)
    _put(database, "format_version", str(FORMAT_VERSION))
    _put(database, "package_version", __version__)
    _put(database, "spec", json.dumps(spec.record()))


def _put(database: Database, key: str, value: str) -> None:
    database.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", (key, value))


def _meta(database: Database) -> dict[str, str]:
    return dict(database.execute("SELECT key, value FROM meta"))


def _stored_spec(database: Database, path: FileName) -> Spec:
    if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise ValueError(f"{path} is not a capabeam run, and was left untouched; name another file")
    meta = _meta(database)
    try:
        _checks.check_version(meta["format_version"], FORMAT_VERSION, path)
        return Spec(**json.loads(meta["spec"]))
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: its table 'meta' is not whole ({error})") from None
