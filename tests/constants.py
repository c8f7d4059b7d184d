"""Problems with constants in intervals, and with narrow laws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.special import log_ndtr, ndtr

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


def calibration():
    """A code's design check, for any share c of variable load and any overdesign k."""
    laws = {
        name: ot.LogNormalMuSigma(1.0, deviation).getDistribution()
        for name, deviation in (("R", 0.07), ("wR", 0.05), ("wS", 0.1))
    }
    variable = ot.GumbelMuSigma(1.0, 0.3).getDistribution()
    return Problem(
        joint(**laws, G=ot.Normal(1.0, 0.1), Q=variable, c=ot.Dirac(0.5), k=ot.Dirac(1.0)),
        {"Q.cov": (0.25, 0.35), "c": (0, 1), "k": (1, 1.4)},
        "k * (1.35 * (1 - c) + 2.67 * c) / 0.889 * R * wR - wS * ((1 - c) * G + c * Q)",
        None,
    )


def corrosion():
    """Pf is 0 until the deepest pit at the fastest rate gets through, at y = 7.14."""
    inputs = joint(d=ot.Uniform(4.5, 5.5), r=ot.Uniform(0.01, 0.35), y=ot.Dirac(1.0))
    return Problem(
        inputs, {"y": (0, 8)}, "8 - d - r * y", lambda y: max(0.35 * y - 2.5, 0) ** 2 / (0.68 * y)
    )


def bending():
    """Eight inputs, five imprecise moments and two constants."""
    inputs = joint(
        fy=ot.LogNormalMuSigma(355.0, 25.0).getDistribution(),
        b=ot.Normal(100.0, 2.0),
        h=ot.Normal(200.0, 3.0),
        w=ot.LogNormalMuSigma(1.0, 0.05).getDistribution(),
        G=ot.Normal(10.0, 1.0),
        Q=ot.GumbelMuSigma(8.0, 2.0).getDistribution(),
        L=ot.Dirac(6.0),
        a=ot.Dirac(1.0),
    )
    moments = {"fy.mean": (345, 365), "fy.std": (20, 30), "G.mu": (9.5, 10.5)}
    moments.update({"Q.mean": (7, 9), "Q.std": (1.6, 2.4)})
    formula = "w * fy * b * h^2 / 6e6 - (G + a * Q) * L^2 / 8"
    return Problem(inputs, {**moments, "L": (6, 7), "a": (0.8, 1.2)}, formula, None)


def tube_stress(t, d, l1, l2, f1, f2, p, torque, a1, a2):
    a1, a2 = np.radians(a1), np.radians(a2)
    area, inertia = (np.pi / k * (d**n - (d - 2 * t) ** n) for k, n in ((4, 2), (64, 4)))
    bending = (f1 * l1 * np.cos(a1) + f2 * l2 * np.cos(a2)) * d / (2 * inertia)
    normal = (p + f1 * np.sin(a1) + f2 * np.sin(a2)) / area + bending
    return np.sqrt(normal**2 + 3 * (torque * d / (4 * inertia)) ** 2)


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


class Study(Problem):
    """One to six constants, and up to three modes behind one output, with Pf(θ) in closed form.

    A mode's index has slopes, and a corner, a ridge, a kink or a bowl. It may mix two loads in a
    ratio that a constant sets. In one study of five the loads are uniform, and Pf is 0 over a part
    of the range. The first constant is a design variable: the larger, the safer.
    """

    SHAPES = ("corner", "ridge", "kink", "bowl", "ratio")
    #: No default was tuned on these.
    OTHER_SHAPES = ("wave", "step", "saddle")

    def __init__(self, seed, shapes=SHAPES):
        rng, self.shapes = np.random.default_rng([26, seed]), shapes
        self.size, self.bounded = 1 + seed % 6, rng.random() < 0.2
        self.modes = [self._mode(rng) for _ in range(1 if self.bounded else rng.integers(1, 4))]
        self.units = 10.0 ** rng.integers(-3, 4, self.size)
        self.logs = rng.random(2 * len(self.modes)) < 0.3
        laws = [ot.LogNormal(0.0, 0.3) if log else ot.Normal(0.0, 0.3) for log in self.logs]
        self.parameters = {f"c{i}": (unit, 2 * unit) for i, unit in enumerate(self.units)}
        if self.bounded:
            laws = [ot.Uniform(0.0, 1.0)] * 2
        else:
            self.parameters[f"x0.mu{'Log' * bool(self.logs[0])}"] = (-0.06, 0.06)
            self.parameters[f"x{len(laws) - 1}.sigma{'Log' * bool(self.logs[-1])}"] = (0.27, 0.33)
        constants = {f"c{i}": ot.Dirac(unit) for i, unit in enumerate(self.units)}
        self.inputs = joint(**constants, **{f"x{i}": law for i, law in enumerate(laws)})
        self.formula = ot.PythonFunction(self.inputs.getDimension(), 1, func_sample=self._margin)
        self.low, self.high = np.transpose(list(self.parameters.values()))

    def __repr__(self):
        shapes = ", ".join(mode["shape"] for mode in self.modes)
        return f"{self.size} constants; {shapes}" + "; bounded" * self.bounded

    def _mode(self, rng):
        size = self.size
        slopes = rng.normal(size=size) * 0.9 / size**0.5
        slopes[0] = rng.uniform(1.5, 2.5)
        normal = rng.normal(size=size) * (rng.permutation(size) < 3)
        normal[0] *= size == 1
        return {
            "shape": self.shapes[rng.integers(len(self.shapes))],
            "index": rng.uniform(3.6, 4.8),
            "slopes": slopes,
            "normal": normal / np.linalg.norm(normal),
            "place": rng.uniform(0.25, 0.75, size),
            "depth": rng.uniform(0.5, 1.3) * (0.25 if size == 1 else 1),
            "angle": rng.uniform(0.2, 1.4),
            "unit": 10.0 ** rng.integers(-2, 3),
        }

    @staticmethod
    def _plane(mode, t):
        """The resistance, and the weights of the two loads."""
        normal, shape = mode["normal"], mode["shape"]
        across, active = (t - mode["place"]) @ normal, np.flatnonzero(normal)
        towards = np.where(normal > 0, t, 1 - t)[:, active]
        dip = {
            "corner": 1.5 * (towards**2).prod(axis=1),
            "ridge": np.exp(-((across / 0.15) ** 2)),
            "kink": 1 - 2.5 * abs(across),
            "bowl": 1 - 3 * ((t - mode["place"])[:, active] ** 2).sum(axis=1),
            "ratio": 0,
            "wave": 0.5 * np.sin(7 * across),
            "step": 0.5 * np.tanh(across / 0.06),
            "saddle": 2 * across * (t - mode["place"])[:, -1],
        }[shape]
        weights = np.full((len(t), 2), [np.cos(mode["angle"]), np.sin(mode["angle"])])
        if shape == "ratio" and t.shape[1] > 1:
            weights = np.c_[towards[:, 0], 1 - towards[:, 0]] * (0.9 + 0.3 * weights)
        return mode["index"] + (t - 0.5) @ mode["slopes"] - mode["depth"] * dip, weights

    def _capacity(self, t):
        return 2 + 0.12 * (self._plane(self.modes[0], t)[0] - self.modes[0]["index"])

    def _margin(self, sample):
        c, x = np.split(np.array(sample), [self.size], axis=1)
        t = c / self.units - 1
        if self.bounded:
            return (self._capacity(t) - x.sum(axis=1))[:, None]
        u = np.where(self.logs, np.log(np.where(self.logs, x, 1)), x) / 0.3
        margins = [
            mode["unit"] * (resistance - (weights * u[:, 2 * m : 2 * m + 2]).sum(axis=1))
            for m, mode in enumerate(self.modes)
            for resistance, weights in [self._plane(mode, t)]
        ]
        return np.min(margins, axis=0)[:, None]

    def probabilities(self, thetas):
        t = thetas[:, : self.size] / self.units - 1
        if self.bounded:
            return np.maximum(2 - self._capacity(t), 0) ** 2 / 2
        means, deviations = np.zeros((len(t), len(self.logs))), np.ones((len(t), len(self.logs)))
        means[:, 0], deviations[:, -1] = thetas[:, self.size :].T / 0.3
        safe = 0
        for m, mode in enumerate(self.modes):
            (resistance, weights), own = self._plane(mode, t), slice(2 * m, 2 * m + 2)
            spread = np.linalg.norm(weights * deviations[:, own], axis=1)
            safe += log_ndtr((resistance - (weights * means[:, own]).sum(axis=1)) / spread)
        return -np.expm1(safe)

    def extreme(self, sign, within=None):
        """The greatest Pf if `sign` is 1, else the least. Some parameters may be held still."""
        low, high, rng = self.low.copy(), self.high.copy(), np.random.default_rng(0)
        for name, value in (within or {}).items():
            index = list(self.parameters).index(name)
            low[index] = high[index] = value
        t = np.clip(rng.uniform(-0.5, 1.5, (8000, len(low))), 0, 1)
        for step in np.geomspace(0.3, 1e-3, 16):
            values = sign * self.probabilities(low + t * (high - low))
            best = t[np.argsort(-values)[:8]]
            moves = rng.normal(size=(800, len(low))) * (rng.random((800, len(low))) < 0.5)
            t = np.clip(np.vstack([best, best.repeat(100, axis=0) + step * moves]), 0, 1)
        return sign * values.max()

    @cached_property
    def exact(self):
        return {"lower": self.extreme(-1), "upper": self.extreme(1)}

    @cached_property
    def design(self):
        """A value of the first constant, and the target that it just meets."""
        for share in (0.6, 0.45, 0.3, 0.15, 0.05):
            value = self.units[0] * (1 + share)
            if (target := self.extreme(1, {"c0": value})) > 1e-6:
                break
        return value, target
