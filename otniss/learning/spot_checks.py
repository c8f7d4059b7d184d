"""Calls that test a surrogate where it is sure of itself. Each function gives one, or None."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

from .._arrays import resample
from .._typing import Array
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
