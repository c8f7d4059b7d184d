"""Solvers with many outputs: batches, a spent budget, and bounds that do not matter."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from tests import larger
from tests.oracles import event_of, joint
from tests.solvers import Solver
from tests.support import (
    IMPORTANCE,
    LINES,
    SUBSET,
    assert_agrees,
    assert_bounds,
    doubts_expected,
    ends,
    run,
    solve,
)

BAR = joint(R=ot.Normal(300.0, 25.0), S=ot.Normal(75.0, 7.0), A=ot.Dirac(450.0))


def in_batches(size):
    kriging = AdaptiveKriging()
    kriging.setBatchSize(size)
    return kriging


def bar_probability(strength, area):
    return ndtr((75e3 / area - strength) / np.hypot(25, 7e3 / area))


@pytest.mark.parametrize("seed", [2, *(pytest.param(s, marks=pytest.mark.slow) for s in (0, 1, 3))])
def test_a_solver_is_learned_in_few_full_batches(seed):
    case, sizes = Solver(seed), []

    def outputs(x):
        sizes.append(len(x))
        return case.outputs(x)

    model = ot.PythonFunction(case.size, case.count, func_sample=outputs)
    inputs = ot.RandomVector(case.box.getDistribution(case.box.getBestFit()))
    unbounded, ones = [False] * case.count, [1.0] * case.count
    safe = ot.Interval([0.0] * case.count, ones, unbounded, [True] * case.count)
    event = ot.DomainEvent(ot.CompositeRandomVector(model, inputs), ot.DomainComplement(safe))
    result = run(LINES, event, case.box, 1024, Kriging=in_batches(16))
    assert_bounds(result, case.exact, 0.15)
    assert not np.remainder(sizes, 16).any() and len(sizes) <= 14
    assert result.getCallsNumber() == sum(sizes)


def test_outputs_that_are_constant_or_round_off_cost_nothing_and_spoil_no_check():
    def result_of(idle):
        def outputs(x):
            load, strength = np.transpose(x)
            noise = 1e-16 * np.sin(1e3 * np.outer(load, np.arange(idle)))
            return 1 - np.c_[load / strength, noise]

        ot.RandomGenerator.SetSeed(0)
        model = ot.PythonFunction(2, 1 + idle, func_sample=outputs)
        event = larger.system(ot.UnionEvent, map(model.getMarginal, range(1 + idle)), inputs)
        return run(IMPORTANCE, event, box, 4000, Kriging=AdaptiveKriging())

    inputs = joint(S=ot.LogNormal(4.0, 0.3), R=ot.LogNormal(5.2, 0.1))
    box = ImpreciseDistribution(inputs, {"R.muLog": (5.1, 5.3)})
    few, many = result_of(1), result_of(60)
    assert_bounds(many, larger.extremes(ndtr(-np.array([1.1, 1.3]) / np.hypot(0.3, 0.1))), 0.05)
    assert many.getCallsNumber() <= few.getCallsNumber() + 3
    assert many.getLeaveOneOutScore() > 0.9999
    assert list(many.getMemberTable().getDescription()) == ["y0"]


def test_the_members_of_a_model_that_holds_its_distributions_share_its_calls():
    class Model:
        def __init__(self):
            self.law, self.formula = ot.Normal(), ot.SymbolicFunction(["x"], ["3 - x", "4 + x"])

        def outputs(self, x):
            return self.formula(x)

    model, inputs = ot.PythonFunction(1, 2, func_sample=Model().outputs), ot.Normal()
    event = larger.system(ot.UnionEvent, map(model.getMarginal, (0, 1)), inputs)
    result = run(LINES, event, ImpreciseDistribution(inputs, {}), 64, Kriging=AdaptiveKriging())
    assert result.getCallsNumber() == result.getTrainingInputSample().getSize()


def test_a_spent_budget_limits_the_calls_and_not_the_runs_on_the_surrogate(tmp_path):
    box = ImpreciseDistribution(BAR, {"R.mu": (285, 315), "A": (400, 500)})
    event = event_of("R - 1000 * S / A", BAR)
    with pytest.warns(TrustWarning, match="limit of 16 model calls"):
        result = run(IMPORTANCE, event, box, 4000, Kriging=AdaptiveKriging(), MaximumCallsNumber=16)
    upper = result.getUpperBound()
    assert result.getCallsNumber() == 16 and upper.getParameterValue("A") < 402
    assert_agrees(upper.getValue(), upper.getStandardDeviation(), bar_probability(285, 400), 0.3)
    assert "NOT CONVERGED" in str(result) and result.drawConvergence().getDrawables()


def test_a_negligible_lower_bound_draws_no_call_no_warning_and_no_curve():
    inputs = joint(a=ot.Normal(), b=ot.Normal())
    event, calls = event_of("3 - a + 0.3 * sin(b)", inputs), []
    for least in (0.0, -9.0):
        ot.RandomGenerator.SetSeed(0)
        box = ImpreciseDistribution(inputs, {"a.mu": (least / 2 - 0.01, 0.0), "a.sigma": (0.8, 1)})
        result = run(SUBSET, event, box, 10_000, Kriging=AdaptiveKriging())
        calls.append(result.getCallsNumber())
    b = np.linspace(-8, 8, 1601)
    masses = np.exp(-b * b / 2) / np.exp(-b * b / 2).sum()
    upper, exact = result.getUpperBound(), masses @ ndtr(-3 - 0.3 * np.sin(b))
    assert_agrees(upper.getValue(), upper.getStandardDeviation(), exact, 0.1)
    low, high = ends(result.getLowerBound().getConfidenceInterval())
    assert low == 0 and masses @ ndtr((-7.51 - 0.3 * np.sin(b)) / 0.8) < high < 1e-4 * exact
    assert calls[1] <= calls[0] + 5 and "negligible" in str(result)
    legends = result.drawBounds("a.mu").getGraph(0, 0).getLegends()
    assert "upper bound" in legends and "lower bound" not in legends


@doubts_expected
def test_the_history_is_drawn_when_many_calls_had_no_value():
    case = larger.margin_of(lambda r, s, idle: np.where(idle > 0.4, np.nan, r - s))
    result = solve(
        LINES, case, 256, Kriging=in_batches(8), ErrorPolicy="safe", MaximumCallsNumber=64
    )
    assert result.drawConvergence().getDrawables()
    low, high = ends(result.getUndefinedProbability())
    assert low < ndtr(-0.4) < high < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "weakened, decay, factor", [(range(23, 24), 0.0, 0.65), (range(35, 38), 0.002, 0.75)]
)
def test_a_weak_spell_in_a_life_is_found(weakened, decay, factor):
    years = np.arange(1, 51)

    def kept(t):
        return (1 - decay * t) * np.where(np.isin(t, weakened), factor, 1.0)

    inputs = joint(R=ot.LogNormal(2.3, 0.1), Q=ot.Gumbel(0.35, 4.0), t=ot.Normal())
    model = ot.PythonFunction(
        3, 1, func_sample=lambda x: [[r * kept(t) - q] for r, q, t in np.array(x)]
    )
    life = otniss.LifetimeEvent(event_of(model, inputs), "t", years, renewed=["Q"])
    box = ImpreciseDistribution(inputs, {"R.muLog": (2.25, 2.35), "Q.gamma": (3.9, 4.1)})
    result = run(SUBSET, life, box, Kriging=AdaptiveKriging())
    z = np.linspace(-9, 9, 1801)
    strengths = np.outer(np.exp(2.25 + 0.1 * z), kept(years))
    failing = -np.expm1(-np.exp((4.1 - strengths) / 0.35).sum(axis=1))
    upper, exact = result.getUpperBound(), np.average(failing, weights=np.exp(-z * z / 2))
    assert_agrees(upper.getValue(), upper.getStandardDeviation(), exact, 0.15)
    assert result.computeServiceLife(2e-3) == weakened[0] - 1
    assert set(np.array(result.getTrainingInputSample())[:, 2]) == set(years)
    x = np.array([[7.0, 4.5, weakened[0]], [7.0, 4.5, 10]])
    np.testing.assert_allclose(result.getKrigingMetaModel()(x), model(x), atol=0.1)
