"""Seeded problems shaped as engineers' models are: one output, the worst of several checks.

A shape gives the inputs and the *demand* of each check, which fails above a threshold. The true Pf
comes from knowing the checks apart, with no code of otniss: many lines through each check's own
design point, with each point shared among the checks that it fails.
"""

import itertools
from functools import cached_property
from typing import Callable, NamedTuple, Optional

import numpy as np
import openturns as ot
from scipy.special import log_ndtr, ndtr, ndtri

from otniss import ImpreciseDistribution
from tests.oracles import event_of, joint

_LINES, _STEP = 2**14, 1e-4
_GUMBEL = np.sqrt(6) / np.pi


class Input(NamedTuple):
    law: str
    mean: float
    deviation: float

    def _parameters(self):
        if self.law == "LogNormal":
            variance = np.log1p((self.deviation / self.mean) ** 2)
            return np.log(self.mean) - variance / 2, np.sqrt(variance)
        if self.law == "Gumbel":
            scale = _GUMBEL * self.deviation
            return scale, self.mean - np.euler_gamma * scale
        return self.mean, self.deviation

    def distribution(self):
        return getattr(ot, self.law)(*map(float, self._parameters()))

    def at(self, u):
        a, b = self._parameters()
        if self.law == "Gumbel":
            return b - a * np.log(-log_ndtr(u))
        return np.exp(a + b * u) if self.law == "LogNormal" else a + b * u


class Model(NamedTuple):
    """Each check gets an index of its own if they are `sized`; else they share one threshold.

    The output is 1 less the worst utilisation, or with `units` the least margin. A `switch` is the
    place of an input that the demands ignore, and that adds to them all when it is rarely large.
    """

    inputs: list
    demands: Callable
    sized: bool = True
    units: Optional[np.ndarray] = None
    switch: Optional[int] = None


def _strengths(rng, count):
    law = str(rng.choice(["LogNormal", "LogNormal", "Normal"]))
    return [Input(law, 1.0, v) for v in rng.uniform(0.04, 0.15 - 0.07 * (law == "Normal"), count)]


def _loads(rng, count):
    laws = rng.choice(["Gumbel", "LogNormal", "Normal"], count)
    return [Input(str(law), 1.0, rng.uniform(0.1, 0.35)) for law in laws]


def _units(rng, count):
    return 10 ** (rng.uniform(-3, 3, count) * rng.choice([0.2, 1]))


def _directions(rng, count, size):
    """Spread over all the inputs or over a few, and often with a part in common."""
    normals = rng.standard_normal((count, size)) * rng.random((count, size)) ** rng.choice([0, 4])
    normals = normals + rng.choice([0, 0, 1]) * normals.std() * rng.standard_normal(size)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def flat_modes(rng, sizes=(2, 3, 5, 8, 12, 20, 50), most=6):
    size, count = int(rng.choice(sizes)), int(rng.integers(2, most + 1))
    normals, inputs = _directions(rng, count, size), [Input("Normal", 0.0, 1.0)] * size
    return Model(inputs, lambda x: x @ normals.T, units=_units(rng, count))


def curved_modes(rng, sizes=(2, 3, 5, 8, 12, 20, 30), most=4):
    size, count = int(rng.choice(sizes)), int(rng.integers(2, most + 1))
    inputs = _loads(rng, size) if rng.random() < 0.5 else [Input("Normal", 1.0, 0.2)] * size
    spreads, normals = np.array([i.deviation for i in inputs]), _directions(rng, count, size)
    across = rng.standard_normal((2, count, size))
    across -= (across * normals).sum(axis=2, keepdims=True) * normals
    across /= np.linalg.norm(across, axis=2, keepdims=True)
    bends = rng.uniform(-0.12, 0.03, (2, count))

    def demands(x):
        z = (x - 1) / spreads
        return z @ normals.T + sum(k * (z @ axes.T) ** 2 for k, axes in zip(bends, across))

    return Model(inputs, demands, units=_units(rng, count))


def truss(rng):
    """A Warren girder on two supports, loaded at its upper nodes. Each bar has its own strength,
    and is checked for the force that the mean loads give it."""
    panels = int(rng.choice([2, 3, 4, 6, 10]))
    nodes = np.array([[k / 2, k % 2 * 0.8] for k in range(2 * panels + 1)])
    bars = [(k, k + step) for step in (1, 2) for k in range(len(nodes) - step)]
    balance = np.zeros((len(nodes), 2, len(bars)))
    for bar, (a, b) in enumerate(bars):
        balance[a, :, bar] = (nodes[b] - nodes[a]) / np.linalg.norm(nodes[b] - nodes[a])
        balance[b, :, bar] = -balance[a, :, bar]
    weights = np.eye(2 * len(nodes))[:, 3::4] * rng.uniform(0.5, 1.5, panels)
    free = slice(2, -1)
    forces = np.linalg.solve(balance.reshape(-1, len(bars))[free], weights[free])
    forces *= np.sign(forces.sum(axis=1, keepdims=True))
    inputs = _loads(rng, panels) + _strengths(rng, len(bars))
    return Model(inputs, lambda x: x[:, :panels] @ forces.T / x[:, panels:])


def frame(rng):
    """The columns of a sway frame under axial force and a moment of either sign, which that force
    amplifies. The inputs are the floors' loads, the wind, the stiffness and the strengths."""
    storeys = int(rng.choice([1, 2, 3, 6, 10]))
    above = np.triu(np.ones((storeys, storeys))) / np.arange(storeys, 0, -1)[:, None]
    wind, axial = Input("Normal", rng.uniform(0, 0.4), 1.0), rng.uniform(0.3, 0.7, 2 * storeys)
    inputs = [wind, *_loads(rng, storeys), Input("LogNormal", 1.0, 0.06)]

    def demands(x):
        force = np.tile(x[:, 1 : storeys + 1] @ above.T, 2)
        moment = 0.3 * x[:, :1] * np.repeat([1, -1], storeys)
        amplified = moment * (1 + 0.15 * force / x[:, [storeys + 1]])
        return (axial * force + (1 - axial) * amplified) / x[:, storeys + 2 :]

    return Model(inputs + _strengths(rng, 2 * storeys), demands)


def mechanisms(rng):
    """Plastic collapse of a portal frame of several bays, as the work of the loads over that of
    the hinges: each beam, the sway, and the sway with each beam."""
    bays = int(rng.choice([1, 2, 3, 5, 9]))
    beams, no_columns = np.kron(np.eye(bays), [1, 2, 1]), np.zeros((bays, bays + 1))
    columns = np.full((1, bays + 1), 2.0)
    hinges = np.block(
        [
            [beams, no_columns],
            [np.zeros((1, 3 * bays)), columns],
            [np.kron(np.eye(bays), [0, 2, 2]), columns - np.eye(bays, bays + 1) * 2],
        ]
    )
    spans, height = np.diag(rng.uniform(0.8, 1.2, bays)), rng.uniform(0.35, 0.6) * (bays + 1)
    work = np.block(
        [
            [np.zeros((bays, 1)), spans],
            [height, np.zeros(bays)],
            [np.full((bays, 1), height), spans],
        ]
    )
    inputs, split = _loads(rng, bays + 1) + _strengths(rng, 4 * bays + 1), bays + 1
    return Model(inputs, lambda x: x[:, :split] @ work.T / (x[:, split:] @ hinges.T), sized=False)


def largest_response(rng):
    """The largest absolute displacement of an oscillator under random impulses, at a few times."""
    size, times = int(rng.choice([3, 6, 12, 25, 49])), int(rng.integers(1, 9))
    lags = np.linspace(size / 2, size, times + 1)[1:, None] - np.arange(size)
    kernel = (
        (lags > 0) * np.exp(-rng.uniform(1, 4) * lags / size) * np.sin(rng.uniform(0.5, 2) * lags)
    )
    both, drift = np.vstack([kernel, -kernel]), rng.uniform(0, 0.3)
    inputs = [Input("Normal", drift, 1.0)] * size + _strengths(rng, 1)
    return Model(inputs, lambda x: x[:, :-1] @ both.T / x[:, -1:], sized=False)


def rare_switch(rng):
    """A member that an accidental load hits, when one input is rarely large."""
    count = int(rng.choice([1, 2, 4, 10, 25]))
    shares = rng.dirichlet(np.ones(count))
    inputs = [*_loads(rng, count), *_strengths(rng, 1), Input("Normal", 0.0, 1.0)]
    return Model(inputs, lambda x: (x[:, :-2] @ shares / x[:, -2])[:, None], switch=count + 1)


def few_curved(rng):
    return curved_modes(rng, (2, 3, 5, 8, 12, 20), 5)


def oblique(rng):
    """Two to five flat modes in any directions, with margins up to 20 times apart."""
    size, count = int(rng.choice([3, 5, 8, 12, 20])), int(rng.integers(2, 6))
    normals = rng.standard_normal((count, size))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inputs = [Input("Normal", 0.0, 1.0)] * size
    return Model(inputs, lambda x: x @ normals.T, units=20 ** rng.random(count))


SHAPES = [flat_modes, curved_modes, truss, frame, mechanisms, largest_response, rare_switch]


class Structure:
    """Problem number `seed`. The mean of one input is imprecise, and often another's deviation.
    Without a `shape`, they take turns."""

    def __init__(self, seed, beta=None, shape=None):
        rng = np.random.default_rng([24, seed])
        self.seed, self.shape = seed, shape or SHAPES[seed % len(SHAPES)]
        self.model, drawn = self.shape(rng), rng.uniform(2.5, 5.5)
        self.beta, self.size = beta or drawn, len(self.model.inputs)
        self._imprecise = rng.choice(self.size - (self.model.switch is not None), 2, replace=False)
        width = rng.choice([0.15, 0.5])
        self.parameters = {"shift": (-width, width)}
        if rng.random() < 0.5:
            self.parameters["scale"] = (1 - width / 3, 1 + width / 3)
        self._centre = np.mean(list(self.parameters.values()), axis=1)
        count = self.model.demands(np.ones((1, self.size))).shape[1]
        betas = self.beta + rng.uniform(0, 0.8, count) * self.model.sized
        self.thresholds = self._greatest(betas)
        if not self.model.sized:
            self.thresholds = np.full(count, self.thresholds.max())
        # With the switch on, the index falls to `left`; that mode is about as likely as the other.
        left = rng.uniform(-1, 0.5 * self.beta)
        self._jump = self.thresholds - self._greatest(np.full(count, left))
        self._rarity = min(10 ** rng.uniform(-0.7, 1) * ndtr(-betas[0]) / ndtr(-left), 0.1)

    def _inputs(self, theta):
        inputs, (moved, scaled) = list(self.model.inputs), self._imprecise
        law, mean, deviation = inputs[moved]
        inputs[moved] = Input(law, mean + theta[0] * deviation, deviation)
        law, mean, deviation = inputs[scaled]
        inputs[scaled] = Input(law, mean, deviation * [*theta, 1.0][1])
        return inputs

    def physical(self, u, theta):
        return np.array([each.at(column) for each, column in zip(self._inputs(theta), u.T)]).T

    def _demands(self, u, theta, checks):
        return self.model.demands(self.physical(u, theta))[np.arange(len(u)), checks]

    def _slopes(self, u, theta):
        """Each check's demand at its own row of `u`, and its gradient."""
        stencil = u[:, None] + _STEP * np.eye(self.size + 1, self.size, -1)
        checks = np.repeat(np.arange(len(u)), self.size + 1)
        values = self._demands(stencil.reshape(-1, self.size), theta, checks).reshape(len(u), -1)
        return values[:, 0], (values[:, 1:] - values[:, :1]) / _STEP

    def _greatest(self, betas):
        """The demand of each check at its worst point that far out."""
        u = np.zeros((len(betas), self.size))
        for _ in range(25):
            demands, slopes = self._slopes(u, self._centre)
            u = u + betas[:, None] * slopes / np.linalg.norm(slopes, axis=1, keepdims=True) / 2
            u *= abs(betas)[:, None] / np.linalg.norm(u, axis=1, keepdims=True)
        return demands

    def _union(self, theta, thresholds):
        u = np.zeros((len(thresholds), self.size))
        for _ in range(40):
            demands, slopes = self._slopes(u, theta)
            sizes = np.linalg.norm(slopes, axis=1)
            normals = slopes / sizes[:, None]
            betas = np.clip((thresholds - demands) / sizes + (normals * u).sum(axis=1), -9, 9)
            u += 0.3 * (betas[:, None] * normals - u)
        shares = np.sqrt(ndtr(-betas))
        shares /= shares.sum()
        uniform = np.array(ot.SobolSequence(self.size + 2).generate(_LINES))
        uniform = (uniform + np.random.default_rng(0).random(self.size + 2)) % 1
        checks = np.searchsorted(np.cumsum(shares)[:-1], uniform[:, 0])
        along, origins = normals[checks], ndtri(uniform[:, 2:])
        origins -= (origins * along).sum(axis=1, keepdims=True) * along
        roots = _roots(
            lambda t: (
                self._demands(origins + t[:, None] * along, theta, checks) - thresholds[checks]
            ),
            betas[checks],
        )
        beyond = origins - ndtri(uniform[:, 1] * ndtr(-roots))[:, None] * along
        failed = (self.model.demands(self.physical(beyond, theta)) > thresholds).sum(axis=1)
        terms = ndtr(-roots) / np.maximum(failed, 1)
        counts = np.bincount(checks, minlength=len(shares))
        return np.bincount(checks, terms, len(shares)) / np.maximum(counts, 1)

    def probabilities(self, theta):
        """What each check adds to Pf."""
        plain = self._union(theta, self.thresholds)
        if self.model.switch is None:
            return plain
        return plain + self._rarity * (self._union(theta, self.thresholds - self._jump) - plain)

    @cached_property
    def exact(self):
        """The logarithm of a check's part is smooth along the shift. Pf rises with the scale."""
        ends = self.parameters["shift"]
        shifts, fine = ends[1] * np.array([-1, -0.45, 0.45, 1]), np.linspace(*ends, 101)
        curves = []
        for scale in itertools.product(*list(self.parameters.values())[1:]):
            parts = np.array([self.probabilities([shift, *scale]) for shift in shifts])
            logs = np.log(np.maximum(parts, 1e-6 * parts.sum(axis=1, keepdims=True)))
            curves.append(np.exp(np.vander(fine, 4) @ np.polyfit(shifts, logs, 3)).sum(axis=1))
        return {"lower": float(np.min(curves)), "upper": float(np.max(curves))}

    def margins(self, x):
        x, model = np.asarray(x), self.model
        demands = model.demands(x)
        if model.switch is not None:
            demands = demands + self._jump * (x[:, [model.switch]] > -ndtri(self._rarity))
        if model.units is None:
            return 1 - (demands / self.thresholds).max(axis=1)
        return (model.units * (self.thresholds - demands)).min(axis=1)

    def distribution(self, theta):
        return joint(**{f"x{i}": each.distribution() for i, each in enumerate(self._inputs(theta))})

    @cached_property
    def box(self):
        return ImpreciseDistribution.FromFunction(self.distribution, self.parameters)

    @cached_property
    def event(self):
        model = ot.PythonFunction(self.size, 1, func_sample=lambda x: self.margins(x)[:, None])
        return event_of(model, self.distribution(self._centre))

    def __repr__(self):
        checks = f"{len(self.thresholds)} checks, index {self.beta:.1f}"
        return f"{self.seed}: {self.shape.__name__.replace('_', ' ')}, {self.size} inputs, {checks}"


def _roots(excess, guesses):
    """Where each line first fails: a walk from its guess, then bisection and a secant."""
    low, high = guesses - 0.5, guesses + 0.5
    below, above = excess(low), excess(high)
    for _ in range(5):
        back, on = below > 0, (above < 0) & (below < 0)
        t = np.where(back, low - 1, high + 1)
        value = excess(t)
        low, high = np.where(back, [t, low], np.where(on, [high, t], [low, high]))
        below, above = np.where(back, [value, below], np.where(on, [above, value], [below, above]))
        if (below * above < 0).all():
            break
    for _ in range(4):
        value = excess(t := (low + high) / 2)
        low, below, high, above = np.where(
            value > 0, [low, below, t, value], [t, value, high, above]
        )
    crossing = below * above < 0
    secant = low - below * (high - low) / np.where(crossing, above - below, 1)
    return np.where(crossing, secant, np.where(below > 0, low, 20))
