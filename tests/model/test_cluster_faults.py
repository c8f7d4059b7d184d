"""Only the model can fail a call, and no fault of a cluster hangs a run.

Each study is a script with a local cluster and a process group of its own.
"""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import openturns as ot
import pytest

from otniss import ExternalFunction, PendingCalls, ResumableFunction, TrustWarning
from tests import costly
from tests.oracles import event_of
from tests.support import MONTE_CARLO, run

STUDY = """
import json, subprocess, sys, threading, time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
import openturns as ot
import otniss

folder, fault = Path(sys.argv[1]), sys.argv[2]

def margin(x):
    subprocess.run(["sleep", "0.2"], check=True)
    with open(folder / "finished", "a") as file:
        file.write(".")
    return [50 - x[0]]

def strike():
    while otniss.ResumableFunction(solver, folder / "journal").getInputSample().getSize() < 8:
        time.sleep(0.05)
    if fault == "restart":
        executor.restart()
    elif fault == "scheduler":
        cluster.sync(cluster.scheduler.close)
    elif fault == "workers":
        cluster.scale(0)

if __name__ == "__main__":
    if fault == "pool":
        executor = ProcessPoolExecutor(1, get_context("spawn"))
    else:
        import dask, distributed
        dask.config.set({"distributed.comm.timeouts.connect": "5s"})
        cluster = distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
        executor = distributed.Client(cluster)
    solver = ot.PythonFunction(1, 1, margin)
    model = otniss.ResumableFunction(solver, folder / "journal", executor)
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal()))
    box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.mu": (0, 0.1)})
    algo = otniss.ImpreciseMonteCarlo(ot.ThresholdEvent(output, ot.Less(), 0.0), box)
    algo.setMaximumOuterSampling(2000)
    algo.setErrorPolicy("failed")
    if fault not in ("ctrl-c", "pool"):
        threading.Thread(target=strike, daemon=True).start()
    try:
        algo.run()
        ending = algo.getResult().getProbabilityEstimate()
    except (RuntimeError, KeyboardInterrupt) as error:
        ending = repr(error)
    (folder / "draft").write_text(json.dumps([ending, model.getInputSample().getSize()]))
    (folder / "draft").rename(folder / "ending")
"""


def until(condition, study, seconds=90):
    end = time.monotonic() + seconds
    while not (alive := study.poll() is None, met := condition())[1]:
        assert alive and time.monotonic() < end, "the study died, or hangs"
        time.sleep(0.02)
    return met


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it needs process groups")
@pytest.mark.parametrize("fault", ["restart", "scheduler", "workers", "ctrl-c", "pool"])
def test_a_fault_ends_the_run_and_keeps_what_was_finished(tmp_path, fault):
    if fault != "pool":
        pytest.importorskip("distributed")
    (script := tmp_path / "study.py").write_text(STUDY)
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    finished = tmp_path / "finished"
    study = subprocess.Popen(
        [sys.executable, script, tmp_path, fault], env=environment, start_new_session=True
    )
    try:
        until(lambda: finished.exists() and finished.stat().st_size >= 8, study)
        if fault in ("ctrl-c", "pool"):
            os.killpg(study.pid, signal.SIGINT)
        until((tmp_path / "ending").exists, study)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(study.pid, signal.SIGKILL)
        study.wait()
    ending, kept = json.loads((tmp_path / "ending").read_text())
    interrupted = fault in ("ctrl-c", "pool")
    assert ending in (0, "KeyboardInterrupt()") if interrupted else "executor failed" in ending
    assert 8 <= kept < 200 and (kept == finished.stat().st_size or not interrupted)


def test_a_cancelled_call_is_no_failure():
    with ThreadPoolExecutor(1) as pool:
        function = ResumableFunction(costly.model(seconds=0.05), executor=pool)
        threading.Timer(0.5, pool.shutdown, [False], {"cancel_futures": True}).start()
        event = event_of(function, costly.PROBLEM.inputs)
        with pytest.raises(RuntimeError, match="the executor failed"):
            run(MONTE_CARLO, event, costly.PROBLEM.box, 500, ErrorPolicy="failed")
    assert function.getInputSample().getSize() == function.getModelCallsNumber() < 500


@pytest.mark.parametrize("wrapper", [lambda model: model, ResumableFunction])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGSEGV])
def test_a_solver_that_was_stopped_from_outside_has_not_failed(wrapper, number):
    def model(x):
        if x[0] - x[1] < 2:
            raise subprocess.CalledProcessError(-number, "solver")
        return [x[0] - x[1]]

    event = event_of(wrapper(ot.PythonFunction(2, 1, model)), costly.PROBLEM.inputs)
    if number == signal.SIGSEGV:
        with pytest.warns(TrustWarning, match="count as failed"):
            run(MONTE_CARLO, event, costly.PROBLEM.box, 200, ErrorPolicy="failed")
        return
    with pytest.raises(RuntimeError, match="stopped from outside"):
        run(MONTE_CARLO, event, costly.PROBLEM.box, 200, ErrorPolicy="failed")


@pytest.mark.parametrize("row", [0, 1])
def test_a_correction_reaches_another_reader_of_the_journal(tmp_path, row):
    one, other = (ExternalFunction(["a"], ["g"], tmp_path / "calls") for _ in range(2))
    x, y = [[1.5], [2.5]], np.array([[1.0], [2.0]])
    with pytest.raises((PendingCalls, RuntimeError)):
        one(x)
    one.record(x, y)
    for value in (7.0, 8.0):
        assert np.array_equal(other(x), y)
        y[row] = value
        one.record([x[row]], y[[row]], overwrite=True)
    assert np.array_equal(other(x), y)
