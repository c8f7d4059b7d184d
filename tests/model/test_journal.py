"""A locked or full journal neither stalls a run nor loses a call."""

import errno
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from otniss import ResumableFunction
from otniss.model import journal
from tests.costly import PROBLEM
from tests.oracles import event_of
from tests.support import MONTE_CARLO, Spy, run

POINTS = np.arange(400.0).reshape(200, 2)
#: The calls that check a model against the journal.
CHECKS = 3


def stored(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM evaluations").fetchone()[0]


@pytest.fixture(autouse=True)
def impatient(monkeypatch, tmp_path):
    monkeypatch.setattr(journal, "_SHORT_TIMEOUT", 0.05)
    monkeypatch.setattr(journal.tempfile, "tempdir", str(tmp_path))


@pytest.mark.parametrize("lock", ["SELECT * FROM evaluations", "BEGIN EXCLUSIVE"])
def test_calls_made_under_a_lock_join_the_journal_later(tmp_path, lock):
    spy, path = Spy(np.subtract), tmp_path / "journal"
    with ThreadPoolExecutor(8) as pool, closing(sqlite3.connect(path)) as other:
        function = ResumableFunction(spy.function, path, pool)
        function(POINTS[:3])
        cursor = other.execute(lock)
        assert np.all(np.array(function(POINTS)) == -1)
        cursor.close()
    assert stored(path) == 3 and spy.calls == 200
    # Another object knows nothing but the files.
    again = ResumableFunction(spy.function, path)
    assert np.all(np.array(again(POINTS)) == -1)
    assert stored(path) == 200 and spy.calls == 200 + CHECKS
    assert [own.name for own in tmp_path.iterdir()] == ["journal"]


FULL = """
import resource, signal, sys
import numpy as np, openturns as ot, otniss
function = otniss.ResumableFunction(ot.SymbolicFunction(["x0", "x1"], ["x0 - x1"]), sys.argv[1])
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
function(np.arange(400.0).reshape(200, 2))
"""


def test_calls_that_a_full_journal_cannot_take_outlive_the_process(tmp_path):
    path = tmp_path / "journal"
    subprocess.run([sys.executable, "-c", FULL, path], check=True, cwd=Path(__file__).parents[2])
    assert 0 < stored(path) < 200
    spy = Spy(np.subtract)
    spy.function.setOutputDescription(["y0"])
    assert np.all(np.array(ResumableFunction(spy.function, path)(POINTS)) == -1)
    assert spy.calls == CHECKS and stored(path) == 200


@pytest.mark.parametrize("threads", [0, 4])
def test_where_nothing_can_be_kept_the_run_stops_and_a_retry_pays_nothing_twice(
    tmp_path, monkeypatch, threads
):
    def no_room(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    spy, path = Spy(lambda a, b: (time.sleep(0.002), a - b)[1]), tmp_path / "journal"
    with ThreadPoolExecutor(4) as pool:
        function = ResumableFunction(spy.function, path, pool if threads else None)
        function(POINTS[:3])
        with closing(sqlite3.connect(path)) as other, monkeypatch.context() as patch:
            cursor = other.execute("SELECT * FROM evaluations")
            patch.setattr(journal.os, "fsync", no_room)
            with pytest.raises(OSError, match="stay in memory"):
                run(MONTE_CARLO, event_of(function, PROBLEM.inputs), PROBLEM.box, 2000)
            cursor.close()
        paid = spy.calls
        assert 3 < paid < (1000 if threads else 5)
        function(POINTS[:3])
    assert stored(path) == paid and spy.calls <= paid + CHECKS


def test_calls_that_waited_for_a_deleted_journal_are_not_adopted(tmp_path):
    path = tmp_path / "journal"
    function = ResumableFunction(Spy(np.subtract).function, path)
    function(POINTS[:3])
    with closing(sqlite3.connect(path)) as other:
        cursor = other.execute("SELECT * FROM evaluations")
        function(POINTS[:6])
        cursor.close()
    path.unlink()
    assert np.ravel(ResumableFunction(Spy(np.add).function, path)(POINTS[5:6])) == [21]


def test_a_waiting_file_that_another_process_holds_is_neither_an_error_nor_lost(
    tmp_path, monkeypatch
):
    def held(*arguments, **options):
        raise PermissionError(errno.EACCES, "It is being used by another process")

    function = ResumableFunction(Spy(np.subtract).function, path := tmp_path / "journal")
    function(POINTS[:3])
    with closing(sqlite3.connect(path)) as other:
        cursor = other.execute("SELECT * FROM evaluations")
        function(POINTS[:6])
        cursor.close()
    for method, count in (("read_text", 3), ("unlink", 6)):
        with monkeypatch.context() as patch:
            patch.setattr(Path, method, held)
            function(POINTS[:6])
        assert stored(path) == count
