"""Calls that test a surrogate where it is sure of itself."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array, resample
from ..kriging.selection import distinct_rows
from ..kriging.system_surrogate import Surrogate
from .calls import EventCalls
from .goal import Finding

#: A mode is young until it has calls at so many places.
_PLACES = 6


def unconfirmed(surrogate: Surrogate, x: Array, failures: Array) -> Array:
    """Which of the points that the surrogate fails lie where no call has failed.

    A call confirms a point if it lies at least half as far from the centre, along the
    line to the point or along the surrogate's way down there.
    """
    if not len(failures):
        return np.ones(len(x), bool)
    features = surrogate.pieces[0].features
    z, calls = features.scaled(x), features.scaled(failures)
    along = (z * z).sum(axis=1)
    alone = (z @ calls.T).max(axis=1) < along / 2
    if alone.any():
        ways = -surrogate.slopes(x[alone], features.spread)
        along = (ways * z[alone]).sum(axis=1)
        alone[alone] = (ways @ calls.T).max(axis=1) < along - abs(along) / 2
    # Where the centre itself fails, any failure stands for all.
    return alone & (surrogate.mean(features.centre[None])[0] > 0)


def _typical_failures(finding: Finding) -> tuple[Array, Array]:
    x, weights = finding.failures()
    if not len(x):
        return x, weights
    rows, shares = resample(weights, np.random.default_rng(0))
    return x[rows], shares


def _central(x: Array, shares: Array, calls: EventCalls) -> Array:
    """The fifth of the points that lie nearest to the others."""
    z = calls.scaled(x)
    return x[np.argsort(cdist(z, z) @ shares)[: max(len(z) // 5, 1)]]


def in_failure(finding: Finding, calls: EventCalls) -> Array | None:
    """A typical point, rather deep, where it puts 5 % of Pf or more and no call has failed."""
    x, shares = _typical_failures(finding)
    if not len(x):
        return None
    alone = unconfirmed(finding.surrogate, x, calls.failures) & calls.is_new(x)
    if shares @ alone < 0.05:
        return None
    central = _central(x[alone], shares[alone], calls)
    return central[[np.argmin(finding.surrogate.mean(central))]]


def unvisited(finding: Finding, calls: EventCalls) -> Array | None:
    """A typical failure near the boundary, unless a call lies within half a deviation of it in
    each input, on average."""
    x, shares = _typical_failures(finding)
    if not len(x):
        return None
    central = _central(x, shares, calls)
    point = central[[np.argmax(finding.surrogate.mean(central))]]
    gap = cdist(calls.scaled(point), calls.scaled(calls.x)).min()
    return point if gap > 0.5 * np.sqrt(x.shape[1]) else None


class YoungModes:
    """A stencil shows a mode's slope, but not how it bends. So one that has calls at few places is
    tried where it matters: at its design point, and then at a typical failure far from its calls.
    Another mode may hide it there, so the tries are limited."""

    def __init__(self) -> None:
        self._asked = 0

    def __call__(self, finding: Finding, calls: EventCalls) -> Array | None:
        surrogate = finding.surrogate
        if not surrogate.modes or self._asked >= _PLACES * len(surrogate.pieces):
            return None
        (x, shares), tips, points = _typical_failures(finding), finding.design_points, calls.x[:0]
        radii = np.linalg.norm(z := calls.scaled(tips), axis=1)
        untried = cdist(z, calls.scaled(calls.x)).min(axis=1) > 0.5 * np.sqrt(z.shape[1])
        tips = tips[untried & (radii < radii[0] + 3) & (not surrogate.flat)]
        owners, tip_owners = (surrogate.predict(own)[0] for own in (x, tips))
        firsts = np.cumsum([0, *map(len, surrogate.pieces)])
        for first, fit in zip(firsts, surrogate.pieces):
            own, known = owners == first, fit.process.x[fit.process.known]
            places = distinct_rows(known, 0.25).sum()
            if 0 < places < _PLACES and first in tip_owners:
                points = np.vstack([points, tips[tip_owners == first][:1]])
            elif 0 < places < _PLACES / 2 and shares @ own >= 0.05:
                gaps = cdist(fit.features(x[own]), known).min(axis=1)
                points = np.vstack([points, x[own][np.argsort(gaps)[int(0.8 * len(gaps))]]])
        points = points[calls.is_new(points)]
        self._asked += len(points)
        return points if len(points) else None


def before_jump(finding: Finding, calls: EventCalls) -> Array | None:
    """A point just on the safe side, unless a safe call is there. If failed calls only give signs,
    the margin may jump to failure before it has fallen to zero. And before the likeliest mode may
    lie one in smaller units, whose failures pass for that mode's zeros."""
    surrogate, spread, (x, weights) = finding.surrogate, calls.features.spread, finding.failures()
    failed, values = calls.failures, calls.margins[calls.margins <= 0]
    if not len(x) or not len(failed):
        return None
    if not surrogate.modes and np.isclose(surrogate.margins(failed), values, 0.5, 0).any():
        return None
    if any(fit.noisy or fit.signs_only for fit in surrogate.pieces):
        return None
    point = finding.design_points[:1] if surrogate.modes else x[[np.argmax(weights)]]
    just = 0.02  # In deviations of the inputs.
    for _ in range(3):
        steepness = max(float(np.linalg.norm(slopes := surrogate.slopes(point, spread))), 1e-100)
        step = np.clip(just / 2 - surrogate.mean(point) / steepness, -1, 1)
        point = calls.possible(point + step * spread * slopes / steepness)
    safe = calls.margins > 0
    if surrogate.modes:
        safe &= cdist(calls.scaled(point), calls.scaled(calls.x))[0] < 0.3 * x.shape[1] ** 0.5
    tried = (surrogate.mean(calls.x[safe]) < just * steepness).any()
    return None if tried or not calls.is_new(point)[0] else point


def beside_undefined(finding: Finding, calls: EventCalls) -> Array | None:
    """A point on the safe side of the first call without a value that counts as failed. A solver
    may break down because the structure does, or for a reason of its own: then it does here too."""
    surrogate, spread = finding.surrogate, calls.features.spread
    x = calls.x[calls.undefined(calls.tree) & (calls.limit.undefined < 0)]
    if not len(x) or any(fit.signs_only for fit in surrogate.pieces):
        return None
    x = x[[np.argmax(surrogate.mean(x))]]
    slopes = surrogate.slopes(x, spread)
    moved = x + 1.5 * spread * slopes / max(float(np.linalg.norm(slopes)), 1e-100)
    point = np.clip(moved, calls.x.min(axis=0), calls.x.max(axis=0))
    return point if calls.is_new(point)[0] else None


def across(ranges: dict[int, Array], finding: Finding, calls: EventCalls) -> Array | None:
    """Points that fill any gap between the calls that is over a tenth of an input's range, in all
    these inputs at once: a resonance may hide in one. Their other inputs are those of failures."""
    fillings, rng = {}, np.random.default_rng(len(calls))
    for variable, (low, high) in ranges.items():
        seen = np.unique(np.r_[0, np.clip((calls.x[:, variable] - low) / (high - low), 0, 1), 1])
        pieces = np.ceil(np.diff(seen) * 10 - 1e-9).astype(int)
        inner = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(seen, seen[1:], pieces)]
        fillings[variable] = low + (high - low) * rng.permutation(np.concatenate(inner))
    x = failures if len(failures := finding.failures()[0]) else calls.x
    points = x[rng.integers(len(x), size=max(map(len, fillings.values())))]
    for variable, values in fillings.items():
        points[: len(values), variable] = values
    if len(points) and calls.density.structure.discrete_variables():
        points = (points := calls.distinct(calls.possible(points)))[calls.is_new(points)]
    return points if len(points) else None
