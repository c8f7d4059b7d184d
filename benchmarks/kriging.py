"""Calls, errors and time with the default Kriging. A cell has the median, and then the worst."""

import time
from functools import partial
from unittest.mock import patch

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging, usecases
from otniss.learning.calls import Calls
from tests import larger as larger_models
from tests import solvers
from tests.support import LINES, SUBSET, ends, solve

from ._tools import (
    NAMES,
    bound_errors,
    figure,
    in_parallel,
    index_error,
    over_seeds,
    percent,
    timed,
)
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


def _published_trial(algorithm, name):
    case = CASES[name]()
    seconds, result = timed(lambda: solve(algorithm, case, Kriging=AdaptiveKriging()))
    errors = [max(bound_errors(result, case.exact)), index_error(result, case.exact)]
    return [result.getCallsNumber(), *errors, seconds]


def _cells(formats, columns):
    return [
        f"{shown(np.median(column))} ({shown(column.max())})".replace(" ()", "")
        for shown, column in zip(formats, columns)
    ]


def papers(plan):
    yield "Algorithm", "Problem", "Published calls", "Calls", "Worse bound", "Indices", "Seconds"
    formats = "{:g}".format, percent, figure, "{:.1f}".format
    for algorithm, name in plan.some(RUNS):
        columns = over_seeds(plan.count(10), _published_trial, algorithm, name).T
        yield NAMES[algorithm], name, PUBLISHED[name], *_cells(formats, columns)


#: The problem, its seeds, and the size of a batch.
LARGER = {
    "four-branch, as members": (larger_models.four_branches, 10, 1),
    "parallel system, as members": (larger_models.parallel_members, 10, 1),
    "noisy": (larger_models.noisy, 10, 1),
    "23-bar truss": (usecases.TwentyThreeBar, 50, 1),
    "23-bar truss, in batches of 8": (usecases.TwentyThreeBar, 10, 8),
    "60 inputs": (larger_models.few_that_matter, 10, 1),
    "sum of 100": (larger_models.lognormal_sum, 10, 1),
    "damped oscillator": (usecases.DampedOscillator, 20, 1),
}


def _larger_trial(name):
    make, _, batch = LARGER[name]
    case, kriging = make(), AdaptiveKriging()
    kriging.setBatchSize(batch)
    with patch.object(Calls, "add", autospec=True, side_effect=Calls.add) as add:
        seconds, result = timed(lambda: solve(SUBSET, case, Kriging=kriging))
    bounds = {"lower": result.getLowerBound(), "upper": result.getUpperBound()}
    limits = {side: ends(bound.getConfidenceInterval()) for side, bound in bounds.items()}
    covered = [low <= case.exact[side] <= high for side, (low, high) in limits.items()]
    plain, _ = timed(lambda: solve(SUBSET, make()).getBounds())
    figures = result.getCallsNumber(), add.call_count, *bound_errors(result, case.exact)
    return [*figures, seconds / plain, result.hasConverged(), bool(result.getWarnings()), *covered]


def larger(plan):
    figures = "Calls", "Rounds", "Lower bound", "Upper bound", "Time"
    yield "Problem", "Seeds", *figures, "Converged", "Warned", "Lower covered", "Upper covered"
    formats = "{:g}".format, "{:g}".format, percent, percent, "{:.0f}".format
    for name, (_, seeds, _) in plan.some(LARGER.items()):
        columns = over_seeds(plan.count(seeds), _larger_trial, name).T
        counts = [f"{column.sum():.0f}" for column in columns[len(formats) :]]
        yield name, seeds, *_cells(formats, columns), *counts


def _own_time(count, seed):
    """The calls, the error of the worse bound, and the seconds that are not the solver's."""
    case, in_solver = solvers.stations(count, seed), []
    exact, outputs = case.exact, case.outputs

    def timed_outputs(x):
        start, values = time.process_time(), outputs(x)
        in_solver.append(time.process_time() - start)
        return values

    with patch.object(case, "outputs", timed_outputs):
        case.event  # noqa: B018  OpenTURNS takes its own time to build it.
        ot.RandomGenerator.SetSeed(seed)
        kriging = AdaptiveKriging()
        kriging.setBatchSize(8)
        start, result = time.process_time(), solve(LINES, case, Kriging=kriging)
        seconds = time.process_time() - start - sum(in_solver)
    return result.getCallsNumber(), max(bound_errors(result, exact)), seconds


def outputs(plan):
    yield "Outputs", "Calls", "Worse bound", "Time, over that of 10"
    tables = {}
    for count in plan.some((10, 100, 1000)):
        tables[count] = in_parallel(partial(_own_time, count), range(plan.count(6)))
        calls, error, _ = np.median(tables[count], axis=0)
        ratio = np.median(tables[count][:, 2] / tables[10][:, 2])
        yield count, f"{calls:g}", percent(error), f"{ratio:.1f}"


STUDIES = [papers, larger, outputs]
