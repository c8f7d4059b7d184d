"""Going on from a previous result."""

from types import SimpleNamespace

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from otniss.model import kept_calls as check_points
from tests import oracles
from tests.larger import extremes, system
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
    assert_agrees(
        result.getConstant(), result.getConstantStandardDeviation(), new.exact["constant"]
    )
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
    assert result.getCallsNumber() == spy.calls <= 1.5 * paid + check_points.CHECK_POINT_COUNT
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


def strength_and_load(k, low=9.5, noise=0.0):
    """R - k S, as a model that shows no formula."""
    inputs, rng = oracles.joint(R=ot.Normal(10, 1), S=ot.Normal(5, 1)), np.random.default_rng(1)
    spy = Spy(lambda r, s: r - k * s + noise * rng.standard_normal(len(r)))
    exact = extremes(ndtr((5 * k - np.array([low, 10.5])) / np.hypot(1, k)))
    box = ImpreciseDistribution(inputs, {"R.mu": (low, 10.5)})
    return SimpleNamespace(event=event_of(spy.function, inputs), box=box, exact=exact, spy=spy)


@pytest.mark.parametrize("low", [9.4, 9.5, 9.6])
@pytest.mark.parametrize(
    "algorithm, kriging",
    [(SUBSET, None), (LINES, None), (IMPORTANCE, None), (LINES, AdaptiveKriging())],
)
def test_a_changed_model_is_left_out(algorithm, kriging, low, tmp_path):
    old, new, size = strength_and_load(1.0), strength_and_load(1.3, low), SIZES[algorithm]
    solve(algorithm, old, size, Kriging=kriging).save(tmp_path / "first")
    first = otniss.load(tmp_path / "first")
    with pytest.warns(TrustWarning, match="contradicts the model.*same value at R = "):
        result = solve(algorithm, new, size, Kriging=kriging, PreviousResult=first)
    assert_bounds(result, new.exact)
    assert result.getCallsNumber() == old.spy.calls + new.spy.calls


def test_a_slight_change_shows_and_noise_is_none():
    first = solve(IMPORTANCE, strength_and_load(1.0))
    with pytest.warns(TrustWarning, match="contradicts the model"):
        solve(IMPORTANCE, strength_and_load(1.002), PreviousResult=first)
    noisy = strength_and_load(1.0, noise=0.01)
    first = solve(IMPORTANCE, noisy)
    result = solve(IMPORTANCE, noisy, PreviousResult=first)
    assert result.getCallsNumber() == first.getCallsNumber() + 2 * check_points.CHECK_POINT_COUNT


def test_changed_outputs_of_moments_are_left_out():
    moments = otniss.ImpreciseMomentSimulation
    first = run(moments, Spy(np.add).function, PROBLEM.box, 4000)
    with pytest.warns(TrustWarning, match="contradicts the model"):
        result = run(moments, Spy(np.subtract).function, WIDER.box, 4000, PreviousResult=first)
    assert_bounds(result.getMean(), {"lower": 2.55, "upper": 3.45})


def test_a_result_without_outputs_cannot_be_checked_and_says_so():
    first = solve(LINES, case := strength_and_load(1.0), 64)
    # As version 0.2 made it.
    first._record = first._record.with_run(check_points=None, sampled_calls=None)
    with pytest.warns(TrustWarning, match="could not be checked"):
        assert_bounds(solve(LINES, case, 128, PreviousResult=first), case.exact)


def with_accident(law, gap=7.0):
    """R - S - A, where A has this law. The truth is a sum over fine cells of A."""
    inputs = oracles.joint(R=ot.Normal(12.5, 1), S=ot.Normal(12 - gap, 1), A=law)
    edges = np.linspace(-10, 15, 25001) + 5e-4
    masses = np.diff(np.ravel(law.computeCDF(edges[:, None])))
    exact = extremes([masses @ ndtr((edges[1:] - 5e-4 - gap - up) / 2**0.5) for up in (0, 1)])
    box = ImpreciseDistribution(inputs, {"R.mu": (12, 13)})
    return SimpleNamespace(event=event_of("R - S - A", inputs), box=box, exact=exact)


def accident(q):
    return ot.Mixture([ot.Dirac(0.0), ot.Normal(7, 1)], [1 - q, q])


RARE_CHANGES = {
    "an atom's mixture": (accident(1e-4), accident(1e-2), 7.0),
    "a lifted truncation": (
        ot.TruncatedNormal(0, 1, -9, 2.1),
        ot.TruncatedNormal(0, 1, -9, 9),
        4.5,
    ),
    "a switch": (
        ot.UserDefined([[0], [7]], [0.9999, 1e-4]),
        ot.UserDefined([[0], [7]], [0.99, 0.01]),
        7.0,
    ),
    "a rare middle state": (
        ot.UserDefined([[0], [5], [5.1]], [0.9899, 1e-4, 1e-2]),
        ot.UserDefined([[0], [5], [5.1]], [0.9897, 3e-4, 1e-2]),
        5.0,
    ),
}


@doubts_expected
@pytest.mark.parametrize("change", RARE_CHANGES)
def test_a_law_that_only_changed_in_its_tail_is_another(change, tmp_path):
    *laws, gap = RARE_CHANGES[change]
    old, new = (with_accident(law, gap) for law in laws)
    first = solve(MONTE_CARLO, old, 100_000)
    result = solve(MONTE_CARLO, new, 100_000, PreviousResult=first)
    assert result.getCallsNumber() > first.getCallsNumber()
    assert_bounds(result, new.exact)
    with pytest.raises(ValueError, match="different imprecise distributions"):
        otniss.merge([first, solve(MONTE_CARLO, new)])
    if change != "a rare middle state":
        first.save(tmp_path / "first")
        with pytest.raises(ValueError, match="not those that the result was computed with"):
            otniss.load(tmp_path / "first", box=new.box)


def test_an_atom_is_not_reweighted_by_a_density():
    first = solve(MONTE_CARLO, with_accident(accident(1e-2)), 50_000)
    new = with_accident(ot.Normal(0.0, 2.5))
    with pytest.warns(TrustWarning, match="cannot be reweighted"):
        assert_bounds(solve(MONTE_CARLO, new, 50_000, PreviousResult=first), new.exact)


@pytest.mark.parametrize("new", [PROBLEM, WIDER, INSIDE], ids=["same", "wider", "inside"])
def test_members_go_on_too(new):
    models = [ot.SymbolicFunction(["R", "S"], [formula]) for formula in ("R - S", "R - S - 0.5")]
    event = system(ot.UnionEvent, models, PROBLEM.inputs)
    first = run(MONTE_CARLO, event, PROBLEM.box, 40_000)
    result = run(
        MONTE_CARLO, event, new.box, 40_400 if new is PROBLEM else 40_000, PreviousResult=first
    )
    assert_bounds(result.getMemberResult(0), new.exact)


@doubts_expected
def test_a_run_that_met_its_call_limit_goes_on():
    first = solve(MONTE_CARLO, PROBLEM, 50_000, MaximumCallsNumber=10_000)
    result = solve(MONTE_CARLO, PROBLEM, 40_000, PreviousResult=first)
    assert result.hasConverged() and result.getCallsNumber() == 50_000
    assert_bounds(result, PROBLEM.exact)
