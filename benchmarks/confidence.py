"""How often the 95 % box of FromSample holds all the true parameters."""

import sys

import openturns as ot

from tests.inputs import test_likelihood as likelihood
from tests.inputs.test_from_sample import FAMILIES, covers

from ._tools import over_seeds, percent, row

GEV, GPD = likelihood.GEV, likelihood.GPD
#: The small-sample factor was tuned on other shapes.
CASES = {
    "GEV, shape -0.15": (ot.GeneralizedExtremeValue(30.0, 4.0, -0.15), GEV, 0, 0),
    "GEV, shape 0.25": (ot.GeneralizedExtremeValue(900.0, 300.0, 0.25), GEV, 0, 0),
    "Pareto, shape -0.1": (ot.GeneralizedPareto(4.0, -0.1, 20.0), GPD, 0, 0),
    "Pareto, shape 0.3": (ot.GeneralizedPareto(0.01, 0.3, 0.0), GPD, 0, 0),
    "lognormal, 40 % below a limit": (ot.LogNormal(-1.0, 1.2), ot.LogNormalFactory(), 0.4, 0),
    "Weibull, 30 % run-outs": (ot.WeibullMin(2e6, 1.5), ot.WeibullMinFactory(), 0, 0.3),
    "normal, 15 % beyond each": (ot.Normal(5.0, 2.0), ot.NormalFactory(), 0.15, 0.15),
}


def _covers(name, size):
    """A sample that is refused counts as a miss."""
    try:
        return likelihood.covers(*CASES[name], size)
    except ValueError:
        return False


if __name__ == "__main__" and sys.argv[1:] == ["likelihood"]:
    row("Law", "30 points", "100 points")
    for name in CASES:
        row(name, *(percent(over_seeds(1000, _covers, name, size).mean()) for size in (30, 100)))
elif __name__ == "__main__":
    ot.RandomGenerator.SetSeed(0)
    row("Law", "10 points", "30 points")
    for law, factory in FAMILIES[:4]:
        counts = [sum(covers(law, factory, size, 0.95) for _ in range(2000)) for size in (10, 30)]
        row(law.getClassName(), *(percent(count / 2000) for count in counts))
