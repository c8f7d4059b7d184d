"""The predictive sampling density: about the average of f(x | θ) over the box.

It covers every support, and keeps the weights bounded or nearly so. It need not be that average
exactly, since each sampler reports the density that it really draws from.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh
from scipy.special import logsumexp, ndtr, ndtri

from .. import _clock
from .._openturns import naming
from .._typing import Array
from ..laws.groups import Group, NormalCoupled, Single
from ..laws.structure import Structure
from ..parameters.space import ParameterSpace
from ..univariate.base import log_normal
from .density import Density
from .designs import fixed_points
from .tables import predictive_map
from .weighted import WeightedSample

#: A corner's variance may pass that of the sampling density by this factor, in any direction.
_WIDER = 1.1
#: For each point; and once the time limit has passed.
_COMPANIONS, _HURRIED = 256, 16
_COMPANION_SETS = 32


def _toward_ends(space: ParameterSpace, indices: list[int], uniform: Array) -> Array:
    """Rows of θ in which each of `indices` lies at either end of its range one time in eight."""
    thetas = np.repeat(space.center[None], len(uniform), axis=0)
    for i, column in zip(indices, uniform.T):
        thetas[:, i] = space.parameters[i].quantile(np.clip((column - 0.125) / 0.75, 0, 1))
    return thetas


class _Precise:
    def __init__(self, group: Group, space: ParameterSpace) -> None:
        self._group, self._theta = group, space.center[None]

    def physical(self, u: Array, x: Array) -> Array:
        return self._group.from_normal(u, self._theta, x)

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        return np.zeros(len(u))


class _Mixture:
    """One input, from a finite mixture of its laws."""

    def __init__(self, group: Single, space: ParameterSpace) -> None:
        self._variable = group.variables[0]
        self._map = predictive_map(group.law, space)

    def physical(self, u: Array, x: Array) -> Array:
        return self._map.forward(u[:, self._variable])[:, None]

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        return self._map.log_density(u[:, self._variable], x[:, self._variable])


class _Correlated:
    """Predictive marginals over correlated normal scores.

    The copula's own matrix would be too narrow: moving the marginals apart weakens the
    dependence. So the scores take the covariance that they have when θ varies too, widened
    until no corner of the copula's parameters spreads much further in any direction.
    """

    def __init__(self, group: NormalCoupled, space: ParameterSpace) -> None:
        self._variables = group.variables
        self._maps = [predictive_map(d, space) for d in group.laws]
        size, copula = len(group.variables), group.copula
        uniform = fixed_points(1024, size + len(group.parameters))
        u = np.zeros((len(uniform), max(group.variables) + 1))
        u[:, group.variables] = ndtri(uniform[:, :size])
        x = group.from_normal(u, _toward_ends(space, group.parameters, uniform[:, size:]), u)
        covariance = np.corrcoef([map_.inverse(column) for map_, column in zip(self._maps, x.T)])
        for corner in space.corners(copula.parameters, 16):
            ratios, axes = eigh(group.correlation(copula.at(corner)), covariance)
            axes = covariance @ axes
            covariance = covariance + (axes * np.maximum(ratios / _WIDER - 1, 0)) @ axes.T
        self._factor = np.linalg.cholesky(covariance)

    def physical(self, u: Array, x: Array) -> Array:
        scores = self._factor @ u[:, self._variables].T
        return np.array([map_.forward(z) for map_, z in zip(self._maps, scores)]).T

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        scores = u[:, self._variables].T
        total = log_normal(scores).sum(axis=0) - np.log(np.diag(self._factor)).sum()
        for map_, z, variable in zip(self._maps, self._factor @ scores, self._variables):
            total += map_.log_density(z, x[:, variable]) - log_normal(z)
        return total


class _Companions:
    """Any other joint law: θ is drawn with x, on further coordinates of the space.

    The density of a point is the mean of f(x | θ) over its own θ and over companions drawn
    the same way. All those θ are exchangeable, so the point is a draw from their mixture, and
    the estimate has no bias whatever their number. Each unit has its own companions, so that
    the spread between units includes theirs.
    """

    def __init__(
        self, group: Group, space: ParameterSpace, start: int, rng: np.random.Generator
    ) -> None:
        self._group, self._space = group, space
        self._columns = slice(start, start + len(group.parameters))
        uniform = rng.random((_COMPANION_SETS, _COMPANIONS, len(group.parameters)))
        self._companions = [_toward_ends(space, group.parameters, shares) for shares in uniform]

    def _thetas(self, u: Array) -> Array:
        return _toward_ends(self._space, self._group.parameters, ndtr(u[:, self._columns]))

    def physical(self, u: Array, x: Array) -> Array:
        return self._group.from_normal(u, self._thetas(u), x)

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        total = self._group.log_density(x, self._thetas(u), paired=True)
        for unit, thetas in enumerate(self._companions):
            in_unit = np.flatnonzero(units == unit)
            thetas = thetas[:_HURRIED] if _clock.left() < 0 else thetas
            for start in range(0, len(in_unit), 4096):
                rows = in_unit[start : start + 4096]
                table = np.vstack([total[rows], self._group.log_density(x[rows], thetas)])
                total[rows] = logsumexp(table, axis=0) - np.log(len(table))
        return total


class Predictive(Density):
    name = "predictive"

    def __init__(self, structure: Structure, rng: np.random.Generator) -> None:
        super().__init__(structure)
        self._samplers = []
        for group in structure.groups:
            with naming(group.label):
                self._samplers.append(self._sampler(group, rng))

    def _sampler(
        self, group: Group, rng: np.random.Generator
    ) -> _Precise | _Mixture | _Correlated | _Companions:
        space = self.structure.space
        if not group.parameters:
            return _Precise(group, space)
        if isinstance(group, Single):
            return _Mixture(group, space)
        if isinstance(group, NormalCoupled):
            return _Correlated(group, space)
        self.dimension += len(group.parameters)
        return _Companions(group, space, self.dimension - len(group.parameters), rng)

    def physical(self, u: Array) -> Array:
        x = np.empty((len(u), self.inputs))
        for group, sampler in zip(self.structure.groups, self._samplers if len(u) else []):
            x[:, group.variables] = sampler.physical(u, x)
        return x

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        return np.sum([sampler.log_density(u, x, units) for sampler in self._samplers], axis=0)

    def weigh(
        self,
        u: Array,
        log_coefficients: Array,
        units: Array,
        unit_count: int,
        sources: Array,
        values: Array | None = None,
    ) -> WeightedSample:
        if self.dimension > self.inputs:
            pools = WeightedSample(u, log_coefficients, units, unit_count, sources)
            pools = pools.pooled(_COMPANION_SETS)
            log_coefficients, units, unit_count = pools.log_weights, pools.units, pools.unit_count
        return super().weigh(u, log_coefficients, units, unit_count, sources, values)
