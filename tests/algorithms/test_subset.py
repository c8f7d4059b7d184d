"""Subset simulation."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from otniss import ImpreciseDistribution, TrustWarning, usecases
from otniss.sampling.levels import next_threshold
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import (
    SUBSET,
    Spy,
    assert_agrees,
    assert_bounds,
    assert_indices,
    assert_value,
    configured,
    doubts_expected,
    run,
    solve,
)

RARE = oracles.linear()
CASES = [
    usecases.ToyCase(1),
    usecases.ToyCase(2),
    usecases.Parabola(),
    usecases.ParallelSystem(),
    usecases.Rivet(),
    usecases.TenBar(),
    usecases.NormalSum(),
    usecases.NormalSum(0.71),
    usecases.InteriorMinimum(),
    usecases.FourBranch(),
]


def random_walk(log_density, support, start, step=0.7):
    size = len(start)
    return ot.RandomWalkMetropolisHastings(
        log_density, support, start, ot.Normal([0.0] * size, [step] * size)
    )


def independent(log_density, support, start):
    size = len(start)
    return ot.IndependentMetropolisHastings(
        log_density, support, start, ot.Normal([0.0] * size, [2.0] * size)
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: type(case).__name__)
def test_the_known_problems(case):
    result = solve(SUBSET, case, 20_000)
    assert_bounds(result, case.exact, precision=0.12)
    assert result.getWarnings() == []
    if "first" in case.exact:
        assert_indices(result, case.exact, width=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["metropolis", random_walk, independent])
def test_every_sampler_is_right(sampler):
    problem, spy = oracles.linear(4.5), Spy(lambda r, s: r - s)
    result = run(SUBSET, event_of(spy.function, problem.inputs), problem.box, 4000, Sampler=sampler)
    assert_bounds(result, problem.exact, precision=0.3)
    assert result.getCallsNumber() == spy.calls <= 4000 * (result.getStepsNumber() + 0.5)


def test_an_error_inside_a_user_sampler_keeps_its_kind():
    spy = Spy(lambda r, s: r - s if spy.calls < 600 else np.full(len(r), np.nan))
    with pytest.raises(RuntimeError, match="the model failed at R = ") as caught:
        run(SUBSET, event_of(spy.function, RARE.inputs), RARE.box, 500, Sampler=random_walk)
    assert caught.value.getInputSample().getSize() == 599


def test_the_stored_levels_are_physical_and_consistent():
    problem = oracles.lognormal_gumbel()
    event = event_of("S - R", problem.inputs, ot.Greater(), 1.0)
    algo = configured(SUBSET, event, problem.box, 1003, ConditionalProbability=0.25)
    algo.run()
    thresholds, probabilities = (
        np.array(algo.getThresholdPerStep()),
        np.array(algo.getProbabilityEstimatePerStep()),
    )
    assert (np.diff(thresholds) > 0).all() and thresholds[-1] == 1
    assert probabilities[:-1] == pytest.approx(
        0.25 ** np.arange(1, algo.getStepsNumber()), rel=0.05
    )
    for step, threshold in enumerate(thresholds):
        x, y = algo.getInputSample(step), algo.getOutputSample(step)
        assert x.getSize() == 1003 and np.ravel(event.getFunction()(x)) == pytest.approx(
            np.ravel(y)
        )
        assert algo.getOutputSample(step, algo.EVENT1).getMin()[0] >= threshold - 1e-12
        assert algo.getOutputSample(step, algo.EVENT0).getMax()[0] <= threshold
    with pytest.raises(ValueError, match="setKeepSample"):
        solve(SUBSET, RARE, KeepSample=False).getInputSample(0)


@pytest.mark.parametrize("operator, edge", [(ot.Less(), 4.0), (ot.LessOrEqual(), 3.5)])
def test_plateaus_and_strictness(operator, edge):
    inputs = joint(a=ot.Normal(), b=ot.Normal())
    box = ImpreciseDistribution(inputs, {"a.mu": (0, 0.3)})
    result = run(SUBSET, event_of("7 - floor(2 * a)", inputs, operator), box)
    assert_bounds(result, {"lower": ndtr(-edge), "upper": ndtr(0.3 - edge)})


def test_an_output_of_two_values():
    inputs = joint(a=ot.Normal())
    box = ImpreciseDistribution(inputs, {"a.mu": (0, 0.3)})
    assert_value(run(SUBSET, event_of("a > 2.5 ? -1 : 1", inputs), box), [0.3], ndtr(-2.2))
    with pytest.warns(TrustWarning, match="same at every point"):
        assert not run(SUBSET, event_of("a > 7 ? -1 : 1", inputs), box).hasConverged()


@doubts_expected
def test_the_minimum_probability_stops_a_run():
    with pytest.warns(TrustWarning, match="minimum probability of 0.001"):
        result = solve(SUBSET, oracles.linear(12.0), 1000, MinimumProbability=1e-3)
    assert result.getStepsNumber() <= 4 and not result.hasConverged()


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"size": 20}, "grew from only 2 Markov chain"),
        ({"size": 500, "Sampler": lambda *a: random_walk(*a, step=1e3)}, "accepted only"),
    ],
)
@doubts_expected
def test_few_or_stuck_chains_warn(settings, message):
    with pytest.warns(TrustWarning, match=message):
        result = solve(SUBSET, RARE, **settings)
    assert 0 < result.getStandardDeviation() < np.inf


def test_a_distribution_on_theta_sets_the_average():
    inputs = joint(a=ot.Normal())
    box = ImpreciseDistribution(inputs, {"a.mu": ot.Normal(0.0, 0.3)})
    result = run(SUBSET, event_of("4 - a", inputs), box)
    assert_agrees(
        result.getConstant(), result.getConstantStandardDeviation(), ndtr(-4 / np.hypot(1, 0.3))
    )
    assert "unbounded" in str(result)


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([-1.0, 0.5, 1.0, 2.0, 7.0, np.inf]), min_size=4), st.floats(0.05, 0.9)
)
def test_a_level_always_makes_progress(margins, share):
    margins = np.array(margins)
    threshold = next_threshold(margins, share)
    if threshold is None:
        assert len(set(margins)) == 1
    else:
        assert (margins <= threshold).any() and (threshold == 0 or (margins > threshold).any())
