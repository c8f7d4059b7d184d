"""Problems with constants in intervals, and with narrow laws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.special import ndtr

from tests.oracles import Problem, decomposition, joint


@dataclass
class Peaked(Problem):
    """A problem whose extremes lie inside the box: at `least` and `greatest`."""

    least: list = None
    greatest: list = None
    nodes: int = 9

    @cached_property
    def exact(self):
        bounds = {"lower": self.pf(*self.least), "upper": self.pf(*self.greatest)}
        if self.nodes ** len(self.parameters) > 2e6:
            return bounds
        return {**decomposition(self.pf, list(self.parameters.values()), self.nodes), **bounds}


def dimension():
    inputs = joint(t=ot.Normal(9.0, 0.01), S=ot.Normal(5.0, 1.0))
    return Peaked(
        inputs, {"t.mu": (8, 10)}, "t - S", lambda t: ndtr((5 - t) / 1.0001**0.5), [10], [8]
    )


def three_dimensions():
    inputs = joint(**dict.fromkeys("abc", ot.Normal(3.0, 0.01)), S=ot.Normal(5.0, 1.0))
    return Peaked(
        inputs,
        {f"{name}.mu": (2.7, 3.3) for name in "abc"},
        "a + b + c - S",
        lambda a, b, c: ndtr((5 - a - b - c) / 1.0003**0.5),
        [3.3] * 3,
        [2.7] * 3,
    )


def constants(count, offset=4.2):
    """Slopes that fall as 1 / i. The worst value of the first constant lies inside."""
    slopes, names = 1 / np.arange(1, count + 1), [f"y{i}" for i in range(count)]
    slopes = (slopes / slopes.sum()).tolist()

    def pf(mean, sigma, *y):
        margin = offset + sum(s * own for s, own in zip(slopes, y)) + 1.2 * y[0] ** 2
        return ndtr((mean - 2**0.5 * margin) / np.hypot(1, sigma))

    terms = " + ".join(f"{s!r} * {name}" for s, name in zip(slopes, names))
    return Peaked(
        joint(x1=ot.Normal(), x2=ot.Normal(), **dict.fromkeys(names, ot.Normal())),
        {"x1.mu": (-0.2, 0.2), "x2.sigma": (0.8, 1.2), **dict.fromkeys(names, (-1, 1))},
        f"{offset} + {terms} + 1.2 * y0^2 - (x1 + x2) / sqrt(2)",
        pf,
        [-0.2, 0.8] + [1] * count,
        [0.2, 1.2, -slopes[0] / 2.4] + [-1] * (count - 1),
        13,
    )


def resonance(place=0.63, offset=4.5):
    """A load on a peak whose width at half its height is a tenth of the frequency's range."""
    peak = 100 + 50 * place

    def pf(mean, frequency):
        return ndtr(mean + 1.5 / (1 + ((frequency - peak) / 2.5) ** 2) - offset)

    return Peaked(
        joint(S=ot.Normal(), f=ot.Dirac(120.0)),
        {"S.mu": (-0.1, 0.1), "f": (100, 150)},
        f"{offset} - S - 1.5 / (1 + ((f - {peak}) / 2.5)^2)",
        pf,
        [-0.1, 100 if place > 0.5 else 150],
        [0.1, peak],
        200,
    )


def skewed():
    """A lognormal strength times a toleranced thickness, against a load at an unknown angle."""

    def pf(sigma, thickness, angle):
        mean = np.log(300 * thickness / (900 * np.cos(angle - 0.3)))
        return ndtr(-mean / np.sqrt(0.08**2 + sigma**2 + 0.002**2))

    inputs = joint(
        R=ot.LogNormal(np.log(300), 0.08),
        S=ot.LogNormal(np.log(900), 0.15),
        t=ot.LogNormal(np.log(5.5), 0.002),
        angle=ot.Dirac(0.0),
    )
    return Peaked(
        inputs,
        {"S.sigmaLog": (0.14, 0.16), "t.muLog": (np.log(5), np.log(6)), "angle": (0, 0.8)},
        "R * t - S * cos(angle - 0.3)",
        lambda sigma, log_t, angle: pf(sigma, np.exp(log_t), angle),
        [0.14, np.log(6), 0.8],
        [0.16, np.log(5), 0.3],
        13,
    )


def no_scatter():
    inputs = joint(R=ot.Normal(200.0, 10.0), S=ot.Normal(100.0, 20.0))
    return Peaked(
        inputs, {"R.sigma": (0, 25)}, "R - S", lambda s: ndtr(-100 / np.hypot(s, 20)), [0], [25], 25
    )


def tube_stress(t, d, l1, l2, f1, f2, p, torque, a1, a2):
    a1, a2 = np.radians(a1), np.radians(a2)
    area, inertia = (np.pi / k * (d**n - (d - 2 * t) ** n) for k, n in ((4, 2), (64, 4)))
    bending = (f1 * l1 * np.cos(a1) + f2 * l2 * np.cos(a2)) * d / (2 * inertia)
    normal = (p + f1 * np.sin(a1) + f2 * np.sin(a2)) / area + bending
    return np.sqrt(normal**2 + 3 * (torque * d / (4 * inertia)) ** 2)


class Tube(Problem):
    """A cantilever tube loaded at two unknown angles. Its yield stress integrates exactly."""

    def __init__(self):
        load = ot.Normal(3000.0, 300.0)
        self.inputs = joint(
            t=ot.Normal(5.0, 0.1),
            d=ot.Normal(42.0, 0.5),
            L1=ot.Uniform(119.75, 120.25),
            L2=ot.Uniform(59.75, 60.25),
            F1=load,
            F2=load,
            P=ot.GumbelMuSigma(12000.0, 1200.0).getDistribution(),
            T=ot.Normal(90000.0, 9000.0),
            a1=ot.Dirac(5.0),
            a2=ot.Dirac(10.0),
            Sy=ot.Normal(220.0, 22.0),
        )
        self.parameters = {"a1": (0, 10), "a2": (5, 15)}
        self.formula = ot.PythonFunction(11, 1, func_sample=self._margin)

    @staticmethod
    def _margin(sample):
        *others, strength = np.array(sample).T
        return (strength - tube_stress(*others))[:, None]

    @cached_property
    def exact(self):
        random = self.inputs.getMarginal(list(range(8)))
        x = np.array(ot.LowDiscrepancyExperiment(ot.SobolSequence(), random, 2**17).generate()).T
        values = [
            ndtr((tube_stress(*x, a1, a2) - 220) / 22).mean()
            for a1 in np.linspace(0, 10, 11)
            for a2 in np.linspace(5, 15, 11)
        ]
        return {"lower": min(values), "upper": max(values)}


def drawn(seed):
    """A lognormal strength against a normal load, times a gain that one to three parameters set.

    Each is a constant or the mean of a narrow law, in any unit. It acts through a slope, a hump, a
    resonance or a step, so that its extremes are known.
    """
    rng = np.random.default_rng(seed)
    laws, ranges, terms, spans = {}, {}, [], []
    for name in "uvw"[: rng.integers(1, 4)]:
        unit, place, size = (
            10.0 ** rng.integers(-4, 5),
            rng.uniform(0.1, 0.9),
            rng.uniform(0.05, 0.15),
        )
        t, far = f"({name} / {unit} - 1 - {place})", max(place, 1 - place)
        term, span = [
            (t, (-place, 1 - place)),
            (f"(-2 * {t}^2)", (-2 * far**2, 0)),
            (f"1 / (1 + ({t} / 0.05)^2)", (1 / (1 + (far / 0.05) ** 2), 1)),
            (f"0.5 * tanh({t} / 0.03)", 0.5 * np.tanh(np.array([-place, 1 - place]) / 0.03)),
        ][rng.integers(4)]
        laws[name] = ot.Normal(1.5 * unit, 1e-4 * unit)
        ranges[name + ["", ".mu"][rng.integers(2)]] = (unit, 2 * unit)
        terms.append(f"{size} * {term}")
        spans.append(size * np.array(span))
    strength, (nodes, weights) = rng.uniform(1.45, 1.9), np.polynomial.hermite_e.hermegauss(60)
    inputs = joint(R=ot.LogNormal(np.log(strength), 0.08), S=ot.Normal(1.0, 0.1), **laws)
    problem = Problem(
        inputs, {**ranges, "S.sigma": (0.09, 0.11)}, f"R - S * exp({' + '.join(terms)})", None
    )
    problem.exact = {
        side: weights @ ndtr((1 - strength * np.exp(0.08 * nodes - gain)) / sigma) / weights.sum()
        for side, gain, sigma in zip(("lower", "upper"), np.sum(spans, axis=0), (0.09, 0.11))
    }
    return problem
