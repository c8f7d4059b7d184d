"""How often 95 % intervals hold the truth, and their width over what the spread calls for.

With the argument "kriging", 50 seeds on the default Kriging; otherwise 200 seeds on the model.
"""

import sys
from functools import cache

import numpy as np

from otniss import AdaptiveKriging, ImpreciseMomentSimulation, usecases
from tests import oracles
from tests.support import ALGORITHMS, LINES, MONTE_CARLO, SUBSET, ends, run, solve

from ._tools import NAMES, over_seeds, row

PROBLEMS = ["toy case 1", "non-normal", "dependent"]


@cache
def problem_of(name, rare):
    if name == "non-normal":
        return oracles.lognormal_gumbel(30.0 if rare else 22.0)
    return oracles.correlated(5.5 if rare else 3.0) if name == "dependent" else usecases.ToyCase(1)


def mean_of(name):
    """The exact figures of the mean of the margin."""
    problem = problem_of(name, False)
    if name == "toy case 1":
        return problem.exact["mean"]
    means = {
        "non-normal": lambda mu, variation, beta: mu - 15 - np.euler_gamma * beta + 0 * variation,
        "dependent": lambda mu, *others: 3 - mu + 0 * sum(others),
    }
    return oracles.Problem(problem.inputs, problem.parameters, "", means[name]).exact


def trial(algorithm, name, kriging):
    """(estimate, low, high, truth) for the constant, the bounds, and three indices."""
    problem = problem_of(name, algorithm not in (MONTE_CARLO, ImpreciseMomentSimulation))
    if algorithm is ImpreciseMomentSimulation:
        result, exact = (
            run(algorithm, problem.event.getFunction(), problem.box).getMean(),
            mean_of(name),
        )
    else:
        result = solve(algorithm, problem, Kriging=AdaptiveKriging() if kriging else None)
        exact = problem.exact
    rows = [
        [result.getConstant(), *ends(result.getConstantConfidenceInterval()), exact["constant"]]
    ]
    for bound, side in ((result.getLowerBound(), "lower"), (result.getUpperBound(), "upper")):
        rows.append([bound.getValue(), *ends(bound.getConfidenceInterval()), exact[side]])
    table = np.vstack([np.array(result.getIndicesSample())[:3], np.round(exact["first"], 10)]).T
    return [*rows, *table[np.argsort(table[:, 3])[[-1, -2]]], table[-1]]


def cell(estimates, low, high, truth):
    coverage = f"{100 * np.mean((low <= truth) & (truth <= high)):.0f} %"
    needed = 2 * 1.96 * np.sqrt(np.mean((estimates - truth) ** 2))
    return f"{coverage}, {np.mean(high - low) / needed:.2f}" if 0 != truth[0] != 1 else coverage


if __name__ == "__main__":
    kriging = sys.argv[1:] == ["kriging"]
    row(
        "Algorithm",
        "Problem",
        "Constant",
        "Lower",
        "Upper",
        "First index",
        "Second index",
        "Ignored input",
    )
    for algorithm in [SUBSET, LINES] if kriging else [*ALGORITHMS, ImpreciseMomentSimulation]:
        for name in PROBLEMS:
            table = over_seeds(50 if kriging else 200, trial, algorithm, name, kriging)
            cells = [cell(*columns) for columns in table.transpose(1, 2, 0)]
            row(
                NAMES.get(algorithm, "mean"),
                name,
                *cells[:5],
                cells[5] if name == "dependent" else "",
            )
