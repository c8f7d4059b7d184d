"""A worker computes what a serial run would, and its faults are never failed points."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import openturns as ot
import pytest

from otniss import ResumableFunction
from tests import costly
from tests.oracles import event_of
from tests.support import MONTE_CARLO, run

ROOT = Path(__file__).parents[2]
POINTS = np.arange(40.0).reshape(20, 2)
SETTINGS = {"load": 1.0}

MODEL = """
import numpy as np
import openturns as ot
import otniss

LOAD = 1.0

class Material:
    strength = 2.0

def helper(x):
    return np.hypot(x[0], Material.strength) - LOAD * x[1]

def margin(x):
    return [helper(x)]
"""
CHECK = """
    model, x = ot.PythonFunction(2, 1, margin), np.arange(8.0).reshape(4, 2)
    before = dill_settings()
    function = otniss.ResumableFunction(model, executor=executor)
    for LOAD, Material.strength in ((3.0, 2.0), (5.0, 7.0)):
        x += 1
        exact = np.hypot(x[:, 0], Material.strength) - LOAD * x[:, 1]
        assert np.array_equal(np.ravel(function(x)), exact), (function(x), exact)
    assert dill_settings() == before
    print("same")
"""
HEAD = """
import sys

def dill_settings():
    return dict(__import__("dill").settings) if "distributed" in sys.modules else None

if __name__ == "__main__":
"""
ON_DASK = """
    import distributed
    executor = distributed.Client({address!r})
"""
ON_POOL = """
    import concurrent.futures, multiprocessing
    executor = concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
"""


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 4}
    cluster = distributed.LocalCluster(n_workers=1, **settings)
    with cluster, distributed.Client(cluster) as opened:
        yield opened


def python(*arguments):
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=environment, timeout=200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def source(client):
    return MODEL + HEAD + ON_DASK.format(address=client.scheduler.address) + CHECK


@pytest.mark.slow
def test_a_script_changes_its_globals_on_dask(client, tmp_path):
    (tmp_path / "study.py").write_text(source(client))
    assert "same" in python(tmp_path / "study.py")


def test_a_script_changes_its_globals_on_a_process_pool(tmp_path):
    (tmp_path / "study.py").write_text(MODEL + HEAD + ON_POOL + CHECK)
    assert "same" in python(tmp_path / "study.py")


@pytest.mark.slow
def test_a_command_line_uses_helpers_and_imports(client):
    assert "same" in python("-c", source(client))


@pytest.mark.slow
def test_a_notebook_uses_helpers_and_imports(client):
    pytest.importorskip("ipykernel")
    manager, kernel = pytest.importorskip("jupyter_client.manager").start_new_kernel()
    messages = []
    try:
        for cell in (MODEL, source(client)[len(MODEL) :]):
            reply = kernel.execute_interactive(cell, timeout=200, output_hook=messages.append)
            assert reply["content"]["status"] == "ok", reply["content"]
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    assert any("same" in message["content"].get("text", "") for message in messages)


def loaded(x):
    return [x[0] * SETTINGS["load"]]


def test_the_state_of_a_module_reaches_the_workers(client, monkeypatch):
    for load in (3.0, 4.0):
        monkeypatch.setitem(SETTINGS, "load", load)
        function = ResumableFunction(ot.PythonFunction(2, 1, loaded), executor=client)
        assert np.array_equal(np.ravel(function(POINTS)), load * POINTS[:, 0])


class Steel:
    def factor(self):
        return 2.0


class Timber:
    def factor(self):
        return 5.0


LAW, MATERIAL, RULE, SHARED = ot.Uniform(0, 2), Steel(), min, {"lock": threading.Lock(), "k": 1.0}


def built(x):
    return [RULE(x[0], LAW.getMean()[0]) * MATERIAL.factor() * SHARED["k"]]


@pytest.mark.parametrize(
    "name, value", [("LAW", ot.Uniform(0, 9)), ("MATERIAL", Timber()), ("RULE", max)]
)
def test_any_object_of_a_module_reaches_the_workers(client, monkeypatch, name, value):
    monkeypatch.setitem(globals(), name, value)
    function = ResumableFunction(ot.PythonFunction(2, 1, built), executor=client)
    assert np.array(function(POINTS)).tolist() == [built(x) for x in POINTS]


def test_a_changed_object_that_cannot_travel_is_refused(client, monkeypatch):
    monkeypatch.setitem(SHARED, "k", 2.0)
    with pytest.raises(RuntimeError, match="SHARED has changed"):
        ResumableFunction(ot.PythonFunction(2, 1, built), executor=client)(POINTS)


def test_a_project_may_hold_its_environment(tmp_path):
    windows = f"import site; site.getsitepackages = lambda: [{str(tmp_path)!r}]\n"
    (tmp_path / "beam.py").write_text(MODEL)
    check = CHECK.replace("LOAD", "beam.LOAD").replace("Material", "beam.Material")
    head = "import beam\nfrom beam import margin, np, ot, otniss\n" + HEAD
    (tmp_path / "study.py").write_text(windows + head + ON_POOL + check)
    assert "same" in python(tmp_path / "study.py")


@pytest.mark.parametrize("late", [False, True], ids=["at loading", "at the call"])
def test_a_module_that_workers_lack_is_no_failed_point(client, tmp_path, monkeypatch, late):
    name = f"only_here_{late}"
    (tmp_path / f"{name}.py").write_text("def margin(x):\n    return [x[0] - x[1]]\n")
    monkeypatch.syspath_prepend(tmp_path)
    margin = (lambda x: __import__(name).margin(x)) if late else __import__(name).margin
    function = ResumableFunction(ot.PythonFunction(2, 1, margin), executor=client)
    event = event_of(function, costly.PROBLEM.inputs)
    with pytest.raises(RuntimeError, match=f"worker.*{name}"):
        run(MONTE_CARLO, event, costly.PROBLEM.box, 50, ErrorPolicy="failed")


def test_a_model_that_cannot_travel_says_so():
    class Licence:
        def __deepcopy__(self, memo):
            return self

        def __reduce__(self):
            raise OSError("a licence stays on its machine")

    licence = Licence()
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        model = ot.PythonFunction(2, 1, lambda x: [float(licence is None)])
        event = event_of(ResumableFunction(model, executor=pool), costly.PROBLEM.inputs)
        with pytest.raises(RuntimeError, match="cannot be pickled for the workers"):
            run(MONTE_CARLO, event, costly.PROBLEM.box, 50, ErrorPolicy="failed")


def test_ctrl_c_on_dask_records_the_calls_under_way(client, tmp_path):
    function = ResumableFunction(costly.model(tmp_path, seconds=0.5), tmp_path / "journal", client)
    calls = tmp_path / "calls"

    def interrupt():
        while not calls.exists() or calls.stat().st_size < 7:
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises((KeyboardInterrupt, RuntimeError)):
        function(np.arange(200.0).reshape(100, 2))
    time.sleep(0.7)
    assert 7 <= calls.stat().st_size == function.getInputSample().getSize() < 40


def fatal(x):
    if x[0] == 6:
        time.sleep(0.1)
        os.kill(os.getpid(), signal.SIGKILL)
    return [x[0]]


@pytest.mark.slow
def test_a_point_that_kills_its_worker_is_named(tmp_path):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}):
        cluster = distributed.LocalCluster(n_workers=1, **settings)
    with cluster, distributed.Client(cluster) as own:
        function = ResumableFunction(ot.PythonFunction(2, 1, fatal), tmp_path / "journal", own)
        with pytest.raises(Exception, match=r"a worker died at or about.*\[6.0, 7.0\]"):
            function(POINTS[:4])
    assert function.getInputSample().getSize() == 3
