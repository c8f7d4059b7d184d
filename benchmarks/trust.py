"""How often each algorithm is right, warned, or confidently wrong, on generated problems.

Each run that is confidently wrong is listed on the standard error.
"""

import sys
from functools import partial

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging
from tests.generated import fresh, verdict
from tests.solvers import Solver
from tests.sums import FAMILIES, skewed_sum
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET, solve

from ._tools import NAMES, in_parallel, over_cases, percent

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


def _summary(table):
    """The cells of a row; and the shares that are confidently wrong, warned and covered."""
    warned, lower, upper, wrong = table[:, :4].T.astype(bool)
    covered, chances = np.r_[lower[~warned], upper[~warned]], table[~warned, 4]
    shares = (~warned & wrong).mean(), warned.mean(), covered.mean() if len(covered) else 0
    chances = chances[~np.isnan(chances)]
    chance = percent(np.quantile(chances, 0.05)) if len(chances) else ""
    calls = f"{np.median(table[:, 5]):.0f}"
    return (len(table), (~warned & wrong).sum(), *map(percent, shares[1:]), chance, calls), shares


def _study(plan, targets, seeds, kriging=False, solvers=False):
    yield (
        "Algorithm",
        "Shapes",
        "Runs",
        "Confidently wrong",
        "Warned",
        "Coverage",
        "Chance",
        "Calls",
    )
    tables = in_parallel(partial(trial, list(targets), kriging, solvers), seeds).transpose(1, 0, 2)
    for (algorithm, target), table in zip(targets.items(), tables):
        cells, (wrong, warned, covered) = _summary(table)
        yield NAMES[algorithm], "solvers" if solvers else "all", *cells
        for parity, shapes in enumerate(("analytic", "structures")):
            if (rows := np.array(seeds) % 2 == parity).any() and not solvers:
                yield "", shapes, *_summary(table[rows])[0]
        if target is not None:
            met = wrong <= target[0] and warned <= target[1] and covered >= LEAST_COVERAGE
            plan.require(met, f"trust, by {NAMES[algorithm]}{' on Kriging' if kriging else ''}")


def algorithms(plan):
    return _study(plan, {**TARGETS, MONTE_CARLO: None}, plan.seeds(7000, 300))


def kriging(plan):
    return _study(plan, ON_KRIGING, plan.some(plan.seeds(120_000, 300)), kriging=True)


def solvers(plan):
    return _study(plan, ON_KRIGING, plan.seeds(121_000, 100), kriging=True, solvers=True)


def _sum_trial(family, algorithm, seed):
    rng = np.random.default_rng(seed)
    count, probability = round(10 ** rng.uniform(1, 2)), 10 ** rng.uniform(-6, -3)
    case = skewed_sum(family, count, probability, rng.uniform(0.1, 0.6), rng.uniform(0, 2), seed)
    result = solve(algorithm, case)
    warned, covered, _ = verdict(result, case.exact)
    ratio = result.getUpperBound().getValue() / case.exact["upper"]
    return ratio, np.mean(covered), warned, result.getCallsNumber()


def sums(plan):
    yield "Loads", "Algorithm", "Upper bound over the truth", "Coverage", "Warned", "Calls"
    for family in plan.some(FAMILIES):
        for algorithm in (IMPORTANCE, LINES):
            table = over_cases(plan.seeds(6000, 60), _sum_trial, family, algorithm)
            ratios, covered, warned, calls = table.T
            ratio = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            shares = percent(covered.mean()), percent(warned.mean())
            yield family, NAMES[algorithm], ratio, *shares, f"{np.median(calls):,.0f}"


STUDIES = [algorithms, kriging, solvers, sums]
