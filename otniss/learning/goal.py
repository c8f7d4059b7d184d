"""What learning aims at: the bounds of one event's probability over one box of distributions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Callable

import numpy as np

from .._arrays import LOG_ZERO, Array, log_sum, thinned
from ..densities.density import Density, Local
from ..densities.weighted_sample import WeightedSample
from ..estimation.confidence_limit import Draws
from ..estimation.estimates import NEGLIGIBLE
from ..estimation.parts import Part
from ..estimation.pooling import log_sampling_density, shared
from ..estimation.search import search_of
from ..estimation.weights import Weights
from ..kriging.system_surrogate import Surrogate, deciding_columns
from ..laws.structure import Structure
from ..sampling.design_points import MAX_RADIUS
from .surrogate_error import (
    BAND,
    MOST_BRANCHES,
    ImportanceSampler,
    SurrogateError,
    failure_probabilities,
    linearised,
)

#: The size of each importance sample.
_SAMPLE_SIZE = 2000
#: Greatest weight of a safe point, as a share of Pf. The sample seldom strays to likely inputs,
#: and one uncertain point there would make the error leap from round to round.
_HEAVIEST = 0.1
#: Greatest factor on the error of a surrogate whose bounds still drift.
_MOST_INFLATION = 3


def screened(surrogate: Surrogate, density: Density, points: Array) -> Surrogate:
    """The surrogate, less the conditions that decide the event nowhere: at none of these points,
    nor at their own linearised design points."""
    if len(surrogate.columns) <= MOST_BRANCHES:
        return surrogate
    betas, directions = linearised(surrogate.table, density)
    near = betas <= max(2 * MAX_RADIUS, betas.min())
    design_points = density.physical(directions[near] * betas[near, None].clip(0, MAX_RADIUS))
    x = np.vstack([design_points, points])
    owners = deciding_columns(surrogate.column_tree, surrogate.table(x))
    return surrogate.only(set(surrogate.conditions[owners].tolist()))


def _weight_caps(weights: Array, failed: Array) -> Array:
    """The factor that limits each safe point to `_HEAVIEST`, in any row that is not negligible."""
    totals = weights @ failed
    rows = totals > NEGLIGIBLE * totals.max()
    shares = (weights[rows] / totals[rows, None]).max(axis=0, initial=0)
    return np.where(failed, 1, _HEAVIEST / np.clip(shares, _HEAVIEST, 1e200))


@dataclass(frozen=True)
class Assessment:
    """The assessment of a surrogate for one goal.

    Attributes
    ----------
    thetas
        The parameters at which Pf is estimated, first those of the lower and the upper bound.
    inflation
        A factor on the errors, above 1 while the bounds drift by more than those explain.
    priorities
        How much the error at each θ counts; 0 where Pf is negligible.
    design_points
        In physical inputs, the likeliest first.
    """

    structure: Structure
    sample: WeightedSample
    thetas: Array
    estimate: SurrogateError
    inflation: float
    priorities: Array
    design_points: Array

    @property
    def errors(self) -> Array:
        """The relative error at each θ. It is capped, as a first-order one grows without end."""
        return 1.5 * np.tanh(self.inflation * self.estimate.errors / 1.5)

    @property
    def error(self) -> float:
        return float((self.priorities * self.errors).max())

    @property
    def bounds(self) -> Array:
        return self.estimate.probabilities[:2]

    @property
    def surrogate(self) -> Surrogate:
        return self.estimate.surrogate.for_physical_points

    @cached_property
    def shifted(self) -> Surrogate:
        """The surrogate whose own Pf is the best estimate of the bounds."""
        return self.estimate.shifted(self.priorities * (np.arange(len(self.priorities)) < 2))

    def failures(self) -> tuple[Array, Array]:
        """Predicted failures in physical inputs, and their shares of the bounds that matter."""
        weights = self.priorities[:2] @ self.estimate.shares[:2] * (self.estimate.scores <= 0)
        rows = weights > 0
        return self.estimate.surrogate.physical(self.sample.points[rows]), weights[rows]

    def candidates(self) -> tuple[Array, Array]:
        """Physical points, and the part of the error that lies at each."""
        risks = self.estimate.risks((self.priorities * (self.errors + 1e-6)) ** 2)
        # The points that are least sure make up the number, or show where failure is nearest.
        certainty = abs(self.estimate.scores)
        spare = certainty <= np.sort(certainty)[:300][-1]
        risks = risks + spare * (1e-4 * risks.sum() or 1.0)
        points = self.estimate.surrogate.physical(self.sample.points[risks > 0])
        return points, risks[risks > 0] / risks.sum() * (self.error + 1e-6) ** 2

    def paths(self, bounds: Array, rng: np.random.Generator) -> tuple[WeightedSample, Array] | None:
        """Uncertain points, and the change of their indicators in each draw of the posterior. They
        are scaled so that these estimates of the `bounds` get its relative errors."""
        if (paths := self.estimate.paths(rng)) is None:
            return None
        rows, factors, changes = paths
        errors = self.estimate.path_errors[:2]
        scales = self.errors[:2] * bounds / np.maximum(errors, 1e-300)
        scales = np.where((errors > 0) & (bounds > 0), scales, self.inflation)
        shares = self.estimate.shares[:2, rows] + 1e-300
        factors = factors * (scales @ (shares / shares.sum(axis=0)))
        return self.sample.take(rows).scaled(np.log(factors)), changes


class Goal:
    """Assesses each new surrogate under one density.

    `view` gives the surrogate of the event in question, from that of the whole event. Below
    `floor()`, its probability is negligible. With `draws`, it also aims at the confidence limit.
    """

    def __init__(
        self,
        density: Density,
        rng: np.random.Generator,
        view: Callable[[Surrogate], Surrogate] = lambda surrogate: surrogate,
        floor: Callable[[], float] = lambda: 0.0,
        draws: Draws | None = None,
    ) -> None:
        self._draws = draws
        self.density = density
        self._rng = rng
        self._view = view
        self._floor = floor
        self._structure = density.structure
        #: Over the whole box, and then at each bound, where a mode may rule that is rare elsewhere.
        self._samplers = [ImportanceSampler(density, rng)]
        #: The last surrogate, and its assessment.
        self._source: Surrogate | None = None
        self.last: Assessment | None = None
        #: An earlier assessment with its number of calls, and the drift between each two such.
        self._earlier: tuple[int, Assessment] | None = None
        self._drifts: list[float] = []

    def assess(self, whole: Surrogate, starts: Array, calls: int) -> Assessment:
        """Estimate the bounds and their errors on a surrogate that rests on `calls` calls. `starts`
        are standard points from which to look for design points."""
        if self.last is not None and whole is self._source:
            return self.last
        density, space = self.density, self._structure.space
        seen = [density.physical(density.padded(starts))]
        if self.last is not None:
            seen.append(self.last.sample.points[::10])
        surrogate = screened(self._view(whole), density, np.vstack(seen))
        self._samplers[0].search(surrogate.branches, starts, from_origin=True)
        overall = self._part(self._samplers[0], surrogate)
        sample = overall[0].sample
        extremes = self._extremes(sample) if self.last is None else self.last.thetas[:2]
        sampled = extremes[:0]
        if space.imprecise:
            # Sample at both bounds, and once more if that moves them far.
            for _ in range(2):
                sampled = extremes
                sample = self._pooled([overall, *self._at_bounds(surrogate, sampled)])
                extremes = self._extremes(sample)
                if (abs(extremes - sampled) <= 0.25 * space.width).all():
                    break
        thetas = np.vstack([extremes, sampled, space.probes(8)])
        if self._draws is not None:
            thetas = np.vstack([thetas, self._draws.towards(extremes[1], space.low, space.high)])
        self.last = self._assessment(surrogate, sample, thetas, calls)
        self._source = whole
        return self.last

    def _part(self, sampler: ImportanceSampler, surrogate: Surrogate) -> tuple[Part, float]:
        """A sample whose values are the predictions, and the log of its weight in a pool."""
        u, logs, log_probability = sampler.draw(surrogate.mean, _SAMPLE_SIZE)
        density = sampler.density
        table = np.column_stack(surrogate.predict(density.physical(u)))
        scores = table[:, 1] / table[:, 2]
        # Points that are surely safe add nothing, but the nearest of them may be picked.
        limit = max(BAND + 1, np.quantile(scores, min((scores <= 0).mean() + 0.1, 1)))
        rows = np.flatnonzero(scores <= limit)
        sample = density.weigh(u[rows], logs[rows], 0 * rows, 1, rows, table[rows])
        return Part(sample, density.expansion), -log_probability

    def _at_bounds(self, surrogate: Surrogate, thetas: Array) -> list[tuple[Part, float]]:
        whole = self._samplers[0]
        while len(self._samplers) < 3:
            self._samplers.append(ImportanceSampler(Local(self._structure, thetas[0]), self._rng))
        for sampler, theta in zip(self._samplers[1:], thetas):
            sampler.density = Local(self._structure, theta)
            sampler.design_points = sampler.design_points[:4]
            sampler.search(surrogate.branches, whole.design_points, from_origin=False)
        return [self._part(sampler, surrogate) for sampler in self._samplers[1:]]

    def _pooled(self, parts: list[tuple[Part, float]]) -> WeightedSample:
        covers = [partial(log_sampling_density, self._structure, part) for part, _ in parts]
        floor = LOG_ZERO * (len(self._structure.blocks) + 1)
        return shared([part for part, _ in parts], [w for _, w in parts], covers, floor).sample

    def _extremes(self, sample: WeightedSample) -> Array:
        """Roughly, the θ of both bounds."""
        chances = failure_probabilities(sample.factors[:, 1] / sample.factors[:, 2]) + 1e-100
        rows, kept = thinned(chances, 1000)
        likely = sample.take(rows).scaled(np.log(chances[rows] / kept))
        weights = Weights(self._structure.blocks, likely)
        return search_of(self._structure, weights, log_sum).rough_extremes()

    def _assessment(
        self, surrogate: Surrogate, sample: WeightedSample, thetas: Array, calls: int
    ) -> Assessment:
        owners, means, sigmas = sample.factors.T
        sample = replace(sample, values=None)
        weights = np.exp(Weights(self._structure.blocks, sample).at(thetas))
        caps = _weight_caps(weights[:4], means <= 0)
        sample = sample.scaled(np.log(caps))
        predictions = owners.astype(int), means, sigmas
        estimate = SurrogateError(surrogate, sample.points, weights * caps, predictions)
        priorities = self._priorities(estimate.probabilities)
        points = self.density.physical(self._samplers[0].design_points)
        assessment = Assessment(self._structure, sample, thetas, estimate, 1.0, priorities, points)
        if self._earlier is None or calls >= 1.1 * self._earlier[0] + 1:
            if self._earlier is not None and priorities[:2].any():
                self._drifts.append(self._drift(self._earlier[1], assessment))
            self._earlier = calls, assessment
        # A surrogate that is still moving by more than its own error has understated that.
        drifted = max([0.0, *self._drifts[-1:], *(drift / 2 for drift in self._drifts[-2:])])
        stated = max((priorities * estimate.errors)[:2].max(), 1e-9)
        inflation = float(np.clip(0.7 * drifted / stated, 1, _MOST_INFLATION))
        return replace(assessment, inflation=inflation)

    def _priorities(self, probabilities: Array) -> Array:
        # The first four θ are those of the bounds, and those at which the bounds were sampled.
        # With draws, the last is that of the confidence limit.
        rank = np.arange(len(probabilities))
        aimed = rank < 4
        aimed[-1] |= self._draws is not None
        # Between the bounds, an error counts by its size beside the upper bound.
        shares = np.minimum(probabilities / max(probabilities[1], 1e-300), 1)
        matters = shares > np.where(aimed, NEGLIGIBLE, NEGLIGIBLE**0.5)
        matters &= probabilities > self._floor()
        if not self._structure.space.imprecise:
            matters &= rank < 2
        return np.where(aimed, 1, shares / 2) * matters

    @staticmethod
    def _drift(earlier: Assessment, now: Assessment) -> float:
        """How far the logarithms of the bounds have moved, on the same points."""
        shares = now.estimate.shares[:2][now.priorities[:2] > 0]
        before, after = (
            shares @ (own.shifted.mean(now.sample.points) <= 0) for own in (earlier, now)
        )
        return float(abs(np.log((before + 1e-3) / (after + 1e-3))).mean())
