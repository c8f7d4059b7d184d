"""Time and memory on a sum of normal inputs with Pf near 1e-5, each row in a fresh process."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import openturns as ot

from tests import oracles
from tests.support import SUBSET, run

from ._tools import bound_errors, figure, index_error, percent, row, timed

RUNS = [
    (100, 0.0, 20_000, True),
    (10, 0.3, 20_000, True),
    (10, 0.0, 20_000, False),
    (10, 0.0, 200_000, False),
    (100, 0.0, 20_000, False),
]


def trial(inputs, correlation, size, refined):
    event, box, exact = oracles.many_normals(inputs, correlation=correlation)

    def analyse():
        result = run(SUBSET, event, box, size, BoundRefinement=refined)
        return result, result.getIndicesSample()

    ot.RandomGenerator.SetSeed(0)
    seconds, (result, _) = timed(analyse)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    errors = [*map(percent, bound_errors(result, exact)), figure(index_error(result, exact))]
    return f"{seconds:.1f}", megabytes, *errors


if __name__ == "__main__":
    row(
        "Inputs",
        "Correlation",
        "Samples a level",
        "Refined",
        "Seconds",
        "Peak MB",
        "Lower",
        "Upper",
        "Indices",
    )
    for *settings, refined in RUNS:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row(
                *settings,
                "yes" if refined else "no",
                *pool.submit(trial, *settings, refined).result(),
            )
