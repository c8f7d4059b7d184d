"""Input laws as engineers fit them. The exact bounds come from quadrature with SciPy's laws."""

from types import SimpleNamespace

import numpy as np
import openturns as ot
from scipy import stats
from scipy.special import ndtr

from otniss import ImpreciseDistribution

from .oracles import event_of, joint

Z = np.linspace(-11, 11, 4401)
MASSES = stats.norm.pdf(Z) * (Z[1] - Z[0])


def _case(model, inputs, parameters, bounds):
    box = ImpreciseDistribution(inputs, parameters)
    exact = dict(zip(("lower", "upper"), sorted(bounds)))
    return SimpleNamespace(
        event=event_of(model, inputs), box=box, exact=exact, parameters=parameters
    )


def _strength_against(load, survival, mean, deviation, parameters=None, ends=((), ())):
    """R - S. `mean` is a number or an interval; `ends` are the load's values at the two bounds."""
    means = np.broadcast_to(mean, 2)[::-1]
    bounds = [MASSES @ survival(m + deviation * Z, *own) for m, own in zip(means, ends)]
    inputs = joint(R=ot.Normal(means.mean(), deviation), S=load)
    parameters = {**({"R.mu": mean} if np.ndim(mean) else {}), **(parameters or {})}
    return _case("R - S", inputs, parameters, bounds)


def normal():
    return _strength_against(ot.Normal(5, 1), stats.norm(5).sf, (10.5, 11.5), 1)


def _tiny(law, means, deviations):
    inputs = joint(c=ot.Normal(6.5, 0.3), D=law)
    bounds = [ndtr((means - c) / np.hypot(deviations, 0.3)).mean() for c in (6.8, 6.2)]
    return _case("c - D / 1e-12", inputs, {"c.mu": (6.2, 6.8)}, bounds)


def tiny_mixture():
    law = ot.Mixture([ot.Normal(2e-12, 4e-13), ot.Normal(4e-12, 6e-13)])
    return _tiny(law, np.array([2, 4]), np.array([0.4, 0.6]))


def smoothed_sample():
    points = np.random.default_rng(0).normal(3.5, 0.6, 500)
    law = ot.KernelSmoothing(ot.Normal(), False).build(ot.Sample(1e-12 * points[:, None]), [2e-13])
    return _tiny(law, points, 0.2)


def daily_maxima():
    law = ot.MaximumDistribution(ot.Gumbel(), 18250)
    return _strength_against(law, stats.gumbel_r(np.log(18250)).sf, (32.5, 33.5), 1)


def beta_by_moments():
    def survival(x, mean, std):
        total = mean * (1 - mean) / std**2 - 1
        return stats.beta(mean * total, (1 - mean) * total).sf(x)

    law = ot.ParametrizedDistribution(ot.BetaMuSigma(0.5, 0.27, 0, 1))
    parameters = {"S.mu": (0.45, 0.6), "S.sigma": (0.25, 0.3)}
    return _strength_against(law, survival, 1.2, 0.06, parameters, [(0.45, 0.25), (0.6, 0.3)])


def mostly_zero(imprecise=True):
    def survival(x, mode=5):
        return 0.3 * stats.gumbel_r(mode).sf(x) + 0.7 * (x < 0)

    law = ot.Mixture([ot.Dirac(0.0), ot.Gumbel(1, 5)], [0.7, 0.3])
    if not imprecise:
        return _strength_against(law, survival, (13.5, 14.5), 1)
    return _strength_against(law, survival, 14, 1, {"S.gamma": (4.5, 5.5)}, [(4.5,), (5.5,)])


def pareto():
    def survival(x, xi, u):
        return stats.genpareto(xi, u).sf(x)

    start = ot.GeneralizedPareto().getParameterDescription()[2]  # "u", or once "location".
    parameters, ends = (
        {"S.xi": (-0.15, 0.15), f"S.{start}": (9.5, 10.5)},
        [(-0.15, 9.5), (0.15, 10.5)],
    )
    return _strength_against(ot.GeneralizedPareto(1, 0, 10), survival, 20, 1.5, parameters, ends)


def extreme_value():
    def survival(x, xi):
        return stats.genextreme(-xi, 5).sf(x)

    law = ot.GeneralizedExtremeValue(5, 1, 0)
    return _strength_against(law, survival, 15, 1, {"S.xi": (-0.05, 0.1)}, [(-0.05,), (0.1,)])


def from_scipy():
    def survival(x, loc):
        return stats.gumbel_r(loc).sf(x)

    law = ot.Distribution(ot.SciPyDistribution(stats.gumbel_r(loc=5, scale=1)))
    return _strength_against(law, survival, 15, 1, {"S.loc": (4.5, 5.5)}, [(4.5,), (5.5,)])


def quotient():
    def survival(x):
        b = 1 + (np.arange(400) + 0.5) / 400
        return np.clip(3 - np.outer(x, b), 0, 1).mean(axis=1)

    return _strength_against(ot.Uniform(2, 3) / ot.Uniform(1, 2), survival, (3.8, 4.2), 0.3)


def triangular():
    def survival(x, mode):
        return stats.triang(mode / 3, 0, 3).sf(x)

    return _strength_against(
        ot.Triangular(0, 1, 3), survival, 4, 0.4, {"S.m": (0.8, 1.6)}, [(0.8,), (1.6,)]
    )


def imprecise_mixture():
    def survival(x, mode):
        return (stats.norm(2).sf(x) + stats.gumbel_r(mode).sf(x)) / 2

    law = ot.Mixture([ot.Normal(2, 1), ot.Gumbel(1, 5)])
    return _strength_against(law, survival, 15, 1, {"S.gamma": (4.5, 5.5)}, [(4.5,), (5.5,)])


def sea_state():
    def probability(scale):
        h = 1 + scale * (-stats.norm.logsf(Z)) ** (1 / 1.5)
        period = np.log(np.maximum(2 * (22 - h), 1e-300))
        return MASSES @ ndtr((0.1 + 1.5 * h**0.2 - period) / (0.05 + 0.2 * np.exp(-0.2 * h)))

    link = ot.SymbolicFunction(["h"], ["0.1 + 1.5 * h^0.2", "0.05 + 0.2 * exp(-0.2 * h)", "0"])
    inputs = ot.JointByConditioningDistribution(ot.LogNormal(), ot.WeibullMin(3, 1.5, 1), link)
    inputs.setDescription(["Hs", "Tp"])
    return _case(
        "22 - Hs - 0.5 * Tp", inputs, {"Hs.beta": (2.7, 3.3)}, map(probability, (2.7, 3.3))
    )


def _coupled(make, key, ends):
    """a + b - 5, from OpenTURNS' conditional CDF of the copula."""

    def probability(mean, value):
        z, copula = Z[abs(Z) < 7.5], make(value)
        given, own = ndtr(z), ndtr(-(mean + 0.7 * z) / 0.7)
        return MASSES[abs(Z) < 7.5] @ np.array(copula.computeConditionalCDF(own, given[:, None]))

    inputs = joint(make(np.mean(ends)), a=ot.Normal(5, 0.7), b=ot.Normal(5, 0.7))
    bounds = probability(5.2, ends[0]), probability(4.8, ends[1])
    return _case("a + b - 5", inputs, {"a.mu": (4.8, 5.2), key: ends}, bounds)


def clayton():
    return _coupled(ot.ClaytonCopula, "copula.theta", (0.5, 3))


def gumbel_copula():
    return _coupled(ot.GumbelCopula, "copula.theta", (1.3, 3))


def frank():
    return _coupled(ot.FrankCopula, "copula.theta", (2, 8))


def student_copula():
    def make(rho):
        return ot.StudentCopula(5, ot.CorrelationMatrix(2, [1, rho, rho, 1]))

    return _coupled(make, "copula.R(a, b)", (0.2, 0.7))


def multivariate_student():
    inputs = ot.Student(6.0, [0.0, 0.0], [1.0, 1.0], ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))
    bounds = stats.t.sf(np.array([14.3, 13.7]) / 3**0.5, [8, 5])
    return _case("14 - X0 - X1", inputs, {"nu": (5, 8), "X0.mu": (-0.3, 0.3)}, bounds)


MARGINALS = [
    *(tiny_mixture, smoothed_sample, daily_maxima, beta_by_moments, mostly_zero, pareto),
    *(extreme_value, from_scipy, quotient, triangular, imprecise_mixture),
]
JOINT = [clayton, gumbel_copula, frank, multivariate_student]
JOINT += [student_copula] * hasattr(ot, "StudentCopula")
JOINT += [sea_state] * hasattr(ot, "JointByConditioningDistribution")
