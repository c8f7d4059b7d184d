"""Imprecise importance sampling around design points."""

from __future__ import annotations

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
from ..sampling.design_points import FARTHEST, DesignPoint, refuse_discrete
from ..sampling.job import Job, Outcome
from ..sampling.modes import ModeSearch
from ..sampling.proposal import Mixture, without_flanks
from ..simulation.reliability import STEPWISE_TIME, Reliability

#: The shell, inside the nearest known failure, in which truncation still calls the model.
_MARGIN = 0.05
_PILOT_SHARE = 0.2
#: A point weighs next to nothing below this share of Pf.
_SLIGHT = 1e-3


class _Sphere:
    """Skips the model within the β-sphere.

    β is only as good as the design point, so the sphere keeps a margin, and shrinks whenever a
    point in that margin fails: the points that it then uncovers are evaluated after all.
    """

    def __init__(self, job: Job, beta: float, truncated: bool) -> None:
        self._job, self.radius = job, max(beta - _MARGIN, 0.0) * truncated
        self._slight = log_ndtr(-beta) + np.log(_SLIGHT)
        self._u, self._margins = np.empty((0, job.density.dimension)), np.empty(0)

    def _remote(self, u: Array, log_ratios: Array) -> Array:
        """The margins of the points that weigh next to nothing, and NaN for the others. The wide
        law goes about as far as scouts do, so the model may give up there."""
        job, margins = self._job, np.full(len(u), np.nan)
        rows = np.flatnonzero((log_ratios < self._slight) & np.isnan(job.limit.undefined))
        if len(rows) and len(u) * job.limit.cost <= job.control.remaining:
            with job.control.scouting():
                values = job.margins(u[rows], tolerant=True)
            margins[rows] = np.where(np.isnan(values), np.inf, values)
        return margins

    def extend(self, u: Array, log_ratios: Array) -> Array:
        """The margins of all the points so far, as far as the limits allowed; inf if skipped."""
        u, margins = np.vstack([self._u, u]), np.r_[self._margins, self._remote(u, log_ratios)]
        radii = np.linalg.norm(u[:, : self._job.density.inputs], axis=1)
        while len(rows := np.flatnonzero(np.isnan(margins) & (radii >= self.radius))):
            values = leading_values(self._job, u[rows], len(self._margins))
            margins[rows[: len(values)]] = values
            if len(values) < len(rows):
                u, margins = u[: rows[len(values)]], margins[: rows[len(values)]]
                break
            nearest = radii[margins <= 0].min(initial=np.inf)
            self.radius = max(min(self.radius, nearest - _MARGIN), 0.0)
        self._u, self._margins = u, margins
        return np.where(np.isnan(margins), np.inf, margins)


def _of_both(u: Array, first: Mixture, second: Mixture, pilots: int) -> Array:
    """Log-ratios as if every point came from both laws. By its own, the pilot would mostly be too
    low, and now and then far too high."""
    counts = np.array([pilots, len(u) - pilots])
    return -log_sum(-np.c_[first.log_ratios(u), second.log_ratios(u)], counts / len(u))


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
        for row in np.flatnonzero(betas > FARTHEST if job.density.expansion is None else []):
            raise ValueError(
                f"the design point {self._points[row].tolist()} lies outside the support, or over "
                f"{FARTHEST:g} standard deviations out; design points are given in physical space"
            )
        return [DesignPoint(point / beta, min(beta, FARTHEST)) for point, beta in zip(z, betas)]

    def _simulate(self, job: Job) -> Outcome:
        search = ModeSearch(job, job.size)
        with job.control.stoppable():
            search.find(self._given(job))
        regions, tilt = (
            (search.regions, None) if self._points is not None else without_flanks(search.regions)
        )
        mixture = Mixture(job, regions)
        if tilt is not None:
            mixture.set_law(0, tilt)
        sphere = _Sphere(job, mixture.beta, self._truncation and regions.origin > 0)
        design = job.design(job.density.dimension + 1)
        collector = Collector(job, design)
        drawn: list[tuple[Array, Array]] = []
        #: The pilot's proposal, if it has turned out to miss much of the failures.
        first: Mixture | None = None

        def stage(count: int) -> None:
            nonlocal collector, first
            pilot = not drawn
            count = min(count, max(int(_PILOT_SHARE * job.size), 64), 4096) if pilot else count
            drawn.append(mixture.place(normal := design.draw(count)))
            # A shrinking sphere can change earlier margins, so the collector starts again.
            margins, fresh = sphere.extend(*drawn[-1]), Collector(job, design)
            u, log_ratios = (np.concatenate(column)[: len(margins)] for column in zip(*drawn))
            if first is not None:
                log_ratios = _of_both(u, first, mixture, len(drawn[0][0]))
            fresh.add(u, margins, log_ratios)
            collector = fresh
            if pilot and (margins <= 0).any():
                before = mixture.copy()
                mixture.adapt(u[margins <= 0], log_ratios[margins <= 0])
                first = before if mixture.follow_bends(normal[: len(u)], u, margins) else None
            job.observer(drawn[-1][0], 0.0)

        in_stages(job, lambda: collector.count, lambda: collector.part(), stage)
        history: History = {
            "design_points": job.density.physical(mixture.centres),
            "radius": np.array([sphere.radius]),
        }
        return replace(search.outcome(collector.part()), history=history)
