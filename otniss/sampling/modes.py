"""The search for failure modes, for line sampling, importance sampling and subset simulation.

It descends from the origin to a first design point. Then scouts go out until enough have come back
safe, and each one that fails is followed to the design point of its mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array, log_sum
from .._caveats import Kind
from ..densities.weighted_sample import WeightedSample
from ..estimation.parts import Part
from ..estimation.search import search_of
from ..estimation.weights import Weights
from ..model.limit_state import Evaluator
from .design_points import (
    Bracket,
    DesignPoint,
    descend,
    follow,
    is_known,
    lockstep,
    narrow,
    with_point,
)
from .job import Job, Outcome
from .regions import KnownFailures, Regions
from .scouts import SIGNIFICANT_SHARE, Scouts, poor_search_caveats

#: The mean share of the directions that may stay unseen. None of the three kinds then passes 1 %.
_UNSEEN_SHARE = 0.0025
#: The fewest scouts that are planned at a time.
_ROUND_SIZE = 16
#: The values that scouts assume for Pf, in turn, while no failure is known.
_PF_GUESSES = (1e-2, 1e-6, 1e-12)
#: The search ends after this many scouts in a row without a new mode.
_MAX_IDLE_SCOUTS = 128
#: It also ends after following this many failures in a row without a new mode.
_MAX_IDLE_FOLLOWED = 24
#: The most failures that are followed in all.
_MAX_FOLLOWED = 200
#: The most points without a value that are followed, to see whether such points are likely.
_MAX_UNDEFINED_FOLLOWED = 3
#: A mode that holds less than this share of Pf, at every θ, is dropped.
_NEGLIGIBLE_SHARE = 1e-3
#: Where the boundary bends towards the origin, it holds probability without having a design point.
#: Such a flank counts as a region if its tangent plane holds this share of Pf.
_FLANK_SHARE = 0.1
#: How far across from a design point its samples reach at all, in standard deviations.
_SAMPLED_ACROSS = 2.5
#: The most points of a sample that serve to locate its bounds.
_MAX_BOUND_POINTS = 2048


class ModeSearch:
    """Fills `regions` with design points, for a simulation of about `calls` model calls.

    If `capped`, it takes about that many calls at most itself. Without `scouts`, it only follows
    the failures that the job knows of.
    """

    def __init__(self, job: Job, calls: int, capped: bool = False, scouts: bool = True) -> None:
        inputs = job.density.inputs
        self._job = job
        self._sends_scouts = scouts
        # The cap always leaves room for 50 gradients.
        self._budget = max(calls, 50 * inputs) if capped else np.inf
        # A mode that bends away takes more scouts than a flat one: up to 7 % of the calls.
        self._min_scouts = int(min(5 * inputs**2, 0.07 * calls, 256))
        self.regions = Regions(job)
        self._scouts = Scouts(job.density, job.rng)
        self._known = KnownFailures(self.regions)
        #: The half-spaces in which the model gives no value.
        self._undefined: list[DesignPoint] = []
        #: The θ that the search looks at; and Pf there, to first order and from a sample.
        self._thetas = job.thetas
        self._first_order_pf = np.zeros(len(self._thetas))
        self._sampled_pf: Array | None = None
        self._followed = 0
        self._idle_followed = 0
        self._undefined_followed = 0
        self._scouts_at_last_mode = 0
        self._has_scouted = False
        self._after_sampling = False

    def find(self, given: Sequence[DesignPoint] = (), sample: WeightedSample | None = None) -> None:
        """Search from the given design points, or else from the origin; then wherever scouts fail.

        A `sample` of failures tells how small Pf is. It also shows that the model works, so that
        an error of the model near the origin does not end the run.
        """
        regions = self.regions
        origin = np.zeros(self._job.density.inputs)
        tolerant = sample is not None
        regions.origin_margin = self._margins(origin[None], tolerant)[0]
        for point in given:
            self._keep(point)
        if not given and (first := self._descend(origin, tolerant)) is not None:
            self._keep(first)
        if not regions.origin_margin > 0:
            return
        with self._job.control.scouting():
            if len(self._job.failures):
                z = self._job.density.standard(self._job.failures)
                z = z[self._known.unexpected(z)]
                self._follow(z, self._margins(z))
                self._idle_followed = 0
            if sample is not None and len(sample):
                self._take_pf_from(sample)
            if self._sends_scouts:
                self._scout_for_a_first_mode()
                self._scout()
        kept = [
            point
            for point in regions.points
            if any(point is own for own in given) or self._holds(point, _NEGLIGIBLE_SHARE)
        ]
        regions.points = kept or regions.points[:1]

    def outcome(self, part: Part, remedy: str = "Use ImpreciseSubsetSimulation.") -> Outcome:
        """The outcome of the simulation that gave `part`, with the caveats of this search.

        If its Pf is smaller than the design points promised, smaller modes matter too. Further
        scouts then go first.
        """
        regions = self.regions
        control = self._job.control
        if not self._has_scouted:
            if regions.origin_margin > 0 and not control.reason:
                return Outcome(part, [Kind.MODES_MISSED(cause="no design point was found")])
            return Outcome(part)
        sampled = regions.points
        self._after_sampling = True
        with control.stoppable(), control.scouting():
            if len(part.sample):
                self._take_pf_from(part.sample)
                self._scouts.aim(self._thetas, self._pf() + 1e-300)
                if self._scouts.report(self._known.covers)["directions"] < 1 - 3 * _UNSEEN_SHARE:
                    self._scout()
        scouting = self._scouts.report(self._known.covers)
        missed = [p for p in regions.points if not is_known(p, sampled, _SAMPLED_ACROSS)]
        undefined = [p for p in self._undefined if not is_known(p, sampled)]
        regions.points = sampled
        caveats = []
        if any(self._holds(point, SIGNIFICANT_SHARE) for point in missed):
            caveats.append(Kind.MODES_MISSED(cause="a failure mode was found after sampling"))
        if any(self._holds(point, SIGNIFICANT_SHARE) for point in undefined):
            caveats.append(Kind.SCOUTS_UNANSWERED())
        elif not control.reason:
            caveats += poor_search_caveats(scouting, remedy)
        return Outcome(part, caveats, scouting=scouting)

    def _margins(self, z: Array, tolerant: bool = True, limit: Evaluator | None = None) -> Array:
        self._budget -= len(z)
        job = self._job if limit is None else replace(self._job, limit=limit)
        return job.margins(job.density.padded(z), tolerant)

    def _margins_for_lockstep(self, searches: Array, z: Array) -> Array:
        """Single safe points count as scouts too. A stencil sees no more than its centre."""
        margins = self._margins(z)
        single = np.bincount(searches)[searches] == 1
        self._scouts.record_safe(z[(margins > 0) & single])
        return margins

    def _descend(self, origin: Array, tolerant: bool) -> DesignPoint | None:
        """On the members of an intersection, if it is one; else, or failing that, on the margin."""
        margin = self.regions.origin_margin
        members = self._job.limit.factors
        if members is not None and margin > 0:
            (point,) = lockstep([descend(origin)], lambda _, z: self._margins(z, tolerant, members))
            if point is not None:
                return point
        search = descend(origin, margin, origin_fails=margin <= 0)
        return lockstep([search], lambda _, z: self._margins(z, tolerant))[0]

    def _keep(self, point: DesignPoint) -> None:
        self.regions.points = with_point(self.regions.points, point)
        if self._sampled_pf is None:
            masses = np.exp(self.regions.log_masses(point, self._thetas))
            self._first_order_pf = np.maximum(self._first_order_pf, masses)

    def _pf(self) -> Array:
        """Pf at each θ. That of FORM is halved, since the boundary may bend away."""
        return self._first_order_pf / 2 if self._sampled_pf is None else self._sampled_pf

    def _holds(self, point: DesignPoint, share: float) -> bool:
        """Whether the half-space of a design point has this share of Pf, at some θ."""
        masses = np.exp(self.regions.log_masses(point, self._thetas))
        return bool((masses > share * self._pf()).any())

    def _take_pf_from(self, sample: WeightedSample) -> None:
        """From now on, go by this sample's Pf. Look at its bounds too, unless the θ have them."""
        structure = self._job.density.structure
        self._thetas = self._job.thetas
        if 1 < len(self._thetas) <= 2 ** len(structure.space.imprecise):
            thinned = sample.take(slice(None, None, len(sample) // _MAX_BOUND_POINTS + 1))
            search = search_of(structure, Weights(structure.blocks, thinned), log_sum)
            self._thetas = np.vstack([self._thetas, search.rough_extremes()])
        weights = np.exp(Weights(structure.blocks, sample).at(self._thetas))
        self._sampled_pf = weights @ sample.factors

    @property
    def _exhausted(self) -> bool:
        return (
            self._budget <= 0
            or self._idle_followed >= _MAX_IDLE_FOLLOWED
            or self._followed >= _MAX_FOLLOWED
        )

    def _scout_for_a_first_mode(self) -> None:
        """While no failure is known, send rounds of scouts further and further out."""
        for guess in _PF_GUESSES:
            if self._pf().any():
                return
            self._scouts.aim(self._thetas, np.full(len(self._thetas), guess))
            unseen, _ = self._scouts.unseen(self._known.covers, self._known.directions)
            z, _ = self._scouts.plan(unseen, 2 * _ROUND_SIZE, self._known.to_safety)
            self._send(z)

    def _scout(self) -> None:
        """Send rounds of scouts until few directions are unseen, or a limit is met."""
        scouts = self._scouts
        while self._pf().any():
            scouts.aim(self._thetas, self._pf())
            self._has_scouted = True
            idle = scouts.count - self._scouts_at_last_mode
            if self._exhausted or idle >= max(_MAX_IDLE_SCOUTS, self._min_scouts):
                return
            unseen, shares = scouts.unseen(self._known.covers, self._known.directions)
            seen_enough = shares.mean() <= _UNSEEN_SHARE
            count = self._min_scouts - scouts.count
            if seen_enough and count <= 0:
                return
            z, useful = scouts.plan(unseen, max(_ROUND_SIZE, scouts.count), self._known.to_safety)
            if not seen_enough:
                if not useful and self._known.close_in():
                    continue
                count = max(count, useful)
            if not count or not len(z):
                return
            self._send(z[:count])

    def _send(self, z: Array) -> None:
        margins = self._margins(z)
        self._scouts.record(z, margins)
        self._follow(z, margins)
        if np.isnan(margins).any():
            self._follow_undefined(z[np.isnan(margins)])

    def _follow(self, z: Array, margins: Array) -> None:
        """Follow the unexpected failures: few at a time, as one mode often explains several."""
        regions = self.regions
        waiting = margins <= 0
        while not self._exhausted:
            rows = np.flatnonzero(waiting & self._known.unexpected(z))
            if not len(rows):
                return
            rows = rows[: 1 + len(regions.points) // 4]
            waiting[rows] = False
            rays = [Bracket(z[i], 0 * z[i], margins[i], regions.origin_margin) for i in rows]
            searches = [follow(ray, regions.points) for ray in rays]
            for ray, path in zip(rays, lockstep(searches, self._margins_for_lockstep)):
                self._known.others.append(path.start)
                self._followed += 1
                end = path.end
                if (
                    end
                    and not is_known(end, regions.points)
                    and self._holds(end, _NEGLIGIBLE_SHARE)
                ):
                    self._keep(end)
                    self._idle_followed = 0
                    self._scouts_at_last_mode = self._scouts.count
                else:
                    self._idle_followed += 1
                    self._known.explain(ray.failed)
                if not self._after_sampling:
                    self._keep_flanks(path.passed)

    def _keep_flanks(self, passed: list[DesignPoint]) -> None:
        for point in reversed(passed):
            if not self._known.covers_point(point) and self._holds(point, _FLANK_SHARE):
                self._keep(point)

    def _follow_undefined(self, z: Array) -> None:
        """Find the edge of the region where the model gives no value, so that later scouts stay
        short of it. Failures on the way there are followed too."""
        failures = [np.empty((0, z.shape[1] + 1))]

        def signs(searches: Array, points: Array) -> Array:
            margins = self._margins_for_lockstep(searches, points)
            failures.append(np.column_stack([points, margins])[margins <= 0])
            return np.where(np.isnan(margins), -np.inf, np.inf)

        rays = [Bracket(point, 0 * point, -np.inf, np.inf) for point in z]
        while rays and self._undefined_followed < _MAX_UNDEFINED_FOLLOWED:
            self._undefined_followed += 1
            (path,) = lockstep([follow(rays.pop(0), self._undefined)], signs)
            edges = [path.start] if path.end is None else [path.start, path.end]
            self._undefined += edges
            self._known.others += edges
            rays = [ray for ray in rays if self._known.unexpected(ray.failed[None])[0]]
        lockstep([narrow(ray) for ray in rays], signs)
        table = np.vstack(failures)
        self._follow(table[:, :-1], table[:, -1])
