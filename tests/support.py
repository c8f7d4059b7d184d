"""Running algorithms in a line, and comparing estimates with exact values."""

import re

import numpy as np
import openturns as ot
import pytest

import otniss

SUBSET = otniss.ImpreciseSubsetSimulation
LINES = otniss.GlobalImpreciseLineSampling
MONTE_CARLO = otniss.ImpreciseMonteCarlo
IMPORTANCE = otniss.ImpreciseImportanceSampling
ALGORITHMS = [SUBSET, LINES, MONTE_CARLO, IMPORTANCE]

#: Standard errors allowed. With 7 degrees of freedom, chance passes 5 once in 600 comparisons.
SIGMAS = 5
#: The chance of a false alarm in one comparison of a whole vector of indices.
RISK = 0.0005

each_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
doubts_expected = pytest.mark.filterwarnings("ignore::otniss.TrustWarning")


def configured(algorithm, event, box, size=None, **settings):
    algo = algorithm(event, box)
    if size is not None:
        algo.setMaximumOuterSampling(size)
    for name, value in settings.items():
        getattr(algo, f"set{name}")(value)
    return algo


def run(algorithm, event, box, size=None, **settings):
    algo = configured(algorithm, event, box, size, **settings)
    algo.run()
    return algo.getResult()


def solve(algorithm, problem, size=None, **settings):
    return run(algorithm, problem.event, problem.box, size, **settings)


def form(event, inputs, solver=None):
    solver = solver or ot.Cobyla()
    solver.setStartingPoint(inputs.getMean())
    try:
        algo = ot.FORM(solver, event)
    except TypeError:  # Older versions take the starting point here.
        algo = ot.FORM(solver, event, inputs.getMean())
    algo.run()
    return algo.getResult()


def words_of(page):
    """Without the marks that keep a number on one line."""
    return re.sub("</?span[^>]*>", "", page)


def ends(interval):
    return np.array([list(interval.getLowerBound()), list(interval.getUpperBound())]).squeeze()


def assert_agrees(value, error, exact, precision=0.2):
    """Within its own error, which must be small enough for that to mean something."""
    assert abs(value - exact) <= SIGMAS * error, (value, error, exact)
    assert error <= precision * abs(exact), (value, error, exact)


def assert_bounds(result, exact, precision=0.2):
    for bound, side in ((result.getLowerBound(), "lower"), (result.getUpperBound(), "upper")):
        assert_agrees(bound.getValue(), bound.getStandardDeviation(), exact[side], precision)


def assert_value(result, theta, exact, precision=0.2):
    value, error = result.getFunction()(theta)[0], result.getStandardDeviationFunction()(theta)[0]
    assert_agrees(value, error, exact, precision)


def assert_covers(interval, exact, width=0.25):
    """`interval` takes a level. Its 95 % width must be small enough for this to mean something."""
    low, high = ends(interval(1 - RISK / np.size(exact)))
    # The tabulated indices have five decimals.
    assert np.all((low - 1e-5 <= exact) & (exact <= high + 1e-5)), (low, high, exact)
    assert np.ptp(ends(interval(0.95)), axis=0).max() < width


def assert_indices(result, exact, width=0.25):
    intervals = {
        "first": result.getFirstOrderIndicesInterval,
        "second": result.getSecondOrderIndicesInterval,
        "total": result.getTotalOrderIndicesInterval,
    }
    for kind, interval in intervals.items():
        if len(exact[kind]):
            assert_covers(interval, np.array(exact[kind]), width)


class Spy:
    """A NumPy formula as an OpenTURNS function that notes every batch it gets."""

    def __init__(self, formula, dimension=2):
        self.batches = batches = []

        def on_sample(sample):
            batches.append(np.array(sample))
            return np.reshape(formula(*batches[-1].T), (-1, 1)).astype(float)

        self.function = ot.PythonFunction(dimension, 1, func_sample=on_sample)

    @property
    def sizes(self):
        return [len(batch) for batch in self.batches]

    @property
    def calls(self):
        return sum(self.sizes)
