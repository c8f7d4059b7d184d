"""The model along each stationed parameter, through one point: a few calls show its shape."""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from .._arrays import placed
from .._typing import Array
from ..laws.structure import Structure

#: A profile has so many nodes. Every eighth is called, and so a peak of a tenth of the range twice.
NODES, _FIRST_STEP = 161, 8
FIRST_CALLS = NODES // _FIRST_STEP + 1
#: A stretch is halved, twice at most, where the profile bends by this share of its range.
_BENT, _MOST_HALVED = 0.05, 6


def _between(values: Array, step: int) -> Array:
    """The new nodes on both sides of the sharpest bends."""
    nodes = np.arange(step, NODES - step, step)
    known = np.where(np.isfinite(values), values, np.nan)
    bends = abs(known[nodes - step] - 2 * known[nodes] + known[nodes + step])
    sizes = np.fmax.reduce(known) - np.fmin.reduce(known)
    bends = np.nan_to_num(bends / np.fmax(sizes, 1e-300)).max(axis=1)
    order = np.argsort(-bends)[:_MOST_HALVED]
    chosen = nodes[order[bends[order] > _BENT]]
    return np.unique(np.r_[chosen - step // 2, chosen + step // 2])


def _filled(values: Array) -> Array:
    rows, finite = np.flatnonzero(~np.isnan(values)), values[np.isfinite(values)]
    if len(rows) < 2 or not len(finite):
        return np.zeros(NODES)
    margin = np.ptp(finite) or 1.0
    known = np.clip(values[rows], finite.min() - margin, finite.max() + margin)
    return CubicSpline(rows, known)(np.clip(np.arange(NODES), rows[0], rows[-1]))


def sweep(
    structure: Structure,
    indices: list[int],
    z: Array,
    theta: Array,
    model: Callable[[Array], Array],
) -> Array:
    """Profiles as (outputs, parameters, nodes), at the normal scores `z` of the inputs. `model`
    gives NaN where it has no value."""
    grids = np.linspace(structure.space.low, structure.space.high, NODES)
    nodes, table = [np.arange(0, NODES, _FIRST_STEP)] * len(indices), np.empty(0)
    for step in (_FIRST_STEP, _FIRST_STEP // 2, 0):
        thetas = np.vstack(
            [placed(theta, [i], grids[node, i, None]) for i, node in zip(indices, nodes)]
        )
        if not len(thetas):
            break
        x = structure.from_normal(np.tile(z, (len(thetas), 1)), thetas)
        values = model(x).reshape(len(thetas), -1)
        if not table.size:
            table = np.full((len(indices), NODES, values.shape[1]), np.nan)
        table[np.repeat(range(len(indices)), [len(node) for node in nodes]), np.hstack(nodes)] = (
            values
        )
        nodes = [_between(table[row], step) for row in range(len(indices))] if step else []
    return np.apply_along_axis(_filled, 2, table.transpose(2, 0, 1))
