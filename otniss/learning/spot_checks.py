"""Calls that test a surrogate where it is sure of itself."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from .._arrays import resample
from .._typing import Array
from ..kriging.system import members_of
from ..samplers.design_points.descent import FARTHEST
from .consistency import unconfirmed
from .misclassification import Misclassification
from .training import TrainingSet

#: The share of Pf that may lie where no call has failed.
_UNCONFIRMED = 0.1
#: A check must bring the boundary this many deviations nearer to a call, on average.
_LEAST_GAIN = 0.25
#: Only a call within this share of its radius from the boundary has tried it.
_ON_BOUNDARY = 0.015
#: The widest stretch of a constant's range that no call may have seen.
_WIDEST_GAP = 0.1
#: A call is beside a point within so many deviations of each input.
_BESIDE = 0.5
#: The step from a call without a value to the safe side, in deviations.
_ASIDE = 1.5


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


def on_boundary(
    risk: Misclassification, training: TrainingSet, rng: np.random.Generator
) -> Array | None:
    """The point of the boundary that brings a bound's Pf nearest to a call.

    A process can be sure of a stretch that it has only extrapolated to, as beside a pole.
    """

    def fails(z: Array) -> Array:
        return risk.surrogate.mean(training.physical(z)) <= 0

    drawn = [resample(row, rng) for row in risk.shares[:2] * risk.failed if row.any()]
    if not drawn or fails(np.zeros((1, training.density.inputs)))[0]:
        return None
    x = risk.pool.points[np.concatenate([rows for rows, _ in drawn])]
    z, calls = np.split(training.density.standard(np.vstack([x, training.x])), [len(x)])
    steps = np.full(len(z), 0.5)
    for step in 0.5 ** np.arange(2, 12):
        steps += np.where(fails(steps[:, None] * z), -step, step)
    z = steps[:, None] * z
    on_it = fails(calls * (1 - _ON_BOUNDARY)) != fails(calls * (1 + _ON_BOUNDARY))
    nearer = np.maximum(cdist(z, calls[on_it]).min(axis=1, initial=FARTHEST) - cdist(z, z), 0)
    gains = (nearer @ block_diag(*(shares for _, shares in drawn)).T).max(axis=1)
    return training.physical(z[[np.argmax(gains)]]) if gains.max() > _LEAST_GAIN else None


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
    return points


def unvisited(
    risk: Misclassification, training: TrainingSet, rng: np.random.Generator
) -> Array | None:
    """A typical failure that lies nearest the boundary, unless a call has been made beside it."""
    if not (weights := risk.shares[:2].sum(axis=0) * risk.failed).any():
        return None
    rows, shares = resample(weights, rng)
    z = training.scaled(x := risk.pool.points[rows])
    central = x[np.argsort(cdist(z, z) @ shares)[: max(len(z) // 5, 1)]]
    point = central[[np.argmax(risk.surrogate.mean(central))]]
    beside = cdist(training.scaled(point), training.scaled(training.x)).min()
    return point if beside > _BESIDE * np.sqrt(z.shape[1]) else None


def beside_undefined(risk: Misclassification, training: TrainingSet) -> Array | None:
    """A point on the safe side of a call without a value that counts as failed. A solver may break
    down because the structure does, or for a reason of its own: then it will there too."""
    x, surrogate = (
        training.x[training.undefined(training.tree) & training.undefined_fails],
        risk.surrogate,
    )
    if not len(x) or any(
        member.regions for member in members_of(surrogate, training.tree).values()
    ):
        return None
    x, spread = x[[np.argmax(surrogate.mean(x))]], training.scaled.spread
    slopes = surrogate.slopes(x, spread)
    moved = x + _ASIDE * spread * slopes / max(float(np.linalg.norm(slopes)), 1e-100)
    point = np.clip(moved, training.x.min(axis=0), training.x.max(axis=0))
    return point if training.is_new(point)[0] else None
