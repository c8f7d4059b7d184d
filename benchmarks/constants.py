"""Constants and narrow laws: accuracy and cost. With the argument "coverage" or "design", those."""

import sys

import numpy as np
import openturns as ot
from scipy.special import ndtri

import otniss
from tests import constants
from tests.generated import verdict
from tests.oracles import Problem, joint
from tests.support import IMPORTANCE, LINES, SUBSET, run, solve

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
TARGET = 1e-4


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


def coverage(name, algorithm):
    """Each seed draws another problem if there is no name."""
    problem = (
        PROBLEMS[name]
        if name
        else constants.drawn(1000 + ot.RandomGenerator.IntegerGenerate(1, 10**6)[0])
    )
    warned, covered, wrong = verdict(solve(algorithm, problem), problem.exact)
    return *covered, warned, wrong and not warned


def design(algorithm):
    inputs = joint(t=ot.Normal(9.0, 0.01), S=ot.Normal(5.0, 1.0))
    problem = Problem(inputs, {"t.mu": (8, 10), "S.mu": (4.8, 5.2)}, "t - S", None)
    thickness = solve(algorithm, problem).computeDesign("t.mu", TARGET).getPoint()[0]
    return thickness / (5.2 - ndtri(TARGET) * 1.0001**0.5) - 1


if __name__ == "__main__":
    if "coverage" in sys.argv:
        row("Problem", "Algorithm", "Lower", "Upper", "Warned", "Confidently wrong")
        cases = [
            ("three dimensions", LINES),
            ("three dimensions", SUBSET),
            ("1 constant", LINES),
            ("1 constant", SUBSET),
            ("", IMPORTANCE),
        ]
        for name, algorithm in cases:
            shares = over_seeds(100, coverage, name, algorithm).mean(axis=0)
            row(name or "drawn at random", NAMES[algorithm], *(f"{100 * s:.0f} %" for s in shares))
    elif "design" in sys.argv:
        row("Algorithm", "Error", "Largest error", "On the safe side")
        for algorithm in (LINES, SUBSET):
            errors = over_seeds(40, design, algorithm)
            sizes = np.median(abs(errors)), abs(errors).max()
            row(
                NAMES[algorithm],
                *(f"{100 * s:.2f} %" for s in sizes),
                percent(np.mean(errors >= 0)),
            )
    else:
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
