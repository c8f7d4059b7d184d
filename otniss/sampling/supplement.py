"""Importance sampling for the failures that a subset simulation's chains do not reach.

Parts of the failure domain that the chains of a subset simulation have lost, or nearly lost.

Chains follow the output downhill, under the sampling density. They neglect a region behind a flat
or rising stretch, and a stretch of the boundary that only matters at one bound. Such parts get
importance samples too, and each point counts for whichever method covers it more densely.
"""

from __future__ import annotations

import itertools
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
from .collector import FEWEST_POINTS, Collector
from .design_points import DesignPoint, Regions
from .job import Job, Outcome
from .levels import SubsetRun
from .modes import ModeSearch
from .proposal import Mixture


def around_design_points(job: Job) -> Outcome | None:
    """Plain importance sampling; None if the design points may be incomplete."""
    search = ModeSearch(job, job.size)
    with job.control.stoppable():
        search.find()
        if search.regions.points:
            design = job.design(job.density.dimension + 1)
            u, log_ratios = Mixture(job, search.regions).place(design.draw(job.size))
            collector = Collector(job, design, graded=True)
            collector.add(u, job.margins(u, True), log_ratios)
            outcome = search.outcome(collector.part())
            return None if outcome.caveats else outcome
    return None


#: With fewer effective chains, the error of a part is too skewed for its error bar.
_FEWEST_CHAINS = 200
#: A region matters if it may hold this share of Pf at some θ.
_MATERIAL = 0.02
#: How far in front of its design point a region begins.
_APRON = 0.7
#: A bound is neglected if it has less than this share of the chains that the sampling density has.
_NEGLECTED = 0.5
#: Each thin part gets at least this weight in the mixture, beside 1 for the likeliest.
_LEAST_SHARE = 0.3
#: A region that fills less than this share of its half-space is a sliver.
_SLIVER = 0.1
#: Stands for the logarithm of zero.
_NEVER = 300.0


def _within(u: Array, point: DesignPoint, apron: float) -> Array:
    return u[:, : len(point.direction)] @ point.direction > point.beta - apron


class _Failures:
    """The failed states of a run's last level."""

    def __init__(self, job: Job, run: SubsetRun) -> None:
        last, self._structure = run.levels[-1], job.density.structure
        rows, log_coefficients = run.distinct(last, last.passed)
        u, self._sources = last.u[rows], last.sources[rows]
        sample = job.density.weigh(u, log_coefficients, 0 * rows, 1, np.arange(len(rows)))
        self.u, self._sources = u[sample.sources], self._sources[sample.sources]
        self._plain = log_coefficients[sample.sources]
        self.sample, self._weights = sample, Weights(self._structure.blocks, sample)

    @cached_property
    def extremes(self) -> Array:
        """The rows of θ near the lower and the upper bound."""
        return search_of(self._structure, self._weights, log_sum).rough_extremes()

    def _chains(self, log_weights: Array, rows: Array | slice = slice(None)) -> float:
        return effective_size(source_totals(log_weights[rows], self._sources[rows]))

    def log_density(self, point: DesignPoint | None = None, log_mass: float = 0.0) -> float:
        """The effective chains for a unit of probability: overall, or in one region. Many chains
        that hold far less than the region's `log_mass` have come late, and are worth that much
        less."""
        rows = np.ones(len(self.u), bool) if point is None else _within(self.u, point, _APRON)
        if not (chains := self._chains(self._plain, rows)):
            return -np.inf
        held = log_sum(self._plain[rows])
        short = 0.0 if point is None else max(log_mass - held, 0)
        return float(np.log(chains) - held - 3 * short)

    def thin_regions(self, regions: Regions, thetas: Array) -> list[DesignPoint]:
        """Those that matter and hold few chains."""
        table, thin = self._weights.at(thetas), []
        for point in regions.points:
            inside = _within(self.u, point, _APRON)
            masses = np.maximum(log_sum(table[:, inside]), regions.log_masses(point, thetas))
            matters = masses - log_sum(table) > np.log(_MATERIAL)
            if any(self._chains(row, inside) < _FEWEST_CHAINS for row in table[matters]):
                thin.append(point)
        return thin

    def thin_bounds(self) -> list[DesignPoint]:
        """The middle of the failures at each bound that the chains neglect."""
        if not len(self.u) or not self._structure.space.imprecise:
            return []
        enough, thin = min(_FEWEST_CHAINS, _NEGLECTED * self._chains(self._plain)), []
        middle = softmax(self._plain) @ self.u
        for row in self._weights.at(self.extremes):
            if row.max() > -1e5 and (chains := self._chains(row)) < enough:
                # Among many inputs, most of the step is noise.
                step = softmax(row) @ self.u - middle
                kept = max(1 - (len(step) - 2) / (3 * chains) / max(step @ step, 1e-12), 0)
                centre = (middle + min(kept, 1) * step)[: len(self._structure.variables)]
                beta = float(np.linalg.norm(centre))
                thin.append(DesignPoint(centre / beta, beta))
        return thin


class Supplement:
    """Finds the thin parts of a first run, and supplements that run and any later one.

    `found` are the design points of every region, which a like run can take as `known`.
    """

    def __init__(self, job: Job, run: SubsetRun) -> None:
        self._job = job
        self.found: list[DesignPoint] = []
        self._search = ModeSearch(job, job.size, frugal=True, scouts=not job.brief)
        self._thin: list[tuple[DesignPoint, float]] = []
        self._mixture: Mixture | None = None
        self._pieces: list[Part] = []
        self._unanswered = False
        self._failures: _Failures | None = None
        # A first level that reaches the event is plain Monte Carlo, which loses nothing.
        if len(run.levels) > 1 or (run.levels and run.obstacle):
            with job.control.stoppable():
                self._failures = _Failures(job, run)
                self._aim(self._failures)

    def _aim(self, failures: _Failures) -> None:
        density, regions = self._job.density, Regions(self._job)
        self._search.find(sample=failures.sample)
        self.found = self._search.regions.points
        regions.points, point = self.found, density.expansion
        thetas = density.structure.space.probes(16) if point is None else point[None]
        thin = failures.thin_regions(regions, thetas)
        # Local and joint sampling stay as published.
        needy = thin + (failures.thin_bounds() if density.name == "predictive" else [])
        if needy:
            # Modes that are small one by one may still matter together.
            regions.points = needy + [p for p in self.found if not any(p is t for t in thin)]
            least = _LEAST_SHARE * (np.arange(len(regions.points)) < len(needy))
            self._mixture = Mixture(self._job, regions, least)
            self._size = max(self._job.size // 2, FEWEST_POINTS)
            self._log_chains = failures.log_density()
            self._thin = [
                (point, failures.log_density(point, log_ndtr(-point.beta))) for point in thin
            ]

    def _reconsider(self, u: Array, failed: Array, log_ratios: Array) -> None:
        """A region that the importance samples show to be a sliver of its half-space, as a band is,
        is no sign that the chains came late."""
        assert self._failures is not None
        for index, (point, _) in enumerate(self._thin):
            beyond = _within(u, point, 0)
            if beyond.sum() >= 1 / _SLIVER and failed[beyond].mean() < _SLIVER:
                rows = failed & _within(u, point, _APRON)
                seen = log_sum(log_ratios[rows]) - np.log(len(u))
                self._thin[index] = point, self._failures.log_density(point, seen)

    def _log_shares(self, u: Array, log_ratios: Array) -> tuple[Array, Array]:
        """Of the chains and of the importance samples, by the balance heuristic."""
        log_chains = np.full(len(u), self._log_chains)
        for point, weight in self._thin:
            # The chains may have lost the flanks of a curved region too.
            rows = _within(u, point, 2 * _APRON)
            log_chains[rows] = np.minimum(log_chains[rows], max(weight, -_NEVER))
        odds = np.maximum(log_chains, -_NEVER) + log_ratios - np.log(self._size)
        return -np.logaddexp(0, -odds), -np.logaddexp(0, odds)

    def part(self, run: SubsetRun) -> Part:
        job, mixture = self._job, self._mixture
        part = run.part(graded=mixture is None)
        if mixture is None or not run.levels:
            return part
        with job.control.stoppable():
            design = job.design(job.density.dimension + 1)
            u, log_ratios = mixture.place(design.draw(self._size))
            collector = Collector(job, design, graded=True)
            with job.control.scouting():  # The wide law goes about as far as scouts do.
                margins = job.margins(u, True)
            lost, found = (log_sum(log_ratios, rows) for rows in (np.isnan(margins), margins <= 0))
            self._unanswered |= bool(np.isnan(margins).any() and lost > found + np.log(_MATERIAL))
            self._reconsider(u, margins <= 0, log_ratios)
            collector.add(u, margins, log_ratios + self._log_shares(u, log_ratios)[1])
            chains = run.part(
                lambda states: self._log_shares(states, mixture.log_ratios(states))[0]
            )
            self._pieces = [chains, direct := collector.part()]
            resolution = max(part.resolution * bool(len(part.sample)), direct.resolution)
            part = replace(
                part, sample=added([chains.sample, direct.sample]), resolution=resolution
            )
            if chains.graded is not None and direct.graded is not None:
                graded = added([chains.graded, direct.graded])
                part = replace(part, graded=graded, graded_to=min(part.graded_to, direct.graded_to))
            if (
                job.limit.undefined < 0
                and chains.undefined is not None
                and direct.undefined is not None
            ):
                part = replace(part, undefined=added([chains.undefined, direct.undefined]))
        return part

    def outcome(self, part: Part) -> Outcome:
        """Chains need no design point. A boundary with too many to list, such as a sphere, is no
        reason to doubt them, unless they have neglected one."""
        outcome = self._search.outcome(part, "Use more samples.")
        doubted = self._thin or (outcome.scouting and outcome.scouting["unanswered"])
        spared = {Kind.MODES_MISSED} if doubted else {Kind.MODES_MISSED, Kind.POOR_SEARCH}
        caveats = [caveat for caveat in outcome.caveats if caveat.kind not in spared]
        return replace(outcome, caveats=caveats + [Kind.SCOUTS_UNANSWERED()] * self._unanswered)

    def left_to_chains(self) -> dict[str, Array]:
        """The θ of each bound at which the chains still carry a fifth of the probability."""
        if self._failures is None or not len(self._failures.u):
            return {}
        thetas = dict(zip(("lower", "upper"), self._failures.extremes))
        if not self._pieces:
            return thetas
        blocks, rows = self._job.density.structure.blocks, np.array(list(thetas.values()))
        chains, direct = (log_sum(Weights(blocks, piece.sample).at(rows)) for piece in self._pieces)
        return dict(itertools.compress(thetas.items(), chains - direct > np.log(0.25)))
