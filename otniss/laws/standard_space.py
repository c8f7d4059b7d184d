"""Inputs at one θ as independent normal values, and as the normal scores of their own laws."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._typing import Array
from ..univariate.base import score_of
from .groups import Group, Single
from .marginal import Law
from .structure import Structure

_FARTHEST, _BISECTIONS = 14.0, 18


def _bisected(group: Group, u: Array, x: Array, theta: Array, place: int, side: np.ufunc) -> Array:
    variable = group.variables[place]
    u[:, variable] = 0
    for step in _FARTHEST * 0.5 ** np.arange(1, _BISECTIONS):
        below = side(group.from_normal(u, theta[None], x)[:, place], x[:, variable])
        u[:, variable] += np.where(below, step, -step)
    return u[:, variable].copy()


def _between(low: Array, high: Array) -> Array:
    """Draws of a standard normal variable, from a fixed stream."""
    shares = np.random.default_rng(0).random(len(low))
    return score_of(*((1 - shares) * ndtr(s * low) + shares * ndtr(s * high) for s in (1, -1)))


def to_normal(structure: Structure, x: Array, theta: Array) -> Array:
    """Rosenblatt's transform. An atom goes to any of its normal values, and a constant to 0."""
    u = np.zeros(x.shape)
    for group in structure.groups:
        continuous = all(law.continuous for law in group.members if isinstance(law, Law))
        for place, variable in enumerate(group.variables):
            if isinstance(group, Single) and continuous:
                u[:, variable] = group.law.score(x[:, variable], theta[None], paired=True)
            elif variable not in structure.constants:
                low = _bisected(group, u, x, theta, place, np.less)
                if not continuous:
                    high = _bisected(group, u, x, theta, place, np.less_equal)
                    u[:, variable] = _between(low, high)
    return np.clip(u, -_FARTHEST, _FARTHEST)


def own_scores(structure: Structure, u: Array, theta: Array) -> Array:
    """The normal score of each input within its own law, at these independent normal values."""
    scores, x = u.copy(), structure.from_normal(u, theta[None])
    for group in structure.groups:
        for variable in () if isinstance(group, Single) else group.variables:
            if (law := structure.marginal(variable)).continuous:
                scores[:, variable] = law.score(x[:, variable], theta[None], paired=True)
    return scores
