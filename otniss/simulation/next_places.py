"""The places at which a first-order estimate would tell a guide most."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from .._typing import Array
from ..estimation.search import LOWER, UPPER
from ..estimation.stations.guide import Guide

#: A deviation of the guide's index that is not worth a further place.
_CLOSE = 0.01

Ends = tuple[Array, Array]


def _candidates(guide: Guide, ends: Ends, rng: np.random.Generator) -> Array:
    """The known places; others inside, on faces and at corners; and some near the extremes."""
    low, high = ends
    inner = rng.random((768, len(low)))
    inner[256:] = np.clip(2 * inner[256:] - 0.5, 0, 1)
    inner[512:] = inner[512:].round()
    best = np.clip(guide.extremes()[0][[0, 0, 1, 1, -2, -1]], low, high).repeat(40, axis=0)
    moves = rng.normal(size=best.shape) * 0.15 * (rng.random(best.shape) < 0.6)
    return np.clip(np.vstack([guide.places, low + inner * (high - low), best + moves]), low, high)


def _extreme(guide: Guide, start: Array, sign: int, ends: Ends) -> Array:
    def cost_and_slope(t: Array) -> tuple[float, Array]:
        costs = sign * guide(t + np.eye(len(t) + 1, len(t), -1) * 1e-5).extreme(sign)
        return costs[0], (costs[1:] - costs[0]) / 1e-5

    bounds = list(zip(*ends))
    return minimize(cost_and_slope, start, jac=True, bounds=bounds, options={"maxfun": 20}).x


def next_places(
    guide: Guide, ends: Ends, signs: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    """The guide's extremes of these signs. Then, up to `count` in all, and in turn: where an
    extreme may hide, and where the guide is poorest."""
    guess = guide(t := _candidates(guide, ends, rng))
    errors, possible = np.hypot(guess.errors, guess.shift_errors / 2), ~guess.zero
    costs = {sign: sign * guess.extreme(sign) for sign in (UPPER, LOWER, 0)}
    factors, turns = guide.shapes(t) * errors[:, None], (*signs, 0, signs[0], 0)
    picks = [_extreme(guide, t[costs[sign].argmin()], sign, ends) for sign in signs]
    # An error matters less where Pf is negligible beside the upper bound.
    below = (guess.levels + 2 * errors - guess.levels.max()).clip(-9, 0)
    matters = np.where(possible, np.exp(below / 3), 0.02)
    for turn in range(count - len(picks)):
        errors, sign = np.linalg.norm(factors, axis=1), turns[turn % len(turns)]
        gains = np.minimum(2.5 * errors - costs[sign] + costs[sign].min(), errors) * possible
        scores = gains if sign and gains.max() > _CLOSE else errors * matters
        if scores[(row := scores.argmax())] > _CLOSE:
            picks.append(t[row])
            factors -= np.outer(factors @ factors[row], factors[row]) / errors[row] ** 2
    return np.array(picks)
