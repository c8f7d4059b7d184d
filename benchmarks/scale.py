"""CPU time and peak memory on a sum of normal inputs with Pf near 1e-5, each row in a new process.

python -m benchmarks.scale [PARAMETERS ...] [--samples N] [--correlation R] [--refined]
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import openturns as ot

from tests import oracles
from tests.support import SUBSET, run

from ._tools import bound_errors, figure, index_error, percent, row


def trial(parameters, samples, correlation, refined):
    event, box, exact = oracles.many_normals(parameters // 2, correlation=correlation)
    ot.RandomGenerator.SetSeed(0)
    start = time.process_time()
    result = run(SUBSET, event, box, samples, BoundRefinement=refined)
    str(result)  # The summary needs the bounds, and the first-order and total indices.
    seconds = time.process_time() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    errors = [*map(percent, bound_errors(result, exact)), figure(index_error(result, exact))]
    return f"{seconds:.1f}", megabytes, *errors, "yes" if result.getWarnings() else "no"


def main(arguments=None):
    parser = argparse.ArgumentParser()
    parser.add_argument("parameters", type=int, nargs="*", default=[10, 100, 1000])
    parser.add_argument("--samples", type=int, default=10_000, help="for each level")
    parser.add_argument("--correlation", type=float, default=0.0, help="between any two inputs")
    parser.add_argument("--refined", action="store_true", help="refine the bounds")
    options = parser.parse_args(arguments)
    errors = "Lower", "Upper", "Indices"
    row("Parameters", "Samples a level", "CPU seconds", "Peak MB", *errors, "Warns")
    for parameters in options.parameters:
        settings = parameters, options.samples, options.correlation, options.refined
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            row(parameters, options.samples, *pool.submit(trial, *settings).result())


if __name__ == "__main__":
    main()
