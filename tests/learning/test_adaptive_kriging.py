"""Adaptive Kriging."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning, _compat, usecases
from otniss.kriging.gaussian_process import GivenKernel, Process
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_bounds,
    doubts_expected,
    each_algorithm,
    ends,
    run,
    solve,
)

TOY = usecases.ToyCase(1)
PLANE = joint(a=ot.Normal(), b=ot.Normal())


def kriging(*arguments, **settings):
    made = AdaptiveKriging(*arguments)
    for name, value in settings.items():
        getattr(made, f"set{name}")(*(value if isinstance(value, tuple) else [value]))
    return made


def toy_spy():
    return Spy(lambda a, b: 1 - (a - 1) ** 2 / 9 - (b - 1) ** 3 / 16)


@pytest.mark.parametrize(
    "covariance",
    [
        ot.SquaredExponential([1.0, 2.0], [1.5]),
        ot.MaternModel([2.0, 1.0], [0.5], 1.5),
        ot.MaternModel([2.0, 1.0], [1.0], 2.5),
        ot.AbsoluteExponential([2.0, 3.0], [2.0]),
    ],
    ids=lambda model: model.getClassName(),
)
@pytest.mark.parametrize("nugget", [1e-12, 0.1])
def test_prediction_equals_that_of_openturns(covariance, nugget):
    covariance.setNuggetFactor(nugget)
    x, points, basis = PLANE.getSample(15), PLANE.getSample(50), ot.LinearBasisFactory(2).build()
    regression = _compat.process_regression(x, TOY.model(x), covariance, basis)
    fitted = regression.getCovarianceModel()
    process = Process(
        np.array(x), np.ravel(TOY.model(x)), GivenKernel(fitted, basis), fitted.getAmplitude()[0]
    )
    mean, sigma = process.predict(np.array(points))
    assert mean == pytest.approx(np.ravel(regression.getMetaModel()(points)), abs=1e-7)
    if (
        nugget < 1e-6
    ):  # Whether a prediction's variance has the noise depends on kernel and version.
        variances = np.ravel(_compat.process_marginal_variance(regression, points))
        assert sigma**2 == pytest.approx(variances, abs=1e-7)


@pytest.mark.slow
@each_algorithm
@pytest.mark.parametrize(
    "settings", [{}, {"Sampling": "joint"}, {"ExpansionPoint": [0, 0, 1.1, 1.1]}]
)
@doubts_expected
def test_every_algorithm_and_density(algorithm, settings):
    spy, size = toy_spy(), {LINES: 1024, MONTE_CARLO: 100_000}.get(algorithm, 20_000)
    result = run(
        algorithm,
        event_of(spy.function, TOY.distribution),
        TOY.box,
        size,
        Kriging=kriging(),
        **settings,
    )
    assert_bounds(result, TOY.exact, precision=0.3)
    assert result.hasConverged() and result.getCallsNumber() == spy.calls < 30


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [usecases.Parabola(), usecases.FourBranch(), oracles.lognormal_gumbel(), oracles.correlated()],
    ids=["parabola", "four-branch", "non-normal", "dependent"],
)
def test_the_defaults(case):
    result = solve(SUBSET, case, Kriging=kriging())
    assert_bounds(result, case.exact, precision=0.04)
    # An output that has shown several curved modes gets 12 scouts for each input.
    assert result.getScoutsNumber() <= 12 * case.box.getDimension()
    assert result.getCallsNumber() - result.getScoutsNumber() < 70 and result.getWarnings() == []


def test_a_first_design_without_a_failure():
    box = ImpreciseDistribution(PLANE, {"a.mu": (0, 0.3)})
    result = run(LINES, event_of("exp(-a / 3) - exp(-2)", PLANE), box, Kriging=kriging())
    assert result.getTrainingOutputSample()[:5].getMin()[0] > 0
    assert_bounds(result, {"lower": ndtr(-6), "upper": ndtr(-5.7)}, precision=0.05)


def test_a_mode_that_only_matters_at_the_lower_bound():
    box = ImpreciseDistribution(PLANE, {"a.sigma": (0.4, 1.0)})
    result = run(LINES, event_of("min(3 - a, 0.8 * (5 - b))", PLANE), box, Kriging=kriging())
    assert_bounds(result, {"lower": ndtr(-5), "upper": ndtr(-3)})


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula, probability", [("2 + sin(a / 3)", 0), ("-2 + sin(a / 3)", 1), ("1", 0)]
)
@doubts_expected
@each_algorithm
def test_an_impossible_or_certain_event_ends(algorithm, formula, probability):
    result = run(
        algorithm,
        event_of(formula, PLANE),
        ImpreciseDistribution(PLANE, {"a.mu": (0, 1)}),
        None if algorithm is LINES else 2000,
        Kriging=kriging(),
    )
    assert (
        ends(result.getBounds()) == pytest.approx([probability] * 2, abs=1e-6)
        and result.getCallsNumber() < 60
    )
    assert probability or ends(result.getUpperBound().getConfidenceInterval())[1] == 1


def test_units_do_not_matter():
    inputs = joint(a=ot.Normal(1e11, 1e10), b=ot.Normal(1e-7, 1e-8))
    box = ImpreciseDistribution(inputs, {"a.mu": (0.98e11, 1.02e11)})
    event = event_of("1e-9 * (a / 1e10 + b / 1e-8)", inputs, ot.Greater(), 24e-9)
    result = run(LINES, event, box, 512, Kriging=kriging())
    assert_bounds(
        result, {"lower": ndtr(-4.2 / 2**0.5), "upper": ndtr(-3.8 / 2**0.5)}, precision=0.02
    )
    x, y = result.getTrainingInputSample(), np.ravel(result.getTrainingOutputSample())
    assert np.ravel(event.getFunction()(x)) == pytest.approx(y, rel=1e-12, abs=0)
    assert np.ravel(result.getKrigingMetaModel()(x)) == pytest.approx(y, rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "algorithm, name",
    [(MONTE_CARLO, "U"), (SUBSET, "U"), (SUBSET, "EFF"), (IMPORTANCE, "EFF"), (LINES, "eta")],
)
@pytest.mark.slow
def test_the_published_criteria(algorithm, name):
    size = 512 if algorithm is LINES else 20_000
    result = solve(algorithm, TOY, size, Kriging=kriging(LearningFunction=name))
    assert_bounds(result, TOY.exact)
    assert result.hasConverged() and 8 < result.getCallsNumber() < 60


def test_a_given_covariance_and_basis_are_used():
    covariance = ot.MaternModel([3.0, 3.0], 2.5)
    result = solve(
        LINES,
        usecases.Parabola(),
        256,
        Kriging=kriging(covariance, ot.QuadraticBasisFactory(2).build()),
    )
    assert result._record.kriging.kernels[0].smoothness == 2.5
    assert list(covariance.getScale()) == [3, 3]
    assert result.getKrigingMetaModel()([-30.0, 30.0])[0] == pytest.approx(213.5, rel=1e-4)


def test_batches_hold_distinct_points():
    spy = toy_spy()
    result = run(
        SUBSET,
        event_of(spy.function, TOY.distribution),
        TOY.box,
        10_000,
        Kriging=kriging(BatchSize=4),
    )
    assert set(spy.sizes[1:]) == {4} and len(np.unique(np.vstack(spy.batches), axis=0)) == spy.calls
    assert_bounds(result, TOY.exact)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_far_failure_is_followed_by_whole_batches(seed):
    """Some seeds meet the toy's second region, which adds next to nothing to Pf. It has six moves
    inwards: at one a batch, they would take this run past 80 calls."""
    ot.RandomGenerator.SetSeed(seed)
    result = run(SUBSET, TOY.event, TOY.box, 10_000, Kriging=kriging(BatchSize=8))
    assert result.getCallsNumber() <= 32 + 5 * 8
    assert_bounds(result, TOY.exact)


def test_a_training_sample_with_duplicates_is_reused():
    first = solve(SUBSET, TOY, 10_000, Kriging=kriging())
    x = np.array(first.getTrainingInputSample())
    x = np.vstack([x, x[:3], x[:3] + 1e-11])
    result = solve(SUBSET, TOY, 10_000, Kriging=kriging(TrainingSample=(x, TOY.model(x))))
    assert (
        result.getCallsNumber() <= first.getCallsNumber() / 3
        and result.getTrainingInputSample().getSize() == len(x) + result.getCallsNumber()
    )
    assert_bounds(result, TOY.exact)


@doubts_expected
def test_an_ended_budget_gives_a_result_whose_error_includes_the_surrogates():
    case = usecases.ParallelSystem()
    with pytest.warns(TrustWarning, match="limit of 14 model calls"):
        result = solve(LINES, case, 512, Kriging=kriging(), MaximumCallsNumber=14)
    assert result.getCallsNumber() == 14 and not result.hasConverged()
    assert result.getCoefficientOfVariation() > 10 * solve(LINES, case).getCoefficientOfVariation()


def test_ctrl_c_between_model_calls_leaves_a_result(monkeypatch):
    spy, predict = toy_spy(), Process.predict

    def interrupted_once(process, x):
        if spy.calls >= 12:
            monkeypatch.undo()
            raise KeyboardInterrupt
        return predict(process, x)

    monkeypatch.setattr(Process, "predict", interrupted_once)
    with pytest.warns(TrustWarning, match="interrupted"):
        result = run(
            SUBSET, event_of(spy.function, TOY.distribution), TOY.box, 5000, Kriging=kriging()
        )
    assert result.getTrainingInputSample().getSize() == spy.calls < 20
    assert_bounds(result, TOY.exact, precision=0.5)


def test_refinement_on_the_surrogate_makes_no_call():
    calls = []
    for refined in (False, True):
        ot.RandomGenerator.SetSeed(0)
        result = solve(SUBSET, TOY, 5000, Kriging=kriging(), BoundRefinement=refined)
        calls.append(result.getCallsNumber())
    assert calls[0] == calls[1] and len(result._record.parts) >= 3
    assert_bounds(result, TOY.exact)


@pytest.mark.parametrize(
    "algorithm, made, message",
    [
        (LINES, kriging(LearningFunction="U"), "does not suit line sampling"),
        (SUBSET, kriging(LearningFunction="eta"), "does not suit subset"),
        (SUBSET, kriging(ot.SquaredExponential(3)), "covariance model has 3 inputs"),
        (SUBSET, kriging(TrainingSample=([[0, 0]], [[1, 2]])), "1 output"),
    ],
)
def test_bad_settings_are_refused_before_any_call(algorithm, made, message):
    spy = toy_spy()
    with pytest.raises(ValueError, match=message):
        run(algorithm, event_of(spy.function, TOY.distribution), TOY.box, Kriging=made)
    assert spy.calls == 0
