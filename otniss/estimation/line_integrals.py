"""Closed-form line integrals of GILS for independent normal and lognormal inputs.

From appendix B of Song et al., *Adaptive reliability analysis for rare events evaluation with
global imprecise line sampling*, for any segment of a line. A "point" here is a whole segment.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

from .._typing import Array
from ..laws.groups import Single
from ..laws.structure import Structure
from ..univariate.families import LogNormal, Normal

#: The integral is no product over inputs, so that pairs cost a pass each.
_MOST_PARAMETERS = 12


def log_normal_mass(start: Array, end: Array) -> Array:
    """log(Φ(end) - Φ(start)), from the nearer tail."""
    upper = start > -end
    near, far = log_ndtr(np.where(upper, -start, end)), log_ndtr(np.where(upper, -end, start))
    with np.errstate(divide="ignore"):
        return near + np.log1p(-np.exp(far - near))


class LineIntegrals:
    """A segment is a row: its two ends, then for each imprecise input its standard coordinate at
    t = 0, its direction cosine, and the mean and deviation that it was drawn with."""

    def __init__(self, structure: Structure) -> None:
        self.parameters = structure.space.imprecise
        self._groups = [g for g in structure.groups if g.parameters and isinstance(g, Single)]

    @staticmethod
    def exist_for(structure: Structure) -> bool:
        return 0 < len(structure.space.imprecise) <= _MOST_PARAMETERS and all(
            isinstance(group, Single) and isinstance(group.law.family, (Normal, LogNormal))
            for group in structure.groups
            if group.parameters
        )

    def segments(self, origins: Array, directions: Array, ends: Array, thetas: Array) -> Array:
        columns = list(ends.T)
        for group in self._groups:
            drawn = np.broadcast_arrays(*group.law.native(thetas, paired=True)[:2], ends[:, 0])[:2]
            columns += [origins[:, group.variables[0]], directions[:, group.variables[0]], *drawn]
        return np.column_stack(columns)

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        """log ∫ f(x | θ) / f(x | drawn θ) φ(t) dt, whose exponent is -(a t² + 2 b t + c) / 2."""
        a, b, c, log_scale = np.ones(1), np.zeros(1), np.zeros(1), np.zeros(1)
        for k, group in enumerate(self._groups):
            origin, cosine, drawn_mu, drawn_sigma = x[:, 2 + 4 * k : 6 + 4 * k].T
            mu, sigma = group.law.native(thetas, paired)[:2]
            offset = (drawn_mu + drawn_sigma * origin - mu) / sigma
            slope = drawn_sigma * cosine / sigma
            a = a + slope**2 - cosine**2
            b = b + offset * slope - origin * cosine
            c = c + offset**2 - origin**2
            log_scale = log_scale + np.log(drawn_sigma / sigma)
        root, centre = np.sqrt(a), -b / a
        mass = log_normal_mass(root * (x[:, 0] - centre), root * (x[:, 1] - centre))
        return log_scale - np.log(root) - (c + b * centre) / 2 + mass
