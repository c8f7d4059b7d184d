"""CPU time and peak memory on a sum of normal inputs with Pf near 1e-5, a process a row."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import openturns as ot

from tests import oracles
from tests.support import SUBSET, run

from ._tools import bound_errors, figure, index_error, percent

SAMPLES = 10_000


def trial(count):
    event, box, exact = oracles.many_normals(count // 2)
    ot.RandomGenerator.SetSeed(0)
    start = time.process_time()
    result = run(SUBSET, event, box, SAMPLES)
    str(result)  # The summary needs the bounds, and the first-order and total indices.
    seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    errors = [*map(percent, bound_errors(result, exact)), figure(index_error(result, exact))]
    return f"{seconds:.1f}", megabytes, *errors, "yes" if result.getWarnings() else "no"


def parameters(plan):
    errors = "Lower", "Upper", "Indices"
    yield "Parameters", "Samples a level", "CPU seconds", "Peak MB", *errors, "Warns"
    for count in plan.some((10, 100, 1000)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            yield count, SAMPLES, *pool.submit(trial, count).result()


STUDIES = [parameters]
