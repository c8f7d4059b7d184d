"""How often the confidence limit on Pf lies on the safe side.

Pf is exact at each draw of the parameters, so that the figure is about the data alone.
"""

import warnings

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from otniss import ImpreciseDistribution
from otniss.inputs.distribution import inputs_of
from otniss.inputs.draws import draws_of
from otniss.laws.univariate.forms import family_of

from ._tools import over_seeds

SIZES = (5, 10, 20, 50)
#: The true Pf of one input against a fixed demand.
PF = 1e-4
TRUTHS = {
    "Normal": ot.Normal(30, 4),
    "LogNormal": ot.LogNormal(1, 0.3),
    "Gumbel": ot.Gumbel(2, 20),
    "WeibullMin": ot.WeibullMin(50, 4),
    "Frechet": ot.Frechet(100, 8),
    "Logistic": ot.Logistic(5, 1),
    "Gamma": ot.Gamma(6, 2),
    "Exponential": ot.Exponential(3),
    "Rayleigh": ot.Rayleigh(2),
    "Uniform": ot.Uniform(2, 5),
    "GeneralizedExtremeValue": ot.GeneralizedExtremeValue(30, 4, 0.1),
}
#: The share of the values that are only known to exceed a limit.
CENSORED = 0.25
_NODES = np.linspace(-7, 7, 57)


def _drawn(data, families):
    """Rows of θ as the limit takes them."""
    factories = {name: getattr(ot, f"{family}Factory")() for name, family in families.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        inputs = inputs_of(ImpreciseDistribution.FromSample(data, factories))
    draws, space = draws_of(inputs), inputs.space
    return np.clip(draws.values[:4000], space.low, space.high)


def _alone(family, size, censored):
    """For failure below a demand, and above one. A sample that is refused gives NaN."""
    truth = TRUTHS[family]
    data = np.ravel(truth.getSample(size)).tolist()
    if censored:
        limit = truth.computeQuantile(1 - CENSORED)[0]
        data = [f">{limit!r}" if value > limit else value for value in data]
    try:
        thetas = _drawn({"X": data}, {"X": family})
    except ValueError:
        return np.nan, np.nan
    demands = np.ravel(truth.computeQuantile([PF, 1 - PF]))
    formulas, native = family_of(family)
    shift = list(truth.getParameter())[thetas.shape[1] :]
    with np.errstate(all="ignore"):
        scores = formulas.score(demands, *native(*thetas.T[:, :, None], *shift)) * [1, -1]
    return np.sort(scores, axis=0)[int(0.95 * len(scores))] >= ndtri(PF)


def _girder(size, count):
    """R - G - Q, with a lognormal R, a Gumbel Q, and a normal G that is fitted if `count` is 3."""
    truths = {"R": ot.LogNormal(5.8, 0.08), "Q": ot.Gumbel(10, 100), "G": ot.Normal(120, 8)}
    fitted = list(truths)[:count]
    data = {name: np.ravel(truths[name].getSample(size)) for name in fitted}
    thetas = _drawn(data, {name: truths[name].getClassName() for name in fitted})
    true = [5.8, 0.08, 10, 100, 120, 8]
    rows = np.vstack([true, np.c_[thetas[:1000], np.tile(true[2 * count :], (1000, 1))]])
    mu, sigma, scale, mode, mean, deviation = rows.T[:, :, None, None]
    z, weights = np.polynomial.hermite_e.hermegauss(7)
    room = np.exp(mu + sigma * _NODES[:, None]) - mean - deviation * z
    with np.errstate(over="ignore"):
        fails = -np.expm1(-np.exp(-(room - mode) / scale))
    values = fails @ weights @ np.gradient(ndtr(_NODES))
    return (np.quantile(values[1:], 0.95) >= values[0],)


def _cell(table):
    fitted = table[~np.isnan(table[:, 0])]
    if len(fitted) < len(table) / 2:
        return "mostly refused"
    return " / ".join(f"{100 * share:.1f}" for share in fitted.mean(axis=0))


def limit(plan):
    yield "Inputs", *(f"{size} tests" for size in SIZES)
    rows = {family: (_alone, family, False) for family in TRUTHS}
    for family in ("LogNormal", "Gumbel", "WeibullMin", "Exponential"):
        rows[f"{family}, censored"] = _alone, family, True
    for label, (trial, family, censored) in plan.some(rows.items()):
        tables = (over_seeds(plan.count(1000), trial, family, size, censored) for size in SIZES)
        yield label, *map(_cell, tables)
    for count in plan.some((2, 3)):
        tables = (over_seeds(plan.count(1000), _girder, size, count) for size in SIZES)
        yield f"{count} inputs together", *map(_cell, tables)
