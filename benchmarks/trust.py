"""How often each algorithm is right, warned, or confidently wrong, on generated problems.

An argument sets the number of problems, 306 by default; one more for each 50 has constants or
narrow laws. Each run that is confidently wrong is listed on the standard error.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import patch

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging
from otniss.learning.learner import Learner
from tests.constants import drawn
from tests.generated import Generated, verdict
from tests.support import ALGORITHMS, MONTE_CARLO, SUBSET, solve

from ._tools import NAMES, row

RUNS = [(algorithm, kriging) for kriging in (False, True) for algorithm in ALGORITHMS]
#: On a surrogate these two would take up to 4 million points, and the study several hours more.
SURROGATE_SIZES = {SUBSET: 20_000, MONTE_CARLO: 200_000}


def learning_once():
    """With one seed, Kriging makes the same calls for every algorithm: make them once."""
    learn, kept = Learner.learn, []

    def remembered(learner, ranges):
        if ranges:  # Stations go on learning.
            return learn(learner, ranges)
        control = learner.control
        if not kept:
            learn(learner, ranges)
            kept[:] = vars(learner), control.calls, control.reason
        state, control.calls, control.reason = kept
        return vars(learner).update(state)

    return patch.object(Learner, "learn", remembered)


def trial(seed):
    """For each run: held out, warned, each bound covered, wrong, within a factor of 1.5, calls."""
    problem, rows = Generated(seed) if seed >= 0 else drawn(-seed), []
    with learning_once():
        for algorithm, kriging in RUNS:
            ot.RandomGenerator.SetSeed(abs(seed))
            size = SURROGATE_SIZES.get(algorithm) if kriging else None
            result = solve(algorithm, problem, size, Kriging=AdaptiveKriging() if kriging else None)
            warned, covered, wrong = verdict(result, problem.exact)
            bounds = result.getLowerBound().getValue(), result.getUpperBound().getValue()
            ratios = np.array(bounds) / [problem.exact["lower"], problem.exact["upper"]]
            right = ((ratios > 1 / 1.5) & (ratios < 1.5)).all()
            rows.append(
                [problem.shape.held_out if seed >= 0 else 2, warned, *covered, wrong, right]
            )
            rows[-1].append(result.getCallsNumber())
            if wrong and not warned:
                print(NAMES[algorithm], "Kriging" * kriging, problem, ratios, file=sys.stderr)
    return rows


def share(flags):
    return f"{100 * flags.mean():.0f} %" if len(flags) else ""


def cells(table):
    _, warned, lower, upper, wrong, right = table[:, :6].T.astype(bool)
    return [
        len(table),
        (~warned & ~wrong).sum(),
        warned.sum(),
        (~warned & wrong).sum(),
        share(np.r_[lower[~warned], upper[~warned]]),
        share(warned[right]),
        f"{np.median(table[:, 6]):.0f}",
    ]


def report(tables):
    columns = ["Runs", "Right", "Warned", "Confidently wrong", "Coverage", "Needless warnings"]
    row("Shapes", "Algorithm", *columns, "Calls")
    for held_out, shapes in enumerate(("tuned on", "held out", "constants")):
        for (algorithm, kriging), table in zip(RUNS, tables.transpose(1, 0, 2)):
            name = NAMES[algorithm] + " on Kriging" * kriging
            if (rows := table[:, 0] == held_out).any():
                row(shapes, name, *cells(table[rows]))


if __name__ == "__main__":
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        count = int([*sys.argv[1:], 306][0])
        report(np.array(list(pool.map(trial, range(-(count // 50), count))), float))
