"""Every continuous one-dimensional class of OpenTURNS, far in a tail and in any units."""

import re
from functools import cache

import numpy as np
import openturns as ot
import pytest
from scipy.optimize import brentq
from scipy.special import roots_sh_legendre

from otniss import ImpreciseDistribution
from tests.oracles import Joint, event_of, joint
from tests.support import LINES, doubts_expected, run

NODES, WEIGHTS = roots_sh_legendre(12)[0], 2 * roots_sh_legendre(12)[1]
STRETCHES = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10, 100])
SAMPLE = ot.Sample([[0.0], [0.3], [1.1], [2.5]])
#: For each class, its law at a scale s and a value t near 1 that changes it. Where the upper end
#: is finite, the lower one is 0, which floats resolve; that tail is then the one tested.
LAWS = {
    "Arcsine": lambda s, t: ot.Arcsine(0, t * s),
    "Beta": lambda s, t: ot.Beta(2 * t, 0.7, 0, s),
    "BlockIndependentDistribution": lambda s, t: ot.BlockIndependentDistribution(
        [ot.Gumbel(t * s)]
    ),
    "Burr": lambda s, t: ot.Burr(3, 2 * t) * s,
    "Chi": lambda s, t: ot.Chi(3 * t) * s,
    "ChiSquare": lambda s, t: ot.ChiSquare(3 * t) * s,
    "CompositeDistribution": lambda s, t: ot.CompositeDistribution(
        ot.SymbolicFunction("x", f"{s} * sinh(x)"), ot.Normal(0, t)
    ),
    "CompoundDistribution": lambda s, t: ot.CompoundDistribution(
        ot.Normal(), Joint([ot.Uniform(0, s), ot.Dirac(t * s)])
    ),
    "CumulativeDistributionNetwork": lambda s, t: ot.CumulativeDistributionNetwork(
        [ot.Normal(0, t * s), ot.Logistic(0, s)], ot.BipartiteGraph([[0], [0]])
    ),
    "Dirichlet": lambda s, t: ot.Dirichlet([2 * t, 3]) * s,
    "EmpiricalBernsteinCopula": lambda s, t: ot.EmpiricalBernsteinCopula(SAMPLE, 2) * (t * s),
    "Epanechnikov": lambda s, t: (ot.Epanechnikov() + 1) * (t * s),
    "Exponential": lambda s, t: ot.Exponential(t / s),
    "FisherSnedecor": lambda s, t: ot.FisherSnedecor(4, 9 * t) * s,
    "Frechet": lambda s, t: ot.Frechet(s, 4 * t),
    "Gamma": lambda s, t: ot.Gamma(2 * t, 1 / s),
    "GeneralizedExtremeValue": lambda s, t: ot.GeneralizedExtremeValue(0, s, (t - 1) / 4),
    "GeneralizedPareto": lambda s, t: ot.GeneralizedPareto(s, (t - 1) / 4),
    "Gumbel": lambda s, t: ot.Gumbel(t * s),
    "Histogram": lambda s, t: ot.Histogram(0, [s, 2 * s, s], [t / s, 0.2 / s, 2 / s]),
    "InverseChiSquare": lambda s, t: ot.InverseChiSquare(8 * t) * s,
    "InverseGamma": lambda s, t: ot.InverseGamma(4, 4 * t) * s,
    "InverseNormal": lambda s, t: ot.InverseNormal(t * s, 4 * s),
    "InverseWishart": lambda s, t: ot.InverseWishart(ot.CovarianceMatrix(1, [s]), 8 * t),
    "KernelMixture": lambda s, t: ot.KernelMixture(ot.Normal(), [0.4 * t * s], SAMPLE * s),
    "Laplace": lambda s, t: ot.Laplace(0, t / s),
    "LogNormal": lambda s, t: ot.LogNormal(np.log(s), 0.5 * t),
    "LogUniform": lambda s, t: ot.LogUniform(0, t) * s - s,
    "Logistic": lambda s, t: ot.Logistic(0, t * s),
    "MarginalDistribution": lambda s, t: ot.MarginalDistribution(
        Joint([ot.Normal(), ot.Gumbel(t * s)]), [1]
    ),
    "MaximumDistribution": lambda s, t: ot.MaximumDistribution(ot.Normal(0, t * s), 100),
    "MeixnerDistribution": lambda s, t: ot.MeixnerDistribution(t * s, 0.3, 2, 0),
    "Mixture": lambda s, t: ot.Mixture([ot.Normal(0, s), ot.Laplace(3 * s, t / s)]),
    "NonCentralChiSquare": lambda s, t: ot.NonCentralChiSquare(4, 2 * t) * s,
    "NonCentralStudent": lambda s, t: ot.NonCentralStudent(8, t, 0) * s,
    "Normal": lambda s, t: ot.Normal(0, t * s),
    "ParametrizedDistribution": lambda s, t: ot.ParametrizedDistribution(
        ot.GumbelMuSigma(s, t * s)
    ),
    "PosteriorDistribution": lambda s, t: ot.PosteriorDistribution(
        ot.CompoundDistribution(
            ot.Normal(), ot.Normal(0, t * s), ot.SymbolicFunction("m", ["m", f"{s}"])
        ),
        SAMPLE * s,
    ),
    "Pareto": lambda s, t: ot.Pareto(s, 4 * t),
    "PointConditionalDistribution": lambda s, t: ot.PointConditionalDistribution(
        Joint([ot.Gumbel(t * s), ot.Normal()], ot.FrankCopula(2)), [1], [0.5]
    ),
    "ProductDistribution": lambda s, t: ot.ProductDistribution(
        ot.Uniform(0, t * s), ot.Uniform(1, 2)
    ),
    "RatioDistribution": lambda s, t: ot.Uniform(0, t * s) / ot.Uniform(1, 2),
    "Rayleigh": lambda s, t: ot.Rayleigh(t * s),
    "Rice": lambda s, t: ot.Rice(t * s, 2 * s),
    "SmoothedUniform": lambda s, t: ot.SmoothedUniform(0, s, 0.3 * t * s),
    "SquaredNormal": lambda s, t: ot.SquaredNormal(s**0.5, t * s**0.5),
    "Student": lambda s, t: ot.Student(6 * t, 0, s),
    "Trapezoidal": lambda s, t: ot.Trapezoidal(0, t * s, 2 * s, 3 * s),
    "Triangular": lambda s, t: ot.Triangular(0, t * s, 3 * s),
    "TruncatedDistribution": lambda s, t: ot.TruncatedDistribution(
        ot.Laplace(0, t / s), s, ot.TruncatedDistribution.LOWER
    ),
    "TruncatedNormal": lambda s, t: ot.TruncatedNormal(s, t * s, 0, 3 * s),
    "Uniform": lambda s, t: ot.Uniform(0, t * s),
    "UniformOverMesh": lambda s, t: ot.UniformOverMesh(
        ot.Mesh([[0], [s], [2 * t * s]], [[0, 1], [1, 2]])
    ),
    "VonMises": lambda s, t: (ot.VonMises(0, t) + np.pi) * s,
    "WeibullMax": lambda s, t: -ot.WeibullMax(s, 2 * t),
    "WeibullMin": lambda s, t: ot.WeibullMin(s, 2 * t),
    "Wishart": lambda s, t: ot.Wishart(ot.CovarianceMatrix(1, [s]), 3 * t),
    **dict.fromkeys(
        ("LinearCombinationDistribution", "RandomMixture"),
        lambda s, t: ot.Normal(0, t * s) + ot.Uniform(0, s) + ot.Uniform(0, s),
    ),
    **dict.fromkeys(
        ("JointDistribution", "ComposedDistribution"), lambda s, t: Joint([ot.Gumbel(t * s)])
    ),
}
#: Abstract classes, and those that are only uniform on [0, 1] or another class under an old name.
NO_LAW_OF_THEIR_OWN = {
    *(
        "DistributionImplementation",
        "EllipticalDistribution",
        "ContinuousDistribution",
        "SklarCopula",
        "UniformOrderStatistics",
    ),
    *("ConditionalDistribution", "DeconditionedDistribution", "ComposedCopula"),
    *("IndependentCopula", "NormalCopula", "MinCopula", "StudentCopula"),
}

#: Only these may be refused: OpenTURNS' own density, CDF or constructor fails in some units.
UNSOUND = {"CompositeDistribution", "MeixnerDistribution"}
if tuple(map(int, re.findall(r"\d+", ot.__version__)[:2])) <= (1, 24):
    UNSOUND |= {"CumulativeDistributionNetwork", "InverseWishart", "Wishart"}
    UNSOUND |= {"ProductDistribution", "RatioDistribution"}
#: OpenTURNS takes a second to build each of these in small units, and θ takes many values.
SLOW_TO_BUILD = {"MeixnerDistribution", "ProductDistribution", "RatioDistribution"}


@cache
def _unit(name, t):
    return LAWS[name](1.0, t)


def installed():
    for name, kind in vars(ot).items():
        if isinstance(kind, type) and issubclass(kind, ot.DistributionImplementation):
            try:
                law = kind()
                if law.getDimension() == 1 and law.isContinuous():
                    yield name
            except (RuntimeError, TypeError, IndexError):  # It has no default instance.
                continue


CLASSES = sorted({*installed(), "RatioDistribution"} - NO_LAW_OF_THEIR_OWN)


@cache
def tail(name):
    """A side, and there a threshold with its probability near 1e-9, from the density at scale 1."""
    law = ot.Distribution(LAWS[name](1.0, 1.0))
    bounded = law.getRange().getFiniteUpperBound()[0] and law.getRange().getLowerBound()[0] > -1e-9
    side = -1 if bounded and name != "CompositeDistribution" else 1
    median = law.computeQuantile(0.5)[0]
    spread = law.computeQuantile(0.75)[0] - median

    def beyond(x):
        edges = x * np.linspace(0, 1, 5) ** 4 if side < 0 else x + (x - median) * STRETCHES
        points = edges[:-1, None] + np.diff(edges)[:, None] * NODES**2
        density = np.reshape(law.computePDF(points.reshape(-1, 1)), points.shape)
        return np.diff(edges) @ density @ (WEIGHTS * NODES)

    def point(step):
        return median * np.exp(-step) if side < 0 else median + spread * np.expm1(step)

    step = brentq(
        lambda step: np.log(max(beyond(point(step)), 1e-30) / 1e-9),
        0.5,
        45 if side < 0 else 7,
        xtol=0.02,
    )
    return side, point(step), beyond(point(step))


@doubts_expected
@pytest.mark.parametrize("imprecise", [False, True], ids=["precise", "imprecise"])
@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.slow
def test_a_far_tail_is_right_or_refused_by_name(name, scale, imprecise):
    def builder(theta):
        if imprecise and name in SLOW_TO_BUILD:
            return joint(load=_unit(name, theta[0]) * scale)
        return joint(load=LAWS[name](scale, theta[0]))

    try:
        inputs = builder([1.0])
    except (TypeError, RuntimeError, ValueError, AttributeError):
        pytest.skip("OpenTURNS itself cannot build this law in these units")
    side, threshold, exact = tail(name)
    try:
        box = ImpreciseDistribution.FromFunction(
            builder, {"t": (0.97, 1.03) if imprecise else (1, 1)}
        )
        model = f"{threshold * scale} - load" if side > 0 else f"log(load / {threshold * scale})"
        result = run(LINES, event_of(model, inputs), box, 8)
    except ValueError as refusal:
        assert "'load'" in str(refusal) or "at t = " in str(refusal)
        assert name in UNSOUND
        return
    if any("'load'" in warning for warning in result.getWarnings()):
        assert name in UNSOUND
    else:
        assert result.getFunction()([1.0])[0] == pytest.approx(exact, rel=0.02, abs=0)
