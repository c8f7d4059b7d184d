"""A sampling density with its map from a standard normal space; the local and joint ones."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from .._typing import Array
from ..laws.structure import Structure
from .weighted import WeightedSample

_BISECTIONS = 32


class Density:
    """The first coordinates of the space belong to the inputs; any others choose θ.

    `log_density` covers the same groups of inputs as the structure's own log-density.
    """

    name = ""
    expansion: Array | None = None
    relaxation = 0.0

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.inputs = self.dimension = len(structure.variables)

    def physical(self, u: Array) -> Array:
        raise NotImplementedError

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        raise NotImplementedError

    def parameters(self, u: Array) -> Array | None:
        return None

    def padded(self, z: Array) -> Array:
        """Points given by their input coordinates, with θ at its centre."""
        return np.hstack([z, np.zeros((len(z), self.dimension - self.inputs))])

    def standard(self, x: Array) -> Array:
        """The input coordinates of physical points: every map is triangular and monotone."""
        u, groups = np.zeros((len(x), self.dimension)), self.structure.groups
        ranks = np.empty(self.inputs, int)
        for group in groups:
            ranks[group.variables] = group.depth + np.arange(len(group.variables))
        for of_rank in (np.flatnonzero(ranks == rank) for rank in np.unique(ranks)):
            for step in 7.0 * 0.5 ** np.arange(_BISECTIONS):
                u[:, of_rank] += np.where(self.physical(u)[:, of_rank] < x[:, of_rank], step, -step)
        return u[:, : self.inputs]

    def standard_log_densities(self, z: Array, thetas: Array) -> Array:
        """log f(x | θ) as a density of the input coordinates, up to a constant; a row each θ."""
        u = self.padded(z)
        x = self.physical(u)
        with np.errstate(invalid="ignore"):
            drawn = self.log_density(u, x, np.zeros(len(u), int)) + 0.5 * (z * z).sum(axis=1)
            # Rounding may put a point outside a copula's support, where nothing is drawn.
            drawn = np.where(drawn == -np.inf, np.inf, drawn)
            return np.fmax(self.structure.log_density(x, thetas) - drawn, -1e6)

    def weigh(
        self,
        u: Array,
        log_coefficients: Array,
        units: Array,
        unit_count: int,
        sources: Array,
        values: Array | None = None,
    ) -> WeightedSample:
        """The weighted sample of points in the standard space."""
        if not len(u):
            drawn = None if self.name != "joint" else np.empty((0, self.structure.space.size))
            x = np.empty((0, self.inputs))
            return WeightedSample(x, log_coefficients, units, unit_count, sources, values, drawn)
        x = self.physical(u)
        with np.errstate(invalid="ignore"):
            log_weights = log_coefficients - self.log_density(u, x, units)
        sample = WeightedSample(
            x, log_weights, units, unit_count, sources, values, self.parameters(u)
        )
        # Only rounding at the very end of a support gives a density of zero or infinity.
        finite = np.isfinite(log_weights)
        return sample if finite.all() else sample.take(finite)


class _Conditional(Density):
    """Each point comes from f(x | θ) for a θ of its own."""

    def _thetas(self, u: Array) -> Array:
        raise NotImplementedError

    def physical(self, u: Array) -> Array:
        return self.structure.from_normal(u, self._thetas(u))

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        return self.structure.log_density(x, self._thetas(u), paired=True)


class Local(_Conditional):
    """h = f(x | θ*): the density of LEMCS and LESS."""

    name = "local"

    def __init__(self, structure: Structure, expansion: Array) -> None:
        super().__init__(structure)
        self.expansion = self._point = expansion

    def _thetas(self, u: Array) -> Array:
        return self._point[None]

    def check(self) -> None:
        for name in self.structure.uncovered(self._point):
            raise ValueError(
                f"local sampling misses part of the support of {name!r}, which is wider "
                "elsewhere in the box than at the expansion point. Move that point to where the "
                "support is widest, or use the default predictive sampling"
            )


class Joint(_Conditional):
    """θ is drawn with x, and h = f(x | θ): the density of GEMCS, GESS and GILS.

    Intervals are widened by `relaxation` times their width at each end.
    """

    name = "joint"

    def __init__(self, structure: Structure, relaxation: float = 0.0) -> None:
        super().__init__(structure)
        self.relaxation = relaxation
        self.dimension += len(structure.space.imprecise)

    def _thetas(self, u: Array) -> Array:
        return self._relaxed(self.structure.space.quantiles(ndtr(u[:, self.inputs :])))

    def _relaxed(self, thetas: Array) -> Array:
        space = self.structure.space
        return thetas + 2 * self.relaxation * space.flat * (thetas - space.center)

    def parameters(self, u: Array) -> Array:
        return self._thetas(u)

    def check(self) -> None:
        structure, space = self.structure, self.structure.space
        for group in structure.groups:
            for corner in space.corners(group.parameters, 64):
                for name in structure.uncovered(corner, [group]):
                    raise ValueError(
                        f"joint sampling misses part of the support of {name!r}, which moves "
                        "with theta. Use the default predictive sampling"
                    )
                self._check_relaxed(group.parameters, self._relaxed(corner))

    def _check_relaxed(self, parameters: list[int], theta: Array) -> None:
        try:
            if self.relaxation:
                self.structure.source.distribution(theta)
        except Exception as error:
            where = self.structure.space.describe(theta, parameters)
            raise ValueError(
                f"the relaxed support reaches {where}, which gives no valid distribution"
            ) from error
