"""Components and indices, by each way of computing them."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from otniss import ImpreciseDistribution, ImpreciseMomentSimulation, TrustWarning, usecases
from otniss.estimation.hdmr import decomposition, variances
from otniss.estimation.hdmr.quadrature import square
from otniss.laws.parameters import Measure, Parameter
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import (
    LINES,
    MONTE_CARLO,
    RISK,
    SUBSET,
    assert_agrees,
    assert_indices,
    ends,
    run,
    solve,
)

PROBLEM = oracles.lognormal_gumbel()
NAMES, CENTER = list(PROBLEM.parameters), list(PROBLEM.box.getCenter())
THETA = [29.0, 0.115, 1.62]


@pytest.fixture(scope="module", params=[None, CENTER], ids=["RS", "cut"])
def result(request):
    ot.RandomGenerator.SetSeed(0)
    return solve(LINES, PROBLEM, ExpansionPoint=request.param)


def exact_given(result, fixed):
    """Pf with some parameters at THETA, and the others at the centre or averaged."""
    t, w = np.polynomial.legendre.leggauss(1 if result._record.expansion is not None else 9)
    axes = [
        np.full(len(t), THETA[i]) if i in fixed else low + (high - low) * (t + 1) / 2
        for i, (low, high) in enumerate(PROBLEM.parameters.values())
    ]
    return PROBLEM.pf(*np.meshgrid(*axes, indexing="ij")) @ w @ w @ w / 8


@pytest.mark.parametrize("own", [(0,), (2,), (1, 0), (0, 2), (2, 0, 1)])
def test_components_of_any_order_are_exact(result, own):
    parts = [[i for i, keep in zip(own, mask) if keep] for mask in np.ndindex(*[2] * len(own))]
    exact = sum((-1) ** (len(own) - len(part)) * exact_given(result, part) for part in parts)
    names, point = [NAMES[i] for i in own], [THETA[i] for i in own]
    value, error = (
        result.getComponent(*names)(point),
        result.getComponentStandardDeviation(*names)(point),
    )
    assert_agrees(value[0], error[0], exact)


@settings(derandomize=True, max_examples=10, deadline=None)
@given(st.tuples(*(st.floats(*ends) for ends in PROBLEM.parameters.values())))
def test_all_the_components_add_up_to_the_function(result, theta):
    assert result.getMetaModel(3)(theta)[0] == pytest.approx(
        result.getFunction()(theta)[0], rel=1e-8
    )


def test_a_metamodel_keeps_the_components_above_a_threshold(result):
    first = np.array(result.getFirstOrderIndices())
    leading = int(first.argmax())
    expected = result.getConstant() + result.getComponent(NAMES[leading])([THETA[leading]])[0]
    assert result.getMetaModel(2, 0.99 * first.max())(THETA)[0] == pytest.approx(expected)
    assert result.getMetaModel(0)(THETA)[0] == pytest.approx(result.getConstant())


@pytest.mark.slow
def test_the_truncation_error_is_what_the_metamodel_misses(result):
    uniform = joint(**{name: ot.Uniform(*ends) for name, ends in PROBLEM.parameters.items()})
    thetas = ot.LowDiscrepancyExperiment(ot.SobolSequence(), uniform, 512).generate()
    full = np.ravel(result.getFunction()(thetas))
    missed = np.mean((full - np.ravel(result.getMetaModel()(thetas))) ** 2) / full.var()
    # Both integrate a peaked square with 512 points.
    assert result.getTruncationError() == pytest.approx(missed, rel=0.25)


def test_the_gradient_is_that_of_the_exact_function(result):
    steps = np.diag(THETA) * 1e-5
    exact = (PROBLEM.pf(*(THETA + steps).T) - PROBLEM.pf(*(THETA - steps).T)) / (2 * np.diag(steps))
    assert np.ravel(result.getFunction().gradient(THETA)) == pytest.approx(exact, rel=0.02)
    assert list(result.getLocalSensitivity(THETA)) == pytest.approx(
        exact * THETA / PROBLEM.pf(*THETA), rel=0.02
    )


@pytest.mark.parametrize("way", ["sampled", "chaos"])
def test_the_ways_for_many_parameters_agree_with_the_grid(way, monkeypatch):
    if way == "sampled":
        monkeypatch.setattr(variances, "_MAX_GRID", 0)
    else:
        monkeypatch.setattr(decomposition, "_MAX_BLOCK_NODES", 0)
    case = usecases.Parabola()
    result = solve(LINES, case, 128)
    assert_indices(result, case.exact, width=0.08)
    assert list(result.getTotalOrderIndices()) == pytest.approx(case.exact["total"], abs=0.02)
    assert_agrees(
        result.getConstant(), result.getConstantStandardDeviation(), case.exact["constant"]
    )


@pytest.mark.parametrize("size, correlation", [(12, 0.0), (4, 0.4)])
def test_many_parameters(size, correlation):
    event, box, exact = oracles.many_normals(size, correlation=correlation)
    result = run(LINES, event, box, 256)
    # The exact indices are themselves sampled, to about 0.5 %.
    assert list(result.getFirstOrderIndices()) == pytest.approx(exact["first"], abs=0.01)
    assert 0 <= result.getTruncationError() < 0.02


def test_an_ignored_input_has_an_index_that_covers_zero():
    result = solve(SUBSET, oracles.correlated(4.5))
    for interval in (result.getFirstOrderIndicesInterval, result.getTotalOrderIndicesInterval):
        low, high = ends(interval(1 - RISK))[:, 3]
        assert low == 0 and high < 0.02


def test_indices_of_pure_noise_say_so():
    inputs = joint(a=ot.Normal(), idle=ot.Normal())
    box = ImpreciseDistribution(inputs, {"idle.mu": (-0.01, 0.01), "idle.sigma": (0.99, 1.01)})
    result = run(MONTE_CARLO, event_of("1 - a", inputs), box)
    with pytest.warns(TrustWarning, match="from noise"):
        result.getFirstOrderIndices()
    assert list(result.getFirstOrderIndicesInterval().getLowerBound()) == [0, 0]


def test_indices_follow_the_distribution_of_theta():
    inputs = joint(a=ot.Normal(), b=ot.Normal())
    box = ImpreciseDistribution(
        inputs, {"a.mu": ot.Normal(0.0, 0.1), "b.mu": ot.Triangular(0.0, 0.0, 0.6)}
    )
    rng = np.random.default_rng(0)
    a, b = (
        0.1 * np.sort(rng.standard_normal(10**6))[500::1000],
        0.6 * (1 - np.sqrt(np.arange(0.5, 1000) / 1000)),
    )
    values = ndtr((a[:, None] + b - 4) / 2**0.5)
    exact = np.array([values.mean(1).var(), values.mean(0).var()]) / values.var()
    assert list(
        run(LINES, event_of("4 - a - b", inputs), box).getFirstOrderIndices()
    ) == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("point", [None, [0.1, 0, 0]], ids=["RS", "cut"])
@pytest.mark.parametrize("way", ["grid", "sampled"])
def test_indices_of_a_part_of_the_box_that_fixes_a_parameter(point, way, monkeypatch):
    if way == "sampled":
        monkeypatch.setattr(variances, "_MAX_GRID", 0)
    inputs = joint(a=ot.Normal(), b=ot.Normal(), c=ot.Normal())
    box = ImpreciseDistribution(inputs, {"a.mu": (-0.2, 0.2), "b.mu": (-1, 1), "c.mu": (-0.1, 0.1)})
    whole = run(MONTE_CARLO, event_of("-a - b - c", inputs), box, 50_000, ExpansionPoint=point)
    result = whole.getResultWithin({"b.mu": 0.0})
    # Around a half, Pf is linear in the means.
    for indices in (result.getFirstOrderIndices(), result.getTotalOrderIndices()):
        assert list(indices) == pytest.approx([0.8, 0, 0.2], abs=0.02)
    assert np.array(result.getSecondOrderIndices()) == pytest.approx(np.zeros((3, 3)), abs=0.002)


def test_cut_indices_of_a_quantile():
    inputs = joint(a=ot.Normal(), b=ot.Normal())
    box = ImpreciseDistribution(inputs, {"a.mu": (-0.2, 0.2), "b.mu": (-0.1, 0.1)})
    model = ot.SymbolicFunction(["a", "b"], ["a + b"])
    result = run(ImpreciseMomentSimulation, model, box, 20_000, ExpansionPoint=[0, 0])
    quantile = result.getQuantile(0.8)
    for indices in (quantile.getFirstOrderIndices(), quantile.getTotalOrderIndices()):
        assert list(indices) == pytest.approx([0.8, 0.2], abs=0.02)


def test_the_square_of_noise_has_no_bias():
    estimates = [
        square(parts)[0] for parts in np.random.default_rng(0).normal(1 / 16, 1, (4000, 16, 1))
    ]
    assert abs(np.mean(estimates) - 1) < 4 * np.std(estimates) / np.sqrt(4000)


@pytest.mark.parametrize(
    "law", [ot.Beta(0.5, 2.0, 1.0, 3.0), ot.Uniform(1e6, 1e6 + 1), ot.Triangular()], ids=str
)
def test_a_gauss_rule_has_the_moments_of_its_law(law):
    nodes, weights = Measure(Parameter("p", law)).rule(5)
    centred = nodes - law.getMean()[0]
    assert abs(weights @ centred) < 1e-5
    assert weights @ centred**4 == pytest.approx(
        law.getKurtosis()[0] * law.getCovariance()[0, 0] ** 2, rel=1e-4
    )


def test_bad_queries_are_refused(result):
    with pytest.raises(ValueError, match="valid names are: R.mu"):
        result.getComponent("R.mean")
    with pytest.raises(ValueError, match="twice"):
        result.getComponent("R.mu", "R.mu")
    with pytest.raises(ValueError, match="outside the box"):
        result.getConfidenceInterval([20, 0.1, 1.5])
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.getUpperBound().getConfidenceInterval(95)
    with pytest.warns(TrustWarning, match="extrapolation"):
        result.getFunction()([28, 0.1, 1.5])


def test_an_order_past_the_limit_is_refused():
    event, box, _ = oracles.many_normals(7, beta=1)
    with pytest.raises(ValueError, match="limit of 4096"):
        run(MONTE_CARLO, event, box, 500).getComponent(*range(13))
