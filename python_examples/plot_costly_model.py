"""
A costly model, on Dask, with a journal
=======================================

The model runs on a cluster, four calls at a time. The job dies half way, and loses nothing. This
example needs the extra ``dask``.

The problem has no units. Two normal inputs have means in [-0.5, 0.5], and it fails where both
2 - x2 + exp(-0.1 x1²) + (0.2 x1)⁴ and 4.5 - x1 x2 are negative.
"""

import tempfile
import time
from pathlib import Path

import openturns as ot
from distributed import Client, LocalCluster
from openturns.viewer import View

import otniss
from otniss.usecases import ParallelSystem

case, folder = ParallelSystem(), tempfile.TemporaryDirectory()
formula = case.model


def solver(x):
    time.sleep(0.2)  # Stands for hours.
    return formula(x)


# %%
# These workers are threads, to keep the example small. On SLURM, take
# ``dask_jobqueue.SLURMCluster`` instead.
cluster = LocalCluster(n_workers=4, threads_per_worker=1, processes=False, dashboard_address=None)
client = Client(cluster)


def job(budget=None):
    """The whole script that would be submitted."""
    ot.RandomGenerator.SetSeed(0)
    journal = Path(folder.name, "calls.sqlite")
    model = otniss.ResumableFunction(ot.PythonFunction(2, 1, solver), journal, client)
    output = ot.CompositeRandomVector(model, ot.RandomVector(case.distribution))
    kriging = otniss.AdaptiveKriging()
    kriging.setBatchSize(4)
    algo = otniss.ImpreciseSubsetSimulation(ot.ThresholdEvent(output, ot.Less(), 0.0), case.box)
    algo.setKriging(kriging)
    algo.setMaximumCallsNumber(budget)
    algo.run()
    result = algo.getResult()
    print(f"{result.getCallsNumber()} calls, {model.getModelCallsNumber()} of them new")
    return result


# %%
# A budget stands in for the crash. The result so far is usable, and says that it is not final.
import warnings

with warnings.catch_warnings():
    warnings.simplefilter("ignore", otniss.TrustWarning)
    print(job(budget=24).getWarnings()[0])

# %%
# Run again with the same seed, the script finds its first calls in the journal.
job().save(Path(folder.name, "study.otniss"))
client.close()
cluster.close()

# %%
# The saved result answers every query, on a machine that has no model.
result = otniss.load(Path(folder.name, "study.otniss"))
folder.cleanup()
print(result.getBoundsTable())
view = View(result.drawTraining())
View.ShowAll()
