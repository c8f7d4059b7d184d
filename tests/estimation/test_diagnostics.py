"""A bound is right within its interval, or it is flagged."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr
from scipy.stats import genpareto

from otniss import ImpreciseDistribution, TrustWarning
from otniss.estimation.estimates import tail_shape
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    RISK,
    SUBSET,
    Spy,
    assert_bounds,
    doubts_expected,
    each_algorithm,
    ends,
    run,
    solve,
)

LINE, PLANE = joint(x=ot.Normal()), joint(a=ot.Normal(), b=ot.Normal())
WIDE_BOXES = {
    "underflow": ({"x.mu": (-3, 3), "x.sigma": (0.2, 1)}, 0.0, ndtr(-2)),
    "1e-30": ({"x.mu": (-0.73, 2), "x.sigma": (0.5, 1)}, ndtr(-11.46), ndtr(-3)),
}


@each_algorithm
@doubts_expected
@pytest.mark.parametrize("kind", WIDE_BOXES)
@pytest.mark.parametrize(
    "settings", [{}, {"Sampling": "joint"}, {"ExpansionPoint": [0, 0.6]}, {"BoundRefinement": True}]
)
@pytest.mark.slow
def test_a_wide_box_is_right_or_flagged(algorithm, kind, settings):
    parameters, *exact = WIDE_BOXES[kind]
    result = run(
        algorithm, event_of("5 - x", LINE), ImpreciseDistribution(LINE, parameters), **settings
    )
    bounds = {"lower": result.getLowerBound(), "upper": result.getUpperBound()}
    for (side, bound), truth in zip(bounds.items(), exact):
        low, high = ends(bound.getConfidenceInterval(1 - RISK))
        if not low <= truth <= high:
            warnings = " ".join(result.getWarnings())
            flagged = f"the {side} bound of Pf cannot be trusted" in warnings
            assert flagged or (truth > high and "the result may be too low" in warnings)


def test_a_thin_bound_is_flagged_everywhere():
    box = ImpreciseDistribution(LINE, {"x.mu": (-1, 2), "x.sigma": (0.4, 1)})
    with pytest.warns(TrustWarning, match="lower bound.*independent samples.*setBoundRefinement"):
        result = run(MONTE_CARLO, event_of("4 - x", LINE), box, 25_000)
    assert (
        result.getLowerBound().getEffectiveSampleSize()
        < 20
        < result.getUpperBound().getEffectiveSampleSize()
    )
    assert result.getUpperBound().isReliable() and not result.getLowerBound().isReliable()
    assert "lower bound of Pf cannot be trusted" in str(result) and "(!)" in result._repr_html_()


def test_local_sampling_that_runs_out_is_flagged():
    with pytest.warns(TrustWarning, match="cannot be trusted"):
        box = ImpreciseDistribution(PLANE, {"a.mu": (0, 5)})
        run(MONTE_CARLO, event_of("1 - a", PLANE), box, ExpansionPoint=[0])


HIDDEN = (
    event_of("min(3 - a, 0.8 * (5 - b))", PLANE),
    ImpreciseDistribution(PLANE, {"a.sigma": (0.4, 1.0)}),
)


def test_a_mode_that_dies_out_is_sampled_directly():
    result = run(SUBSET, *HIDDEN)
    assert_bounds(result, {"lower": ndtr(-5), "upper": ndtr(-3)})
    assert result.getWarnings() == []


def test_refinement_finds_that_mode():
    result = run(SUBSET, *HIDDEN, 40_000, BoundRefinement=True)
    assert_bounds(result, {"lower": ndtr(-5), "upper": ndtr(-3)})
    assert result.getWarnings() == []


@pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])
def test_refinement_counts_its_calls_and_keeps_the_hdmr(algorithm):
    problem, spy = oracles.uniform_end(), Spy(lambda x, y: 3 - x - y)
    result = run(
        algorithm, event_of(spy.function, problem.inputs), problem.box, BoundRefinement=True
    )
    plain = solve(
        algorithm, problem, algorithm(problem.event, problem.box).getMaximumOuterSampling()
    )
    assert result.getCallsNumber() == spy.calls > 2.5 * plain.getCallsNumber()
    assert_bounds(result, problem.exact)
    assert (
        abs(result.getConstant() - problem.exact["constant"])
        < 5 * result.getConstantStandardDeviation()
    )


@doubts_expected
@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.slow
def test_many_idle_parameters_do_not_fool_the_search(refined):
    inputs = joint(**{f"x{i}": ot.Normal() for i in range(40)})
    box = ImpreciseDistribution(inputs, {f"x{i}.mu": (-0.1, 0.1) for i in range(40)})
    result = run(SUBSET, event_of("3 - x0", inputs), box, 4000, BoundRefinement=refined)
    for bound, truth in (
        (result.getLowerBound(), ndtr(-3.1)),
        (result.getUpperBound(), ndtr(-2.9)),
    ):
        low, high = ends(bound.getConfidenceInterval(1 - RISK))
        assert low <= truth <= high


@pytest.mark.parametrize("shape", [-0.3, 0.3, 1.0])
def test_the_tail_shape_is_recovered(shape):
    draws = genpareto.ppf(np.random.default_rng(0).random(100_000), shape)
    assert abs(tail_shape(draws) - shape) < 4 * (1 + shape) / np.sqrt(3 * np.sqrt(100_000))


@doubts_expected
def test_no_failure_gives_the_rule_of_three():
    with pytest.warns(TrustWarning, match="limit is 0.003"):
        result = run(MONTE_CARLO, event_of("9 - x", LINE), ImpreciseDistribution(LINE, {}), 1000)
    assert ends(result.getConfidenceInterval([])) == pytest.approx([0, 0.003], rel=0.01)


def test_random_points_have_the_binomial_error():
    result = run(
        MONTE_CARLO,
        event_of("1 - x", LINE),
        ImpreciseDistribution(LINE, {}),
        Experiment=ot.MonteCarloExperiment(),
    )
    p = result.getProbabilityEstimate()
    assert result.getStandardDeviation() == pytest.approx(np.sqrt(p * (1 - p) / 9999))
