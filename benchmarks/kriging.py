"""Calls, errors and time with the default Kriging: the median and the worst of 10 seeds."""

import numpy as np

from otniss import AdaptiveKriging
from tests.support import LINES, SUBSET, solve

from ._tools import NAMES, bound_errors, figure, index_error, over_seeds, percent, row, timed
from .accuracy import CASES

#: The papers' calls, with their global methods.
PUBLISHED = {
    "toy case 1": 31,
    "toy case 2": 42,
    "parabola": 17,
    "parallel system": 51,
    "rivet": 63,
    "ten-bar at 0.004": 47,
    "four-branch": "",
}
RUNS = [(SUBSET, name) for name in PUBLISHED]
RUNS += [(LINES, name) for name in ("parabola", "parallel system", "rivet")]


def trial(algorithm, name):
    case = CASES[name]()
    seconds, result = timed(lambda: solve(algorithm, case, Kriging=AdaptiveKriging()))
    errors = [max(bound_errors(result, case.exact)), index_error(result, case.exact)]
    return [result.getCallsNumber(), *errors, seconds]


if __name__ == "__main__":
    row("Algorithm", "Problem", "Published calls", "Calls", "Worse bound", "Indices", "Seconds")
    for algorithm, name in RUNS:
        columns = over_seeds(10, trial, algorithm, name).T
        formats = ("{:g}".format, percent, figure, "{:.1f}".format)
        cells = [
            f"{f(np.median(c))} ({f(c.max())})".replace(" ()", "") for f, c in zip(formats, columns)
        ]
        row(NAMES[algorithm], name, PUBLISHED[name], *cells)
