"""otniss beside a double loop in plain OpenTURNS: medians over 5 seeds.

The loop runs ot.SubsetSampling at every corner of the box and at 64 Sobol' points inside it. Its
bounds are the extremes of those runs. Its indices come from a quadratic fit of log Pf, which is
far closer than a polynomial in Pf itself. Both sides use 10,000 samples a level.
"""

import itertools

import numpy as np
import openturns as ot

from tests import oracles
from tests.support import SUBSET, ends, solve

from ._tools import bound_errors, figure, index_error, over_seeds, percent, row, timed
from .accuracy import CASES
from .speed import plain_subset


def quadratic_terms(*columns):
    pairs = itertools.combinations_with_replacement([1 + 0 * columns[0], *columns], 2)
    return np.stack([a * b for a, b in pairs], axis=-1)


def double_loop(case):
    low, high = ends(case.box.getParameterRange())
    corners = list(itertools.product([0, 1], repeat=len(low)))
    units = np.vstack([corners, ot.SobolSequence(len(low)).generate(64)])
    operator, threshold = case.event.getOperator(), case.event.getThreshold()
    laws = [case.box.getDistribution(low + unit * (high - low)) for unit in units]
    events = [oracles.event_of(case.model, law, operator, threshold) for law in laws]
    values, calls = np.transpose([plain_subset(event) for event in events])
    fit = np.linalg.lstsq(quadratic_terms(*units.T), np.log(values), rcond=None)[0]
    indices = oracles.decomposition(
        lambda *u: np.exp(quadratic_terms(*u) @ fit), [(0, 1)] * len(low), 7
    )
    errors = abs(
        np.array([values.min() / case.exact["lower"], values.max() / case.exact["upper"]]) - 1
    )
    return [calls.sum(), errors.max(), abs(indices["first"] - case.exact["first"]).max()]


def single_run(case):
    result = solve(SUBSET, case)
    errors = [max(bound_errors(result, case.exact)), index_error(result, case.exact)]
    return [result.getCallsNumber(), *errors]


def trial(method, name):
    case = CASES[name]()
    seconds, figures = timed(lambda: method(case))
    return [seconds, *figures]


if __name__ == "__main__":
    row("Problem", "Method", "Calls", "Seconds", "Worse bound", "Indices")
    for name in list(CASES)[:6]:
        for label, method in (("double loop", double_loop), ("otniss", single_run)):
            seconds, calls, bound, indices = np.median(over_seeds(5, trial, method, name), axis=0)
            row(name, label, f"{calls:.0f}", f"{seconds:.2f}", percent(bound), figure(indices))
