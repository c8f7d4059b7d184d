"""How often each algorithm is right, warned, or confidently wrong, on generated problems.

Half have analytic shapes, and half those of structures. A first seed that nobody has used gives
problems that no default was tuned on. Each run that is confidently wrong is listed on the standard
error. It exits with 1 if a target is missed.
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging
from tests.generated import fresh, verdict
from tests.solvers import Solver
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET, solve

from ._tools import NAMES, row

#: Of the runs: the most that are confidently wrong, and that warn.
TARGETS = {SUBSET: (1 / 300, 0.1), LINES: (1 / 300, 0.1), IMPORTANCE: (1 / 300, 0.1)}
#: Kriging makes the same calls for every algorithm.
ON_KRIGING = {LINES: (2 / 300, 0.12)}
LEAST_COVERAGE = 0.92


def trial(algorithms, kriging, solvers, seed):
    """For each algorithm: warned, each bound covered, wrong, the search's chance, the calls."""
    problem, rows = Solver(seed) if solvers else fresh(seed), []
    for algorithm in algorithms:
        ot.RandomGenerator.SetSeed(seed)
        surrogate = AdaptiveKriging() if kriging else None
        if solvers:
            surrogate.setBatchSize(8)
        result = solve(algorithm, problem, Kriging=surrogate)
        warned, covered, wrong = verdict(result, problem.exact)
        try:
            chance = result.getScoutedShares()[1]
        except ValueError:  # Plain sampling reached the event.
            chance = np.nan
        rows.append([warned, *covered, wrong, chance, result.getCallsNumber()])
        if wrong and not warned:
            bounds = result.getLowerBound().getValue(), result.getUpperBound().getValue()
            ratios = np.array(bounds) / [problem.exact["lower"], problem.exact["upper"]]
            print(NAMES[algorithm], seed, problem, ratios, file=sys.stderr, flush=True)
    return rows


def report(name, table):
    """Prints a row, and returns the shares that are confidently wrong, warned and covered."""
    warned, lower, upper, wrong = table[:, :4].T.astype(bool)
    covered, chances = np.r_[lower[~warned], upper[~warned]], table[~warned, 4]
    shares = (~warned & wrong).mean(), warned.mean(), covered.mean() if len(covered) else 0
    chances = chances[~np.isnan(chances)]
    row(
        *name,
        len(table),
        (~warned & wrong).sum(),
        *(f"{100 * share:.1f} %" for share in shares[1:]),
        f"{100 * np.quantile(chances, 0.05):.1f} %" if len(chances) else "",
        f"{np.median(table[:, 5]):.0f}",
    )
    return shares


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=300)
    parser.add_argument("--kriging", action="store_true")
    parser.add_argument("--solvers", action="store_true", help="of many outputs, on Kriging")
    given = parser.parse_args()
    given.kriging |= given.solvers
    targets = ON_KRIGING if given.kriging else {**TARGETS, MONTE_CARLO: None}
    seeds, missed = np.arange(given.first, given.first + given.count), []
    with ProcessPoolExecutor(os.cpu_count()) as pool:
        tables = pool.map(
            partial(trial, list(targets), given.kriging, given.solvers), seeds.tolist()
        )
        tables = np.array(list(tables), float).transpose(1, 0, 2)
    row("Algorithm", "Shapes", "Runs", "Confidently wrong", "Warned", "Coverage", "Chance", "Calls")
    for (algorithm, target), table in zip(targets.items(), tables):
        wrong, warned, covered = report(
            [NAMES[algorithm], "solvers" if given.solvers else "all"], table
        )
        for kind, shapes in enumerate(("analytic", "structures")):
            if (seeds % 2 == kind).any() and not given.solvers:
                report(["", shapes], table[seeds % 2 == kind])
        if target and (wrong > target[0] or warned > target[1] or covered < LEAST_COVERAGE):
            missed.append(NAMES[algorithm])
    sys.exit(f"a target is missed for: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
