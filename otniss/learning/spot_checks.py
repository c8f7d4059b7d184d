"""Calls that test a surrogate where it is sure of itself."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import resample
from .._typing import Array
from .consistency import unconfirmed
from .misclassification import Misclassification
from .training import TrainingSet

#: The share of Pf that may lie where no call has failed.
_UNCONFIRMED = 0.05
#: The widest stretch of a constant's range that no call may have seen.
_WIDEST_GAP = 0.1
#: A call is beside a point within so many deviations of each input.
_BESIDE = 0.5
#: The step from a call without a value to the safe side, in deviations.
_ASIDE = 1.5
#: A safe call confirms a jump within so many deviations.
_JUST = 0.02


def in_failure(
    risk: Misclassification, training: TrainingSet, rng: np.random.Generator
) -> Array | None:
    """A typical point, rather deep, of a predicted failure region in which no call has failed."""
    weights = risk.shares[:2].sum(axis=0) * risk.failed
    if not weights.any():
        return None
    rows, shares = resample(weights, rng)
    x = risk.pool.points[rows]
    alone = unconfirmed(risk.surrogate, x, training.failures, training.scaled) & training.is_new(x)
    if shares @ alone < _UNCONFIRMED:
        return None
    z = training.scaled(x[alone])
    central = x[alone][np.argsort(cdist(z, z) @ shares[alone])[: max(len(z) // 5, 1)]]
    return central[[np.argmin(risk.surrogate.mean(central))]]


def before_jump(risk: Misclassification, training: TrainingSet) -> Array | None:
    """A point just on the safe side, if failed calls only give signs and no safe call is there.
    The margin may jump to failure before it has fallen to zero."""
    surrogate, spread, safe = risk.surrogate, training.scaled.spread, training.margins > 0
    failed, values = training.failures, training.margins[training.margins <= 0]
    if not risk.failed.any() or np.isclose(surrogate.margins(failed), values, 0.5, 0).any():
        return None
    point = risk.pool.points[[np.argmax(risk.shares[1] * risk.failed)]]
    for _ in range(3):
        steepness = max(float(np.linalg.norm(slopes := surrogate.slopes(point, spread))), 1e-100)
        step = np.clip(_JUST / 2 - surrogate.mean(point) / steepness, -1, 1)
        point = training.possible(point + step * spread * slopes / steepness)
    tried = (surrogate.mean(training.x[safe]) < _JUST * steepness).any()
    return None if tried or not training.is_new(point)[0] else point


def across(
    risk: Misclassification | None,
    training: TrainingSet,
    ranges: dict[int, Array],
    rng: np.random.Generator,
) -> Array:
    """Points that fill the gaps between the calls, in all these inputs at once: a resonance may
    hide in one. Their other inputs are those of failures."""
    fillings = {}
    for variable, (low, high) in ranges.items():
        seen = np.unique(np.r_[0, np.clip((training.x[:, variable] - low) / (high - low), 0, 1), 1])
        pieces = np.ceil(np.diff(seen) / _WIDEST_GAP - 1e-9).astype(int)
        inner = [np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(seen, seen[1:], pieces)]
        fillings[variable] = low + (high - low) * rng.permutation(np.concatenate(inner))
    x = training.x if risk is None or not risk.failed.any() else risk.pool.points[risk.failed]
    points = x[rng.integers(len(x), size=max(map(len, fillings.values())))]
    for variable, values in fillings.items():
        points[: len(values), variable] = values
    if not len(points) or not training.density.structure.discrete_variables():
        return points
    return (points := training.distinct(training.possible(points)))[training.is_new(points)]


def _shallow_failure(
    risk: Misclassification, training: TrainingSet, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A typical failure that lies nearest the boundary; and those that it was chosen among."""
    rows, shares = resample(risk.shares[:2].sum(axis=0) * risk.failed, rng)
    z = training.scaled(x := risk.pool.points[rows])
    central = x[np.argsort(cdist(z, z) @ shares)[: max(len(z) // 5, 1)]]
    return central[[np.argmax(risk.surrogate.mean(central))]], x


def unvisited(
    risk: Misclassification, training: TrainingSet, rng: np.random.Generator
) -> Array | None:
    """A typical failure near the boundary, unless a call has been made beside it."""
    if not risk.shares[:2, risk.failed].any():
        return None
    point = _shallow_failure(risk, training, rng)[0]
    beside = cdist(training.scaled(point), training.scaled(training.x)).min()
    return point if beside > _BESIDE * np.sqrt(point.shape[1]) else None


def untried_times(
    time: int, risk: Misclassification, training: TrainingSet, rng: np.random.Generator
) -> Array | None:
    """The same, unless a call at one of the pool's times lies as near the boundary as most of its
    failures do. `time` is the input."""
    if not risk.shares[:2, risk.failed].any():
        return None
    point, failures = _shallow_failure(risk, training, rng)
    calls = training.x[np.isin(training.x[:, time], risk.pool.points[:, time])]
    depth = np.median(abs(risk.surrogate.mean(failures)))
    return None if len(calls) and (abs(risk.surrogate.mean(calls)) <= depth).any() else point


def beside_undefined(risk: Misclassification, training: TrainingSet) -> Array | None:
    """A point on the safe side of a call without a value that counts as failed. A solver may break
    down because the structure does, or for a reason of its own: then it will there too."""
    x, surrogate = (
        training.x[training.undefined(training.tree) & training.undefined_fails],
        risk.surrogate,
    )
    if not len(x) or any(piece.regions for piece in surrogate.pieces):
        return None
    x, spread = x[[np.argmax(surrogate.mean(x))]], training.scaled.spread
    slopes = surrogate.slopes(x, spread)
    moved = x + _ASIDE * spread * slopes / max(float(np.linalg.norm(slopes)), 1e-100)
    point = np.clip(moved, training.x.min(axis=0), training.x.max(axis=0))
    return point if training.is_new(point)[0] else None
