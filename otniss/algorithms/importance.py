"""Imprecise importance sampling around design points."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any, cast

import numpy as np
import openturns as ot
from scipy.special import log_ndtr

from .. import _checks
from .._arrays import Array, Values, log_sum
from .._names import check_order, described
from .._openturns import as_sample
from ..estimation.records import History
from ..inputs.distribution import ImpreciseDistribution
from ..results.probability_result import ImportanceSamplingResult
from ..sampling.collector import Collector, in_stages, leading_values
from ..sampling.design_points import MAX_RADIUS, DesignPoint
from ..sampling.job import Job, Outcome, refuse_discrete
from ..sampling.modes import ModeSearch
from ..sampling.proposal import Mixture, merge_flanks
from ..simulation.reliability import STEPWISE_TIME, Reliability

#: The gap between the sphere of truncation and the nearest known failure, in standard deviations.
_SPHERE_GAP = 0.05
#: The share of the points that go first, to adapt the proposal.
_PILOT_SHARE = 0.2
#: The range of the number of those points.
_PILOT_SIZES = (64, 4096)
#: A point weighs next to nothing below this share of Pf.
_NEGLIGIBLE_SHARE = 1e-3


class _Truncation:
    """Evaluates the points, but skips the model within the β-sphere if `truncated`.

    β is only as good as the design point, so the sphere keeps a gap, and shrinks whenever a
    point in that gap fails: the points that it then uncovers are evaluated after all.
    """

    def __init__(self, job: Job, beta: float, truncated: bool) -> None:
        self._job = job
        self.radius = max(beta - _SPHERE_GAP, 0.0) if truncated else 0.0
        self._log_negligible = log_ndtr(-beta) + np.log(_NEGLIGIBLE_SHARE)
        self._u = np.empty((0, job.density.dimension))
        #: NaN where the model has not been called.
        self._margins = np.empty(0)

    def _remote_margins(self, u: Array, log_ratios: Array) -> Array:
        """The margins of the points that weigh next to nothing, and NaN for the others.

        The wide component goes about as far as scouts do, where the model may give no value.
        Without an error policy, such a point counts as safe, and does not end the run.
        """
        job = self._job
        margins = np.full(len(u), np.nan)
        rows = np.flatnonzero(log_ratios < self._log_negligible)
        affordable = len(u) * job.limit.cost <= job.control.remaining
        if len(rows) and np.isnan(job.limit.undefined) and affordable:
            with job.control.scouting():
                values = job.margins(u[rows], tolerant=True)
            margins[rows] = np.where(np.isnan(values), np.inf, values)
        return margins

    def extend(self, u: Array, log_ratios: Array) -> Array:
        """Add points. Return the margins of all so far that the limits allowed; inf if skipped."""
        margins = np.r_[self._margins, self._remote_margins(u, log_ratios)]
        u = np.vstack([self._u, u])
        radii = np.linalg.norm(u[:, : self._job.density.inputs], axis=1)
        while len(rows := np.flatnonzero(np.isnan(margins) & (radii >= self.radius))):
            values = leading_values(self._job, u[rows], len(self._margins))
            margins[rows[: len(values)]] = values
            if len(values) < len(rows):
                end = rows[len(values)]
                u, margins = u[:end], margins[:end]
                break
            nearest = radii[margins <= 0].min(initial=np.inf)
            self.radius = max(min(self.radius, nearest - _SPHERE_GAP), 0.0)
        self._u, self._margins = u, margins
        return np.where(np.isnan(margins), np.inf, margins)


class _ImportanceRun:
    """Samples in stages. The first is a pilot, to which the proposal then adapts."""

    def __init__(self, job: Job, mixture: Mixture, truncated: bool) -> None:
        self._job = job
        self._mixture = mixture
        self.truncation = _Truncation(job, mixture.beta, truncated)
        self._design = job.design(job.density.dimension + 1)
        self.collector = Collector(job, self._design)
        #: The points and the log-ratios of each stage.
        self._stages: list[tuple[Array, Array]] = []
        #: The pilot's proposal, if it has turned out to miss much of the failures.
        self._poor_pilot: Mixture | None = None
        in_stages(job, lambda: self.collector.count, lambda: self.collector.part(), self._stage)

    def _stage(self, count: int) -> None:
        job = self._job
        is_pilot = not self._stages
        if is_pilot:
            count = min(count, int(np.clip(_PILOT_SHARE * job.size, *_PILOT_SIZES)))
        normal = self._design.draw(count)
        self._stages.append(self._mixture.transform(normal))
        margins = self.truncation.extend(*self._stages[-1])
        u, log_ratios = (np.concatenate(column)[: len(margins)] for column in zip(*self._stages))
        if self._poor_pilot is not None:
            log_ratios = self._pooled_log_ratios(u, self._poor_pilot)
        # A shrinking sphere can change earlier margins, so the collector starts again.
        collector = Collector(job, self._design)
        collector.add(u, margins, log_ratios)
        self.collector = collector
        failed = margins <= 0
        if is_pilot and failed.any():
            before = copy.copy(self._mixture)
            self._mixture.adapt(u[failed], log_ratios[failed])
            if self._mixture.fit_bends(normal[: len(u)], u, margins):
                self._poor_pilot = before
        job.observer(self._stages[-1][0], 0.0)

    def _pooled_log_ratios(self, u: Array, pilot: Mixture) -> Array:
        """As if every point came from both proposals. With its own weights, the pilot's estimate
        would mostly be too low, and now and then far too high."""
        pilots = len(self._stages[0][0])
        shares = np.array([pilots, len(u) - pilots]) / len(u)
        return -log_sum(-np.c_[pilot.log_ratios(u), self._mixture.log_ratios(u)], shares)


class ImpreciseImportanceSampling(Reliability):
    """The failure probability function by importance sampling around design points.

    The points come from a mixture of normal distributions in the standard space of the sampling
    density. With truncation this is the TIS of Wei, *Parametric reliability sensitivity analysis
    using failure probability ratio function*. The default size is 2,000.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`, or a union or intersection of events
        Gives the model, the operator and the threshold. Its own distribution is not used.
    box : :class:`ImpreciseDistribution`
        The inputs, which must be continuous.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = ToyCase(2)
    >>> algo = otniss.ImpreciseImportanceSampling(case.event, case.box)
    >>> algo.setTruncation(True)
    >>> algo.run()
    >>> print(f"{algo.getResult().getUpperBound().getValue():.0e}")
    1e-03
    """

    _NAME = "Importance sampling"
    _REFUSED = {"a LifetimeEvent": STEPWISE_TIME}
    _RESULT = ImportanceSamplingResult
    _DEFAULT_SIZE = 2000
    _SURROGATE_SIZE = 400_000

    def __init__(self, event: Any, box: ImpreciseDistribution) -> None:
        super().__init__(event, box)
        refuse_discrete("importance sampling", self._inputs.structure.discrete_variables())
        self._points: Array | None = None
        self._truncation = False

    def setDesignPoints(self, points: Values) -> None:
        """Give design points in physical space, or :class:`openturns.FORMResult` objects.

        That saves their search. Scouts still look for failure modes that they miss, and
        any that are found join them. None goes back to the full search.
        """
        if points is not None:
            variables = self._inputs.variables
            self._announce(
                check_order(described(points), variables, "the sample of design points", True)
            )
            several = points if isinstance(points, (list, tuple)) else [points]
            if several and all(isinstance(each, ot.AnalyticalResult) for each in several):
                points = [list(each.getPhysicalSpaceDesignPoint()) for each in several]
            points = _checks.rows(points, "the design points", self._box.getDimension())
        self._points = points

    def getDesignPoints(self) -> ot.Sample | None:
        """Return the given design points, or None. The result has those that were used."""
        return None if self._points is None else as_sample(self._points)

    def setTruncation(self, truncated: bool) -> None:
        """Skip the model inside the β-sphere, where no point fails.

        The sphere stays 0.05 inside the nearest design point, and inside every failure seen.
        """
        self._truncation = _checks.flag(truncated, "the truncation")

    def getTruncation(self) -> bool:
        """Return whether points inside the safe sphere are spared a call; false by default."""
        return self._truncation

    def getResult(self) -> ImportanceSamplingResult:
        """Return the result of the last run."""
        return cast(ImportanceSamplingResult, super().getResult())

    def _given(self, job: Job) -> list[DesignPoint]:
        if self._points is None:
            return []
        z = job.density.standard(self._points)
        betas = np.linalg.norm(z, axis=1)
        # Under local sampling, a point that suits another θ may rightly lie far out.
        if job.density.expansion is None and (betas > MAX_RADIUS).any():
            row = np.argmax(betas > MAX_RADIUS)
            raise ValueError(
                f"the design point {self._points[row].tolist()} lies outside the support, or over "
                f"{MAX_RADIUS:g} standard deviations out; design points are given in physical space"
            )
        return [DesignPoint(point / beta, min(beta, MAX_RADIUS)) for point, beta in zip(z, betas)]

    def _simulate(self, job: Job) -> Outcome:
        search = ModeSearch(job, job.size)
        with job.control.stoppable():
            search.find(self._given(job))
        regions, fitted = search.regions, None
        if self._points is None:
            regions, fitted = merge_flanks(regions)
        mixture = Mixture(job, regions)
        if fitted is not None:
            mixture.set_component(0, fitted)
        run = _ImportanceRun(job, mixture, self._truncation and regions.origin_margin > 0)
        history: History = {
            "design_points": job.density.physical(mixture.centres),
            "radius": np.array([run.truncation.radius]),
        }
        return replace(search.outcome(run.collector.part()), history=history)
