"""Scouts go out until enough have come back safe; each that fails is followed to its mode."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array, log_sum
from .._caveats import Kind
from ..densities.weighted_sample import WeightedSample
from ..estimation.parts import Part
from ..estimation.search import search_of
from ..estimation.weights import Weights
from ..model.limit_state import Evaluator
from .design_points import DesignPoint, Regions, corner, descend, is_known, joined, lockstep
from .following import Crossing, follow, narrowed
from .job import Job, Outcome
from .scouts import MATERIAL, KnownFailures, Scouts, poor_search

#: The share of the directions that may stay unseen. No third of them then has more than 1 %.
_UNSEEN = 0.0025
#: Scouts go at least so many at a time. A mode that bends away needs more than a flat one: so many
#: for the square of the number of inputs, as far as that share of the simulation's calls goes.
_ROUND, _FOR_CURVES, _SHARE = 16, 5, 0.07
#: The search ends after so many scouts, or leads, in a row have brought no mode; or so many leads.
_IDLE_SCOUTS, _IDLE_LEADS, _MOST_LEADS = 128, 24, 200
#: So many points without a value are followed, to see whether such points are likely.
_UNDEFINED_LEADS = 3
#: While no failure is known, scouts take Pf to be each of these in turn.
_GUESSES = (1e-2, 1e-6, 1e-12)
#: A mode that holds less than this share of Pf, at every θ, is dropped.
_NEGLIGIBLE = 1e-3
#: Where the boundary bends towards the origin it holds mass without having a design point. Such a
#: stretch counts as a region if its tangent plane holds this share of Pf.
_FLANK = 0.1
#: How many deviations across from a design point its samples still reach.
_OUT_OF_REACH = 2.5
_JUDGED_POINTS, _MOST_FOR_CURVES, _FEWEST_STEPS = 2048, 256, 50


class ModeSearch:
    """Fills `regions`, for a simulation of about so many `calls`. If `frugal`, it takes no more.
    Without `scouts`, it only follows the failures that the job knows of."""

    def __init__(self, job: Job, calls: int, frugal: bool = False, scouts: bool = True) -> None:
        self._job, inputs, self._sends = job, job.density.inputs, scouts
        self._budget = max(calls, _FEWEST_STEPS * inputs) if frugal else np.inf
        self._least = int(min(_FOR_CURVES * inputs**2, _SHARE * calls, _MOST_FOR_CURVES))
        self.regions, self._scouts = Regions(job), Scouts(job.density, job.rng)
        self._thetas = job.thetas
        self._known = KnownFailures(self.regions)
        self._undefined: list[DesignPoint] = []
        self._first_order = np.zeros(len(self._thetas))
        self._sampled: Array | None = None
        self._leads = self._idle_leads = self._last_news = self._undefined_leads = 0
        self._looked = self._late = False

    def _margins(self, z: Array, tolerant: bool = True, of: Evaluator | None = None) -> Array:
        self._budget -= len(z)
        job = self._job if of is None else replace(self._job, limit=of)
        return job.margins(job.density.padded(z), tolerant)

    def _seen(self, rows: Array, z: Array) -> Array:
        """The margins for `lockstep`. A stencil sees no more than its centre."""
        margins = self._margins(z)
        self._scouts.saw_safe(z[(margins > 0) & (np.bincount(rows)[rows] == 1)])
        return margins

    def find(self, given: Sequence[DesignPoint] = (), sample: WeightedSample | None = None) -> None:
        """From the given design points, or else from the origin; then wherever scouts fail.

        A `sample` of failures tells how small Pf is, and shows that the model works.
        """
        regions, origin = self.regions, np.zeros((1, self._job.density.inputs))
        regions.origin = self._margins(origin, sample is not None)[0]
        for point in given or self._from_the_origin(origin[0], sample is not None):
            self._keep(point)
        if not regions.origin > 0:
            return
        with self._job.control.scouting():
            if len(failures := self._job.failures):
                z = self._job.density.standard(failures)
                z = z[self._known.miss(z)]
                self._follow(z, self._margins(z))
                self._idle_leads = 0
            if sample is not None and len(sample):
                self._judge(sample)
            for guess in _GUESSES * self._sends:
                if not self._probabilities().any():
                    self._scouts.aim(self._thetas, np.full(len(self._thetas), guess))
                    z, _ = self._scouts.plan(self._unseen()[0], 2 * _ROUND, self._known.avoided)
                    self._send(z)
            if self._sends:
                self._scout()
        kept = [p for p in regions.points if _is_among(p, given) or self._holds(p, _NEGLIGIBLE)]
        regions.points = kept or regions.points[:1]

    def _from_the_origin(self, origin: Array, tolerant: bool) -> list[DesignPoint]:
        margin, factors = self.regions.origin, self._job.limit.factors
        members = partial(self._margins, tolerant=tolerant, of=factors)
        if factors is not None and margin > 0 and (point := corner(members, len(origin))):
            return [point]
        descent = descend(origin, margin, margin <= 0)
        return list(filter(None, lockstep([descent], lambda _, z: self._margins(z, tolerant))))

    def _keep(self, point: DesignPoint) -> None:
        self.regions.points = joined(self.regions.points, point)
        if self._sampled is None:
            masses = np.exp(self.regions.log_masses(point, self._thetas))
            self._first_order = np.maximum(self._first_order, masses)

    def _probabilities(self) -> Array:
        """A boundary that bends away from the origin holds less than its half-space does."""
        return self._first_order / 2 if self._sampled is None else self._sampled

    def _judge(self, sample: WeightedSample) -> None:
        """From now on, scouts go by this sample's Pf, at its bounds too."""
        structure = self._job.density.structure
        self._thetas = self._job.thetas
        if 1 < len(self._thetas) <= 2 ** len(structure.space.imprecise):
            thinned = sample.take(slice(None, None, len(sample) // _JUDGED_POINTS + 1))
            search = search_of(structure, Weights(structure.blocks, thinned), log_sum)
            self._thetas = np.vstack([self._thetas, search.rough_extremes()])
        self._sampled = np.exp(Weights(structure.blocks, sample).at(self._thetas)) @ sample.factors

    def _unseen(self) -> tuple[Array, float]:
        unseen, shares = self._scouts.unseen(self._known.account_for, self._known.directions)
        return unseen, float(shares.mean())

    @property
    def _spent(self) -> bool:
        return self._budget <= 0 or self._idle_leads >= _IDLE_LEADS or self._leads >= _MOST_LEADS

    def _scout(self) -> None:
        scouts, least = self._scouts, self._least
        while self._probabilities().any():
            scouts.aim(self._thetas, self._probabilities())
            self._looked = True
            if self._spent or scouts.count - self._last_news >= max(_IDLE_SCOUTS, least):
                return
            unseen, share = self._unseen()
            if share <= _UNSEEN and scouts.count >= least:
                return
            z, useful = scouts.plan(unseen, max(_ROUND, scouts.count), self._known.avoided)
            if share > _UNSEEN and not useful and self._known.close_in():
                continue
            if not len(z := z[: max(useful * (share > _UNSEEN), least - scouts.count)]):
                return
            self._send(z)

    def _send(self, z: Array) -> None:
        margins = self._margins(z)
        self._scouts.returned(z, margins)
        self._follow(z, margins)
        if (undefined := np.isnan(margins)).any():
            self._follow_undefined(z[undefined])

    def _follow(self, z: Array, margins: Array) -> None:
        """Few at a time, as one mode often explains several failures."""
        regions, waiting = self.regions, margins <= 0
        while not self._spent and len(rows := np.flatnonzero(waiting & self._known.miss(z))):
            rows = rows[: 1 + len(regions.points) // 4]
            waiting[rows] = False
            leads = [Crossing(z[i], 0 * z[i], margins[i], regions.origin) for i in rows]
            trails = lockstep([follow(lead, regions.points) for lead in leads], self._seen)
            for lead, (cut, passed, end) in zip(leads, trails):
                self._known.cuts.append(cut)
                self._leads, self._idle_leads = self._leads + 1, self._idle_leads + 1
                if end and not is_known(end, regions.points) and self._holds(end, _NEGLIGIBLE):
                    self._keep(end)
                    self._idle_leads, self._last_news = 0, self._scouts.count
                else:
                    self._known.straighten(lead.failed)
                for point in [] if self._late else passed[::-1]:
                    if self._known.is_apart(point) and self._holds(point, _FLANK):
                        self._keep(point)

    def _holds(self, point: DesignPoint, share: float) -> bool:
        """Whether its half-space has that share of Pf, at some θ."""
        masses = np.exp(self.regions.log_masses(point, self._thetas))
        return bool((masses > share * self._probabilities()).any())

    def _follow_undefined(self, z: Array) -> None:
        """The edge of where the model gives up: later scouts stay short of it. A failure on the
        way there is followed too."""
        met: list[Array] = []

        def signs(rows: Array, points: Array) -> Array:
            margins = self._seen(rows, points)
            met.append(np.column_stack([points, margins])[margins <= 0])
            return np.where(np.isnan(margins), -np.inf, np.inf)

        leads = [Crossing(point, 0 * point, -np.inf, np.inf) for point in z]
        while leads and self._undefined_leads < _UNDEFINED_LEADS:
            self._undefined_leads += 1
            cut, _, end = lockstep([follow(leads.pop(0), self._undefined)], signs)[0]
            edges = [cut] if end is None else [cut, end]
            self._undefined += edges
            self._known.cuts += edges
            leads = [lead for lead in leads if self._known.miss(lead.failed[None])[0]]
        lockstep([narrowed(lead) for lead in leads], signs)
        failures = np.vstack([np.empty((0, z.shape[1] + 1)), *met])
        self._follow(failures[:, :-1], failures[:, -1])

    def outcome(self, part: Part, remedy: str = "Use ImpreciseSubsetSimulation.") -> Outcome:
        """With what the search is worth for the Pf that was found. If that is smaller than the
        design points promised, further scouts go first."""
        regions, control, caveats = self.regions, self._job.control, []
        if not self._looked:
            lost = regions.origin > 0 and not control.reason
            return Outcome(part, [Kind.MODES_MISSED(cause="no design point was found")] * int(lost))
        sampled, self._late = regions.points, True
        with control.stoppable(), control.scouting():
            if len(part.sample):
                self._judge(part.sample)
                self._scouts.aim(self._thetas, self._probabilities() + 1e-300)
                if self._scouts.report(self._known.account_for)["directions"] < 1 - 3 * _UNSEEN:
                    self._scout()
        scouting = self._scouts.report(self._known.account_for)
        found, regions.points = regions.points, sampled
        if any(not is_known(p, sampled, _OUT_OF_REACH) and self._holds(p, MATERIAL) for p in found):
            caveats.append(Kind.MODES_MISSED(cause="a failure mode was found after sampling"))
        if any(self._holds(p, MATERIAL) and not is_known(p, sampled) for p in self._undefined):
            caveats.append(Kind.SCOUTS_UNANSWERED())
        elif not control.reason:
            caveats += poor_search(scouting, remedy)
        return Outcome(part, caveats, scouting=scouting)


def _is_among(point: DesignPoint, others: Sequence[DesignPoint]) -> bool:
    return any(point is other for other in others)
