"""Every kind of input law, through every path of the sampling densities."""

import numpy as np
import openturns as ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, stdtr

from otniss import ImpreciseDistribution
from otniss._compat import block_copula
from otniss.inputs.distribution import inputs_of
from tests import oracles
from tests.oracles import event_of, joint
from tests.support import LINES, SUBSET, assert_bounds, assert_indices, assert_value, ends, run

MARGINALS = {
    "general": (ot.Logistic(0.0, 1.0), {"x.mu": (-0.5, 0.5), "x.beta": (0.8, 1.2)}, 9.0),
    "heavy": (ot.Student(5.0, 0.0, 1.0), {"x.nu": (4, 8)}, 10.0),
    "bounded": (ot.Beta(2.0, 4.0, 0.0, 1.0), {"x.beta": (3, 5), "x.b": (1.0, 1.1)}, 0.9),
    "triangular": (ot.Triangular(0.0, 1.0, 3.0), {"x.b": (3.0, 3.5)}, 2.8),
    "weibull": (ot.WeibullMin(1.0, 2.0, 0.0), {"x.alpha": (1.5, 2.5), "x.gamma": (0, 0.2)}, 2.6),
    "gamma": (ot.Gamma(0.7, 1.0, 0.0), {"x.k": (0.5, 2.0)}, 10.0),
    "truncated": (
        ot.TruncatedDistribution(ot.Normal(), ot.Interval(-1.0, 4.0)),
        {"x.mu": (-0.3, 0.3), "x.upperBound": (3.8, 4.5)},
        3.2,
    ),
    "mixture": (ot.Mixture([ot.Normal(), ot.Normal(3.0, 0.5)]), {"x.mu[1]": (2.5, 3.5)}, 4.6),
}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [SUBSET, LINES])
@pytest.mark.parametrize("kind", MARGINALS)
def test_the_tail_of_any_marginal(algorithm, kind):
    marginal, parameters, threshold = MARGINALS[kind]
    inputs = joint(x=marginal, idle=ot.Normal())
    box = ImpreciseDistribution(inputs, parameters)
    result = run(algorithm, event_of(f"{threshold} - x", inputs), box)
    for theta in [*ends(box.getParameterRange()).reshape(2, -1), box.getCenter()]:
        exact = box.getDistribution(theta).getMarginal(0).computeComplementaryCDF(threshold)
        assert_value(result, theta, exact)


class Rayleigh(ot.PythonDistribution):
    def __init__(self, scale=1.0):
        super().__init__(1)
        self.scale = scale

    def computeCDF(self, x):
        return -np.expm1(-0.5 * (max(x[0], 0) / self.scale) ** 2)

    def computePDF(self, x):
        return max(x[0], 0) / self.scale**2 * np.exp(-0.5 * (x[0] / self.scale) ** 2)

    def getRange(self):
        return ot.Interval([0.0], [9 * self.scale], [True], [False])


def test_a_python_distribution():
    box = ImpreciseDistribution.FromFunction(lambda t: Rayleigh(t[0]), {"scale": (0.9, 1.1)})
    result = run(SUBSET, event_of("3.5 - X0", ot.Normal()), box, 2000)
    assert_bounds(result, {"lower": np.exp(-6.125 / 0.81), "upper": np.exp(-6.125 / 1.21)}, 0.3)


@pytest.mark.parametrize("algorithm", [SUBSET, LINES])
def test_a_copula_with_tail_dependence(algorithm):
    inputs = joint(ot.ClaytonCopula(2.0), a=ot.Normal(), b=ot.Normal())
    box = ImpreciseDistribution(inputs, {"a.mu": (-0.2, 0.2), "copula.theta": (1.0, 3.0)})
    result = run(
        algorithm, event_of("max(a, b) + 2.5", inputs), box, 4000 if algorithm is SUBSET else 256
    )
    for mu, theta in [(0.2, 1.0), (-0.2, 3.0)]:
        assert_value(
            result,
            [mu, theta],
            (ndtr(-2.5 - mu) ** -theta + ndtr(-2.5) ** -theta - 1) ** (-1 / theta),
        )


def test_a_copula_of_blocks_is_taken_apart():
    blocks = [ot.IndependentCopula(1), oracles.normal_copula(0.3), ot.FrankCopula(2.0)]
    inputs = joint(block_copula(blocks), **dict.fromkeys("abcde", ot.Normal()))
    box = ImpreciseDistribution(inputs, {"a.mu": (0, 0.5), "copula.R(c, b)": (0.1, 0.6)})
    assert [block.parameters for block in inputs_of(box).structure.blocks] == [[0], [1]]
    result = run(LINES, event_of("7 - a - b - c", inputs), box)
    assert_bounds(result, {"lower": ndtr(-7 / 3.2**0.5), "upper": ndtr(-6.5 / 4.2**0.5)}, 0.03)


def test_a_multivariate_student_law():
    inputs = ot.Student(6.0, [0.0, 0.0], [1.0, 1.0], ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))
    box = ImpreciseDistribution(inputs, {"nu": (5, 8), "X0.mu": (-0.3, 0.3)})
    result = run(SUBSET, event_of("7 - X0 - X1", inputs), box, 3000)
    assert_bounds(result, {"lower": stdtr(8, -7.3 / 3**0.5), "upper": stdtr(5, -6.7 / 3**0.5)})


def test_a_normal_copula_holds_nine_deviations_out():
    inputs = ot.Normal([0.0, 0.0], [1.0, 1.0], ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))
    box = ImpreciseDistribution(inputs, {"X0.mu": (0, 0.5)})
    result = run(LINES, event_of("10 - X0", inputs), box)
    assert_bounds(result, {"lower": ndtr(-10), "upper": ndtr(-9.5)}, 0.02)


def test_a_parameter_shared_by_inputs():
    def builder(t):
        return joint(a=ot.Normal(t[1], t[0] ** 0.5), b=ot.Normal(0.0, t[0] ** 0.5))

    def pf(variance, mu):
        return ndtr((mu - 5) / np.sqrt(2 * variance))

    ranges = {"variance": (0.8, 1.2), "mu": (0, 0.5)}
    result = run(
        LINES,
        event_of("5 - a - b", builder([1, 0])),
        ImpreciseDistribution.FromFunction(builder, ranges),
    )
    assert_bounds(result, {"lower": pf(0.8, 0), "upper": pf(1.2, 0.5)}, 0.02)
    assert_indices(result, oracles.decomposition(pf, list(ranges.values())), 0.02)


@settings(derandomize=True, max_examples=20, deadline=None)
@given(
    mu=st.floats(-1e3, 1e3),
    log_scale=st.floats(-6, 6),
    beta=st.floats(1, 6),
    reach=st.floats(0.01, 1),
    ratio=st.floats(1.01, 1.6),
)
def test_any_normal_box_against_its_closed_form(mu, log_scale, beta, reach, ratio):
    ot.RandomGenerator.SetSeed(0)
    scale = 10**log_scale
    mu, inputs = mu * scale, joint(x=ot.Normal())
    ranges = {"x.mu": (mu - reach * scale, mu), "x.sigma": (scale / ratio, scale)}
    event = event_of("x", inputs, ot.Greater(), mu + beta * scale)
    result = run(LINES, event, ImpreciseDistribution(inputs, ranges), 64)
    assert_bounds(result, {"lower": ndtr(-(beta + reach) * ratio), "upper": ndtr(-beta)}, 0.01)
