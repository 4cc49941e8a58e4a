"""A SQLite file whose readers cannot hold up its writer, and whose waits Ctrl-C can end.

A write-ahead log would do the first, but it fails across machines on a network file system, and
leaves rows in a second file for as long as a reader stays. So the journal is the plain one, and a
writer moves on to a copy when a reader does not let go.
"""

import contextlib
import shutil
import sqlite3
import time
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._progress import notice
from ..io.files import FileName

_STEP, _READER_PATIENCE, _WRITER_PATIENCE = 0.25, 1.5, 60.0  # seconds


def _connect(path: Path) -> sqlite3.Connection:
    # A plain name: SQLite refuses the URI of a Windows network path.
    return sqlite3.connect(path, timeout=_STEP, isolation_level=None)


class Database:
    """An open file. Its `connection` changes when a copy has taken the file's place."""

    def __init__(self, path: FileName) -> None:
        self.path = self.named = Path(path).resolve()
        # A replaced file shares the name of its journal with the copy. While it stays locked, its
        # readers do not take that journal for a crashed writer's, and so do not delete it.
        self.replaced: list[sqlite3.Connection] = []
        self._open()

    def _open(self) -> None:
        self.identity = self._identity()
        self.connection = _connect(self.path)
        self.identity = self.identity or self._identity()

    def _identity(self) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            return (status := self.path.stat()).st_dev, status.st_ino
        return None

    def execute(self, query: str, values: Sequence[Any] = ()) -> sqlite3.Cursor:
        """Run a statement, once no other program is writing."""
        began = time.monotonic()
        while not (cursor := self._attempt(began, query, values)):
            pass
        return cursor

    def _attempt(self, began: float, query: str, values: Sequence[Any] = ()) -> Any:
        try:
            return self.connection.execute(query, values)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY:
                raise
            if time.monotonic() - began > _WRITER_PATIENCE:
                raise TimeoutError(
                    f"another program has been writing to {self.path} for {_WRITER_PATIENCE:g} s. "
                    "Commit or close it there, then run the same command again"
                ) from error
            return None

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Write all or nothing."""
        began = time.monotonic()
        while not self._begin(began, "EXCLUSIVE"):
            # Only a writer refuses this weaker lock, which keeps the others out during the copy.
            if time.monotonic() - began > _READER_PATIENCE and self._begin(began, "IMMEDIATE"):
                self._leave_readers()
                began = time.monotonic()
        try:
            with self.connection:
                yield
        except sqlite3.OperationalError as error:
            # The last step of a commit, which a reader left over from an earlier run has taken.
            if error.sqlite_errorcode != sqlite3.SQLITE_IOERR_DELETE_NOENT:
                raise

    def _begin(self, began: float, lock: str) -> bool:
        locked = self._attempt(began, f"BEGIN {lock}")
        if self._identity() in (self.identity, None):  # SQLite refuses to write to a deleted file
            return bool(locked)
        self.connection.close()
        self._open()
        return False

    def _leave_readers(self) -> None:
        copy = self.named.with_stem(f"{self.named.stem}-{uuid.uuid4().hex[:8]}")
        try:
            with (
                contextlib.closing(_connect(self.path)) as source,
                contextlib.closing(_connect(copy)) as target,
            ):
                source.backup(target)
        except BaseException:
            copy.unlink(missing_ok=True)
            raise
        with contextlib.suppress(OSError):
            shutil.copymode(self.path, copy)
        try:
            copy.replace(self.path)
            self.replaced.append(self.connection)
            outcome = "it sees new rows once it opens the file again"
        except OSError:  # Windows keeps an open file in its place
            self.connection.close()
            self.path, outcome = copy, f"new rows go to {copy} until the run ends"
        notice(f"a reader is holding {self.named}; {outcome}")
        self._open()

    def close(self) -> None:
        """Bring back any rows that had to go to another file, or say where they are."""

        def give_up(status: int, *_: int) -> None:
            if status == sqlite3.SQLITE_BUSY:
                raise PermissionError(
                    f"a reader still holds {self.named}, so the whole run is in {self.path}. Close "
                    "the reader, and move that file to the first one's place"
                )

        for connection in self.replaced:
            connection.close()
        with contextlib.closing(self.connection):
            if self.path == self.named:
                return
            with contextlib.closing(_connect(self.named)) as target:
                self.connection.backup(target, progress=give_up)
        self.path.unlink()


@contextlib.contextmanager
def opened(path: FileName) -> Iterator[Database]:
    """Open or create the file, and give SQLite's errors a remedy."""
    try:
        with contextlib.closing(Database(path)) as database:
            yield database
    except sqlite3.OperationalError as error:
        raise OSError(
            f"cannot use {path}: {error}. Rows already stored are whole; check the folder, its "
            "permissions and free space, then run the same command again"
        ) from error
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path} is not a capabeam run, or is damaged: {error}") from error
