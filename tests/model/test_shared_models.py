"""Members of an event that come from one model share one call."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from tests.oracles import joint
from tests.support import MONTE_CARLO, SUBSET, assert_bounds, run

PLANE = joint(a=ot.Normal(), b=ot.Normal())
BOX = otniss.ImpreciseDistribution(PLANE, {"a.mu": (-0.2, 0.2)})
X = ot.RandomVector(PLANE)
EXACT = {
    side: 1
    - ndtr(2 - mean) * ndtr(2.5) * ndtr(2.2 + mean)
    + ndtr(2.5) * (1 - ndtr(2 - mean)) * (1 - ndtr(2.2 + mean))
    for side, mean in (("lower", -0.1), ("upper", 0.2))
}


def solver(calls, shift=0.0):
    def outputs(sample):
        a, b = np.array(sample).T
        calls.append(len(a))
        return np.c_[2 - a, 2.5 - b, 2.2 + a] + shift

    return ot.PythonFunction(2, 3, func_sample=outputs)


def picked(i):
    return ot.SymbolicFunction(["u", "v", "w"], ["2 * " + "uvw"[i]])


WAYS = {
    "function": lambda g, i: ot.CompositeRandomVector(g.getMarginal(i), X),
    "vector": lambda g, i: ot.CompositeRandomVector(g, X).getMarginal(i),
    "composed": lambda g, i: ot.CompositeRandomVector(ot.ComposedFunction(picked(i), g), X),
}


def union(outputs):
    return ot.UnionEvent([ot.ThresholdEvent(output, ot.Less(), 0.0) for output in outputs])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("resumable", [False, True])
def test_one_call_a_point(way, resumable):
    calls = []
    model = otniss.ResumableFunction(solver(calls)) if resumable else solver(calls)
    result = run(MONTE_CARLO, union(WAYS[way](model, i) for i in range(3)), BOX, 20_000)
    assert sum(calls) == result.getCallsNumber() == 20_000
    assert_bounds(result, EXACT)


def test_two_models_from_one_factory_are_not_taken_for_one():
    calls = []
    models = [solver(calls), solver(calls, 9.0), solver(calls, 9.0)]
    result = run(MONTE_CARLO, union(WAYS["function"](models[i], i) for i in range(3)), BOX, 20_000)
    assert sum(calls) == result.getCallsNumber() == 60_000
    assert_bounds(result, {"lower": ndtr(-2.2), "upper": ndtr(-1.8)})


def test_its_journal_trains_kriging(tmp_path):
    calls = []
    model = otniss.ResumableFunction(solver(calls), tmp_path / "journal")
    event, kriging = union(WAYS["function"](model, i) for i in range(3)), otniss.AdaptiveKriging()
    first = run(SUBSET, event, BOX, 4000, Kriging=kriging)
    assert first.getCallsNumber() == sum(calls) == model.getInputSample().getSize()
    kriging.setTrainingSample(model.getInputSample(), model.getOutputSample())
    second = run(SUBSET, event, BOX, 4000, Kriging=kriging)
    assert second.getCallsNumber() == sum(calls) - first.getCallsNumber() < first.getCallsNumber()
    assert_bounds(second, EXACT)
