"""A worker computes what a serial run would, and its faults are never failed points."""

import functools
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import cloudpickle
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
def pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as opened:
        yield opened


@pytest.fixture(params=["pool", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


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


def test_the_state_of_a_module_reaches_the_workers(executor, monkeypatch):
    for load in (3.0, 4.0):
        monkeypatch.setitem(SETTINGS, "load", load)
        function = ResumableFunction(ot.PythonFunction(2, 1, loaded), executor=executor)
        assert np.array_equal(np.ravel(function(POINTS)), load * POINTS[:, 0])
    assert not cloudpickle.list_registry_pickle_by_value()


class Steel:
    def factor(self):
        return 2.0 * SETTINGS["load"]


class Timber:
    def factor(self):
        return 5.0


@functools.cache
def stiffness():
    return MODULUS


LAW = ot.Uniform(0, 2)
MATERIAL = Steel()
RULE = min
MODULUS = 1.0
INNER = ot.PythonFunction(2, 1, loaded)


def built(x):
    return [RULE(x[0], LAW.getMean()[0]) * MATERIAL.factor() * stiffness() + INNER(x)[0]]


@pytest.mark.parametrize(
    "name, value",
    [
        ("LAW", ot.Uniform(0, 9)),
        ("MATERIAL", Timber()),
        ("RULE", max),
        ("MODULUS", 3.0),
        ("SETTINGS", {"load": 7.0}),
    ],
)
def test_any_object_of_a_module_reaches_the_workers(executor, monkeypatch, name, value):
    monkeypatch.setitem(globals(), name, value)
    stiffness.cache_clear()
    function = ResumableFunction(ot.PythonFunction(2, 1, built), executor=executor)
    assert np.array(function(POINTS)).tolist() == [built(x) for x in POINTS]


def by_name(x):
    return [x[list(NAMED.getInputDescription()).index("x1")]]


NAMED = ot.PythonFunction(2, 1, by_name)


def test_a_model_may_refer_to_its_own_function(pool):
    assert np.array_equal(np.ravel(ResumableFunction(NAMED, executor=pool)(POINTS)), POINTS[:, 1])


def test_a_global_that_cannot_be_pickled_is_refused(pool, monkeypatch):
    monkeypatch.setitem(SETTINGS, "lock", threading.Lock())
    event = event_of(ResumableFunction(INNER, executor=pool), costly.PROBLEM.inputs)
    with pytest.raises(RuntimeError, match="cannot be pickled for the workers.*lock"):
        run(MONTE_CARLO, event, costly.PROBLEM.box, 50, ErrorPolicy="failed")
    assert not cloudpickle.list_registry_pickle_by_value()


@pytest.mark.parametrize("package", ["regular_package", "namespace_package"])
def test_a_model_may_set_the_globals_of_a_package(pool, tmp_path, monkeypatch, package):
    """The workers cannot import the package, and its modules refer to each other."""
    (tmp_path / package).mkdir()
    if package == "regular_package":
        (tmp_path / package / "__init__.py").touch()
    (tmp_path / package / "steel.py").write_text("STRENGTH = 1.0")
    (tmp_path / package / "beam.py").write_text(
        f"import {package}.steel\nLOAD = 0.0\ndef solve(): return {package}.steel.STRENGTH - LOAD"
    )
    pool.submit(int).result()  # The worker starts before the path changes.
    monkeypatch.syspath_prepend(tmp_path)
    project = __import__(f"{package}.beam")
    project.steel.STRENGTH = 50.0

    def margin(x):
        project.beam.LOAD = x[0]
        return [project.beam.solve()]

    function = ResumableFunction(ot.PythonFunction(2, 1, margin), executor=pool)
    assert np.array_equal(np.ravel(function(POINTS)), 50 - POINTS[:, 0])


def test_a_worker_in_this_process_leaves_the_classes_alone(monkeypatch):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with distributed.Client(processes=False, **settings) as local:
        function = ResumableFunction(ot.PythonFunction(2, 1, built), executor=local)
        assert np.array(function(POINTS)).tolist() == [built(x) for x in POINTS]
    monkeypatch.setitem(SETTINGS, "load", 4.0)
    assert Steel().factor() == 8.0


def test_a_project_may_hold_its_environment(tmp_path):
    windows = f"import site; site.getsitepackages = lambda: [{str(tmp_path)!r}]\n"
    (tmp_path / "beam.py").write_text(MODEL)
    check = CHECK.replace("LOAD", "beam.LOAD").replace("Material", "beam.Material")
    head = "import beam\nfrom beam import margin, np, ot, otniss\n" + HEAD
    (tmp_path / "study.py").write_text(windows + head + ON_POOL + check)
    assert "same" in python(tmp_path / "study.py")


def test_a_module_that_workers_lack_is_no_failed_point(client, tmp_path, monkeypatch):
    name = "only_here"
    (tmp_path / f"{name}.py").write_text("def margin(x):\n    return [x[0] - x[1]]\n")
    monkeypatch.syspath_prepend(tmp_path)

    def margin(x):
        return __import__(name).margin(x)

    function = ResumableFunction(ot.PythonFunction(2, 1, margin), executor=client)
    event = event_of(function, costly.PROBLEM.inputs)
    with pytest.raises(RuntimeError, match=f"worker.*{name}"):
        run(MONTE_CARLO, event, costly.PROBLEM.box, 50, ErrorPolicy="failed")


def test_a_package_that_workers_lack_is_no_failed_point(client, tmp_path, monkeypatch):
    (tmp_path / "site-packages").mkdir()
    (tmp_path / "site-packages/installed_here.py").write_text("def margin(x):\n    return x[:1]\n")
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    model = ot.PythonFunction(2, 1, __import__("installed_here").margin)
    event = event_of(ResumableFunction(model, executor=client), costly.PROBLEM.inputs)
    with pytest.raises(RuntimeError, match="rebuilt on a worker.*installed_here"):
        run(MONTE_CARLO, event, costly.PROBLEM.box, 50, ErrorPolicy="failed")


def test_a_model_that_cannot_be_pickled_says_so(pool):
    class Licence:
        def __deepcopy__(self, memo):
            return self

        def __reduce__(self):
            raise OSError("a licence stays on its machine")

    licence = Licence()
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
