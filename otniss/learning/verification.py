"""Calls that verify a surrogate where its own variance would send none.

Each check takes an assessment and the calls, and returns physical points, or None if it has passed.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array, resample
from ..kriging.selection import CLUSTER_DISTANCE, distinct_rows
from ..kriging.system_surrogate import Surrogate
from .calls import EventCalls
from .goal import Assessment

#: A mode is checked until it has calls at this many separate places.
_PLACES = 6
#: A region that holds this share of Pf is worth a check.
_MATERIAL_SHARE = 0.05
#: Greatest distance, in standard deviations, at which a safe call confirms the boundary.
_BOUNDARY_GAP = 0.02


def unconfirmed(surrogate: Surrogate, x: Array, failures: Array) -> Array:
    """Which of the predicted failures `x` lie where no call has failed.

    A failed call confirms a point if it lies at least half as far from the centre, along the line
    to the point or along the surrogate's direction of descent there.
    """
    if not len(failures):
        return np.ones(len(x), bool)
    features = surrogate.used_fits[0].features
    z, failed = features.scaled(x), features.scaled(failures)
    alone = (z @ failed.T).max(axis=1) < (z * z).sum(axis=1) / 2
    if alone.any():
        descents = -surrogate.slopes(x[alone], features.spread)
        along = (descents * z[alone]).sum(axis=1)
        alone[alone] = (descents @ failed.T).max(axis=1) < along - abs(along) / 2
    # Where the centre itself fails, any failure stands for all.
    return alone & (surrogate.mean(features.centre[None])[0] > 0)


def _typical_failures(assessment: Assessment) -> tuple[Array, Array]:
    """A few hundred predicted failures, and their shares of Pf."""
    x, weights = assessment.failures()
    if not len(x):
        return x, weights
    rows, shares = resample(weights, np.random.default_rng(0))
    return x[rows], shares


def _central(x: Array, shares: Array, calls: EventCalls) -> Array:
    """The fifth of the points that lie nearest to the others."""
    z = calls.scaled(x)
    return x[np.argsort(cdist(z, z) @ shares)[: max(len(z) // 5, 1)]]


def _unvisited(x: Array, calls: EventCalls) -> Array:
    """Which points have no call within half a standard deviation in each input, on average."""
    return calls.distances(x).min(axis=1) > 0.5 * np.sqrt(x.shape[1])


def in_failure_region(assessment: Assessment, calls: EventCalls) -> Array | None:
    """A typical point, rather deep, in a predicted failure region where no call has failed."""
    x, shares = _typical_failures(assessment)
    if not len(x):
        return None
    alone = unconfirmed(assessment.surrogate, x, calls.failures) & calls.is_new(x)
    if shares @ alone < _MATERIAL_SHARE:
        return None
    central = _central(x[alone], shares[alone], calls)
    return central[[np.argmin(assessment.surrogate.mean(central))]]


def near_boundary(assessment: Assessment, calls: EventCalls) -> Array | None:
    """A typical predicted failure near the boundary, unless a call lies near it."""
    x, shares = _typical_failures(assessment)
    if not len(x):
        return None
    central = _central(x, shares, calls)
    point = central[[np.argmax(assessment.surrogate.mean(central))]]
    return point if _unvisited(point, calls)[0] else None


class YoungModeCheck:
    """Tries a mode that has calls at few places: at its design point, and then at a typical failure
    far from its calls.

    A stencil shows a mode's gradient, but not how it bends. Another mode may hide it at those
    points, so the tries are limited.
    """

    def __init__(self) -> None:
        self._tries = 0

    def __call__(self, assessment: Assessment, calls: EventCalls) -> Array | None:
        surrogate = assessment.surrogate
        if not surrogate.modes or self._tries >= _PLACES * len(surrogate.used_fits):
            return None
        x, shares = _typical_failures(assessment)
        design_points = assessment.design_points
        radii = np.linalg.norm(calls.scaled(design_points), axis=1)
        worthwhile = _unvisited(design_points, calls) & (radii < radii[0] + 3)
        design_points = calls.no_points if surrogate.linear else design_points[worthwhile]
        owners = surrogate.predict(x)[0]
        design_owners = surrogate.predict(design_points)[0]
        points = calls.no_points
        columns = np.cumsum([0, *map(len, surrogate.used_fits)])
        for column, fit in zip(columns, surrogate.used_fits):
            own = owners == column
            known = fit.process.x[fit.process.known]
            places = distinct_rows(known, CLUSTER_DISTANCE).sum()
            if 0 < places < _PLACES and column in design_owners:
                points = np.vstack([points, design_points[design_owners == column][:1]])
            elif 0 < places < _PLACES / 2 and shares @ own >= _MATERIAL_SHARE:
                gaps = cdist(fit.features(x[own]), known).min(axis=1)
                points = np.vstack([points, x[own][np.argsort(gaps)[int(0.8 * len(gaps))]]])
        points = calls.new(points)
        self._tries += len(points)
        return points if len(points) else None


def before_boundary(assessment: Assessment, calls: EventCalls) -> Array | None:
    """A point just on the safe side of the boundary, unless a safe call is there.

    If failed calls only give signs, the margin may jump to failure before it has fallen to zero.
    And before the likeliest mode may lie one in smaller units, whose failures pass for its zeros.
    """
    surrogate, spread = assessment.surrogate, calls.features.spread
    x, weights = assessment.failures()
    failed = calls.margins <= 0
    if not len(x) or not failed.any() or not surrogate.exact:
        return None
    if surrogate.modes:
        point = assessment.design_points[:1]
    elif np.isclose(surrogate.margins(calls.failures), calls.margins[failed], 0.5, 0).any():
        return None  # The smooth margin goes on beyond the boundary.
    else:
        point = x[[np.argmax(weights)]]
    for _ in range(3):  # Newton's steps.
        slopes = surrogate.slopes(point, spread)
        steepness = max(float(np.linalg.norm(slopes)), 1e-100)
        step = np.clip(_BOUNDARY_GAP / 2 - surrogate.mean(point) / steepness, -1, 1)
        point = calls.feasible(point + step * spread * slopes / steepness)
    safe = calls.margins > 0
    if surrogate.modes:
        safe &= calls.distances(point)[0] < 0.3 * x.shape[1] ** 0.5
    confirmed = (surrogate.mean(calls.x[safe]) < _BOUNDARY_GAP * steepness).any()
    return None if confirmed or not calls.is_new(point)[0] else point


def beside_undefined(assessment: Assessment, calls: EventCalls) -> Array | None:
    """A point on the safe side of the safest call without a value that counts as failed. A solver
    may break down because the structure does, or for a reason of its own: then it does here too."""
    surrogate, spread = assessment.surrogate, calls.features.spread
    x = calls.x[calls.undefined(calls.tree) & (calls.limit.undefined < 0)]
    if not len(x) or any(fit.signs_only for fit in surrogate.used_fits):
        return None
    x = x[[np.argmax(surrogate.mean(x))]]
    slopes = surrogate.slopes(x, spread)
    moved = x + 1.5 * spread * slopes / max(float(np.linalg.norm(slopes)), 1e-100)
    point = np.clip(moved, calls.x.min(axis=0), calls.x.max(axis=0))
    return point if calls.is_new(point)[0] else None


def across_ranges(
    ranges: dict[int, Array], assessment: Assessment, calls: EventCalls
) -> Array | None:
    """Points that fill any gap between the calls that is over a tenth of an input's range, in all
    these inputs at once: a resonance may hide in one. Their other inputs are those of failures."""
    rng = np.random.default_rng(len(calls))
    fillings = {}
    for variable, (low, high) in ranges.items():
        seen = np.unique(np.r_[0, np.clip((calls.x[:, variable] - low) / (high - low), 0, 1), 1])
        pieces = np.ceil(np.diff(seen) * 10 - 1e-9).astype(int)
        inner = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(seen, seen[1:], pieces)]
        fillings[variable] = low + (high - low) * rng.permutation(np.concatenate(inner))
    failures = assessment.failures()[0]
    x = failures if len(failures) else calls.x
    points = x[rng.integers(len(x), size=max(map(len, fillings.values())))]
    for variable, values in fillings.items():
        points[: len(values), variable] = values
    if len(points) and calls.density.structure.discrete_variables():
        points = calls.new(calls.distinct(calls.feasible(points)))
    return points if len(points) else None


def _isolated(surrogate: Surrogate, x: Array, failures: Array, weights: Array) -> Array:
    """Which of the points no straight path of failure joins to a likely one of `failures`."""
    edges = np.cumsum(weights) / weights.sum()
    likely = failures[np.searchsorted(edges[:-1], (np.arange(32) + 0.5) / 32)]
    paths = x[:, None, None] + np.linspace(0.1, 0.9, 9)[:, None] * (likely - x[:, None])[:, :, None]
    failed = surrogate.mean(paths.reshape(-1, x.shape[1])) <= 0
    return np.asarray(~np.any(failed.reshape(paths.shape[:3]).all(axis=2), axis=1))


def _inward_moves(z: Array) -> Array:
    """Standard points that each take one of eight groups of the inputs inwards from `z`, by much or
    by little. All inputs move slightly, or a model that ignores a group would repeat its value."""
    groups = np.where(abs(z) > 0.5, np.cumsum(abs(z) > 0.5) % 8, -1)
    members = groups == np.arange(8)[:, None]
    moves = np.vstack([z * np.where(members, share, 0.99) for share in (0.05, 0.6, 0.85)])
    return moves[(moves**2).sum(axis=1) < 0.93 * z @ z]


def inwards(rows: Array, count: int, assessment: Assessment, calls: EventCalls) -> Array | None:
    """Up to `count` points that follow the isolated failures among `rows` towards the origin.

    The surrogate fits such a failure as a small region without probability, so no pick goes there.
    But it may go on inwards, as behind a rare switch.
    """
    surrogate = assessment.surrogate
    failures, weights = assessment.failures()
    rows = rows[calls.margins[rows] <= 0]
    if surrogate.linear or surrogate.modes or not len(failures) or not len(rows):
        return None
    z = calls.standard[rows[_isolated(surrogate, calls.x[rows], failures, weights)]]
    z = z[np.argsort((z * z).sum(axis=1))]
    points = calls.no_points
    for row, start in enumerate(z):
        # One that lies behind a nearer failure has been followed with that.
        behind = z[:row] @ start > 0.8 * (z[:row] ** 2).sum(axis=1)
        if len(points) < count and not behind.any() and len(moves := _inward_moves(start)):
            points = np.vstack([points, calls.new(calls.physical(moves))])
    return calls.distinct(points)[:count] if len(points) else None
