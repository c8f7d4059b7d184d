"""Going on from a previous result."""

import numpy as np
import openturns as ot
import pytest

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from tests import oracles
from tests.oracles import Problem, event_of
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_agrees,
    assert_bounds,
    assert_indices,
    doubts_expected,
    each_algorithm,
    run,
    solve,
)

PROBLEM = oracles.linear(3.0)
SIZES = {SUBSET: 4000, LINES: 256, MONTE_CARLO: 50_000, IMPORTANCE: 4000}


def within(parameters):
    return Problem(PROBLEM.inputs, parameters, PROBLEM.formula, PROBLEM.pf)


WIDER = within({"R.mu": (2.55, 3.45), "S.sigma": (0.9, 1.5)})
INSIDE = within({"R.mu": (2.9, 3.1), "S.sigma": (1.1, 1.3)})
ELSEWHERE = within({"R.mu": (2.3, 2.8), "S.sigma": (1.3, 1.6)})


@each_algorithm
def test_twice_the_size_costs_half(algorithm, tmp_path):
    spy, size = Spy(np.subtract), SIZES[algorithm]
    event = event_of(spy.function, PROBLEM.inputs)
    ot.RandomGenerator.SetSeed(1)
    run(algorithm, event, PROBLEM.box, size).save(tmp_path / "first")
    first, paid = otniss.load(tmp_path / "first"), spy.calls
    ot.RandomGenerator.SetSeed(1)
    result = run(algorithm, event, PROBLEM.box, 2 * size, PreviousResult=first)
    assert result.getCallsNumber() == spy.calls
    assert spy.calls - paid <= 0.55 * solve(algorithm, PROBLEM, 2 * size).getCallsNumber()
    assert result.getConstant() != first.getConstant()
    assert_bounds(result, PROBLEM.exact)
    assert_indices(result, PROBLEM.exact)
    with pytest.raises(ValueError, match="same"):
        otniss.merge([first, result])


@each_algorithm
@pytest.mark.parametrize("new", [WIDER, INSIDE, ELSEWHERE], ids=["wider", "inside", "elsewhere"])
def test_another_box(algorithm, new, tmp_path):
    first = solve(algorithm, PROBLEM, SIZES[algorithm])
    result = solve(algorithm, new, SIZES[algorithm], PreviousResult=first)
    assert_bounds(result, new.exact)
    assert_agrees(result.getConstant(), result.getStandardDeviation(), new.exact["constant"])
    assert (result.getCallsNumber() == first.getCallsNumber()) == (new is INSIDE)
    result.save(tmp_path / "result")
    assert otniss.load(tmp_path / "result").getBounds() == result.getBounds()


@each_algorithm
def test_kriging_goes_on_from_its_calls(algorithm, tmp_path):
    spy, size = Spy(np.subtract), SIZES[algorithm]
    event = event_of(spy.function, PROBLEM.inputs)
    run(algorithm, event, PROBLEM.box, size, Kriging=AdaptiveKriging()).save(tmp_path / "first")
    first, paid = otniss.load(tmp_path / "first"), spy.calls
    result = run(algorithm, event, WIDER.box, size, Kriging=AdaptiveKriging(), PreviousResult=first)
    assert result.getCallsNumber() == spy.calls <= 1.5 * paid
    assert_bounds(result, WIDER.exact)
    with pytest.raises(ValueError, match="comes from Kriging"):
        run(algorithm, event, WIDER.box, PreviousResult=first)


def test_moments_go_on():
    spy = Spy(np.subtract)
    moments = otniss.ImpreciseMomentSimulation
    first = run(moments, spy.function, PROBLEM.box, 4000)
    result = run(moments, spy.function, WIDER.box, 8000, PreviousResult=first)
    assert result.getCallsNumber() == spy.calls
    assert_bounds(result.getMean(), {"lower": 2.55, "upper": 3.45})


def test_another_event_is_refused_before_any_call():
    spy = Spy(np.subtract)
    first = run(MONTE_CARLO, event_of(spy.function, PROBLEM.inputs), PROBLEM.box, 20_000)
    with pytest.raises(ValueError, match="another event"):
        event = event_of(spy.function, PROBLEM.inputs, threshold=1.0)
        run(MONTE_CARLO, event, PROBLEM.box, PreviousResult=first)
    other = oracles.joint(a=ot.Normal(), b=ot.Normal())
    with pytest.raises(ValueError, match="has the inputs"):
        box = ImpreciseDistribution(other, {"a.mu": (0, 1)})
        run(MONTE_CARLO, event_of(spy.function, other), box, PreviousResult=first)
    assert spy.calls == 20_000


def test_a_changed_model_is_noticed():
    old = event_of(Spy(lambda r, s: r - s - 1).function, PROBLEM.inputs)
    first = run(MONTE_CARLO, old, PROBLEM.box, 20_000)
    event = event_of(Spy(np.subtract).function, PROBLEM.inputs)
    with pytest.warns(TrustWarning, match="contradicts"):
        result = run(MONTE_CARLO, event, PROBLEM.box, 60_000, PreviousResult=first)
    assert_bounds(result, PROBLEM.exact)


@doubts_expected
def test_a_run_that_met_its_call_limit_goes_on():
    first = solve(MONTE_CARLO, PROBLEM, 50_000, MaximumCallsNumber=10_000)
    result = solve(MONTE_CARLO, PROBLEM, 40_000, PreviousResult=first)
    assert result.hasConverged() and result.getCallsNumber() == 50_000
    assert_bounds(result, PROBLEM.exact)
