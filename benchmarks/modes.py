"""Line sampling on Kriging, for one output that is the least of 2 to 5 modes in up to 20 inputs.

The arguments are the first seed, and the number of problems of each shape. With `members`, it
times a union of 100 checks against one of 12 instead.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging
from tests import larger, structures
from tests.generated import verdict
from tests.support import LINES, solve

from ._tools import bound_errors, percent, row, timed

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


def members():
    row("Members", "Calls", "Worse bound", "Time, over that of 12")
    cases = {count: larger.utilisations(count) for count in (12, 100)}
    medians = {}
    for count, case in cases.items():
        runs = [timed(partial(learned, case, seed)) for seed in range(3)]
        table = [(r.getCallsNumber(), max(bound_errors(r, case.exact)), t) for t, r in runs]
        calls, error, medians[count] = np.median(table, axis=0)
        row(count, f"{calls:g}", percent(error), f"{medians[count] / medians[12]:.1f}")


def main(first="0", count="30"):
    row("Modes", "Runs", "Within 10 %, no warning", "Warned", "Confidently wrong", "Calls")
    seeds = range(int(first), int(first) + int(count))
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        for name in SHAPES:
            table = np.array(list(pool.map(partial(trial, name), seeds)))
            row(name, len(table), *table[:, :3].sum(axis=0), f"{np.median(table[:, 3]):g}")


if __name__ == "__main__":
    members() if "members" in sys.argv else main(*sys.argv[1:])
