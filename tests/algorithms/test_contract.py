"""What every reliability algorithm owes its user, on good inputs and on hard ones."""

import signal
import time

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

import otniss
from otniss import ImpreciseDistribution, TrustWarning
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_agrees,
    assert_bounds,
    assert_indices,
    assert_value,
    configured,
    doubts_expected,
    each_algorithm,
    ends,
    run,
    solve,
)

PLANE = joint(a=ot.Normal(), b=ot.Normal())
BOX = ImpreciseDistribution(PLANE, {"a.mu": (-0.2, 0.2)})
COMMON = oracles.linear(margin=3.0)


def tail_bounds(threshold):
    """Of P(a > threshold) over BOX."""
    return {"lower": ndtr(-0.2 - threshold), "upper": ndtr(0.2 - threshold)}


@each_algorithm
@pytest.mark.parametrize(
    "problem",
    [COMMON, oracles.lognormal_gumbel(22.0), oracles.correlated(3.0), oracles.uniform_end()],
    ids=["linear", "non-normal", "dependent", "moving support"],
)
def test_bounds_constant_and_indices_are_exact(algorithm, problem):
    result = solve(algorithm, problem, 200_000 if algorithm is MONTE_CARLO else None)
    assert_bounds(result, problem.exact)
    assert_agrees(
        result.getConstant(), result.getConstantStandardDeviation(), problem.exact["constant"]
    )
    assert_indices(result, problem.exact)
    assert result.hasConverged() and result.getWarnings() == []


@each_algorithm
@pytest.mark.parametrize("scale, shift", [(1e11, 0.0), (1e-7, 0.0), (1.0, 1e6)])
def test_units_and_origins_change_nothing(algorithm, scale, shift):
    plain = solve(algorithm, COMMON)
    ot.RandomGenerator.SetSeed(0)
    moved = solve(algorithm, oracles.linear(3.0, scale, shift))
    assert ends(moved.getBounds()) == pytest.approx(ends(plain.getBounds()), rel=1e-3)
    assert list(moved.getFirstOrderIndices()) == pytest.approx(
        list(plain.getFirstOrderIndices()), abs=1e-3
    )


@each_algorithm
@pytest.mark.parametrize(
    "settings",
    [
        {"ExpansionPoint": [3.0, 1.2]},
        {"Sampling": "joint"},
        {"Sampling": "joint", "SupportRelaxation": 0.05},
    ],
)
def test_local_and_joint_sampling_give_their_exact_hdmr(algorithm, settings):
    cut = "ExpansionPoint" in settings
    exact = oracles.decomposition(COMMON.pf, list(COMMON.parameters.values()), cut=cut)
    size = {MONTE_CARLO: 100_000, IMPORTANCE: 8000, LINES: 1024}.get(algorithm)
    result = solve(algorithm, COMMON, size, **settings)
    assert_agrees(result.getConstant(), result.getConstantStandardDeviation(), exact["constant"])
    t, w = np.polynomial.legendre.leggauss(9)
    given = COMMON.pf(3.0, 1.38) if cut else COMMON.pf(3 + 0.3 * t, 1.38) @ w / 2
    error = result.getComponentStandardDeviation("S.sigma")([1.38])[0]
    assert_agrees(result.getComponent("S.sigma")([1.38])[0], error, given - exact["constant"])
    exact["total"] = exact["first"] + exact["second"]
    assert_indices(result, exact)


@each_algorithm
@pytest.mark.parametrize(
    "experiment",
    [
        ot.MonteCarloExperiment(),
        ot.LHSExperiment(),
        ot.LowDiscrepancyExperiment(ot.HaltonSequence(), 1),
    ],
)
def test_every_design_is_right(algorithm, experiment):
    assert_bounds(solve(algorithm, COMMON, Experiment=experiment), COMMON.exact)


@each_algorithm
def test_a_seed_reproduces_a_run_and_queries_draw_nothing(algorithm):
    algo, seen = configured(algorithm, COMMON.event, COMMON.box), []
    for seed in (1, 1, 2):
        ot.RandomGenerator.SetSeed(seed)
        algo.run()
        state = str(ot.RandomGenerator.GetState())
        seen.append(str(algo.getResult()))
        assert str(ot.RandomGenerator.GetState()) == state
    assert seen[0] == seen[1] != seen[2]


@each_algorithm
def test_every_call_is_counted_and_comes_in_batches(algorithm):
    spy = Spy(lambda a, b: 2 - a)
    result = run(algorithm, event_of(spy.function, PLANE), BOX)
    assert result.getCallsNumber() == spy.calls and len(spy.batches) < 40


@each_algorithm
def test_a_block_size_is_kept_to(algorithm):
    spy = Spy(lambda a, b: 1 - a)
    run(algorithm, event_of(spy.function, PLANE), BOX, 10, BlockSize=50)
    assert max(spy.sizes) == 50


@each_algorithm
@pytest.mark.parametrize("budget", [5, 700])
@doubts_expected
def test_a_budget_is_never_passed(algorithm, budget):
    spy = Spy(lambda a, b: 1.5 - a)
    with pytest.warns(TrustWarning, match="limit of .* model calls"):
        result = run(algorithm, event_of(spy.function, PLANE), BOX, MaximumCallsNumber=budget)
    assert spy.calls == result.getCallsNumber() <= budget and not result.hasConverged()
    assert "NOT CONVERGED" in str(result)
    if budget > 100:
        assert_bounds(result, tail_bounds(1.5), precision=0.3)


@each_algorithm
@pytest.mark.parametrize("how", ["callback", "clock", "interrupt"])
def test_a_stop_leaves_a_usable_result(algorithm, how, monkeypatch):
    def model(a, b):
        if how == "interrupt" and spy.calls > 900:
            signal.raise_signal(signal.SIGINT)
        return 1.5 - a

    spy = Spy(model)
    monkeypatch.setattr(time, "monotonic", lambda: spy.calls / 100)
    settings = {
        "callback": {"StopCallback": lambda: spy.calls > 800},
        "clock": {"MaximumTimeDuration": 8.0},
        "interrupt": {"BlockSize": 100},
    }[how]
    with pytest.warns(TrustWarning, match="stopped early"):
        result = run(algorithm, event_of(spy.function, PLANE), BOX, **settings)
    assert not result.hasConverged() and result.getCallsNumber() == spy.calls < 1700
    assert_bounds(result, tail_bounds(1.5), precision=0.3)


@each_algorithm
def test_progress_rises_to_100(algorithm):
    seen = []
    solve(algorithm, oracles.linear(4.0), ProgressCallback=seen.append)
    assert seen == sorted(seen) and len(seen) > 2 and seen[0] >= 0 and seen[-1] == 100


def test_the_progress_bar_shows(capsys):
    solve(SUBSET, COMMON, ProgressBar=True)
    assert "100%" in capsys.readouterr().err


@each_algorithm
def test_a_target_variation_sets_the_size(algorithm):
    size = 1000 if algorithm is SUBSET else 10**7
    result = solve(algorithm, COMMON, size, MaximumCoefficientOfVariation=0.03)
    assert result.hasConverged() and result.getCoefficientOfVariation() <= 0.03
    assert result.getCallsNumber() < 100_000
    assert_bounds(result, COMMON.exact)


def test_a_missed_target_is_reported():
    with pytest.warns(TrustWarning, match="coefficient of variation"):
        assert not solve(MONTE_CARLO, COMMON, MaximumCoefficientOfVariation=1e-4).hasConverged()


@each_algorithm
def test_an_event_that_always_happens_has_probability_one(algorithm):
    result = run(algorithm, event_of("-1 - a^2", PLANE), BOX)
    assert ends(result.getBounds()).tolist() == [1, 1] and result.getProbabilityEstimate() == 1
    assert result.hasConverged() and result.getWarnings() == [] and "upper bound" in str(result)


@each_algorithm
def test_a_failing_origin_is_handled(algorithm):
    result = run(algorithm, event_of("-1.5 - a", PLANE), BOX)
    assert_bounds(result, tail_bounds(-1.5), precision=0.01)


@each_algorithm
@doubts_expected
def test_an_event_that_cannot_happen_gets_an_upper_limit(algorithm):
    with pytest.warns(TrustWarning, match="no failure was seen"):
        result = run(algorithm, event_of("1 + exp(a / 3)", PLANE), BOX, 1000)
    low, high = ends(result.getUpperBound().getConfidenceInterval())
    assert not result.hasConverged() and result.getProbabilityEstimate() == low == 0
    assert 0 < high < (1e-10 if algorithm is SUBSET else 0.05) and result.getStandardDeviation() > 0
    assert "WARNINGS" in str(result) and list(result.getFirstOrderIndices()) == [0]


@each_algorithm
@pytest.mark.parametrize(
    "parameters", [{}, {"a.mu": (0.2, 0.2)}, {"a.mu": (0.2, 0.2), "a.sigma": (1, 1.2)}]
)
def test_precise_parameters_act_as_precise(algorithm, parameters):
    result = run(algorithm, event_of("2 - a", PLANE), ImpreciseDistribution(PLANE, parameters))
    mu, sigma = 0.2 * bool(parameters), 1.2 if len(parameters) == 2 else 1
    assert_bounds(result, {"lower": ndtr(mu - 2), "upper": ndtr((mu - 2) / sigma)})
    assert list(result.getFirstOrderIndices()) == pytest.approx([0, 1][: len(parameters)])
    assert (
        result.getFunction()(result.getUpperBound().getPoint())[0]
        == result.getUpperBound().getValue()
    )
    assert "upper bound" in str(result)


def events():
    inputs = ot.RandomVector(PLANE)
    a, b, both = (
        ot.CompositeRandomVector(ot.SymbolicFunction(["a", "b"], formulas), inputs)
        for formulas in (["a"], ["1e9 * b"], ["a", "b"])
    )
    high_a, high_b = (
        ot.ThresholdEvent(a, ot.Greater(), 2.0),
        ot.ThresholdEvent(b, ot.GreaterOrEqual(), 1e9),
    )
    twice = ot.CompositeRandomVector(ot.SymbolicFunction(["y"], ["-2 * y"]), a)
    return {
        "greater": (high_a, lambda p: p(2)),
        "nested": (ot.ThresholdEvent(twice, ot.LessOrEqual(), -4.0), lambda p: p(2)),
        "interval": (ot.ThresholdEvent(a, ot.Interval(2.0, 2.3)), lambda p: p(2) - p(2.3)),
        "rectangle": (
            ot.ThresholdEvent(both, ot.Interval([2.0, 0.0], [9.0, 9.0])),
            lambda p: p(2) / 2,
        ),
        "union": (ot.UnionEvent([high_a, high_b]), lambda p: 1 - (1 - p(2)) * ndtr(1)),
        "intersection": (ot.IntersectionEvent([high_a, high_b]), lambda p: p(2) * ndtr(-1)),
    }


@each_algorithm
@pytest.mark.parametrize("kind", events())
def test_every_kind_of_event_works(algorithm, kind):
    event, exact = events()[kind]
    result = run(algorithm, event, BOX, 50_000 if algorithm is MONTE_CARLO else None)
    assert_value(result, [0.2], exact(lambda threshold: ndtr(0.2 - threshold)))


def test_a_model_shared_by_a_union_is_called_once():
    spy = Spy(lambda a, b: a)
    output = ot.CompositeRandomVector(spy.function, ot.RandomVector(PLANE))
    sides = ot.ThresholdEvent(output, ot.Less(), -2.0), ot.ThresholdEvent(output, ot.Greater(), 2.0)
    union = ot.UnionEvent(list(sides))
    result = run(MONTE_CARLO, union, BOX)
    assert spy.calls == result.getCallsNumber() == 10_000
    assert_value(result, [0.0], 2 * ndtr(-2))


@each_algorithm
@pytest.mark.parametrize("how", ["nan", "exception"])
def test_a_failing_model_names_the_point(algorithm, how):
    def model(a, b):
        if how == "exception" and (a > 1.8).any():
            raise ArithmeticError("the mesh is inverted")
        return np.where(a > 1.8, np.nan, 2 - a)

    cause = "NaN" if how == "nan" else "mesh"
    with pytest.raises(otniss.ModelError, match=cause) as caught:
        run(algorithm, event_of(Spy(model).function, PLANE), BOX)
    error = caught.value
    assert error.getPoint()[0] > 1.8 and f"a = {error.getPoint()[0]!r}" in str(error)
    assert np.ravel(error.getOutputSample()) == pytest.approx(
        2 - np.array(error.getInputSample())[:, 0]
    )


@pytest.mark.parametrize("algorithm", [SUBSET, MONTE_CARLO, IMPORTANCE])
@pytest.mark.parametrize("policy", ["failed", "safe"])
def test_undefined_points_can_be_counted_and_are_reported(algorithm, policy):
    model = Spy(lambda a, b: np.where(b > 2, np.nan, 2 - a)).function
    with pytest.warns(TrustWarning, match=f"count as {policy}"):
        result = run(algorithm, event_of(model, PLANE), BOX, 20_000, ErrorPolicy=policy)
    assert_value(result, [0.0], ndtr(-2) * ndtr(2) + (policy == "failed") * ndtr(-2))
    # At least 200 of the points are undefined, so 30 % is over four standard errors.
    assert ends(result.getUndefinedProbability()) == pytest.approx([ndtr(-2)] * 2, rel=0.3)


@each_algorithm
@doubts_expected
def test_an_infinite_output_is_compared_like_any_other(algorithm):
    model = Spy(lambda a, b: np.where(a > 2.5, -np.inf, np.where(a < -1, np.inf, 2 - a))).function
    assert_bounds(run(algorithm, event_of(model, PLANE), BOX), tail_bounds(2))


@each_algorithm
def test_a_constant_input_works(algorithm):
    inputs = joint(a=ot.Normal(), c=ot.Dirac(2.0))
    box = ImpreciseDistribution(inputs, {"a.mu": (-0.2, 0.2)})
    assert_bounds(run(algorithm, event_of("c - a", inputs), box), tail_bounds(2))


@each_algorithm
def test_discrete_inputs_work_or_are_refused(algorithm):
    inputs = joint(n=ot.Poisson(3.0), flaw=ot.Bernoulli(0.2), x=ot.Normal())
    box = ImpreciseDistribution(inputs, {"n.lambda": (2.5, 3.5), "flaw.p": (0.1, 0.3)})
    event = event_of("9 - n - 2 * flaw - x", inputs)
    if algorithm in (LINES, IMPORTANCE):
        with pytest.raises(ValueError, match="'n' is discrete; use ImpreciseSubsetSimulation"):
            algorithm(event, box)
        return

    def exact(rate, p):
        n = np.arange(40.0)
        return np.ravel(ot.Poisson(rate).computePDF(n[:, None])) @ (
            (1 - p) * ndtr(n - 9) + p * ndtr(n - 7)
        )

    for settings in ({}, {"Sampling": "joint"}, {"ExpansionPoint": [3.0, 0.2]}):
        result = run(algorithm, event, box, 20_000, **settings)
        assert_bounds(result, {"lower": exact(2.5, 0.1), "upper": exact(3.5, 0.3)})


@each_algorithm
@pytest.mark.parametrize("settings", [{"ExpansionPoint": [2.0]}, {"Sampling": "joint"}])
def test_sampling_that_misses_support_is_refused(algorithm, settings):
    problem, spy = oracles.uniform_end(), Spy(lambda x, y: 3 - x - y)
    with pytest.raises(ValueError, match="misses part of the support of 'x'"):
        run(algorithm, event_of(spy.function, problem.inputs), problem.box, **settings)
    assert spy.calls == 0


def test_local_sampling_at_the_widest_support_is_right():
    problem = oracles.uniform_end()
    assert_bounds(solve(LINES, problem, ExpansionPoint=[2.4]), problem.exact)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"MaximumOuterSampling": 0}, "whole number"),
        ({"MaximumOuterSampling": 2}, "at least 4"),
        ({"MaximumOuterSampling": 10**9}, "limit of"),
        ({"BlockSize": 2.5}, "whole number"),
        ({"MaximumCoefficientOfVariation": -1}, "positive"),
        ({"MaximumTimeDuration": np.nan}, "positive"),
        ({"Sampling": "global"}, "'predictive', 'joint'"),
        ({"ExpansionPoint": [1.0]}, r"a\.mu = 1 is not in \[-0\.2, 0\.2\]"),
        ({"ExpansionPoint": [0.0, 0.0]}, "dimension 1"),
        ({"ExpansionPoint": [0.0], "Sampling": "joint"}, "cannot also be joint"),
        ({"SupportRelaxation": 0.05}, "needs setSampling"),
        ({"Experiment": ot.GaussProductExperiment()}, "LHSExperiment"),
        ({"StopCallback": 3}, "callable"),
        ({"Kriging": "yes"}, "AdaptiveKriging"),
    ],
)
def test_bad_settings_are_refused_before_any_call(settings, message):
    spy = Spy(lambda a, b: 2 - a)
    with pytest.raises((ValueError, TypeError), match=message):
        run(SUBSET, event_of(spy.function, PLANE), BOX, **settings)
    assert spy.calls == 0


@each_algorithm
def test_bad_events_are_refused(algorithm):
    with pytest.raises(ValueError, match="ordering"):
        algorithm(event_of("a", PLANE, ot.Equal()), BOX)
    with pytest.raises(ValueError, match="has 3 inputs"):
        algorithm(event_of("X0", ot.Normal(3)), BOX)
    with pytest.raises(ValueError, match="another order"):
        algorithm(event_of("a", joint(b=ot.Normal(), a=ot.Normal())), BOX)
    with pytest.raises(TypeError, match="ThresholdEvent"):
        algorithm(ot.RandomVector(PLANE), BOX)
    with pytest.raises(TypeError, match="ImpreciseDistribution"):
        algorithm(event_of("a", PLANE), PLANE)
    with pytest.raises(RuntimeError, match=r"run\(\) first"):
        algorithm(event_of("a", PLANE), BOX).getResult()


@each_algorithm
def test_each_setter_has_its_getter(algorithm):
    names = set(dir(algorithm))
    assert {f"get{name[3:]}" for name in names if name.startswith("set")} <= names
