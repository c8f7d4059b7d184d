"""Conditions and lifetimes whose probabilities come from quadrature, with no otniss code."""

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Callable

import numpy as np
import openturns as ot
from scipy import stats
from scipy.special import ndtr

from otniss import ImpreciseDistribution, LifetimeEvent
from tests.oracles import event_of, joint

_Z = np.linspace(-9, 9, 1801)
_MASSES = stats.norm.pdf(_Z) * (_Z[1] - _Z[0])


def gumbel_tail(x, scale, mode):
    return -np.expm1(-np.exp(np.minimum(-(x - mode) / scale, 50)))


def corners(parameters):
    return [dict(zip(parameters, row)) for row in itertools.product(*parameters.values())]


def extremes(values):
    return {"lower": np.min(values, axis=0), "upper": np.max(values, axis=0)}


@dataclass
class Conditioned:
    """A lognormal R against a Gumbel S. `chance` is that of the `condition`, given R."""

    condition: Callable
    chance: Callable
    parameters: dict = field(default_factory=lambda: {"R.muLog": (1.95, 2.05)})
    others: dict = field(default_factory=dict)

    def __post_init__(self):
        self.inputs = joint(R=ot.LogNormal(2.0, 0.15), S=ot.Gumbel(0.4, 3.0), **self.others)
        self.box = ImpreciseDistribution(self.inputs, self.parameters)
        self.event, self.given = event_of("R - S", self.inputs), self.condition(self.inputs)

    def probabilities(self, theta):
        """Of failure given the condition; of failure alone; and of the condition."""
        z = np.linspace(-9, 9, 360_001)
        r, masses = np.exp(theta["R.muLog"] + 0.15 * z), stats.norm.pdf(z) * (z[1] - z[0])
        fails, holds = gumbel_tail(r, theta.get("S.beta", 0.4), 3.0), masses * self.chance(r, theta)
        return np.array([fails @ holds / holds.sum(), fails @ masses, holds.sum()])

    @cached_property
    def exact(self):
        return extremes([self.probabilities(theta)[0] for theta in corners(self.parameters)])


def band(inputs, formula, low, high):
    output = ot.CompositeRandomVector(
        ot.SymbolicFunction(list(inputs.getDescription()), [formula]), ot.RandomVector(inputs)
    )
    return ot.ThresholdEvent(output, ot.Interval(low, high))


def conditions():
    wide = {"R.muLog": (1.95, 2.05), "S.beta": (0.35, 0.45)}
    return {
        "proof load": Conditioned(lambda x: event_of("5.5 - R", x), lambda r, t: r > 5.5),
        "load cell with an error": Conditioned(
            lambda x: event_of("6.5 + e - R", x),
            lambda r, t: ndtr((r - 6.5) / 0.3),
            wide,
            {"e": ot.Normal(0, 0.3)},
        ),
        "measurement": Conditioned(
            lambda x: band(x, "R + e", 5.8, 6.2),
            lambda r, t: ndtr((6.2 - r) / 0.5) - ndtr((5.8 - r) / 0.5),
            others={"e": ot.Normal(0, 0.5)},
        ),
        "very narrow band": Conditioned(
            lambda x: band(x, "R + e", 5.995, 6.005),
            lambda r, t: ndtr((6.005 - r) / 0.5) - ndtr((5.995 - r) / 0.5),
            others={"e": ot.Normal(0, 0.5)},
        ),
        "rare weakness": Conditioned(lambda x: event_of("R - 4.8", x), lambda r, t: r < 4.8, wide),
    }


@dataclass
class Life:
    """A lognormal R that lasts. `chance` is that of failure in a period, given R, t and θ."""

    margin: str
    laws: dict
    parameters: dict
    chance: Callable
    times: np.ndarray
    target: float

    def __post_init__(self):
        self.inputs = joint(**self.laws, t=ot.Dirac(0.0))
        self.box = ImpreciseDistribution(self.inputs, self.parameters)
        renewed = [name for name in self.laws if name != "R"]
        self.event = LifetimeEvent(event_of(self.margin, self.inputs), "t", self.times, renewed)

    def cumulative(self, theta, proof=0.0):
        """By each time, given that R passes `proof`."""
        mu, sigma = theta.get("R.muLog", self.laws["R"].getMuLog()), self.laws["R"].getSigmaLog()
        r = np.exp(mu + sigma * _Z)
        masses = _MASSES * np.clip(
            (np.log(r / max(proof, 1e-9)) / sigma) / (_Z[1] - _Z[0]) + 0.5, 0, 1
        )
        chances = np.array([self.chance(r, t, theta) for t in self.times]).clip(0, 1 - 1e-16)
        return -np.expm1(np.cumsum(np.log1p(-chances), axis=0)) @ masses / masses.sum()

    def table(self, proof=0.0):
        return np.array([self.cumulative(theta, proof) for theta in corners(self.parameters)])

    @cached_property
    def by_time(self):
        return extremes(self.table())

    @cached_property
    def by_period(self):
        table = self.table()
        steps = np.diff(table, prepend=0)
        return extremes(steps / (1 - table + steps))

    def life(self, target, per_period=False):
        missed = (self.by_period if per_period else self.by_time)["upper"] > target
        return self.times[np.r_[missed, True].argmax() - 1]


def _two_loads(r, t, theta):
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    left = r[:, None] * np.exp(-((t / 60) ** 2)) - theta["W.mu"] - 0.3 * nodes
    return gumbel_tail(left, theta["Q.beta"], 3.0) @ weights / weights.sum()


def lives():
    return {
        "linear decay": Life(
            "R * (1 - 0.004 * t) - Q",
            {"R": ot.LogNormal(2.3, 0.1), "Q": ot.Gumbel(0.35, 4.0)},
            {"R.muLog": (2.25, 2.35), "Q.gamma": (3.9, 4.1)},
            lambda r, t, theta: gumbel_tail(r * (1 - 0.004 * t), 0.35, theta["Q.gamma"]),
            np.arange(1.0, 51),
            1e-3,
        ),
        "two loads, faster and faster decay": Life(
            "R * exp(-(t / 60)^2) - Q - W",
            {"R": ot.LogNormal(2.3, 0.12), "Q": ot.Gumbel(0.3, 3.0), "W": ot.Normal(1.0, 0.3)},
            {"R.muLog": (2.27, 2.33), "Q.beta": (0.27, 0.33), "W.mu": (0.9, 1.1)},
            _two_loads,
            np.arange(1.0, 41),
            1e-3,
        ),
        "scattered resistance, root decay": Life(
            "R - 4e5 * sqrt(t) - Q",
            {"R": ot.LogNormal(16.5, 0.25), "Q": ot.Normal(4e6, 3e5)},
            {"R.muLog": (16.45, 16.55), "Q.sigma": (2e5, 4e5)},
            lambda r, t, theta: ndtr((4e6 + 4e5 * t**0.5 - r) / theta["Q.sigma"]),
            np.arange(1.0, 31),
            1e-3,
        ),
        "late onset, lognormal load": Life(
            "R * (1 - 0.012 * max(t - 15, 0)) - Q",
            {"R": ot.LogNormal(-3.0, 0.08), "Q": ot.LogNormal(-4.0, 0.18)},
            {"R.muLog": (-3.03, -2.97), "Q.sigmaLog": (0.16, 0.2)},
            lambda r, t, theta: ndtr(
                (-4.0 - np.log(r * (1 - 0.012 * max(t - 15, 0)))) / theta["Q.sigmaLog"]
            ),
            np.arange(1.0, 41),
            1e-3,
        ),
        "two loads, decay that levels off": Life(
            "R * (0.7 + 0.3 * exp(-t / 12)) - Q - W",
            {"R": ot.LogNormal(5.0, 0.15), "Q": ot.Normal(35, 5), "W": ot.Normal(20, 4)},
            {"R.muLog": (4.97, 5.05), "Q.sigma": (4, 6), "W.mu": (18, 22)},
            lambda r, t, theta: ndtr(
                (35 + theta["W.mu"] - r * (0.7 + 0.3 * np.exp(-t / 12)))
                / np.hypot(theta["Q.sigma"], 4)
            ),
            np.arange(1.0, 31),
            1e-3,
        ),
    }
