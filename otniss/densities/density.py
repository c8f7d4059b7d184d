"""Designs in a standard normal space, and the sampling densities that map them to the inputs.

Stratified points are not independent, so a `Design` comes in independent replicates, its *units*,
and standard errors come from the spread between those.

A `Density` is the h that the inputs are drawn from, before they are reweighted to each θ. `Local`
and `Joint` are those of Wei et al., *Non-intrusive stochastic analysis with parameterized imprecise
probability models*. The default one is in `predictive.py`.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._arrays import Array
from ..laws.groups import Group
from ..laws.structure import Structure
from .weighted_sample import WeightedSample

#: (generator, replicates, points in each, dimension) -> uniform values, in that shape.
Scheme = Callable[[np.random.Generator, int, int, int], Array]


def draw_seed() -> list[int]:
    """A seed for NumPy from OpenTURNS' generator, so that ``SetSeed`` reproduces a run."""
    return list(ot.RandomGenerator.IntegerGenerate(4, 2**31 - 1))


def latin_hypercube(rng: np.random.Generator, replicates: int, size: int, dimension: int) -> Array:
    shape = (replicates, size, dimension)
    return (np.argsort(rng.random(shape), axis=1) + rng.random(shape)) / size


def scrambled_sobol(rng: np.random.Generator, replicates: int, size: int, dimension: int) -> Array:
    """Sobol' points under Owen's nested scrambling.

    OpenTURNS randomises by a shift, which loses the strata; SciPy's engine needs SciPy 1.7.
    """
    if size == 1 or not 1 < dimension <= ot.SobolSequence.MaximumDimension:
        return latin_hypercube(rng, replicates, size, dimension)
    digits = (size - 1).bit_length()
    # OpenTURNS leaves out the origin, without which 2^k points are no net.
    net = np.vstack([np.zeros(dimension), ot.SobolSequence(dimension).generate(size - 1)])
    image = np.zeros((replicates, 1, dimension), dtype=np.int32)
    for _ in range(digits):
        left = 2 * image + rng.integers(2, size=image.shape, dtype=np.int32)
        image = np.stack([left, left ^ 1], axis=2).reshape(replicates, -1, dimension)
    cells = image[:, (net * 2**digits).astype(int), np.arange(dimension)]
    return (cells + rng.random(cells.shape)) / 2**digits


def fixed_points(size: int, dimension: int, seed: int = 0) -> Array:
    """Well-spread uniform points that draw nothing from the user's random stream."""
    return scrambled_sobol(np.random.default_rng(seed), 1, size, dimension)[0]


def _shifted_sequence(
    name: str, rng: np.random.Generator, replicates: int, size: int, dimension: int
) -> Array:
    """OpenTURNS' low-discrepancy sequence `name`, with a random shift for each replicate."""
    points = getattr(ot, name)(dimension).generate(size) if dimension else np.empty((size, 0))
    return (np.array(points) + rng.random((replicates, 1, dimension))) % 1


def scheme_of(experiment: Any) -> Scheme | None:
    """How an OpenTURNS experiment places its points; None is independent sampling."""
    if isinstance(experiment, ot.WeightedExperiment):
        experiment = experiment.getImplementation()
    if isinstance(experiment, ot.MonteCarloExperiment):
        return None
    if isinstance(experiment, ot.LHSExperiment):
        return latin_hypercube
    if isinstance(experiment, ot.LowDiscrepancyExperiment):
        name = experiment.getSequence().getImplementation().getClassName()
        return scrambled_sobol if name == "SobolSequence" else partial(_shifted_sequence, name)
    raise TypeError(
        "the experiment must be an ot.MonteCarloExperiment, ot.LHSExperiment or "
        f"ot.LowDiscrepancyExperiment, got {type(experiment).__name__}"
    )


class Design:
    """Hands out points in stages. Any leading part of them is a valid design.

    Strata leave their error in the outermost points, where it is large, and too skewed for a
    Student interval. In up to `widened` dimensions, where it costs little, Sobol' points are
    therefore drawn wider, and `narrowing` weighs the outer ones down.
    """

    def __init__(
        self,
        scheme: Scheme | None,
        dimension: int,
        size: int,
        rng: np.random.Generator,
        widened: int = 0,
    ) -> None:
        self._scheme = scheme
        self._dimension = dimension
        self._rng = rng
        # More replicates pin the error down better, and fewer keep more of the strata.
        self._replicates = 8 if size < 400 else 16 if size < 8192 else 32
        wide = scheme is scrambled_sobol and 0 < dimension <= widened
        self._spread = 1 + 0.5 / dimension if wide else 1.0

    def narrowing(self, u: Array) -> Array:
        """The logarithm of the standard normal density over the one that was drawn from."""
        squares = (u * u).sum(axis=1)
        return 0.5 * (self._spread**-2 - 1) * squares + self._dimension * np.log(self._spread)

    def draw(self, count: int) -> Array:
        if self._scheme is None:
            return self._rng.standard_normal((count, self._dimension))
        replicates = self._replicates
        size = math.ceil(count / replicates)
        uniform = self._scheme(self._rng, replicates, size, self._dimension)
        # Point i of the whole design belongs to replicate i modulo their number.
        interleaved = uniform.transpose(1, 0, 2).reshape(size * replicates, self._dimension)
        return self._spread * ndtri(np.clip(interleaved[:count], 1e-300, 1 - 2.0**-53))

    def units(self, count: int, rows: Array | None = None) -> tuple[Array, int, Array]:
        """The unit of each of the first `count` points, or of `rows` of them; the number of units;
        and each point's log-coefficient in a mean."""
        total = count if self._scheme is None else min(self._replicates, count)
        units = (np.arange(count) if rows is None else rows) % total
        return units, total, -np.log(total * (count // total + (units < count % total)))


def _log_ratio(log_density: Array, drawn: Array) -> Array:
    # Rounding may put a point outside a copula's support, where nothing is drawn.
    return np.fmax(log_density - np.where(drawn == -np.inf, np.inf, drawn), -1e6)


class Density:
    """A sampling density h, as a map from a standard normal space to the physical inputs.

    The first `inputs` coordinates of that space belong to the inputs; any others choose θ.
    """

    name = ""
    #: The one θ that it samples at, if there is one.
    expansion: Array | None = None
    relaxation = 0.0

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.inputs = self.dimension = len(structure.variables)

    @property
    def probes(self) -> Array:
        """Rows of θ that it must serve: its expansion point, or else points around the box."""
        return self.structure.space.probes(16) if self.expansion is None else self.expansion[None]

    def physical(self, u: Array) -> Array:
        raise NotImplementedError

    def log_density(self, u: Array, x: Array, units: Array) -> Array:
        """log h at x = physical(u), over the same groups of inputs as `Structure.log_density`."""
        raise NotImplementedError

    def group_log_densities(self, u: Array, x: Array, units: Array) -> list[Array]:
        """The terms of `log_density`, one for each of the structure's groups."""
        raise NotImplementedError

    def parameters(self, u: Array) -> Array | None:
        """The θ that each point is drawn with, if a result needs that."""
        return None

    def padded(self, z: Array) -> Array:
        """Points given by their input coordinates, with θ at its centre."""
        return np.hstack([z, np.zeros((len(z), self.dimension - self.inputs))])

    def standard(self, x: Array) -> Array:
        """The input coordinates of physical points, by bisection on one input after another.

        That works since every map is triangular and monotone.
        """
        u = np.zeros((len(x), self.dimension))
        ranks = np.empty(self.inputs, int)
        for group in self.structure.groups:
            ranks[group.variables] = group.depth + np.arange(len(group.variables))
        for rank in np.unique(ranks):
            columns = np.flatnonzero(ranks == rank)
            for step in 7.0 * 0.5 ** np.arange(32):
                u[:, columns] += np.where(self.physical(u)[:, columns] < x[:, columns], step, -step)
        return u[:, : self.inputs]

    def standard_log_densities(self, z: Array, thetas: Array) -> Array:
        """log f(x | θ) as a density of the input coordinates, up to a constant; a row each θ."""
        u = self.padded(z)
        x = self.physical(u)
        with np.errstate(invalid="ignore"):
            drawn = self.log_density(u, x, np.zeros(len(u), int)) + 0.5 * (z * z).sum(axis=1)
            return _log_ratio(self.structure.log_density(x, thetas), drawn)

    def axis_log_densities(self, z: Array, thetas: Array, groups: list[Group]) -> dict[int, Array]:
        """`standard_log_densities` at the values `z` along the axis of each input of `groups`."""
        structure, tables = self.structure, {}
        if not any(group.depth for group in structure.groups):
            # An input that is independent of all others only changes its own term, so one pass
            # serves them all. A pass for each would cost the square of their number.
            alone = [group for group in groups if len(group.variables) == 1]
            u = np.zeros((len(z), self.dimension))
            u[:, [group.variables[0] for group in alone]] = z[:, None]
            x = self.physical(u)
            with np.errstate(invalid="ignore"):
                terms = self.group_log_densities(u, x, np.zeros(len(z), int))
                drawn = dict(zip(structure.groups, terms))
                for group in alone:
                    own = group.log_density(x, thetas)
                    tables[group.variables[0]] = _log_ratio(own, drawn[group] + 0.5 * z * z)
        for variable in (v for group in groups for v in group.variables if v not in tables):
            axis = z[:, None] * np.eye(1, self.inputs, variable)
            tables[variable] = self.standard_log_densities(axis, thetas)
        return tables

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

    def group_log_densities(self, u: Array, x: Array, units: Array) -> list[Array]:
        thetas = self._thetas(u)
        return [
            group.log_density(x, thetas, paired=True) if group.parameters else np.zeros(len(x))
            for group in self.structure.groups
        ]


class Local(_Conditional):
    """h = f(x | θ*): the density of LEMCS and LESS."""

    name = "local"

    def __init__(self, structure: Structure, expansion: Array) -> None:
        super().__init__(structure)
        self.expansion = self._point = expansion

    def _thetas(self, u: Array) -> Array:
        return self._point[None]

    def check(self) -> None:
        if names := self.structure.uncovered(self._point):
            raise ValueError(
                f"local sampling misses part of the support of {names[0]!r}, which is wider "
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
        structure = self.structure
        for group in structure.groups:
            for corner in structure.space.corners(group.parameters, 64):
                if names := structure.uncovered(corner, [group]):
                    raise ValueError(
                        f"joint sampling misses part of the support of {names[0]!r}, which moves "
                        "with theta. Use the default predictive sampling"
                    )
                if self.relaxation:
                    self._check_relaxed(group.parameters, self._relaxed(corner))

    def _check_relaxed(self, parameters: list[int], theta: Array) -> None:
        try:
            self.structure.source.distribution(theta)
        except Exception as error:
            where = self.structure.space.describe(theta, parameters)
            raise ValueError(
                f"the relaxed support reaches {where}, which gives no valid distribution"
            ) from error
