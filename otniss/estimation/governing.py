"""Which inputs govern failure at one θ, and their design values, from the failed samples.

Weighted failures in the standard normal space, as a few nearly flat modes.

Of all regions with one probability, a half-space has its mean furthest out, at φ(β) / Φ(-β). So the
length of a mode's mean over that figure says how flat it is. Modes are added, as a mixture of unit
normal laws, until they are flat or a further one would not stand apart.

Which inputs govern failure at one θ, and their design values, from the failed sample.

Each mode is replaced by the half-space with the same probability whose normal points at the mode's
mean, in the standard space. For a flat mode, the nearest point of that is FORM's design point.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import ndtri, softmax

from .._arrays import Array, effective_size, log_sum, placed, thinned
from .._caveats import Caveat, Kind
from ..densities.weighted_sample import split_doubt
from ..laws.structure import Structure, own_scores, to_normal
from ..laws.univariate.families import log_normal
from .bounds import ProbabilityEstimate
from .estimates import Estimate, estimate_at
from .weights import Weights

#: A mode at a right angle with 3 % of Pf takes the flatness down to this.
_FLAT = 0.97
#: Means that are nearer belong to one mode: at β = 3, that is an angle of 45°.
_APART = 2.5
_MOST_MODES, _SMALLEST_SHARE, _ITERATIONS = 12, 0.01, 12
#: A new mode starts from the mean of this share of the points, or from one of a few of them.
_STRAY_SHARE, _SEEDS = 0.03, 3


class Modes(NamedTuple):
    """A row for each, the largest first. `members` share out the weight of each point; `sizes` are
    the effective numbers of independent sources."""

    shares: Array
    means: Array
    members: Array
    sizes: Array

    def flatness(self, probability: float) -> Array:
        masses = np.clip(probability * self.shares, 1e-300, 1 - 1e-9)
        squares = (self.means**2).sum(axis=1) - (self.means.shape[1] - 1) / self.sizes
        return np.sqrt(np.maximum(squares, 0)) * masses / np.exp(log_normal(ndtri(masses)))

    @property
    def distinct(self) -> bool:
        noise = self.means.shape[1] / self.sizes
        gaps = squareform(pdist(self.means, "sqeuclidean")) - noise - noise[:, None]
        apart = gaps[np.triu_indices(len(gaps), 1)] > _APART**2
        return bool(apart.all() and self.shares.min() >= _SMALLEST_SHARE)


def _log_densities(u: Array, shares: Array, means: Array) -> Array:
    """Over the standard normal density, a column for each mode."""
    return u @ means.T - (means**2).sum(axis=1) / 2 + np.log(shares + 1e-300)


def _fitted(u: Array, weights: Array, sources: Array, shares: Array, means: Array) -> Modes:
    for _ in range(_ITERATIONS if len(means) > 1 else 1):
        members = softmax(_log_densities(u, shares, means), axis=1).T * weights
        shares = members.sum(axis=1)
        means = members @ u / (shares[:, None] + 1e-300)
    sizes = np.array([max(effective_size(np.bincount(sources, row)), 1) for row in members])
    order = np.argsort(-shares)
    return Modes(shares[order], means[order], members[order], sizes[order])


def _seeds(u: Array, weights: Array, modes: Modes) -> Array:
    """From the points that the modes explain least."""
    order = np.argsort(log_sum(_log_densities(u, modes.shares, modes.means)))
    stray = order[: np.searchsorted(np.cumsum(weights[order]), _STRAY_SHARE) + 1]
    heaviest = stray[np.argsort(-weights[stray], kind="stable")[:_SEEDS]]
    seeds = np.vstack([weights[stray] @ u[stray], u[heaviest]])
    length = max(np.linalg.norm(modes.means, axis=1).max(), _APART)
    return length * seeds / (np.linalg.norm(seeds, axis=1, keepdims=True) + 1e-300)


def split_into_modes(u: Array, weights: Array, sources: Array, probability: float) -> Modes:
    """The `weights` add up to 1, and stand for this `probability`."""

    def flatness(modes: Modes) -> float:
        return float(modes.shares @ np.minimum(modes.flatness(probability), 1))

    modes = _fitted(u, weights, sources, np.ones(1), u[:1])
    while flatness(modes) < _FLAT and len(modes.shares) < _MOST_MODES:
        shares = np.r_[modes.shares, _STRAY_SHARE]
        trials = (
            _fitted(u, weights, sources, shares, np.vstack([modes.means, seed]))
            for seed in _seeds(u, weights, modes)
        )
        best = max([modes, *(trial for trial in trials if trial.distinct)], key=flatness)
        if best is modes:
            break
        modes = best
    return modes


#: The failures are thinned to so many points, or so many numbers.
_POINTS, _VALUES = 20_000, 400_000
#: A mode with less flatness, or an α with a larger standard error, gets a warning.
_CURVED, _NOISIEST = 0.88, 0.1
#: A precision of this much over the number of inputs can be added to the weights at no more noise.
_NARROWING = 6.0
#: A station serves within this share of the range of each of its parameters.
_NEAR = 0.02


class Governing(NamedTuple):
    """A row for each mode, the largest first; a column for each input. As in EN 1990, α is positive
    for a resistance. `scores` are those of the design `values` in each input's own law. `effects`
    are the slopes of the margin in those scores, as a unit vector: α, if inputs are independent."""

    theta: Array
    shares: Array
    alphas: Array
    errors: Array
    scores: Array
    values: Array
    effects: Array
    caveats: list[Caveat]

    @property
    def importance(self) -> Array:
        return self.shares @ self.alphas**2


def _failures(run: ProbabilityEstimate, theta: Array) -> tuple[Array, Array, Array]:
    """Points in the standard space at θ, their weights, and their sources."""
    sample = split_doubt(run.part.sample)[0]
    logs = Weights(run.structure.blocks, sample).at(theta[None])[0]
    if logs.max(initial=-np.inf) < -1e5:
        raise ValueError("no failure was seen at this theta, so nothing tells what governs there")
    weights = np.exp(logs - logs.max())
    rows, chances = thinned(weights, min(_POINTS, _VALUES // sample.points.shape[1]))
    weights = weights[rows] / chances
    sources = np.unique(sample.sources[rows], return_inverse=True)[1].ravel()
    return to_normal(run.structure, sample.points[rows], theta), weights / weights.sum(), sources


def _direction(u: Array, weights: Array, sources: Array, narrowing: float) -> tuple[Array, Array]:
    """That of a mode, and its standard errors. Narrower normal weights leave the direction of a
    flat mode as it is, and bring that of a curved one nearer to FORM's."""
    squares = (u**2).sum(axis=1)
    weights = softmax(np.log(weights + 1e-300) - narrowing * squares / 2)
    way = (mean := weights @ u) / (length := np.linalg.norm(mean) + 1e-300)
    across = (u - np.outer(u @ way, way)) * weights[:, None]
    totals = np.array([np.bincount(sources, column) for column in across.T])
    # Few sources may lie close together by chance.
    least = np.sqrt(
        (1 - way**2).clip(0) / (1 + narrowing) / effective_size(np.bincount(sources, weights))
    )
    return way, np.minimum(np.maximum(np.linalg.norm(totals, axis=1), least) / length, 1)


def _unit(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def _effects(structure: Structure, theta: Array, point: Array, way: Array) -> Array:
    """At a point of the standard space, where the margin falls along `way`."""
    steps = 0.01 * np.eye(len(point))
    ahead, behind = (own_scores(structure, point + sign * steps, theta) for sign in (1, -1))
    return np.linalg.lstsq(ahead - behind, -way, rcond=1e-3)[0]


def _governing(estimate: ProbabilityEstimate, there: Estimate) -> Governing:
    theta, indices, space = there.theta, list(estimate.held), estimate.record.inputs.space
    run, caveats = estimate.nearest_run(theta), estimate.verdict(there, "at this theta, the value")
    at_run = placed(theta, indices, run.space.center[None, indices])[0]
    if "times" in estimate.record.subject:
        raise ValueError(
            "a LifetimeEvent has no one design point, as its renewed inputs and its time take many "
            "values: run the event of one time"
        )
    if there.is_zero:
        raise ValueError("Pf is 0 at this theta, so nothing governs there")
    if (abs(at_run - theta) > _NEAR * space.width).any():
        caveats.append(Kind.OTHER_STATION(where=space.describe(at_run, indices)))
    u, weights, sources = _failures(run, at_run)
    # Given a condition, the points are those of failure together with it.
    joint = next(iter(run.quantity.terms), run.quantity)
    probability = estimate_at(joint, at_run).value
    value = there.value * probability / max(estimate_at(run.quantity, at_run).value, 1e-300)
    modes = split_into_modes(u, weights, sources, probability)
    if modes.shares @ modes.flatness(probability) < _CURVED:
        caveats.append(Kind.NOT_FLAT())
    # Where the origin itself fails, such weights would only show that.
    narrowing = min(_NARROWING / u.shape[1], 2) * np.clip(-ndtri(probability), 0, 1)
    ways, errors = np.swapaxes(
        [_direction(u, row, sources, narrowing) for row in modes.members], 0, 1
    )
    if (worst := (modes.shares @ errors).max()) > _NOISIEST:
        caveats.append(Kind.NOISY_FACTORS(error=worst))
    structure = estimate.structure
    indices_of_modes = -ndtri(np.clip(value * modes.shares, 1e-40, 1 - 1e-15))[:, None]
    # The design point gives no direction where it is the origin.
    outwards = np.where(abs(indices_of_modes) < 0.5, 0.5, indices_of_modes)
    alphas = -np.sign(outwards) * _unit(own_scores(structure, outwards * ways, theta)) + 0.0
    points = indices_of_modes * ways
    scores, values = (
        own_scores(structure, points, theta),
        structure.from_normal(points, theta[None]),
    )
    effects = _unit(np.array([_effects(structure, theta, *own) for own in zip(points, ways)]))
    return Governing(theta, modes.shares, alphas, errors, scores, values, effects, caveats)


def governing(estimate: ProbabilityEstimate, theta: Array | None = None) -> Governing:
    """By default at the upper bound. It is remembered."""
    if (key := ("governing", None if theta is None else theta.tobytes())) not in estimate.memory:
        there = estimate.bounds["upper"] if theta is None else estimate_at(estimate.quantity, theta)
        estimate.memory[key] = _governing(estimate, there)
    return estimate.memory[key]
