"""Journals and executors, with real processes and real kills."""

import itertools
import json
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np
import openturns as ot
import pytest

from otniss import ModelError, ResumableFunction, TrustWarning
from tests import costly
from tests.oracles import event_of
from tests.support import MONTE_CARLO, Spy, doubts_expected, run

pytestmark = doubts_expected
ROOT = Path(__file__).parents[2]
POINTS = np.arange(20.0).reshape(10, 2)


def script(folder, kriging, fatal_call):
    command = [
        sys.executable,
        "-W",
        "ignore",
        "-m",
        "tests.costly",
        folder,
        str(kriging),
        str(fatal_call),
    ]
    return subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE)


def outcome(process):
    return json.loads(process.communicate(timeout=200)[0].splitlines()[0])


@pytest.mark.parametrize("kriging, fatal_call", [(0, 250), (1, 11)])
@pytest.mark.slow
def test_a_killed_run_resumes_and_repeats_one_call(tmp_path, kriging, fatal_call):
    killed = script(tmp_path, kriging, fatal_call)
    killed.communicate(timeout=200)
    assert killed.returncode == -signal.SIGKILL
    resumed = outcome(script(tmp_path, kriging, fatal_call))
    assert resumed == costly.analyse(costly.model(), kriging)
    assert (tmp_path / "calls").stat().st_size == resumed[-1] + 1 + 3  # Three check the journal.


@pytest.mark.slow
def test_two_processes_share_a_journal(tmp_path):
    first, second = map(outcome, [script(tmp_path, 0, 10**9), script(tmp_path, 0, 10**9)])
    journal = ResumableFunction(costly.model(), tmp_path / "journal.sqlite")
    assert first == second and journal.getInputSample().getSize() == first[-1]


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_gives_the_serial_result(kind):
    pool = (
        ThreadPoolExecutor(3) if kind == "threads" else ProcessPoolExecutor(2, get_context("spawn"))
    )
    with pool:
        function = ResumableFunction(costly.model(), executor=pool)
        assert costly.analyse(function) == costly.analyse(costly.model())


@pytest.mark.slow
def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        function = ResumableFunction(
            costly.model(tmp_path, 60), tmp_path / "journal", client.get_executor()
        )
        assert costly.analyse(function) == costly.analyse(costly.model())
    assert (tmp_path / "killed").exists()


def test_a_broken_executor_is_no_failed_point(tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        function = ResumableFunction(costly.model(tmp_path, 30), tmp_path / "journal", pool)
        with pytest.raises(RuntimeError, match="the executor failed"):
            run(
                MONTE_CARLO,
                event_of(function, costly.PROBLEM.inputs),
                costly.PROBLEM.box,
                100,
                ErrorPolicy="safe",
            )
    assert function.getInputSample().getSize() == 29


@pytest.mark.parametrize("journal", [False, True])
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.slow
def test_an_otwrapy_parallelizer_gets_whole_batches(tmp_path, journal, monkeypatch):
    otwrapy = pytest.importorskip("otwrapy")
    sizes, start = [], Pool.imap

    def spy(pool, function, points, *arguments, **options):
        sizes.append(len(points))
        return start(pool, function, points, *arguments, **options)

    monkeypatch.setattr(Pool, "imap", spy)
    parallel = otwrapy.Parallelizer(costly.model(), backend="multiprocessing", n_cpus=2)
    function = ResumableFunction(parallel, tmp_path / "journal") if journal else parallel
    assert costly.analyse(function) == costly.analyse(costly.model())
    assert sizes[0] == 200 and np.mean(sizes[1:10]) > 10  # Most of the 20 chains try each step.


@pytest.mark.parametrize("how", ["nan", "exception"])
def test_a_failed_call_is_not_stored_and_its_batch_is(tmp_path, how):
    def model(r, s):
        if how == "exception" and (s > 2).any():
            raise ArithmeticError("no convergence")
        return np.where(s > 2, np.nan, r - s)

    spy = Spy(model)
    function = ResumableFunction(spy.function, tmp_path / "journal")
    event = event_of(function, costly.PROBLEM.inputs)
    with pytest.raises(ModelError) as caught:
        run(MONTE_CARLO, event, costly.PROBLEM.box, 200)
    good = int((np.vstack(spy.batches)[:, 1] <= 2).sum())
    assert caught.value.getPoint()[1] > 2 and spy.calls == 200
    assert function.getOutputSample().getSize() == caught.value.getOutputSample().getSize() == good
    ot.RandomGenerator.SetSeed(0)
    with pytest.warns(TrustWarning, match=f"no value at {200 - good} point"):
        assert (
            run(MONTE_CARLO, event, costly.PROBLEM.box, 200, ErrorPolicy="failed").getCallsNumber()
            == 200
        )
    assert spy.calls == 400 - good + 3  # Three check the journal.


def test_ctrl_c_keeps_what_was_finished(tmp_path):
    def model(r, s):
        if spy.calls == 150:
            signal.raise_signal(signal.SIGINT)
        return r - s

    spy = Spy(model)
    function = ResumableFunction(spy.function, tmp_path / "journal")
    result = run(MONTE_CARLO, event_of(function, costly.PROBLEM.inputs), costly.PROBLEM.box, 1000)
    assert not result.hasConverged() and "interrupted" in result.getWarnings()[0]
    assert function.getInputSample().getSize() == 149 and result.getCallsNumber() == 149
    assert result._estimate.quantity.sample.unit_count > 4 and result.getProbabilityEstimate() > 0


@pytest.mark.parametrize("threads", [False, True])
def test_ctrl_c_while_the_model_waits_leaves_a_result(threads):
    def model(x):
        if next(calls) == 150:
            time.sleep(0.3)  # Any other thread ends its share, and so waits too.
            ot.Point(2)  # Older versions leave their own handler of Ctrl-C after any method.
            time.sleep(0.3)
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.2)
        return [x[0] - x[1]]

    calls, function = itertools.count(1), ot.PythonFunction(2, 1, model)
    with ThreadPoolExecutor(2) as pool:
        function = ResumableFunction(function, executor=pool) if threads else function
        event = event_of(function, costly.PROBLEM.inputs)
        result = run(MONTE_CARLO, event, costly.PROBLEM.box, 10, BlockSize=100)
    assert "interrupted" in result.getWarnings()[0] and result.getProbabilityEstimate() > 0


def test_a_journal_reads_back_by_tag_and_pickles(tmp_path):
    path = tmp_path / "journal"
    first = ResumableFunction(costly.model(), path, tag="coarse mesh")
    first(POINTS)
    again, other = (
        pickle.loads(pickle.dumps(first)),
        ResumableFunction(costly.model(), path, tag="fine mesh"),
    )
    assert np.array(again.getInputSample()).tolist() == POINTS.tolist()
    assert (
        np.ravel(again(POINTS)).tolist() == np.ravel(again.getOutputSample()).tolist() == [-1] * 10
    )
    assert other.getInputSample().getSize() == 0 and isinstance(other, ot.Function)


def test_a_wrong_journal_is_refused(tmp_path):
    path = tmp_path / "journal"
    ResumableFunction(costly.model(), path)
    with pytest.raises(ValueError, match="belongs to a model"):
        ResumableFunction(ot.SymbolicFunction(["a", "b"], ["a"]), path)
    for pragma, message in (
        ("user_version = 2", "upgrade otniss"),
        ("application_id = 7", "no otniss journal"),
    ):
        with closing(sqlite3.connect(path)) as database:
            database.execute(f"PRAGMA {pragma}")
        with pytest.raises(ValueError, match=message):
            ResumableFunction(costly.model(), path)
    path.write_text("x1,x2\n" * 100)
    with pytest.raises(ValueError, match="no otniss journal"):
        ResumableFunction(costly.model(), path)
    with pytest.raises(OSError, match="cannot use the journal"):
        ResumableFunction(costly.model(), tmp_path / "missing" / "journal")


def test_a_journal_of_format_1_opens(tmp_path):
    spy, path = Spy(lambda a, b: a * b), shutil.copy(ROOT / "tests/data/journal-1.sqlite", tmp_path)
    spy.function.setDescription(["a", "b", "product"])
    function = ResumableFunction(spy.function, path, tag="first")
    assert np.ravel(function([[2.0, 3.0], [0.5, -1.0]])).tolist() == [6, -0.5]
    assert function.getInputSample().getSize() == 2 == spy.calls  # Both are checked, once.
