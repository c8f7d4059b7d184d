"""What learning aims at: the bounds of one event's probability, under one family of laws."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Callable

import numpy as np

from .._arrays import FLOOR, Array, log_sum, thinned
from ..densities.density import Density, Local
from ..densities.weighted_sample import WeightedSample
from ..estimation.estimates import NEGLIGIBLE
from ..estimation.parts import Part
from ..estimation.pooling import log_cover, shared
from ..estimation.search import search_of
from ..estimation.weights import Weights
from ..kriging.system_surrogate import Surrogate, deciding_columns
from ..laws.structure import Structure
from ..sampling.design_points import FARTHEST
from .surrogate_error import (
    BAND,
    MOST_BRANCHES,
    Population,
    SurrogateError,
    failure_chances,
    linearised,
)

#: The size of each importance sample.
_SIZE = 2000
#: No safe point weighs more than this share of the failures. The sample seldom strays to likely
#: inputs, and one uncertain point there would make the error leap from round to round.
_HEAVIEST = 0.1


def screened(surrogate: Surrogate, density: Density, points: Array) -> Surrogate:
    """Less the conditions that decide the event nowhere: at none of these points, nor on their own
    way to failure."""
    if len(surrogate.columns) <= MOST_BRANCHES:
        return surrogate
    betas, ways = linearised(surrogate.table, density)
    near = betas <= max(2 * FARTHEST, betas.min())
    x = np.vstack([density.physical(ways[near] * betas[near, None].clip(0, FARTHEST)), points])
    owners = deciding_columns(surrogate.column_tree, surrogate.table(x))
    return surrogate.only(set(surrogate.conditions[owners].tolist()))


def _lightening(weights: Array, failed: Array) -> Array:
    """The factor on each point that keeps to `_HEAVIEST`, in each row that is not negligible."""
    totals = weights @ failed
    rows = totals > NEGLIGIBLE * totals.max()
    shares = (weights[rows] / totals[rows, None]).max(axis=0, initial=0)
    return np.where(failed, 1, _HEAVIEST / np.clip(shares, _HEAVIEST, 1e200))


@dataclass(frozen=True)
class Finding:
    """A surrogate as a goal sees it. The rows of `thetas` begin with those of the lower and the
    upper bound; `stress` is how much the error at each counts, and 0 where Pf is negligible."""

    structure: Structure
    sample: WeightedSample
    thetas: Array
    judged: SurrogateError
    inflation: float
    stress: Array
    design_points: Array

    @property
    def errors(self) -> Array:
        """They are first-order ones, which grow without end where the true ones do not."""
        return 1.5 * np.tanh(self.inflation * self.judged.errors / 1.5)

    @property
    def error(self) -> float:
        return float((self.stress * self.errors).max())

    @property
    def bounds(self) -> Array:
        return self.judged.probabilities[:2]

    @property
    def surrogate(self) -> Surrogate:
        """For physical points."""
        return self.judged.surrogate.plain

    @cached_property
    def shifted(self) -> Surrogate:
        """The surrogate whose own Pf is the best estimate of the bounds."""
        return self.judged.shifted(self.stress * (np.arange(len(self.stress)) < 2))

    def failures(self) -> tuple[Array, Array]:
        """Physical points that it fails, and their shares of the bounds that matter."""
        weights = self.stress[:2] @ self.judged.shares[:2] * (self.judged.scores <= 0)
        return self.judged.surrogate.physical(self.sample.points[weights > 0]), weights[weights > 0]

    def candidates(self) -> tuple[Array, Array]:
        """Physical points, and the part of the error that lies at each."""
        risks = self.judged.risks((self.stress * (self.errors + 1e-6)) ** 2)
        # The points that are least sure make up the number, or show where failure is nearest.
        sureness = abs(self.judged.scores)
        spare = sureness <= np.sort(sureness)[:300][-1]
        risks = risks + spare * (1e-4 * risks.sum() or 1.0)
        points = self.judged.surrogate.physical(self.sample.points[risks > 0])
        return points, risks[risks > 0] / risks.sum() * (self.error + 1e-6) ** 2

    def paths(self, bounds: Array, rng: np.random.Generator) -> tuple[WeightedSample, Array] | None:
        """Uncertain points, and how each of some random errors changes their indicators: so much
        that these estimates of the bounds get its relative errors."""
        if (paths := self.judged.paths(rng)) is None:
            return None
        rows, factors, changes = paths
        errors = self.judged.deviations[:2]
        scales = self.errors[:2] * bounds / np.maximum(errors, 1e-300)
        scales = np.where((errors > 0) & (bounds > 0), scales, self.inflation)
        shares = self.judged.shares[:2, rows] + 1e-300
        factors = factors * (scales @ (shares / shares.sum(axis=0)))
        return self.sample.take(rows).scaled(np.log(factors)), changes


class Goal:
    """`view` gives the surrogate of the event in question, from that of the whole event. Below
    `floor()`, its probability is negligible."""

    def __init__(
        self,
        density: Density,
        rng: np.random.Generator,
        view: Callable[[Surrogate], Surrogate] = lambda surrogate: surrogate,
        floor: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.density, self._rng, self._view, self._floor = density, rng, view, floor
        self._structure = density.structure
        #: Over the whole box, and then at each bound, where a mode may rule that is rare elsewhere.
        self._populations = [Population(density, rng)]
        self._source: Surrogate | None = None
        self.last: Finding | None = None
        #: An earlier finding, with its number of calls; and how far each such was off since.
        self._earlier: tuple[int, Finding] | None = None
        self._moves: list[float] = []

    def assess(self, whole: Surrogate, leads: Array, calls: int) -> Finding:
        """`leads` are standard points from which to look for failure."""
        if self.last is not None and whole is self._source:
            return self.last
        density, imprecise = self.density, self._structure.space.imprecise
        seen = [density.physical(density.padded(leads))]
        seen += [] if self.last is None else [self.last.sample.points[::10]]
        surrogate = screened(self._view(whole), density, np.vstack(seen))
        self._populations[0].search(surrogate.branches, leads, True)
        parts = [self._part(self._populations[0], surrogate)]
        sample = parts[0][0].sample
        extremes = self._extremes(sample) if self.last is None else self.last.thetas[:2]
        tried = extremes[:0]
        for _ in range(2 if imprecise else 0):
            tried, parts[1:] = extremes, self._at_bounds(surrogate, extremes)
            sample = self._pooled(parts)
            extremes = self._extremes(sample)
            if (abs(extremes - tried) <= 0.25 * self._structure.space.width).all():
                break
        thetas = np.vstack([extremes, tried, self._structure.space.probes(8)])
        self.last = finding = self._finding(surrogate, sample, thetas, calls)
        self._source = whole
        return finding

    def _part(self, population: Population, surrogate: Surrogate) -> tuple[Part, float]:
        """Its values are the predictions. With the logarithm of what the sample is worth."""
        u, logs, log_probability = population.draw(surrogate.mean, _SIZE)
        density = population.density
        table = np.column_stack(surrogate.predict(density.physical(u)))
        scores = table[:, 1] / table[:, 2]
        # Points that are surely safe add nothing, but the nearest of them may be picked.
        limit = max(BAND + 1, np.quantile(scores, min((scores <= 0).mean() + 0.1, 1)))
        rows = np.flatnonzero(scores <= limit)
        sample = density.weigh(u[rows], logs[rows], 0 * rows, 1, rows, table[rows])
        return Part(sample, density.expansion), -log_probability

    def _at_bounds(self, surrogate: Surrogate, thetas: Array) -> list[tuple[Part, float]]:
        whole = self._populations[0]
        while len(self._populations) < 3:
            self._populations.append(Population(Local(self._structure, thetas[0]), self._rng))
        for population, theta in zip(self._populations[1:], thetas):
            population.density = Local(self._structure, theta)
            population.design_points = population.design_points[:4]
            population.search(surrogate.branches, whole.design_points, False)
        return [self._part(population, surrogate) for population in self._populations[1:]]

    def _pooled(self, parts: list[tuple[Part, float]]) -> WeightedSample:
        covers = [partial(log_cover, self._structure, part) for part, _ in parts]
        floor = FLOOR * (len(self._structure.blocks) + 1)
        return shared([part for part, _ in parts], [w for _, w in parts], covers, floor).sample

    def _extremes(self, sample: WeightedSample) -> Array:
        chances = failure_chances(sample.factors[:, 1] / sample.factors[:, 2]) + 1e-100
        rows, kept = thinned(chances, 1000)
        likely = sample.take(rows).scaled(np.log(chances[rows] / kept))
        weights = Weights(self._structure.blocks, likely)
        return search_of(self._structure, weights, log_sum).rough_extremes()

    def _finding(
        self, surrogate: Surrogate, sample: WeightedSample, thetas: Array, calls: int
    ) -> Finding:
        owners, means, sigmas = sample.factors.T
        weights = np.exp(Weights(self._structure.blocks, replace(sample, values=None)).at(thetas))
        factors = _lightening(weights[:4], means <= 0)
        sample, weights = replace(sample, values=None).scaled(np.log(factors)), weights * factors
        judged = SurrogateError(
            surrogate, sample.points, weights, (owners.astype(int), means, sigmas)
        )
        probabilities, bounding = judged.probabilities, np.arange(len(thetas)) < 4
        # Between the bounds, an error counts by its size beside the upper bound.
        shares = np.minimum(probabilities / max(probabilities[1], 1e-300), 1)
        matters = shares > np.where(bounding, NEGLIGIBLE, NEGLIGIBLE**0.5)
        stress = np.where(bounding, 1, shares / 2) * (matters & (probabilities > self._floor()))
        if not self._structure.space.imprecise:
            stress = stress * (np.arange(len(thetas)) < 2)
        points = self.density.physical(self._populations[0].design_points)
        finding = Finding(self._structure, sample, thetas, judged, 1.0, stress, points)
        if self._earlier is None or calls >= 1.1 * self._earlier[0] + 1:
            if self._earlier is not None and stress[:2].any():
                self._moves.append(self._move(self._earlier[1], finding))
            self._earlier = calls, finding
        # A surrogate that is still moving by more than its own error has understated that.
        moved = max([0.0, *self._moves[-1:], *(move / 2 for move in self._moves[-2:])])
        stated = max((stress * judged.errors)[:2].max(), 1e-9)
        return replace(finding, inflation=float(np.clip(0.7 * moved / stated, 1, 3)))

    @staticmethod
    def _move(earlier: Finding, now: Finding) -> float:
        """How far the logarithms of the bounds have moved, on the same points."""
        shares = now.judged.shares[:2][now.stress[:2] > 0]
        before, after = (
            shares @ (own.shifted.mean(now.sample.points) <= 0) for own in (earlier, now)
        )
        return float(abs(np.log((before + 1e-3) / (after + 1e-3))).mean())
