"""Importance sampling for the failures that the chains of a subset simulation neglect.

Chains follow the margin downhill, under the sampling density. They neglect a region behind a flat
or rising stretch, and a stretch of the boundary that only matters at one bound. Such parts get
importance samples too. Both samples are combined by the balance heuristic of Veach and Guibas:
each point counts for whichever method covers it more densely.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, softmax

from .._arrays import Array, effective_size, log_sum
from .._caveats import Kind
from ..densities.weighted_sample import added
from ..estimation.estimates import source_totals
from ..estimation.parts import Part
from ..estimation.search import search_of
from ..estimation.weights import Weights
from .collector import MIN_SAMPLE_SIZE, Collector
from .design_points import DesignPoint
from .job import Job, Outcome
from .levels import SubsetRun
from .modes import ModeSearch
from .proposal import Mixture
from .regions import Regions

#: With fewer effective chains, the error of a region is too skewed for its error bar.
_MIN_CHAINS = 200
#: A region matters if it may hold this share of Pf at some θ.
_SIGNIFICANT_SHARE = 0.02
#: How far in front of its design point a region begins, in standard deviations.
_FRONT = 0.7
#: A bound is neglected if it has less than this share of the effective chains of the whole run.
_NEGLECTED_SHARE = 0.5
#: The least weight of a neglected part in the mixture; the likeliest has 1.
_MIN_WEIGHT = 0.3
#: A region that fills less than this share of its half-space is a sliver.
_SLIVER = 0.1
#: Stands for the logarithm of zero.
_LOG_ZERO = -300.0


def around_design_points(job: Job) -> Outcome | None:
    """Plain importance sampling in place of chains; None if a design point may be missing."""
    search = ModeSearch(job, job.size)
    with job.control.stoppable():
        search.find()
        if search.regions.points:
            design = job.design(job.density.dimension + 1)
            u, log_ratios = Mixture(job, search.regions).transform(design.draw(job.size))
            collector = Collector(job, design, graded=True)
            collector.add(u, job.margins(u, tolerant=True), log_ratios)
            outcome = search.outcome(collector.part())
            return None if outcome.caveats else outcome
    return None


def _within(u: Array, point: DesignPoint, front: float) -> Array:
    """Which points lie in a design point's half-space, or up to `front` before it."""
    return u[:, : len(point.direction)] @ point.direction > point.beta - front


class _Failures:
    """The failed states of a run's last level."""

    def __init__(self, job: Job, run: SubsetRun) -> None:
        last = run.levels[-1]
        rows, log_coefficients = last.distinct(last.passed)
        sample = job.density.weigh(
            last.u[rows], log_coefficients, 0 * rows, 1, np.arange(len(rows))
        )
        # Weighing may drop a point, so the sample's sources tell which are left.
        self.sample = sample
        self.u = last.u[rows[sample.sources]]
        self._ancestors = last.sources[rows[sample.sources]]
        self._log_coefficients = log_coefficients[sample.sources]
        self._structure = job.density.structure
        self._weights = Weights(self._structure.blocks, sample)

    @cached_property
    def extremes(self) -> Array:
        """The rows of θ near the lower and the upper bound."""
        return search_of(self._structure, self._weights, log_sum).rough_extremes()

    def _chains(self, log_weights: Array, rows: Array | slice = slice(None)) -> float:
        """The effective number of ancestors among some rows."""
        return effective_size(source_totals(log_weights[rows], self._ancestors[rows]))

    def log_coverage(self, point: DesignPoint | None = None, log_mass: float = -np.inf) -> float:
        """The effective chains for a unit of probability: overall, or in one region.

        Chains that hold far less than the region's `log_mass` have come late, and count less.
        """
        rows = np.ones(len(self.u), bool) if point is None else _within(self.u, point, _FRONT)
        chains = self._chains(self._log_coefficients, rows)
        if not chains:
            return -np.inf
        log_held = log_sum(self._log_coefficients[rows])
        return float(np.log(chains) - log_held - 3 * max(log_mass - log_held, 0))

    def neglected_regions(self, regions: Regions, thetas: Array) -> list[DesignPoint]:
        """The regions that matter at some θ, and have few effective chains there."""
        table = self._weights.at(thetas)
        neglected = []
        for point in regions.points:
            inside = _within(self.u, point, _FRONT)
            masses = np.maximum(log_sum(table[:, inside]), regions.log_masses(point, thetas))
            matters = masses - log_sum(table) > np.log(_SIGNIFICANT_SHARE)
            if any(self._chains(row, inside) < _MIN_CHAINS for row in table[matters]):
                neglected.append(point)
        return neglected

    def neglected_bounds(self) -> list[DesignPoint]:
        """The mean of the failures at each bound that has few effective chains."""
        if not len(self.u) or not self._structure.space.imprecise:
            return []
        enough = min(_MIN_CHAINS, _NEGLECTED_SHARE * self._chains(self._log_coefficients))
        mean = softmax(self._log_coefficients) @ self.u
        neglected = []
        for row in self._weights.at(self.extremes):
            if row.max() > -1e5 and (chains := self._chains(row)) < enough:
                # Among many inputs most of the step is noise, so it gets a James-Stein shrinkage.
                step = softmax(row) @ self.u - mean
                step *= np.clip(1 - (len(step) - 2) / (3 * chains) / max(step @ step, 1e-12), 0, 1)
                neglected.append(DesignPoint.at((mean + step)[: len(self._structure.variables)]))
        return neglected


class Supplement:
    """Finds what a first run has neglected, and supplements that run and any later one."""

    def __init__(self, job: Job, run: SubsetRun) -> None:
        self._job = job
        self._size = max(job.size // 2, MIN_SAMPLE_SIZE)
        self._search = ModeSearch(job, job.size, capped=True, scouts=not job.skip_scouts)
        self._failures: _Failures | None = None
        #: The proposal; None if nothing is neglected.
        self._mixture: Mixture | None = None
        #: The chains' `log_coverage`: overall, and in each neglected region.
        self._log_coverage = 0.0
        self._neglected: list[tuple[DesignPoint, float]] = []
        #: What the chains and the importance samples gave in the last `part`.
        self._pieces: list[Part] = []
        #: Whether the model gave no value at importance samples that matter.
        self._unanswered = False
        # A first level that reaches the event is plain Monte Carlo, which loses nothing.
        if len(run.levels) > 1 or (run.levels and run.obstacle):
            with job.control.stoppable():
                self._failures = _Failures(job, run)
                self._choose_mixture(self._failures)

    def _choose_mixture(self, failures: _Failures) -> None:
        density = self._job.density
        self._search.find(sample=failures.sample)
        found = self._search.regions
        neglected = failures.neglected_regions(found, density.probes)
        # Local and joint sampling stay as published.
        targets = neglected + (failures.neglected_bounds() if density.name == "predictive" else [])
        if not targets:
            return
        # Modes that are small one by one may still matter together.
        others = [point for point in found.points if not any(point is own for own in neglected)]
        regions = Regions(self._job)
        regions.points = targets + others
        min_weights = np.repeat([_MIN_WEIGHT, 0], [len(targets), len(others)])
        self._mixture = Mixture(self._job, regions, min_weights)
        self._log_coverage = failures.log_coverage()
        self._neglected = [
            (point, failures.log_coverage(point, log_ndtr(-point.beta))) for point in neglected
        ]

    def _allow_for_slivers(self, u: Array, failed: Array, log_ratios: Array) -> None:
        """Take the mass of a sliver, such as a band, from the importance samples. That of its
        half-space would wrongly suggest that the chains came late."""
        assert self._failures is not None
        for index, (point, _) in enumerate(self._neglected):
            beyond = _within(u, point, 0)
            if beyond.sum() >= 1 / _SLIVER and failed[beyond].mean() < _SLIVER:
                log_mass = log_sum(log_ratios[failed & _within(u, point, _FRONT)]) - np.log(len(u))
                self._neglected[index] = point, self._failures.log_coverage(point, log_mass)

    def _log_shares(self, u: Array, log_ratios: Array) -> tuple[Array, Array]:
        """The shares of the chains and of the importance samples at each point."""
        log_coverage = np.full(len(u), self._log_coverage)
        for point, own in self._neglected:
            # The chains may have lost the flanks of a curved region too.
            rows = _within(u, point, 2 * _FRONT)
            log_coverage[rows] = np.minimum(log_coverage[rows], own)
        log_odds = np.maximum(log_coverage, _LOG_ZERO) + log_ratios - np.log(self._size)
        return -np.logaddexp(0, -log_odds), -np.logaddexp(0, log_odds)

    def _importance_sample(self, mixture: Mixture) -> Part:
        job = self._job
        design = job.design(job.density.dimension + 1)
        u, log_ratios = mixture.transform(design.draw(self._size))
        with job.control.scouting():  # The wide component goes about as far as scouts do.
            margins = job.margins(u, tolerant=True)
        undefined = np.isnan(margins)
        log_significant = log_sum(log_ratios, margins <= 0) + np.log(_SIGNIFICANT_SHARE)
        if undefined.any() and log_sum(log_ratios, undefined) > log_significant:
            self._unanswered = True
        self._allow_for_slivers(u, margins <= 0, log_ratios)
        collector = Collector(job, design, graded=True)
        collector.add(u, margins, log_ratios + self._log_shares(u, log_ratios)[1])
        return collector.part()

    def part(self, run: SubsetRun) -> Part:
        """The sample of a run, with new importance samples if it needs them and no limit is met."""
        mixture = self._mixture
        part = run.part(graded=mixture is None)
        if mixture is None or not run.levels:
            return part
        with self._job.control.stoppable():
            direct = self._importance_sample(mixture)
            chains = run.part(lambda u: self._log_shares(u, mixture.log_ratios(u))[0])
            self._pieces = [chains, direct]
            resolution = max(part.resolution if len(part.sample) else 0.0, direct.resolution)
            sample = added([chains.sample, direct.sample])
            part = replace(part, sample=sample, resolution=resolution)
            if chains.graded is not None and direct.graded is not None:
                graded = added([chains.graded, direct.graded])
                part = replace(part, graded=graded, graded_to=min(part.graded_to, direct.graded_to))
            undefined_fails = self._job.limit.undefined < 0
            if undefined_fails and chains.undefined is not None and direct.undefined is not None:
                part = replace(part, undefined=added([chains.undefined, direct.undefined]))
        return part

    def outcome(self, part: Part) -> Outcome:
        """The outcome, with those caveats of the search for modes that apply to chains.

        Chains need no design point. A boundary with too many to list, such as a sphere, is no
        reason to doubt them, unless they have neglected one.
        """
        outcome = self._search.outcome(part, "Use more samples.")
        ignored = {Kind.MODES_MISSED}
        if not self._neglected and not (outcome.scouting and outcome.scouting["unanswered"]):
            ignored.add(Kind.POOR_SEARCH)
        caveats = [caveat for caveat in outcome.caveats if caveat.kind not in ignored]
        if self._unanswered:
            caveats.append(Kind.SCOUTS_UNANSWERED())
        return replace(outcome, caveats=caveats)

    def left_to_chains(self) -> dict[str, Array]:
        """The θ of each bound at which the chains still carry a fifth of the probability."""
        if self._failures is None or not len(self._failures.u):
            return {}
        extremes = self._failures.extremes
        thetas = dict(zip(("lower", "upper"), extremes))
        if not self._pieces:
            return thetas
        blocks = self._job.density.structure.blocks
        chains, direct = (log_sum(Weights(blocks, own.sample).at(extremes)) for own in self._pieces)
        log_odds = dict(zip(thetas, chains - direct))
        return {side: theta for side, theta in thetas.items() if log_odds[side] > np.log(0.25)}
