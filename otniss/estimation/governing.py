"""Importance factors and design values at one θ, from the failed points.

The weighted failures, in the standard normal space, are split into a few nearly flat modes. Each
mode is replaced by the half-space of the same probability whose normal points at the mode's mean.
For a flat mode, the nearest point of that half-space is FORM's design point.

Of all regions with one probability, a half-space has its mean furthest out, at φ(β) / Φ(-β). The
*flatness* of a mode is the length of its mean over that figure. Modes are added to a mixture of
unit normal distributions, fitted by EM, until they are flat or a further one is not distinct.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform
from scipy.special import ndtri, softmax

from .._arrays import Array, effective_size, log_sum, thinned
from .._caveats import Caveat, Kind
from ..densities.weighted_sample import split_surrogate_error
from ..laws.structure import Structure, marginal_scores, to_normal
from ..laws.univariate.families import normal_log_pdf
from .bounds import ProbabilityEstimate
from .estimates import Estimate, estimate_at
from .weights import Weights

#: The flatness at which no mode is added. A missed mode at a right angle with 3 % of Pf gives this.
_FLAT = 0.97
#: The least distance between the means of two modes. At β = 3, it is an angle of 45°.
_MIN_DISTANCE = 2.5
#: The largest number of modes.
_MAX_MODES = 12
#: The least share of Pf that a mode must have.
_MIN_SHARE = 0.01
#: The number of EM iterations.
_ITERATIONS = 12
#: A new mode starts at the mean of the worst-explained points, which have this share of Pf.
_OUTLIER_SHARE = 0.03
#: The number of single points among those at which a new mode is also tried.
_SEEDS = 3
#: The failures are thinned to at most this number of points.
_MAX_POINTS = 20_000
#: They are also thinned to at most this number of coordinates in all.
_MAX_COORDINATES = 400_000
#: A lower flatness gets a warning.
_MIN_FLATNESS = 0.88
#: A larger standard error of a direction cosine α gets a warning.
_MAX_ALPHA_ERROR = 0.1
#: This precision, over the number of inputs, can be added to the weights without adding noise.
_NARROWING = 6.0
#: A run serves a θ without a warning if it is within this share of each parameter's range.
_MAX_RUN_DISTANCE = 0.02


class Governing(NamedTuple):
    """What governs failure at θ. Tables are (modes, inputs), with the largest mode first."""

    theta: Array
    #: Each mode's share of Pf.
    shares: Array
    #: The direction cosines α. As in EN 1990, they are positive for a resistance.
    alphas: Array
    #: Their standard errors.
    errors: Array
    #: The normal scores of the design values in each input's marginal distribution.
    scores: Array
    #: The design values.
    values: Array
    #: The slopes of the margin in those scores, as a unit vector: α, if inputs are independent.
    effects: Array
    caveats: list[Caveat]

    @property
    def importance(self) -> Array:
        return self.shares @ self.alphas**2


class _Modes(NamedTuple):
    """A mixture of unit normal distributions: a row for each mode, the largest first."""

    shares: Array
    means: Array
    #: The part of each point's weight that belongs to the mode.
    point_weights: Array
    #: The effective number of independent sources.
    sizes: Array

    def flatness(self, probability: float) -> Array:
        masses = np.clip(probability * self.shares, 1e-300, 1 - 1e-9)
        # Noise lengthens a mean; the second term takes that off.
        squares = (self.means**2).sum(axis=1) - (self.means.shape[1] - 1) / self.sizes
        return np.sqrt(np.maximum(squares, 0)) * masses / np.exp(normal_log_pdf(ndtri(masses)))

    @property
    def distinct(self) -> bool:
        noise = self.means.shape[1] / self.sizes
        gaps = squareform(pdist(self.means, "sqeuclidean")) - noise - noise[:, None]
        apart = gaps[np.triu_indices(len(gaps), 1)] > _MIN_DISTANCE**2
        return bool(apart.all() and self.shares.min() >= _MIN_SHARE)


def _unit_vectors(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def _log_densities(u: Array, shares: Array, means: Array) -> Array:
    """Each mode's density over the standard normal one, as (points, modes)."""
    return u @ means.T - (means**2).sum(axis=1) / 2 + np.log(shares + 1e-300)


def _fit_mixture(u: Array, weights: Array, sources: Array, shares: Array, means: Array) -> _Modes:
    """By EM, from these shares and means."""
    for _ in range(_ITERATIONS if len(means) > 1 else 1):
        parts = softmax(_log_densities(u, shares, means), axis=1).T * weights
        shares = parts.sum(axis=1)
        means = parts @ u / (shares[:, None] + 1e-300)
    sizes = np.array([max(effective_size(np.bincount(sources, row)), 1) for row in parts])
    order = np.argsort(-shares)
    return _Modes(shares[order], means[order], parts[order], sizes[order])


def _seeds(u: Array, weights: Array, modes: _Modes) -> Array:
    """Starting means for one more mode, from the points that the modes explain least."""
    order = np.argsort(log_sum(_log_densities(u, modes.shares, modes.means)))
    outliers = order[: np.searchsorted(np.cumsum(weights[order]), _OUTLIER_SHARE) + 1]
    heaviest = outliers[np.argsort(-weights[outliers], kind="stable")[:_SEEDS]]
    length = max(np.linalg.norm(modes.means, axis=1).max(), _MIN_DISTANCE)
    return length * _unit_vectors(np.vstack([weights[outliers] @ u[outliers], u[heaviest]]))


def _split_into_modes(u: Array, weights: Array, sources: Array, probability: float) -> _Modes:
    """The `weights` add up to 1, and stand for this `probability`."""

    def flatness(modes: _Modes) -> float:
        return float(modes.shares @ np.minimum(modes.flatness(probability), 1))

    modes = _fit_mixture(u, weights, sources, np.ones(1), u[:1])
    while flatness(modes) < _FLAT and len(modes.shares) < _MAX_MODES:
        shares = np.r_[modes.shares, _OUTLIER_SHARE]
        trials = (
            _fit_mixture(u, weights, sources, shares, np.vstack([modes.means, seed]))
            for seed in _seeds(u, weights, modes)
        )
        best = max([modes, *(trial for trial in trials if trial.distinct)], key=flatness)
        if best is modes:
            break
        modes = best
    return modes


def _failures(run: ProbabilityEstimate, theta: Array) -> tuple[Array, Array, Array]:
    """The failed points in the standard space at θ, their normalised weights, and their sources."""
    sample = split_surrogate_error(run.part.sample)[0]
    logs = Weights(run.structure.blocks, sample).at(theta[None])[0]
    if logs.max(initial=-np.inf) < -1e5:
        raise ValueError("no failure was seen at this theta, so nothing tells what governs there")
    weights = np.exp(logs - logs.max())
    rows, chances = thinned(weights, min(_MAX_POINTS, _MAX_COORDINATES // sample.points.shape[1]))
    weights = weights[rows] / chances
    sources = np.unique(sample.sources[rows], return_inverse=True)[1].ravel()
    return to_normal(run.structure, sample.points[rows], theta), weights / weights.sum(), sources


def _direction(u: Array, weights: Array, sources: Array, narrowing: float) -> tuple[Array, Array]:
    """The unit vector towards a mode's mean, and its standard errors.

    Narrower normal weights leave the direction of a flat mode as it is, and bring that of a curved
    one nearer to FORM's.
    """
    weights = softmax(np.log(weights + 1e-300) - narrowing * (u**2).sum(axis=1) / 2)
    mean = weights @ u
    length = np.linalg.norm(mean) + 1e-300
    direction = mean / length
    across = (u - np.outer(u @ direction, direction)) * weights[:, None]
    spread = np.linalg.norm([np.bincount(sources, column) for column in across.T], axis=1)
    # Few sources may lie close together by chance, so take at least the spread of a flat mode.
    size = effective_size(np.bincount(sources, weights))
    least = np.sqrt((1 - direction**2).clip(0) / (1 + narrowing) / size)
    return direction, np.minimum(np.maximum(spread, least) / length, 1)


def _effects(structure: Structure, theta: Array, point: Array, direction: Array) -> Array:
    """The margin's slopes in the marginal scores, at a point where it falls along `direction`."""
    steps = 0.01 * np.eye(len(point))
    ahead = marginal_scores(structure, point + steps, theta)
    behind = marginal_scores(structure, point - steps, theta)
    return np.linalg.lstsq(ahead - behind, -direction, rcond=1e-3)[0]


def _governing(estimate: ProbabilityEstimate, there: Estimate) -> Governing:
    if "times" in estimate.record.subject:
        raise ValueError(
            "a LifetimeEvent has no one design point, as its renewed inputs and its time take many "
            "values: run the event of one time"
        )
    if there.is_zero:
        raise ValueError("Pf is 0 at this theta, so nothing governs there")
    theta = there.theta
    caveats = estimate.verdict(there, "at this theta, the value")

    # The failures come from the nearest run, which may hold some parameters at other values.
    run = estimate.nearest_run(theta)
    held = list(estimate.held)
    run_theta = theta.copy()
    run_theta[held] = run.space.center[held]
    space = estimate.record.inputs.space
    if (abs(run_theta - theta) > _MAX_RUN_DISTANCE * space.width).any():
        caveats.append(Kind.OTHER_STATION(where=space.describe(run_theta, held)))
    u, weights, sources = _failures(run, run_theta)
    # Given a condition, the points are those of failure together with it.
    joint = run.quantity.terms[0] if run.quantity.terms else run.quantity
    sampled = estimate_at(joint, run_theta).value
    probability = there.value * sampled / max(estimate_at(run.quantity, run_theta).value, 1e-300)

    modes = _split_into_modes(u, weights, sources, sampled)
    if modes.shares @ modes.flatness(sampled) < _MIN_FLATNESS:
        caveats.append(Kind.NOT_FLAT())
    # Narrowing fades out as β falls to 0: if the origin fails, such weights would only show that.
    narrowing = min(_NARROWING / u.shape[1], 2) * np.clip(-ndtri(sampled), 0, 1)
    found = [_direction(u, row, sources, narrowing) for row in modes.point_weights]
    directions, errors = np.swapaxes(found, 0, 1)
    if (worst := (modes.shares @ errors).max()) > _MAX_ALPHA_ERROR:
        caveats.append(Kind.NOISY_FACTORS(error=worst))

    structure = estimate.structure
    betas = -ndtri(np.clip(probability * modes.shares, 1e-40, 1 - 1e-15))[:, None]
    points = betas * directions
    # A design point at the origin has no direction, so α is taken further out.
    radii = np.where(abs(betas) < 0.5, 0.5, betas)
    alphas = -np.sign(radii) * _unit_vectors(marginal_scores(structure, radii * directions, theta))
    effects = [_effects(structure, theta, *mode) for mode in zip(points, directions)]
    return Governing(
        theta,
        modes.shares,
        alphas + 0.0,  # Turns -0 into 0.
        errors,
        marginal_scores(structure, points, theta),
        structure.from_normal(points, theta[None]),
        _unit_vectors(np.array(effects)),
        caveats,
    )


def governing(estimate: ProbabilityEstimate, theta: Array | None = None) -> Governing:
    """What governs failure at θ; by default, at the upper bound. The answer is cached."""

    def compute() -> Governing:
        there = estimate.bounds["upper"] if theta is None else estimate_at(estimate.quantity, theta)
        return _governing(estimate, there)

    return estimate.cached(compute, "governing", theta)
