"""Models as engineers write them, each with its exact bounds."""

from types import SimpleNamespace

import numpy as np
import openturns as ot
from scipy.special import ndtr

from otniss import ImpreciseDistribution
from tests.oracles import event_of, joint, normal_copula
from tests.support import Spy


def _case(model, inputs, parameters, lower, upper, threshold=0.0):
    model = model if isinstance(model, str) else Spy(model, inputs.getDimension()).function
    box = parameters
    if isinstance(parameters, dict):
        box = ImpreciseDistribution(inputs, parameters)
    event = event_of(model, inputs, threshold=threshold)
    return SimpleNamespace(event=event, box=box, exact={"lower": lower, "upper": upper})


def strength_and_load(output):
    """R - S through `output`, which keeps its sign."""
    inputs = joint(R=ot.Normal(10, 1), S=ot.Normal(5, 1))
    bounds = ndtr(-np.array([5.5, 4.5]) / 2**0.5)
    return _case(lambda r, s: output(r - s), inputs, {"R.mu": (9.5, 10.5)}, *bounds)


def collapse():
    return strength_and_load(lambda m: np.where(m < 0, -1e10, m))


def life():
    def cycles(tau, c):
        return np.where(tau > c, np.minimum(100 / np.maximum(tau - c, 1e-300), 1e9), 1e9)

    inputs = joint(tau=ot.Normal(10, 2), c=ot.Normal(14, 1))
    bounds = ndtr(-np.array([8.5, 7.5]) / 5**0.5)
    return _case(cycles, inputs, {"tau.mu": (9.5, 10.5)}, *bounds, threshold=25.0)


def tno_110():
    def margin(a, b):
        first = np.where(a <= 3.5, 0.85 - 0.1 * a, 4 - a)
        return np.minimum(first, np.where(b <= 2, 2.3 - b, 0.5 - 0.1 * b))

    bounds = 1 - ndtr([4.1, 3.9]) * ndtr(5)
    return _case(margin, joint(a=ot.Normal(), b=ot.Normal()), {"a.mu": (-0.1, 0.1)}, *bounds)


def _pearson(theta):
    rho = np.log1p(theta[0] * np.sqrt(np.expm1(0.15**2) * np.expm1(0.5**2))) / (0.15 * 0.5)
    return joint(normal_copula(rho), R=ot.LogNormal(2, 0.15), S=ot.LogNormal(0, 0.5))


def imprecise_correlation():
    box = ImpreciseDistribution.FromFunction(_pearson, {"pearson": (-0.3, 0.6)})
    return _case("R - S", _pearson([0.0]), box, 1.086e-6, 2.092e-4)


def flood():
    def positive(law):
        return ot.TruncatedDistribution(law, 0.0, ot.TruncatedDistribution.LOWER)

    inputs = joint(Q=positive(ot.Gumbel(558, 1013)), K=positive(ot.Normal(30, 7.5)))
    parameters = {"Q.gamma": (950, 1080), "K.sigma": (5, 7.5)}
    model = "8 - (Q / (300 * K * sqrt(0.001)))^0.6"
    return _case(model, inputs, parameters, 1.802e-5, 7.555e-4)


def noisy_frame():
    moments = [(120, 12)] * 4 + [(50, 15), (40, 12)]
    laws = [ot.ParametrizedDistribution(ot.LogNormalMuSigma(*pair)) for pair in moments]
    inputs = joint(**{f"x{i}": law for i, law in enumerate(laws, start=1)})
    noise = " + ".join(f"sin(100 * x{i})" for i in range(1, 7))
    model = f"x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6 + 0.001 * ({noise})"
    return _case(model, inputs, {"x5.mu": (45, 55)}, 8.46e-3, 1.801e-2)
