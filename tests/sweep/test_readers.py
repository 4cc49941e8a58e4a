"""Other programs have the run open."""

import contextlib
import signal
import sqlite3
from pathlib import Path

import pytest

import capabeam as cb
from capabeam.sweep import database, store
from capabeam.sweep.rows import Row
from capabeam.sweep.spec import load_spec

from .. import processes
from .test_runner import assert_same_rows, sweep

SPEC = {"drops": 3, "scenario": {"frequency": 1e9}}
MORE = SPEC | {"drops": 6}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_READER_PATIENCE", 0.0)
    (tmp_path / "runs").mkdir()
    sweep(SPEC, tmp_path / "runs/run.db")
    return tmp_path / "runs/run.db"


@contextlib.contextmanager
def holding(path, statement="SELECT drop_index FROM solves"):
    connection = sqlite3.connect(path, isolation_level=None)
    with (
        contextlib.closing(connection),
        contextlib.closing(connection.execute(statement)) as cursor,
    ):
        yield cursor


def row(drop):
    return Row(drop, 0, "functional", "wmmse", "failed", error="none")


@processes.posix
def test_an_open_select_stops_nothing_and_the_run_stays_one_file(run, tmp_path, caplog):
    run.chmod(0o640)
    with holding(run) as cursor:
        assert_same_rows(sweep(MORE, run), sweep(MORE, tmp_path / "alone.db"))
        assert list(run.parent.iterdir()) == [run]
        assert cursor.fetchall() == [(0,), (1,), (2,)]
    assert caplog.text.count("a reader is holding") == 1
    assert run.stat().st_mode & 0o777 == 0o640
    with holding(run, "PRAGMA journal_mode") as cursor:
        assert cursor.fetchone() == ("delete",)


@processes.posix
def test_a_reader_of_the_replaced_file_cannot_spoil_a_commit(run):
    def commit(opened, key):
        """It is large enough to reach the file, and so to complete its journal, before it ends."""
        opened.execute("PRAGMA cache_size = 1")
        with opened.transaction():
            opened.execute("INSERT INTO meta VALUES (?, ?)", (key, "x" * 10**6))
            with contextlib.suppress(sqlite3.DatabaseError):
                stale.execute("SELECT count(*) FROM meta").fetchall()
            return Path(f"{run}-journal").exists()

    with contextlib.closing(sqlite3.connect(run)) as stale:
        cursor = stale.execute("SELECT * FROM solves")
        with database.opened(run) as opened:
            with opened.transaction():
                cursor.close()
            assert commit(opened, "this run")
        with database.opened(run) as opened:
            assert not commit(opened, "a later run")
            assert len(opened.execute("SELECT 1 FROM meta WHERE key LIKE '% run'").fetchall()) == 2
            assert opened.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@processes.posix
def test_a_second_run_follows_the_first_to_its_copy(run):
    with store.writing(run, load_spec(MORE)) as one, store.writing(run, load_spec(MORE)) as other:
        with holding(run):
            one.add([row(3)])
        other.add([row(4)])
        one.add([row(5)])
    assert cb.load_sweep(run)["drop"].tolist() == [0, 1, 2, 3, 4, 5]


@processes.posix
def test_another_run_put_in_its_place_is_not_written_to(run, tmp_path):
    sweep(SPEC | {"seed": 9}, tmp_path / "other.db")
    with store.writing(run, load_spec(MORE)) as one:
        (tmp_path / "other.db").replace(run)
        with pytest.raises(ValueError, match="holds a different sweep"):
            one.add([row(3)])
    assert len(cb.load_sweep(run)["drop"]) == 3


def test_where_an_open_file_cannot_be_replaced(run, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "replace", refuse)
    with store.writing(run, load_spec(MORE)) as one, holding(run):
        one.add([row(3)])
    assert list(run.parent.iterdir()) == [run]
    assert len(cb.load_sweep(run)["drop"]) == 4

    with holding(run), pytest.raises(OSError, match="the whole run is in") as caught:
        sweep(MORE, run)
    (copy,) = set(run.parent.iterdir()) - {run}
    assert copy.name in str(caught.value)
    assert len(cb.load_sweep(copy)["drop"]) == 6


def test_a_writer_that_stays_is_named(run, monkeypatch):
    monkeypatch.setattr(database, "_WRITER_PATIENCE", 0.3)
    with holding(run, "BEGIN IMMEDIATE"), pytest.raises(OSError, match="Commit or close it"):
        sweep(MORE, run)


@processes.posix
def test_ctrl_c_ends_the_wait_for_a_writer(run, tmp_path):
    source = f"""
        from capabeam.sweep import database

        database._WRITER_PATIENCE = float("inf")
        with database.opened({str(run)!r}) as opened:
            print(flush=True)
            with opened.transaction():
                pass
    """
    with holding(run, "BEGIN EXCLUSIVE"):
        process = processes.start(processes.script(tmp_path, source))
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in processes.finish(process, -signal.SIGINT)[1]


def test_a_run_is_opened_by_its_plain_name(tmp_path, monkeypatch):
    """SQLite refuses the URI of a network path, which names a host."""
    monkeypatch.delattr(next(c for c in Path.__mro__ if "as_uri" in vars(c)), "as_uri")
    assert len(sweep(SPEC, tmp_path / "50% #1 é.db")["drop"]) == 3
    assert [path.name for path in tmp_path.iterdir()] == ["50% #1 é.db"]
