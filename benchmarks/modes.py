"""Line sampling on Kriging, for one output that is the least of 2 to 5 modes in up to 20 inputs.

The arguments are the first seed, and the number of problems of each shape. With `members`, it
times a solver of 100 and of 1,000 outputs against the same with 10 instead.
"""

import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest.mock import patch

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging
from tests import solvers, structures
from tests.generated import verdict
from tests.support import LINES, solve

from ._tools import bound_errors, percent, row

SHAPES = {
    "flat": structures.few_flat,
    "oblique": structures.oblique,
    "curved": structures.few_curved,
}


def learned(case, seed):
    ot.RandomGenerator.SetSeed(seed)
    return solve(LINES, case, Kriging=AdaptiveKriging())


def trial(name, seed):
    result = learned(case := structures.Structure(seed, shape=SHAPES[name]), seed)
    warned, _, wrong = verdict(result, case.exact)
    right = not warned and max(bound_errors(result, case.exact)) <= 0.1
    return right, warned, wrong and not warned, result.getCallsNumber()


def own_time(count, seed):
    """The calls, the error of the worse bound, and the seconds that are not the solver's."""
    case, in_solver = solvers.stations(count, seed), []
    exact, outputs = case.exact, case.outputs

    def timed_outputs(x):
        start, values = time.process_time(), outputs(x)
        in_solver.append(time.process_time() - start)
        return values

    with patch.object(case, "outputs", timed_outputs):
        case.event  # noqa: B018  OpenTURNS takes its own time to build it.
        ot.RandomGenerator.SetSeed(seed)
        kriging = AdaptiveKriging()
        kriging.setBatchSize(8)
        start, result = time.process_time(), solve(LINES, case, Kriging=kriging)
        seconds = time.process_time() - start - sum(in_solver)
    return result.getCallsNumber(), max(bound_errors(result, exact)), seconds


def members():
    row("Outputs", "Calls", "Worse bound", "Time, over that of 10")
    tables = {}
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        for count in (10, 100, 1000):
            tables[count] = np.array(list(pool.map(partial(own_time, count), range(6))))
            calls, error, _ = np.median(tables[count], axis=0)
            ratio = np.median(tables[count][:, 2] / tables[10][:, 2])
            row(count, f"{calls:g}", percent(error), f"{ratio:.1f}")


def main(first="0", count="30"):
    row("Modes", "Runs", "Within 10 %, no warning", "Warned", "Confidently wrong", "Calls")
    seeds = range(int(first), int(first) + int(count))
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        for name in SHAPES:
            table = np.array(list(pool.map(partial(trial, name), seeds)))
            row(name, len(table), *table[:, :3].sum(axis=0), f"{np.median(table[:, 3]):g}")


if __name__ == "__main__":
    members() if "members" in sys.argv else main(*sys.argv[1:])
