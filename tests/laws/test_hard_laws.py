"""Fitted, compound, dependent and conditional laws, and the keys that users would guess."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import otniss
from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from otniss.laws.copulas import copula_form
from tests import hard_laws
from tests.oracles import event_of, joint, normal_copula
from tests.support import (
    LINES,
    MONTE_CARLO,
    SUBSET,
    assert_bounds,
    doubts_expected,
    each_algorithm,
    run,
    solve,
)


@pytest.mark.parametrize("make", hard_laws.MARGINALS + hard_laws.JOINT)
@pytest.mark.slow
def test_subset_simulation_is_right_and_its_result_opens(make, tmp_path):
    case = make()
    result = solve(SUBSET, case)
    assert_bounds(result, case.exact, precision=0.25)
    result.save(tmp_path / "result")
    assert otniss.load(tmp_path / "result", box=case.box).getBounds() == result.getBounds()


@pytest.mark.slow
@pytest.mark.parametrize("make", hard_laws.MARGINALS)
def test_lines_are_right_to_a_few_percent(make):
    case = make()
    # The Pareto law's lower bound lies where few lines go, and is flagged without refinement.
    result = solve(LINES, case, BoundRefinement=make is hard_laws.pareto)
    assert_bounds(result, case.exact, precision=0.1)


@pytest.mark.parametrize(
    "make", [hard_laws.extreme_value, hard_laws.smoothed_sample, hard_laws.mostly_zero]
)
def test_kriging_takes_them_too(make):
    case = make()
    assert_bounds(solve(LINES, case, 512, Kriging=AdaptiveKriging()), case.exact, precision=0.1)


@pytest.mark.slow
@each_algorithm
@doubts_expected
@pytest.mark.parametrize("sampling", ["predictive", "joint"])
def test_an_atom_and_its_weight_under_every_algorithm(algorithm, sampling):
    def builder(theta):
        return joint(
            R=ot.Normal(1, 0.5),
            S=ot.Mixture([ot.Dirac(0.0), ot.Normal(-1, 1)], [theta[0], 1 - theta[0]]),
        )

    box = ImpreciseDistribution.FromFunction(builder, {"weight": (0.5, 0.9)})
    result = run(
        algorithm,
        event_of("R - S", builder([0.7])),
        box,
        2000 if sampling == "joint" and algorithm is not LINES else None,
        Sampling=sampling,
    )
    bounds = [w * ndtr(-2) + (1 - w) * ndtr(-2 / 1.25**0.5) for w in (0.9, 0.5)]
    assert_bounds(result, dict(zip(("lower", "upper"), bounds)), precision=0.3)


def test_lines_hold_a_precise_atom():
    case = hard_laws.mostly_zero(imprecise=False)
    assert_bounds(solve(LINES, case), case.exact, precision=0.02)


class Cut(ot.PythonDistribution):
    """An exponential law whose density gives out at 1e-8; with `factor`, a false one."""

    def __init__(self, factor=1.0):
        super().__init__(1)
        self.factor = factor

    def computeCDF(self, x):
        return -np.expm1(-max(x[0], 0))

    def computePDF(self, x):
        return self.factor * np.exp(-x[0]) if 0 <= x[0] < 21 else 0.0

    def getRange(self):
        return ot.Interval([0.0], [21.0], [True], [False])


def test_a_tail_that_ends_too_soon_is_named():
    inputs = joint(load=ot.Distribution(Cut()))
    box = ImpreciseDistribution(inputs, {})
    assert_bounds(
        run(LINES, event_of("9 - load", inputs), box), dict.fromkeys(("lower", "upper"), np.exp(-9))
    )
    with pytest.warns(TrustWarning, match="distribution of 'load' can only be evaluated out to"):
        run(LINES, event_of("19 - load", inputs), box)


def test_a_density_that_is_not_that_of_the_cdf_is_refused_by_name():
    with pytest.raises(ValueError, match="'load'.*CDF differs"):
        ImpreciseDistribution(joint(load=ot.Distribution(Cut(1.1))), {})


COPULAS = [ot.ClaytonCopula(2.5), ot.ClaytonCopula(-0.4), ot.GumbelCopula(3), ot.GumbelCopula(1)]
COPULAS += [ot.FrankCopula(9), ot.FrankCopula(-4), ot.PlackettCopula(0.087), ot.PlackettCopula(9)]
if hasattr(ot, "StudentCopula"):
    COPULAS.append(
        ot.StudentCopula(3.5, ot.CorrelationMatrix(3, [1, 0.2, -0.3, 0.2, 1, 0.5, -0.3, 0.5, 1]))
    )


@pytest.mark.parametrize("copula", COPULAS, ids=str)
def test_a_copula_is_that_of_openturns(copula):
    family, values = copula_form(ot.Distribution(copula))
    u, p = (
        np.random.default_rng(0).normal(size=(copula.getDimension(), 300)),
        np.array(values)[:, None],
    )
    with np.errstate(all="ignore"):
        scores = np.array(family.from_normal(u, *p))
        # Few points take no spline.
        assert np.array(family.from_normal(u[:, :20], *p)) == pytest.approx(
            scores[:, :20], abs=1e-6
        )
        logs = family.log_density(scores, *p)
    points = ndtr(scores.T)
    assert logs == pytest.approx(np.ravel(copula.computeLogPDF(points)), abs=1e-5)
    # OpenTURNS integrates some of these numerically, to about 3e-4.
    given = copula.computeConditionalCDF(points[:20, -1], points[:20, :-1])
    assert np.array(given) == pytest.approx(ndtr(u[-1, :20]), abs=5e-4)


BY_MOMENTS = [
    *(ot.Normal(), ot.LogNormal(), ot.LogNormal(0, 1, 2), ot.Gumbel(), ot.Uniform(), ot.Gamma()),
    *(ot.WeibullMin(), ot.WeibullMax(1, 2, 30), ot.Frechet(1, 5), ot.Logistic(), ot.Laplace()),
    *(
        ot.Beta(2, 2, 0, 30),
        ot.Student(5, 0, 1),
        ot.Rayleigh(),
        ot.Exponential(),
        ot.Pareto(1, 5, 0),
    ),
    *(ot.InverseNormal(), ot.GeneralizedExtremeValue(0, 1, 0.1), ot.Arcsine(), ot.LogUniform(1, 3)),
    *(
        ot.TruncatedNormal(9, 2, 0, 30),
        ot.InverseGamma(8, 0.02) if ot.InverseGamma(8, 0.02).getK() == 8 else ot.Rice(2, 9),
    ),
    *(
        ot.ParametrizedDistribution(ot.LogNormalMuSigmaOverMu(5, 0.3)),
        ot.ParametrizedDistribution(ot.GumbelLambdaGamma(1.0, 0.0)),
    ),
]


@pytest.mark.parametrize("law", BY_MOMENTS, ids=lambda law: law.getClassName())
@settings(derandomize=True, max_examples=3, deadline=None)
@given(mean=st.floats(8, 12), cov=st.floats(0.1, 0.3))
def test_a_mean_and_a_coefficient_of_variation_fix_a_law(law, mean, cov):
    box = ImpreciseDistribution(joint(X=law), {"X.cov": (0.1, 0.3), "X.mean": (8, 12)})
    made = box.getDistribution([cov, mean])
    assert [made.getMean()[0], made.getStandardDeviation()[0]] == pytest.approx(
        [mean, cov * mean], rel=1e-5
    )


def test_one_moment_keeps_the_other():
    inputs = joint(R=ot.ParametrizedDistribution(ot.LogNormalMuSigma(30, 3, 0)), S=ot.Gumbel(2, 10))
    law = ImpreciseDistribution(inputs, {"R.mean": (28, 32), "S.std": (2, 3)}).getDistribution(
        [28, 3]
    )
    assert list(law.getMean()) == pytest.approx([28, inputs.getMean()[1]])
    assert list(law.getStandardDeviation()) == pytest.approx([3, 3])


@pytest.mark.parametrize(
    "parameters, message",
    [
        ({"a.mean": (0, 1), "a.beta": (1, 2)}, "cannot all be set"),
        ({"a.mean": (1, 2), "a.std": (1, 2), "a.cov": (1, 2)}, "cannot all be set"),
        ({"b.mean": (0, 1)}, "do not fix a Triangular distribution"),
        ({"copula.R(a, b)": (0, 0.5)}, "NormalCopula"),
        ({"copula.R(a, z)": (0, 0.5)}, "'z'"),
    ],
)
def test_keys_that_mean_nothing_are_refused(parameters, message):
    with pytest.raises(ValueError, match=message):
        ImpreciseDistribution(joint(a=ot.Gumbel(), b=ot.Triangular()), parameters)


def test_keys_by_name_in_independent_blocks():
    inputs = ot.BlockIndependentDistribution(
        [ot.Gumbel(), joint(normal_copula(0.2), a=ot.Normal(), b=ot.Normal())]
    )
    inputs.setDescription(["S", "a", "b"])
    box = ImpreciseDistribution(inputs, {"a.mu": (0, 0.5), "copula.R(b, a)": (0.1, 0.6)})
    result = run(LINES, event_of("6 - a - b", inputs), box)
    assert_bounds(result, {"lower": ndtr(-6 / 2.2**0.5), "upper": ndtr(-5.5 / 3.2**0.5)}, 0.03)
    assert box.getDistribution([0.5, 0.6]).getParameter()[2] == 0.5


@pytest.mark.skipif(not hasattr(ot, "StudentCopula"), reason="it came in a later version")
def test_a_key_that_could_be_misread_names_its_pair():
    inputs = joint(
        ot.StudentCopula(4, ot.CorrelationMatrix(3)), **dict.fromkeys("abc", ot.Normal())
    )
    with pytest.warns(TrustWarning, match=r'correlation of \(b, c\).*"copula.R\(b, c\)"'):
        old = ImpreciseDistribution(inputs, {"copula.R_2_1": (0, 0.5)})
    for box, last in (
        (old, [0, 0, 0.5]),
        (ImpreciseDistribution(inputs, {"copula.R(a, b)": (0, 0.5)}), [0.5, 0, 0]),
    ):
        assert list(box.getDistribution([0.5]).getParameter())[-3:] == last


@pytest.mark.skipif(hard_laws.sea_state not in hard_laws.JOINT, reason="it came in a later version")
@pytest.mark.slow
def test_an_imprecise_link_of_a_conditional_law():
    link = ot.ParametricFunction(ot.SymbolicFunction(["x", "k"], ["k * x", "1"]), [1], [0.5])
    inputs = ot.JointByConditioningDistribution(ot.Normal(), ot.Normal(), link)
    inputs.setDescription(["x", "y"])
    box = ImpreciseDistribution(inputs, {"y.k": (0.3, 0.8)})
    result = run(MONTE_CARLO, event_of("2 - y", inputs), box, 4000)
    assert_bounds(result, {"lower": ndtr(-2 / 1.09**0.5), "upper": ndtr(-2 / 1.64**0.5)})


def test_a_scipy_law_keeps_its_positional_names():
    inputs = joint(S=ot.Distribution(ot.SciPyDistribution(stats.gamma(2, scale=3))))
    for key in ("S.parameter1", "S.a"):
        assert ImpreciseDistribution(inputs, {key: (2, 4)}).getDistribution([4]).getMean()[0] == 12
