"""Copulas and marginals of OpenTURNS near the ends of their parameters, with exact answers."""

import warnings

import numpy as np
import openturns as ot

from otniss import AdaptiveKriging, ImpreciseDistribution, TrustWarning
from tests.oracles import event_of, joint
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET, run

PAIR = [ot.FrankCopula(3.0), ot.ClaytonCopula(2.0)]
RANKS = np.array([np.arange(24), np.argsort(np.arange(24) + 9 * np.sin(np.arange(24)))]).T
COPULAS = {
    "AliMikhailHaqCopula": [(-0.999,), (0.999,)],
    "ClaytonCopula": [(-0.9,), (1e-4,), (30.0,)],
    "EmpiricalBernsteinCopula": [(ot.Sample(RANKS / 24.0), 4)],
    "ExtremeValueCopula": [(ot.SymbolicFunction("t", "t^2 - t + 1"),)],
    "FarlieGumbelMorgensternCopula": [(-1.0,), (1.0,)],
    "FrankCopula": [(-40.0,), (1e-4,), (40.0,)],
    "GalambosCopula": [(0.02,), (1.0,), (20.0,)],
    "GumbelCopula": [(1.0001,), (20.0,)],
    "JoeCopula": [(0.5, 0.5, 0.5), (15.0, 1.0, 1.0)],
    "MarshallOlkinCopula": [(0.3, 0.6)],
    "MaximumEntropyOrderStatisticsCopula": [([ot.Uniform(0, 1), ot.Uniform(0.3, 1.5)],)],
    "MinCopula": [(2,)],
    "OrdinalSumCopula": [(PAIR, [0.4])],
    "PlackettCopula": [(1e-3,), (0.087,), (1.0,), (500.0,)],
    "SklarCopula": [(ot.Dirichlet([2.0, 3.0, 4.0]),)],
    "StudentCopula": [(2.1, ot.CorrelationMatrix(2, [1, r, r, 1])) for r in (-0.99, 0.99)],
}
COPULAS["NormalCopula"] = [(matrix,) for _, matrix in COPULAS["StudentCopula"]]
#: Abstract classes, and those that are taken apart into others.
NO_COPULA_OF_THEIR_OWN = {
    *("Copula", "ArchimedeanCopula", "IndependentCopula"),
    *("BlockIndependentCopula", "ComposedCopula"),
}
#: Only these copulas may be refused: they have no density, or OpenTURNS' transform of them fails.
UNSOUND = {"MinCopula", "MarshallOlkinCopula", "GalambosCopula", "JoeCopula", "ExtremeValueCopula"}
#: The first parameter is the one that is imprecise.
MARGINALS = {
    "Beta": [(0.05, 0.05, 0.0, 1.0), (500.0, 0.5, 0.0, 1.0)],
    "Burr": [(0.3, 0.3), (50.0, 50.0)],
    "Chi": [(0.1,), (500.0,)],
    "ChiSquare": [(0.05,), (1e4,)],
    "Exponential": [(1e-9, 0.0), (1e9, 0.0)],
    "FisherSnedecor": [(0.3, 0.5), (500.0, 500.0)],
    "Frechet": [(1.0, 0.05, 0.0), (1.0, 200.0, 0.0)],
    "Gamma": [(0.01, 1.0, 0.0), (1e4, 1.0, 0.0)],
    "GeneralizedExtremeValue": [(1.0, 1.0, -3.0), (1.0, 1.0, 1e-9), (1.0, 1.0, 8.0)],
    "GeneralizedPareto": [(1.0, -3.0, 0.0), (1.0, 1e-9, 0.0), (1.0, 8.0, 0.0)],
    "Gumbel": [(1e-6, 1e3)],
    "InverseChiSquare": [(0.2,), (500.0,)],
    "InverseGamma": [(0.3, 0.3), (200.0, 200.0)],
    "InverseNormal": [(1.0, 0.01), (1.0, 1e4)],
    "Laplace": [(1.0, 1.0)],
    "LogNormal": [(1.0, 0.02, 0.0), (1.0, 15.0, 0.0)],
    "LogUniform": [(-50.0, 50.0)],
    "Logistic": [(1.0, 1e3)],
    "NonCentralChiSquare": [(0.5, 0.1), (5.0, 300.0)],
    "NonCentralStudent": [(1.0, 3.0, 0.0)],
    "Pareto": [(1.0, 0.05, 0.0), (1.0, 100.0, 0.0)],
    "Rayleigh": [(1e-9, 0.0)],
    "Rice": [(1.0, 1e-3), (1.0, 30.0)],
    "Student": [(0.3, 0.0, 1.0), (1e5, 0.0, 1.0)],
    "Trapezoidal": [(-1.0, 0.0, 0.0, 1e-3)],
    "Triangular": [(-1.0, 1.0, 1.0)],
    "TruncatedNormal": [(1.0, 1.0, 7.0, 8.0), (1.0, 1e4, 0.0, 1.0)],
    "VonMises": [(0.1, 1e-3), (0.1, 300.0)],
    "WeibullMax": [(1.0, 0.2, 0.0), (1.0, 100.0, 0.0)],
    "WeibullMin": [(1.0, 0.05, 0.0), (1.0, 100.0, 0.0)],
}
CASES = [
    (name, i)
    for name, own in {**COPULAS, **MARGINALS}.items()
    for i in range(len(own))
    if hasattr(ot, name)
]
ALGORITHMS = {
    "Monte Carlo": (MONTE_CARLO, 4000),
    "subset": (SUBSET, 1000),
    "lines": (LINES, 128),
    "importance": (IMPORTANCE, 1000),
    "Kriging": (SUBSET, 1000),
}
CURVE = np.linspace(0, 1, 4001)[1:-1]


def _above_a_curve(copula, mu):
    """P(a b > 1.9), as the mass of thin strips above a curve."""
    middles = (CURVE[1:] + CURVE[:-1]) / 2
    a = np.ravel(ot.LogNormal(mu, 0.2).computeQuantile(middles.tolist()))
    v = np.ravel(ot.LogNormal(0, 0.3).computeCDF((1.9 / a)[:, None]))
    if copula.getClassName() in ("PlackettCopula", "StudentCopula"):
        # Their CDF is wrong in OpenTURNS 1.24, and otniss has formulas of its own for them.
        strips = 1 - np.array(copula.computeConditionalCDF(v, middles[:, None]))
    else:
        below = [np.ravel(copula.computeCDF(np.c_[u, v])) for u in (CURVE[:-1], CURVE[1:])]
        strips = 1 - (below[1] - below[0]) / np.diff(CURVE)
    return (strips.sum() + strips[0] + strips[-1]) / 4000


def _coupled(name, index, imprecise):
    copula = getattr(ot, name)(*COPULAS[name][index])
    inputs = joint(copula, a=ot.LogNormal(0, 0.2), b=ot.LogNormal(0, 0.3))
    box = ImpreciseDistribution(inputs, {"a.muLog": (0.4 - 0.05 * imprecise, 0.4)})
    return box, [0.4], lambda x: 1.9 - x[:, :1] * x[:, 1:], _above_a_curve(copula, 0.4)


def _single(name, index, imprecise):
    """The model reads the input through its quantiles, which keeps any law's margin tame."""
    first, *others = MARGINALS[name][index]
    law, levels = getattr(ot, name)(first, *others), np.linspace(0.02, 0.98, 25)
    # OpenTURNS' quantiles are wrong for some of these laws, but its samples are not.
    state = ot.RandomGenerator.GetState()
    knots = np.quantile(np.ravel(law.getSample(2000)), levels)
    ot.RandomGenerator.SetState(state)
    knots = knots[np.r_[True, np.diff(knots) > 1e-12 * abs(knots[1:])]]
    edge = knots[2 * len(knots) // 3]
    box = ImpreciseDistribution.FromFunction(
        lambda theta: joint(a=getattr(ot, name)(theta[0], *others), b=ot.Normal()),
        {"t": (first - 0.01 * abs(first) * imprecise, first)},
    )

    def margin(x):
        ranks = np.interp(np.r_[edge, x[:, 0]], knots, np.arange(len(knots)))
        return ((ranks[0] - ranks[1:]) * (2 + np.tanh(x[:, 1])))[:, None]

    return box, [first], margin, law.computeComplementaryCDF(edge)


def outcome(name, index, imprecise, algorithm):
    """One of "right", "warned" and "refused"; or else what is wrong."""

    def model(x):
        given.append(x := np.array(x))
        return margin(x)

    given, (kind, size) = [], ALGORITHMS[algorithm]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", TrustWarning)
            box, theta, margin, truth = (_coupled if name in COPULAS else _single)(
                name, index, imprecise
            )
            event = event_of(ot.PythonFunction(2, 1, func_sample=model), box.getDistribution(theta))
            result = run(
                kind,
                event,
                box,
                size,
                Kriging=AdaptiveKriging() if algorithm == "Kriging" else None,
            )
    except ValueError as error:
        named = name in str(error) if name in COPULAS else "'a'" in str(error)
        return "refused" if named and not given else f"after {len(given)} batches: {error}"
    if not all(np.isfinite(x).all() for x in given):
        return "the model got a value that is not finite"
    functions = result.getFunction(), result.getStandardDeviationFunction()
    value, error = (function(theta)[0] for function in functions)
    # The exact values are good to a thousandth.
    if abs(value - truth) < 4.5 * error + 1e-3 * truth:
        return "right"
    return "warned" if result.getWarnings() else f"{value:.4g} ± {error:.2g}, not {truth:.4g}"
