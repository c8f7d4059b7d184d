"""A reference Pf for a model with many outputs, with no code of otniss.

`outputs` takes rows of standard normal inputs and returns utilisations, any of which fails above 1.
Searches from many starts find the design points, of which one output may have several. Importance
sampling from a mixture about them gives Pf, and does not rely on the searches having converged.
"""

from typing import NamedTuple

import numpy as np
import openturns as ot
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, ndtri

_STEP = 1e-4
#: Points in a batch of importance sampling, and the least and the most batches of an estimate.
_BATCH, _FEWEST, _MOST = 2**11, 8, 128
#: The standard deviation of the cloud in which the searches start.
_SPREAD = 2.2


class DesignPoints(NamedTuple):
    """A row for each point, and the output that fails there."""

    points: np.ndarray
    checks: np.ndarray


class Estimate(NamedTuple):
    """`error` is the relative standard error, and `shares` say how often each output governs."""

    value: float
    error: float
    shares: np.ndarray


def linearise(outputs, points, checks):
    """The value and the gradient of each check at its own point."""
    count, size = points.shape
    stencil = points[:, None] + _STEP * np.eye(size + 1, size, -1)
    values = outputs(stencil.reshape(-1, size)).reshape(count, size + 1, -1)
    values = values[np.arange(count), :, checks]
    return values[:, 0], (values[:, 1:] - values[:, :1]) / _STEP


def search(outputs, points, checks, iterations=10):
    """Damped Hasofer-Lind iterations. Points that do not end near the limit state are dropped."""
    for _ in range(iterations):
        values, slopes = linearise(outputs, points, checks)
        reach = (1 - values + (slopes * points).sum(axis=1)) / ((slopes**2).sum(axis=1) + 1e-30)
        steps = reach[:, None] * slopes - points
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        points = np.clip(points + steps * np.minimum(0.6, 3 / (lengths + 1e-30)), -8, 8)
    arrived = abs(outputs(points)[np.arange(len(points)), checks] - 1) < 0.05
    return DesignPoints(points[arrived], checks[arrived])


def _distinct(*found):
    """Without repeats, or points over 2 further out than the nearest."""
    points, checks = (np.concatenate(parts) for parts in zip(*found))
    betas, kept = np.linalg.norm(points, axis=1), []
    for k in np.argsort(betas):
        repeated = (np.linalg.norm(points[kept] - points[k], axis=1) < 0.3).any()
        if not repeated and betas[k] < betas.min() + 2:
            kept.append(k)
    return DesignPoints(points[kept], checks[kept])


def find_design_points(outputs, size):
    """Start on the boundary of failure in a wide cloud, where no known design point explains it;
    then at the points that a trial of importance sampling covers worst."""
    rng = np.random.default_rng(0)
    cloud = np.clip(_SPREAD * rng.standard_normal((4 * _BATCH, size)), -7, 7)
    values = outputs(cloud)
    worst, governing = values.max(axis=1), values.argmax(axis=1)
    waiting = np.argsort(worst)[np.sort(worst) > 1]
    found = DesignPoints(np.empty((0, size)), np.empty(0, int))
    for _ in range(3):
        starts, waiting = waiting[:16], waiting[16:]
        if not len(starts):
            break
        found = _distinct(found, search(outputs, cloud[starts], governing[starts]))
        explained = cloud[waiting] @ found.points.T > 0.9 * (found.points**2).sum(axis=1)
        waiting = waiting[~explained.any(axis=1)]
    points, terms, values = sample(outputs, found.points, rng, 2 * _BATCH)
    heaviest = np.argsort(terms)[-16:]
    return _distinct(found, search(outputs, points[heaviest], values[heaviest].argmax(axis=1)))


def sample(outputs, centres, rng, count=_BATCH):
    """Shifted Sobol' points of the mixture, terms whose mean is Pf, and the outputs there."""
    squares = (centres**2).sum(axis=1)
    neighbours = np.exp(-cdist(centres, centres, "sqeuclidean") / 2).sum(axis=1)
    shares = ndtr(-np.sqrt(squares)) ** 0.7 / neighbours
    shares /= shares.sum()
    size = centres.shape[1] + 1
    uniform = (np.array(ot.SobolSequence(size).generate(count)) + rng.random(size)) % 1
    chosen = np.searchsorted(np.cumsum(shares)[:-1], uniform[:, 0])
    points = centres[chosen] + ndtri(uniform[:, 1:])
    weights = np.exp(-logsumexp(points @ centres.T - squares / 2 + np.log(shares), axis=1))
    values = outputs(points)
    return points, weights * (values.max(axis=1) > 1), values


def estimate(outputs, centres, precision=0.01):
    """Pf from independent batches, until its relative standard error is below `precision`."""
    rng, parts = np.random.default_rng(1), []
    while len(parts) < _MOST:
        _, terms, values = sample(outputs, centres, rng)
        parts.append(np.bincount(values.argmax(axis=1), terms, values.shape[1]) / len(terms))
        if len(parts) >= _FEWEST:
            totals = np.sum(parts, axis=1)
            error = totals.std(ddof=1) / totals.mean() / np.sqrt(len(totals))
            if error < precision:
                break
    return Estimate(float(totals.mean()), float(error), np.mean(parts, axis=0) / totals.mean())
