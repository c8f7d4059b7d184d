"""The predictive sampling density: about the average of f(x | θ) over the box.

It covers every support, and keeps the weights bounded or nearly so. It need not be that average
exactly, since each sampler reports the density that it really draws from.

Each independent group of inputs has a sampler. Those use a `_Map` for each input, from a standard
normal score to the mixture of that input's distributions over θ.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import eigh
from scipy.special import logsumexp, ndtr, ndtri

from .. import _clock
from .._arrays import LOG_ZERO, Array, log_sum, placed, tensor
from .._openturns import naming
from ..laws.groups import Group, NormalCoupled, Single
from ..laws.marginals import Law
from ..laws.rival_families import RivalMarginal
from ..laws.space import ParameterSpace
from ..laws.structure import Structure
from ..laws.univariate.families import LARGEST_SCORE, normal_log_pdf, normal_score, step_edges
from .density import Density, fixed_points
from .weighted_sample import WeightedSample

#: The range of the tables, in normal scores. That reaches probabilities of 1e-44 in each tail.
_MAX_SCORE = 14.0
#: The most components of the mixture for one input.
_MAX_COMPONENTS = 1024
#: The tolerance of a tabulated log-density. It costs a little efficiency and no bias.
_LOG_DENSITY_TOLERANCE = 0.02
#: The largest log-ratio of two successive steps between quantiles that a cubic can follow.
_MAX_GROWTH = 0.7
#: In any direction, a corner's variance may pass that of the sampling density by this factor.
_MAX_VARIANCE_RATIO = 1.1
#: The number of companion θ that the density of a point is averaged over; see `_Companions`.
_COMPANIONS = 256
#: The same, once the time limit has passed.
_HURRIED_COMPANIONS = 16
#: The number of sets of companions, and so the most units.
_COMPANION_SETS = 32


def _displacement(law: Law, space: ParameterSpace, index: int) -> float:
    """How far a parameter moves a distribution across its range, in its standard deviations."""
    others = [i for i in law.parameters if i != index]
    values = space.parameters[index].grid(5)[:, None]
    thetas = np.vstack([placed(base, [index], values) for base in space.corners(others, 4)])
    if not law.direct and not law.discrete:  # Its quantiles are slow, so follow the scores.
        z = law.score(law.from_score(np.array([-1.0, 1.0]), space.center[None])[0], thetas)
        steps = abs(np.diff(np.clip(z, -6, 6).reshape(-1, 5, 2), axis=1)).max(axis=2)
        return 2 * steps.sum(axis=1).max()
    x = law.from_score(np.array([-2.0, 2.0]), thetas).reshape(-1, 5, 2)
    deviation = np.maximum((x[..., 1] - x[..., 0]) / 4, 0.5 if law.discrete else 1e-300)
    steps = abs(np.diff(x, axis=1)).max(axis=2) / np.minimum(deviation[:, 1:], deviation[:, :-1])
    return steps.sum(axis=1).max()


def _nodes(law: Law, space: ParameterSpace, index: int) -> tuple[Array, Array]:
    """Chebyshev nodes for one parameter, and their masses.

    They crowd towards the ends, which decide the tails and the supports, and where bounds lie.
    """
    parameter = space.parameters[index]
    is_random = parameter.kind == "distribution"
    size = int(
        np.clip(np.ceil(3 + 2 * _displacement(law, space, index)), 13 if is_random else 4, 65)
    )
    nodes = parameter.low + parameter.width * (1 - np.cos(np.linspace(0, np.pi, size))) / 2
    nodes[-1] = parameter.high
    masses = np.ones(size)
    if is_random:
        # The square root keeps enough weight at the ends of the range for the bounds.
        edges = np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]
        masses = np.sqrt(np.diff(np.ravel(parameter.value.computeCDF(edges[:, None]))) + 1e-6)
    return nodes, masses / masses.sum()


def _components(law: Law, space: ParameterSpace) -> tuple[Array, Array]:
    """Rows of θ and their masses, for a mixture that stands for the average over θ."""
    if isinstance(law, RivalMarginal):
        thetas, masses = zip(*(_components(option, space) for option in law.variants))
        for pick, theta in enumerate(thetas):
            theta[:, law.choice] = pick
        return np.vstack(thetas), np.concatenate(masses) / len(masses)
    if not law.parameters:
        return space.center[None].copy(), np.ones(1)
    nodes, masses = zip(*(_nodes(law, space, i) for i in law.parameters))
    if np.prod([float(len(axis)) for axis in nodes]) <= _MAX_COMPONENTS:
        return placed(space.center, law.parameters, tensor(nodes)), tensor(masses).prod(axis=1)
    uniform = fixed_points(_MAX_COMPONENTS, len(nodes)).T
    values = [n[np.searchsorted(np.cumsum(m)[:-1], u)] for n, m, u in zip(nodes, masses, uniform)]
    inside = placed(space.center, law.parameters, np.column_stack(values))
    thetas = np.vstack([inside, space.corners(law.parameters, 64)])
    return thetas, np.full(len(thetas), 1 / len(thetas))


class _Map:
    """From the standard normal scores u of one input to its values x."""

    def forward(self, u: Array) -> Array:
        raise NotImplementedError

    def inverse(self, x: Array) -> Array:
        raise NotImplementedError

    def log_density(self, u: Array, x: Array) -> Array:
        raise NotImplementedError


class _ExactMap(_Map):
    """For a distribution that no parameter acts on."""

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        self._law = law
        self._theta = space.center[None]

    def forward(self, u: Array) -> Array:
        return self._law.from_score(u, self._theta, paired=True)

    def inverse(self, x: Array) -> Array:
        return self._law.score(x, self._theta, paired=True)

    def log_density(self, u: Array, x: Array) -> Array:
        return self._law.log_pdf(x, self._theta, paired=True)


class _QuantileMap(_Map):
    """A monotonic cubic through quantiles of the mixture.

    The density is the one that the cubic induces, so its distance from the mixture costs a
    little efficiency and no bias.
    """

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        thetas, masses = _components(law, space)
        pooled = law.from_score(np.linspace(-_MAX_SCORE, _MAX_SCORE, 57), thetas)
        x = np.unique(pooled[np.isfinite(pooled)])
        x = x[np.unique(np.linspace(0, len(x) - 1, 128).astype(int))]
        for _ in range(2):
            u, x = self._knots(law, thetas, masses, x)
            even = np.linspace(u[0], u[-1], 280)
            x = np.interp(even, u, x)
        self._u, self._x = self._knots(law, thetas, masses, x)
        with np.errstate(over="ignore"):
            self._curve = PchipInterpolator(self._u, self._x)
        self._log_ends = log_sum(np.fmax(law.log_pdf(self._x[[0, -1]], thetas), LOG_ZERO).T, masses)

    @staticmethod
    def _knots(law: Law, thetas: Array, masses: Array, x: Array) -> tuple[Array, Array]:
        """The mixture's scores at `x`, and `x`, without the knots that rounding has spoilt."""
        x = x[np.r_[True, np.diff(x) > 1e-13 * abs(x[1:])]]
        z = law.score(x, thetas)
        u = normal_score(masses @ ndtr(z), masses @ ndtr(-z))
        finite = abs(u) < LARGEST_SCORE - 1
        u, x = u[finite], x[finite]
        rising = np.r_[True, u[1:] > np.maximum.accumulate(u)[:-1] + 1e-9]
        return u[rising], x[rising]

    def forward(self, u: Array) -> Array:
        return self._curve(np.clip(u, self._u[0], self._u[-1]))

    def inverse(self, x: Array) -> Array:
        return np.interp(x, self._x, self._u)

    def log_density(self, u: Array, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            inside = normal_log_pdf(u) - np.log(np.maximum(self._curve(u, 1), 0))
        # Past the table, a point stands for the rest of the tail: a singular end may hold much.
        return np.select([u <= self._u[0], u >= self._u[-1]], list(self._log_ends), inside)


class _DensityMap(_Map):
    """Integrates the mixture's density, for a distribution with slow quantiles or with atoms."""

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        self._table = law.averaged(
            *_components(law, space), tolerance=_LOG_DENSITY_TOLERANCE, checked=False
        )

    def forward(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._table.from_score(np.clip(u, -_MAX_SCORE, _MAX_SCORE))

    def inverse(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._table.score(x)

    def log_density(self, u: Array, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(abs(u) < _MAX_SCORE, self._table.log_pdf(x), np.inf)


class _DiscreteMap(_Map):
    """For a mixture of discrete distributions. Those are never correlated, so it has no inverse."""

    def __init__(self, law: Law, space: ParameterSpace) -> None:
        thetas, masses = _components(law, space)
        values = np.unique(
            np.concatenate([np.ravel(d.getSupport()) for d, _ in law.shares(thetas)])
        )
        chances = masses @ np.exp(law.log_pdf(values, thetas))
        self._values = values[chances > 0]
        chances = chances[chances > 0] / chances.sum()
        self._log_chances = np.log(chances)
        self._edges = step_edges(chances)

    def forward(self, u: Array) -> Array:
        return self._values[np.searchsorted(self._edges, u)]

    def log_density(self, u: Array, x: Array) -> Array:
        return self._log_chances[np.searchsorted(self._edges, u)]


def _spans_decades(law: Law, space: ParameterSpace) -> bool:
    """Whether the steps between its quantiles grow so fast that no cubic follows them."""
    x = law.from_score(np.linspace(-2, 2, 41), space.center[None], paired=True)
    with np.errstate(all="ignore"):
        growth = np.diff(np.log(np.diff(x)))
    return bool(np.mean(abs(growth) < _MAX_GROWTH) < 0.5)


def _map_of(law: Law, space: ParameterSpace) -> _Map:
    if not law.parameters:
        return _ExactMap(law, space)
    if law.discrete:
        return _DiscreteMap(law, space)
    if law.direct and not _spans_decades(law, space):
        return _QuantileMap(law, space)
    return _DensityMap(law, space)


def _toward_ends(space: ParameterSpace, indices: list[int], uniform: Array) -> Array:
    """Rows of θ in which each of `indices` lies at either end of its range one time in eight."""
    thetas = np.repeat(space.center[None], len(uniform), axis=0)
    for i, column in zip(indices, uniform.T):
        thetas[:, i] = space.parameters[i].quantile(np.clip((column - 0.125) / 0.75, 0, 1))
    return thetas


class _Precise:
    """A group that no parameter acts on. Its density cancels in the weights, and is left out."""

    def __init__(self, group: Group, space: ParameterSpace) -> None:
        self._group = group
        self._theta = space.center[None]

    def physical(self, u: Array, x: Array) -> Array:
        return self._group.from_normal(u, self._theta, x)

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        return np.zeros(len(u))


class _Mixture:
    """One input, from a finite mixture of its distributions."""

    def __init__(self, group: Single, space: ParameterSpace) -> None:
        self._variable = group.variables[0]
        self._map = _map_of(group.law, space)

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
        self._maps = [_map_of(d, space) for d in group.laws]
        size = len(group.variables)
        copula = group.copula
        uniform = fixed_points(1024, size + len(group.parameters))
        u = np.zeros((len(uniform), max(group.variables) + 1))
        u[:, group.variables] = ndtri(uniform[:, :size])
        x = group.from_normal(u, _toward_ends(space, group.parameters, uniform[:, size:]), u)
        covariance = np.corrcoef([map_.inverse(column) for map_, column in zip(self._maps, x.T)])
        for corner in space.corners(copula.parameters, 16):
            ratios, axes = eigh(group.correlation(copula.at(corner)), covariance)
            axes = covariance @ axes
            covariance = (
                covariance + (axes * np.maximum(ratios / _MAX_VARIANCE_RATIO - 1, 0)) @ axes.T
            )
        self._factor = np.linalg.cholesky(covariance)

    def physical(self, u: Array, x: Array) -> Array:
        scores = self._factor @ u[:, self._variables].T
        return np.array([map_.forward(z) for map_, z in zip(self._maps, scores)]).T

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        scores = u[:, self._variables].T
        total = normal_log_pdf(scores).sum(axis=0) - np.log(np.diag(self._factor)).sum()
        for map_, z, variable in zip(self._maps, self._factor @ scores, self._variables):
            total += map_.log_density(z, x[:, variable]) - normal_log_pdf(z)
        return total


class _Companions:
    """Any other joint distribution: θ is drawn with x, on further coordinates of the space.

    The density of a point is the mean of f(x | θ) over its own θ and over companions drawn
    the same way. All those θ are exchangeable, so the point is a draw from their mixture, and
    the estimate has no bias whatever their number. Each unit has its own companions, so that
    the spread between units includes theirs.
    """

    def __init__(
        self, group: Group, space: ParameterSpace, start: int, rng: np.random.Generator
    ) -> None:
        self._group = group
        self._space = space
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
            thetas = thetas[:_HURRIED_COMPANIONS] if _clock.left() < 0 else thetas
            for start in range(0, len(in_unit), 4096):
                rows = in_unit[start : start + 4096]
                table = np.vstack([total[rows], self._group.log_density(x[rows], thetas)])
                total[rows] = logsumexp(table, axis=0) - np.log(len(table))
        return total


class Predictive(Density):
    """The default sampling density."""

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
        if not len(u):
            return x
        for group, sampler in zip(self.structure.groups, self._samplers):
            x[:, group.variables] = sampler.physical(u, x)
        return x

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        return np.sum(self.group_log_densities(u, x, units), axis=0)

    def group_log_densities(self, u: Array, x: Array, units: Array) -> list[Array]:
        return [sampler.log_density(u, x, units) for sampler in self._samplers]

    def weigh(
        self,
        u: Array,
        log_coefficients: Array,
        units: Array,
        unit_count: int,
        sources: Array,
        values: Array | None = None,
    ) -> WeightedSample:
        if self.dimension > self.inputs:  # Each unit needs a set of companions of its own.
            pools = WeightedSample(u, log_coefficients, units, unit_count, sources)
            pools = pools.pooled(_COMPANION_SETS)
            log_coefficients, units, unit_count = pools.log_weights, pools.units, pools.unit_count
        return super().weigh(u, log_coefficients, units, unit_count, sources, values)
