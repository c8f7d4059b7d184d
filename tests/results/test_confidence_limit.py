"""The confidence limit on Pf and the predictive Pf, against closed forms."""

import numpy as np
import openturns as ot
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, ReliabilityIndex
from tests.oracles import event_of, joint
from tests.support import LINES, SUBSET, assert_agrees, configured, each_algorithm, run

R = [402, 388, 421, 375, 409, 396, 415, 383, 430, 399]
R += [391, 407, 411, 386, 424, 394, 404, 379, 417, 398]
Q = [108, 119, 104, 131, 112, 99, 124, 116, 107, 141]
Q += [110, 121, 102, 114, 127, 109, 118, 105, 113, 135]


def scores(count):
    """A sample with a mean of 0 and a standard deviation of 1."""
    z = ndtri((np.arange(count) + 0.5) / count)
    return z / z.std(ddof=1)


def exact_limit(count, k, level=0.95):
    """For a normal input whose mean lies k sample deviations from a fixed demand."""

    def excess(beta):
        return stats.nct.sf(k * count**0.5, count - 1, beta * count**0.5) - (1 - level)

    return ndtr(-brentq(excess, -1, k))


def bar(count, formula="R - c", factory=None, data=None, **parameters):
    """R has a mean of 10 and a deviation of 1 in its tests. c is 5 unless it has an interval."""
    factories = {"R": factory or ot.NormalFactory(), "c": ot.Normal(5.0, 1e-6)}
    data = 10 + scores(count) if data is None else data
    box = ImpreciseDistribution.FromSample({"R": data}, factories, 0.95, parameters)
    return event_of(formula, joint(R=ot.Normal(), c=ot.Normal())), box


def girder(**parameters):
    factories = {"R": ot.LogNormalFactory(), "G": ot.Normal(120, 8), "Q": ot.GumbelFactory()}
    box = ImpreciseDistribution.FromSample({"R": R, "Q": Q}, factories, 0.95, parameters)
    return event_of("R - G - Q", box.getDistribution(box.getBestFit())), box


def assert_is(bound, exact, precision=0.12):
    assert_agrees(bound.getValue(), bound.getStandardDeviation(), exact, precision)


@each_algorithm
def test_the_limit_is_that_of_the_noncentral_t(algorithm):
    result = run(algorithm, *bar(10, "R - c - 2"))
    assert_is(result.getConfidenceLimit(), exact_limit(10, 3))
    assert_is(result.getConfidenceLimit(0.75), exact_limit(10, 3, 0.75))
    with pytest.raises(ValueError, match="give FromSample that level"):
        result.getConfidenceLimit(0.99)


@pytest.mark.parametrize("count, unit", [(5, 1e-6), (20, 1.0), (50, 1e6)])
def test_a_lognormal_input_in_any_unit(count, unit):
    data = unit * np.exp(0.1 * scores(count))
    demand = float(unit * np.exp(-0.5))
    algo = configured(LINES, *bar(count, f"R - {demand!r} * c / 5", ot.LogNormalFactory(), data))
    algo.run()
    assert_is(algo.getResult().getConfidenceLimit(), exact_limit(count, 5))
    exact = stats.t.sf(5 / (1 + 1 / count) ** 0.5, count - 1)
    assert algo.computePredictiveProbability().getValue() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("count, factor", [(5, 2.33), (10, 1.92), (20, 1.76), (30, 1.73)])
def test_the_predictive_probability_has_the_factors_of_annex_d(count, factor):
    """Its factor for a 5 % characteristic value, with an unknown scatter, has two decimals."""
    algo = configured(LINES, *bar(count, f"R - c - {5 - factor}"))
    assert algo.computePredictiveProbability().getValue() == pytest.approx(0.05, abs=0.001)


@pytest.mark.parametrize("algorithm, kriging", [(LINES, None), (SUBSET, AdaptiveKriging())])
def test_the_girder_is_proven_by_the_data_that_it_has(algorithm, kriging, tmp_path):
    algo = configured(algorithm, *girder(), Kriging=kriging)
    algo.run()
    result, target = algo.getResult(), ReliabilityIndex(3.8, period=50)
    # The exact indices have two decimals.
    assert -ndtri(result.getConfidenceLimit().getValue()) == pytest.approx(4.42, abs=0.03)
    assert -ndtri(algo.computePredictiveProbability().getValue()) == pytest.approx(4.66, abs=0.03)
    assert algo.getResult() is result
    verdict = result.getVerdict(target)
    assert result.meetsTarget(target) and verdict.startswith("Met given the data")
    assert "for 50 years" in verdict and "worst case over the box is 0.0002" in verdict
    assert not result.meetsTarget(target.convert(1)) and "confidence limit" in str(result)
    result.save(tmp_path / "girder")
    assert otniss.load(tmp_path / "girder").getVerdict(target) == verdict


def test_more_tests_are_counted_by_the_limit():
    result = run(LINES, *bar(10))
    table = np.array(result.getLearningTable(tests=20).getSample())
    # More tests like these have a deviation that is a little smaller, by the divisor n - 1.
    assert table[0, -1] == pytest.approx(exact_limit(30, 5 * (29 / 27) ** 0.5), rel=0.15)
    target = (exact_limit(20, 5 * (19 / 18) ** 0.5) * table[0, -1]) ** 0.5
    assert "after 20 more tests of R" in result.getVerdict(target)


def test_a_constant_stays_at_its_worst_and_a_design_rests_on_the_limit():
    algo = configured(LINES, *bar(10, c=(4.0, 7.0)))
    algo.run()
    limit = algo.getResult().getConfidenceLimit()
    assert limit.getParameterValue("c") == 7.0
    assert_is(limit, exact_limit(10, 3))
    target = exact_limit(10, 5)
    design = algo.computeDesign("c", target)
    assert 4.9 < design.getParameterValue("c") <= 5.01
    assert algo.getResult().getResultWithin(design).meetsTarget(1.001 * target)


def test_a_free_box_stays_at_its_worst():
    load = otniss.ProbabilityBox(ot.Normal(4.0, 1e-3), ot.Normal(6.0, 1e-3))
    assert_is(run(LINES, *bar(10, c=load)).getConfidenceLimit(), exact_limit(10, 4))


def test_a_service_life_rests_on_the_limit():
    event, box = bar(10, "R - 5 - 0.5 * c")
    result = run(SUBSET, otniss.LifetimeEvent(event, "c", [1.0, 2.0, 3.0, 4.0]), box)
    assert_is(result.getConfidenceLimit(), exact_limit(10, 3))
    assert result.computeServiceLife((exact_limit(10, 4) * exact_limit(10, 3.5)) ** 0.5) == 2


def test_censored_values_of_an_exponential_input():
    """The rate times the total time on test follows a gamma distribution of the failures' count."""
    times = [*stats.expon.ppf((np.arange(24) + 0.5) / 30), *[">1.7"] * 6]
    total = sum(times[:24]) + 6 * 1.7
    result = run(LINES, *bar(0, "R - c / 5000", ot.ExponentialFactory(), times))
    assert_is(result.getConfidenceLimit(), -np.expm1(-1e-3 * stats.gamma.ppf(0.95, 24) / total))


def test_without_draws_the_limit_is_the_upper_bound():
    event, box = bar(15, factory=[ot.NormalFactory(), ot.LogNormalFactory()])
    algo = configured(LINES, event, box)
    algo.run()
    result = algo.getResult()
    assert result.getConfidenceLimit().getValue() == result.getUpperBound().getValue()
    assert "R stays at its worst over the box" in " ".join(str(result).split())
    with pytest.raises(ValueError, match="no input has a predictive distribution"):
        algo.computePredictiveProbability()


def test_a_target_converts_between_periods():
    yearly = ReliabilityIndex(3.8, period=50).convert(1)
    assert ndtr(yearly.getValue()) ** 50 == pytest.approx(ndtr(3.8), rel=1e-12)
    assert yearly.getPeriod() == 1 and yearly.convert(50).getValue() == pytest.approx(3.8)
    assert ReliabilityIndex(9, period=1).convert(100).getProbability() == pytest.approx(
        100 * ndtr(-9), rel=1e-9, abs=0
    )
    with pytest.raises(ValueError, match="no reference period"):
        ReliabilityIndex(3.8).convert(1)
    with pytest.raises(ValueError, match="the period must be positive"):
        ReliabilityIndex(3.8, period=0)


def test_a_negative_mean_on_kriging_is_not_taken_for_a_negligible_probability():
    model = ot.SymbolicFunction(["R", "c"], ["R - 3 * c"])
    moments = run(otniss.ImpreciseMomentSimulation, model, bar(10)[1], Kriging=AdaptiveKriging())
    limit = moments.getMean().getConfidenceLimit()
    exact = -5 + stats.t.ppf(0.95, 9) / 10**0.5
    assert_is(limit, exact, 0.01)
    assert limit.getConfidenceInterval().getUpperBound()[0] == pytest.approx(exact, rel=0.02)
