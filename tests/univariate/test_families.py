"""The vectorised families against OpenTURNS."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from otniss.laws.marginals import discrete_from_score
from otniss.laws.univariate.forms import FAMILIES, fast_form

LAWS = [
    ot.Normal(1e6, 3.0),
    ot.LogNormal(0.3, 0.8, -2.0),
    ot.Uniform(-1.0, 4.0),
    ot.Gumbel(2e-7, 1e-6),
    ot.WeibullMin(3.0, 0.8, 1.0),
    ot.Exponential(0.5, 2.0),
    ot.Gamma(2.5, 3.0, -1.0),
    ot.Logistic(3.0, 0.5),
    ot.Beta(0.7, 2.5, -1.0, 3.0),
    ot.Student(3.5, 1.0, 2.0),
    *(ot.GeneralizedExtremeValue(2.0, 0.5, xi) for xi in (-0.3, 0.0, 0.3)),
    *(ot.GeneralizedPareto(2.0, xi, 1.0) for xi in (-0.3, 0.0, 0.3)),
    ot.Frechet(2.0, 3.0, 1.0),
    ot.Arcsine(1.0, 2.0),
    ot.ChiSquare(3.0),
    ot.Pareto(2.0, 3.0, 1.0),
    ot.Rayleigh(2.0, 1.0),
    ot.WeibullMax(2.0, 3.0, 1.0),
    ot.Gumbel() * -2.0 + 1.0,
    ot.Mixture([ot.Normal(), ot.Gumbel(2.0, 5.0)], [0.3, 0.7]),
    ot.MaximumDistribution(ot.WeibullMin(1.0, 2.0), 50),
    ot.MaximumDistribution([ot.Normal(), ot.Gumbel()]),
    ot.TruncatedNormal(1.0, 2.0, 0.0, 9.0),
    ot.TruncatedDistribution(ot.Gumbel(1.0, 0.0), 4.0, ot.TruncatedDistribution.LOWER),
    ot.TruncatedDistribution(ot.LogNormal(), ot.Interval(0.5, 3.0)),
    ot.ParametrizedDistribution(ot.LogNormalMuSigma(30.0, 3.0, 0.0)),
    ot.ParametrizedDistribution(ot.GumbelMuSigma(15.0, 2.0)),
    ot.ParametrizedDistribution(ot.WeibullMinMuSigma(5.0, 1.0, 0.0)),
]
DISCRETE = [ot.Poisson(3.0), ot.Poisson(400.0), ot.Bernoulli(0.2)]
each_law = pytest.mark.parametrize("law", LAWS, ids=str)


def call(law, method, x):
    family, parameters = fast_form(ot.Distribution(law))
    with np.errstate(all="ignore"):
        return getattr(family, method)(np.array(x, float), *np.array(parameters)[:, None])


def test_every_family_is_compared():
    assert set(FAMILIES) <= {law.getClassName() for law in LAWS + DISCRETE}


@each_law
def test_density_and_quantiles_are_those_of_openturns(law):
    z = np.linspace(-3.5, 3.5, 15)
    x = np.ravel(law.computeQuantile(ndtr(z).tolist()))
    assert call(law, "log_pdf", x) == pytest.approx(
        np.ravel(law.computeLogPDF(x[:, None])), abs=1e-7
    )
    assert call(law, "from_score", z) == pytest.approx(x, abs=1e-7 * np.ptp(x))


@each_law
@settings(derandomize=True, max_examples=25, deadline=None)
@given(z=st.floats(-4.5, 4.5))
def test_scores_invert_quantiles(law, z):
    assert call(law, "score", call(law, "from_score", [z])) == pytest.approx([z], abs=1e-6)


@pytest.mark.parametrize("law", DISCRETE, ids=str)
def test_discrete_families_are_those_of_openturns(law):
    z = np.linspace(-4.5, 4.5, 91)
    x = np.ravel(law.computeQuantile(ndtr(z).tolist()))
    assert call(law, "from_score", z).tolist() == x.tolist() == discrete_from_score(law, z).tolist()
    assert call(law, "log_pdf", x) == pytest.approx(np.ravel(law.computeLogPDF(x[:, None])))


def test_a_truncated_law_keeps_its_far_tail():
    law = ot.TruncatedDistribution(ot.Normal(), 0.0, ot.TruncatedDistribution.LOWER)
    assert call(law, "log_pdf", [20.0]) == pytest.approx([-200 + 0.5 * np.log(2 / np.pi)])
    assert call(law, "log_pdf", [-0.1]) == [-np.inf]
