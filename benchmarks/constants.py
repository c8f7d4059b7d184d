"""Constants and narrow laws: accuracy and cost."""

import numpy as np

import otniss
from tests import constants
from tests.support import LINES, SUBSET, run, solve

from ._tools import NAMES, bound_errors, figure, index_error, over_seeds, percent, row

PROBLEMS = {
    "a dimension": constants.dimension(),
    "three dimensions": constants.three_dimensions(),
    "1 constant": constants.constants(1),
    "3 constants": constants.constants(3),
    "10 constants": constants.constants(10),
    "resonance": constants.resonance(),
    "tube": constants.Tube(),
}
ON_KRIGING = ("a dimension", "three dimensions", "tube")


def accuracy(name, algorithm, kriging):
    problem = PROBLEMS[name]
    result = solve(algorithm, problem, Kriging=otniss.AdaptiveKriging() if kriging else None)
    calls = result.getCallsNumber()
    if not kriging:
        centre = problem.box.getDistribution(problem.box.getCenter())
        calls /= run(
            algorithm, problem.event, otniss.ImpreciseDistribution(centre, {})
        ).getCallsNumber()
    return *bound_errors(result, problem.exact), index_error(result, problem.exact), calls


if __name__ == "__main__":
    row("Problem", "Algorithm", "Lower", "Upper", "Indices", "Calls")
    for name in PROBLEMS:
        PROBLEMS[name].exact  # noqa: B018  The workers inherit it.
        for algorithm, kriging in [(LINES, False), (SUBSET, False)] + [(LINES, True)] * (
            name in ON_KRIGING
        ):
            table = over_seeds(10, accuracy, name, algorithm, kriging)
            lower, upper, index, calls = np.median(table, axis=0)
            cost = f"{calls:.0f}" if kriging else f"{calls:.1f} plain runs"
            label = NAMES[algorithm] + " on Kriging" * kriging
            row(name, label, percent(lower), percent(upper), figure(index), cost)
