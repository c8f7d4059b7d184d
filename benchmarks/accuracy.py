"""Errors on the problems with exact answers, without Kriging: medians over 10 seeds."""

from functools import partial

import numpy as np

from otniss import usecases
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET, solve

from ._tools import NAMES, bound_errors, figure, index_error, over_seeds, percent

CASES = {
    "toy case 1": partial(usecases.ToyCase, 1),
    "toy case 2": partial(usecases.ToyCase, 2),
    "parabola": usecases.Parabola,
    "parallel system": usecases.ParallelSystem,
    "rivet": usecases.Rivet,
    "ten-bar at 0.004": usecases.TenBar,
    "ten-bar at 0.0033": partial(usecases.TenBar, 0.0033),
    "sum": usecases.NormalSum,
    "sum with a copula": partial(usecases.NormalSum, 0.71),
    "interior minimum": usecases.InteriorMinimum,
    "four-branch": usecases.FourBranch,
}
RUNS = [
    *((SUBSET, name, 20_000) for name in CASES),
    (LINES, "parabola", 200),
    (LINES, "parallel system", 512),
    (LINES, "rivet", 400),
    (LINES, "toy case 2", 512),
    (LINES, "sum", 512),
    (LINES, "sum with a copula", 512),
    (MONTE_CARLO, "toy case 1", 50_000),
    (MONTE_CARLO, "ten-bar at 0.0033", 10_000),
    (IMPORTANCE, "toy case 2", 2000),
    (IMPORTANCE, "rivet", 2000),
]


def trial(algorithm, name, size):
    case = CASES[name]()
    result = solve(algorithm, case, size)
    constant = abs(result.getConstant() / case.exact.get("constant", np.nan) - 1)
    errors = [*bound_errors(result, case.exact), constant, index_error(result, case.exact)]
    return [result.getCallsNumber(), *errors]


def exact(plan):
    yield "Algorithm", "Problem", "Size", "Calls", "Lower", "Upper", "Constant", "Indices"
    for algorithm, name, size in plan.some(RUNS):
        table = over_seeds(plan.count(10), trial, algorithm, name, size)
        calls, *errors, indices = np.median(table, axis=0)
        shares = ["" if np.isnan(error) else percent(error) for error in errors]
        yield NAMES[algorithm], name, size, f"{calls:.0f}", *shares, figure(indices)


STUDIES = [exact]
