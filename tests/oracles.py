"""Problems whose answers come from closed forms and plain quadrature, with no otniss code."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otniss

Joint = getattr(ot, "JointDistribution", None) or ot.ComposedDistribution


def joint(copula=None, **marginals):
    laws = list(marginals.values())
    distribution = Joint(laws) if copula is None else Joint(laws, copula)
    distribution.setDescription(list(marginals))
    return distribution


def normal_copula(correlation, size=2):
    matrix = ot.CorrelationMatrix(size)
    for i, j in itertools.combinations(range(size), 2):
        matrix[i, j] = correlation
    return ot.NormalCopula(matrix)


def event_of(model, inputs, operator=None, threshold=0.0):
    if isinstance(model, str):
        model = ot.SymbolicFunction(list(inputs.getDescription()), [model])
    output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
    return ot.ThresholdEvent(output, operator or ot.Less(), threshold)


def decomposition(function, ranges, nodes=9, cut=False):
    """The constant and the indices of a function of θ, from its values on a Gauss grid."""
    t, w = np.polynomial.legendre.leggauss(nodes)
    axes = [low + (high - low) * (t + 1) / 2 for low, high in ranges]
    values = function(*np.meshgrid(*axes, indexing="ij"))
    values, w, d = np.broadcast_to(values, [nodes] * len(axes)), w / 2, range(len(axes))

    def average(table, over):
        for axis in over:
            table = np.expand_dims(
                np.tensordot(np.broadcast_to(table, values.shape), w, (axis, 0)), axis
            )
        return table

    def given(kept):
        others = [axis for axis in d if axis not in kept]
        middle = tuple(
            slice(None) if axis in kept else slice(nodes // 2, nodes // 2 + 1) for axis in d
        )
        return values[middle] if cut else average(values, others)

    def variance(table):
        return average((table - average(table, d)) ** 2, d).ravel()[0]

    pairs = list(itertools.combinations(d, 2))
    first = np.array([variance(given([i])) for i in d])
    second = np.array([variance(given([i, j]) - given([i]) - given([j])) for i, j in pairs])
    whole = first.sum() + second.sum() if cut else variance(values)
    total = np.array([variance(values - average(values, [i])) for i in d])
    shares = {"first": first / whole, "second": second / whole, "total": total / whole}
    return {"constant": given([]).ravel()[0], **shares}


@dataclass
class Problem:
    """`pf` takes one array for each parameter. Its extremes lie on a 5-point grid of the box."""

    inputs: ot.Distribution
    parameters: dict
    formula: str
    pf: object

    @cached_property
    def box(self):
        return otniss.ImpreciseDistribution(self.inputs, self.parameters)

    @cached_property
    def event(self):
        return event_of(self.formula, self.inputs)

    @cached_property
    def exact(self):
        ranges = list(self.parameters.values())
        grid = self.pf(*np.meshgrid(*(np.linspace(*ends, 5) for ends in ranges)))
        return {"lower": grid.min(), "upper": grid.max(), **decomposition(self.pf, ranges)}


def linear(margin=6.0, scale=1.0, shift=0.0):
    """R - S < 0 with normal inputs, in any unit and from any origin."""
    inputs = joint(R=ot.Normal(shift + margin * scale, scale), S=ot.Normal(shift, 1.2 * scale))
    parameters = {
        "R.mu": (shift + (margin - 0.3) * scale, shift + (margin + 0.3) * scale),
        "S.sigma": (1.0 * scale, 1.4 * scale),
    }
    return Problem(inputs, parameters, "R - S", lambda m, s: ndtr((shift - m) / np.hypot(scale, s)))


def lognormal_gumbel(mean=30.0):
    """A lognormal strength, given by its mean and variation, against a Gumbel load."""
    strength = ot.ParametrizedDistribution(ot.LogNormalMuSigmaOverMu(mean, 0.1, 0.0))
    parameters = {
        "R.mu": (0.95 * mean, 1.05 * mean),
        "R.sigmaOverMu": (0.08, 0.12),
        "S.beta": (1.3, 1.7),
    }
    z, w = np.polynomial.hermite_e.hermegauss(80)

    def pf(mu, variation, beta):
        sigma = np.sqrt(np.log1p(variation**2))[..., None]
        r = np.asarray(mu)[..., None] * np.exp(sigma * z - sigma**2 / 2)
        return -np.expm1(-np.exp((15 - r) / np.asarray(beta)[..., None])) @ w / w.sum()

    return Problem(joint(R=strength, S=ot.Gumbel(1.5, 15.0)), parameters, "R - S", pf)


def correlated(margin=5.5):
    """Two dependent normal inputs with an imprecise correlation, and one that the model ignores."""
    matrix = ot.CorrelationMatrix(3)
    matrix[0, 1] = 0.4
    inputs = joint(ot.NormalCopula(matrix), a=ot.Normal(), b=ot.Normal(), idle=ot.Normal())
    parameters = {
        "a.mu": (-0.3, 0.3),
        "b.sigma": (0.9, 1.1),
        "copula.R_2_1": (0.2, 0.6),
        "idle.mu": (-0.3, 0.3),
    }

    def pf(mu, sigma, rho, idle):
        return ndtr((mu - margin) / np.sqrt(1 + sigma**2 + 2 * rho * sigma)) + 0 * idle

    return Problem(inputs, parameters, f"{margin} - a - b", pf)


def uniform_end():
    """A support that moves with θ: x ~ U(0, b) plus a normal input."""
    inputs = joint(x=ot.Uniform(0.0, 2.0), y=ot.Normal(0.0, 0.5))

    def tail_integral(z):
        return z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    def pf(b):
        return 0.5 * (tail_integral((b - 3) / 0.5) - tail_integral(-3 / 0.5)) / b

    return Problem(inputs, {"x.b": (1.6, 2.4)}, "3 - x - y", pf)


def many_normals(size, beta=4.265, correlation=0.0):
    """A sum of normal inputs, with every mean within 0.05 and every deviation within 5 %.

    Returns the event, the box, and the exact bounds and first-order indices.
    """
    names = [f"x{i}" for i in range(size)]
    copula = normal_copula(correlation, size) if correlation else None
    inputs = joint(copula, **dict.fromkeys(names, ot.Normal()))
    parameters = {f"{x}.mu": (-0.05, 0.05) for x in names} | {
        f"{x}.sigma": (0.95, 1.05) for x in names
    }
    deviation = np.sqrt(size + correlation * size * (size - 1))
    limit = beta * deviation
    model = ot.LinearFunction([0.0] * size, [limit], ot.Matrix(1, size, [-1.0] * size))

    def pf(means, sigmas, squares):
        return ndtr(
            (means - limit) / np.sqrt((1 - correlation) * squares + correlation * sigmas**2)
        )

    # By symmetry, one mean and one deviation stand for all. The others are sampled.
    rng, (t, w) = np.random.default_rng(0), np.polynomial.legendre.leggauss(7)
    sums = np.zeros((3, 200_000))
    for _ in range(size):
        mu, sigma = rng.uniform(-0.05, 0.05, (2, 200_000)) + [[0], [1]]
        sums += [mu, sigma, sigma**2]
    along_mu = [pf(sums[0] - mu + v, *sums[1:]).mean() for v in 0.05 * t]
    along_sigma = [
        pf(sums[0], sums[1] - sigma + v, sums[2] - sigma**2 + v**2).mean() for v in 1 + 0.05 * t
    ]
    first = [
        np.cov(values, aweights=w, ddof=0) / pf(*sums).var() for values in (along_mu, along_sigma)
    ]
    exact = {
        "lower": ndtr((-0.05 * size - limit) / (0.95 * deviation)),
        "upper": ndtr((0.05 * size - limit) / (1.05 * deviation)),
        "first": np.repeat(first, size),
    }
    return event_of(model, inputs), otniss.ImpreciseDistribution(inputs, parameters), exact
