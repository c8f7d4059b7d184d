"""Runs a sampling algorithm on a finished surrogate, and adds the surrogate's error to its own."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, softmax

from .. import _clock
from .._arrays import Array, effective_size, resample, thinned
from .._caveats import Caveat, Kind
from ..densities.density import Density
from ..densities.weighted_sample import WeightedSample, with_surrogate_error
from ..estimation.estimates import MEMBER_REMEDY
from ..estimation.parts import Part
from ..estimation.weights import Weights
from ..kriging.selection import distinct_rows
from ..kriging.signs import Classifier
from ..kriging.system_surrogate import Surrogate, failure_starts
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import unlimited
from ..sampling.collector import part_of, resolution
from ..sampling.design_points import MAX_RADIUS
from ..sampling.job import Job, Outcome, Sampler
from .calls import EventCalls
from .goal import Assessment
from .surrogate_error import (
    MOST_BRANCHES,
    ImportanceSampler,
    SurrogateError,
    design_points,
    draw_mixture,
    linearised,
)
from .verification import unconfirmed

#: Number of independent units into which a sample on the surrogate is cut, for its error bars.
_UNITS = 32
#: A result warns if more than this share of Pf lies where no call has failed.
_MOST_UNCONFIRMED = 0.3
#: A result warns if the model's noise, as a true scatter, would multiply Pf by more than this.
_MOST_NOISE_FACTOR = 1.25


def undefined_sample(
    calls: EventCalls, tree: Tree, job: Job, failed: WeightedSample
) -> WeightedSample | None:
    """A sample of the region where the model gives no value, under the density of `job`.

    It includes the error of the region's classifier. A region that counts as failed is a part of
    the `failed` sample.
    """
    undefined = calls.undefined(tree)
    rows = distinct_rows(calls.scaled(calls.x))
    counts_as_failed = calls.limit.undefined < 0
    if not undefined[rows].any():
        return None
    if undefined[rows].all():
        return failed if counts_as_failed else None
    region = Surrogate.of_column(Classifier(calls.features).fit(calls.x[rows], undefined[rows]))
    if counts_as_failed:
        return failed.take(region.mean(failed.points) <= 0)
    sampler = ImportanceSampler(job.density, job.rng)
    sampler.search(region.branches, calls.standard[undefined], from_origin=True)
    u, logs, _ = sampler.draw(region.mean, 8000)
    rows = np.arange(len(u))
    sample = job.density.weigh(u, logs, rows % _UNITS, _UNITS, rows)
    x = sample.points
    estimate = SurrogateError(region, x, np.exp(logs[sample.sources])[None], region.predict(x))
    inside = replace(sample.take(estimate.shifted(np.ones(1)).mean(x) <= 0), values=None)
    if (paths := estimate.paths(job.rng)) is None:
        return inside
    rows, factors, changes = paths
    factors = factors * estimate.errors * estimate.probabilities / estimate.path_errors
    return with_surrogate_error(inside, sample.take(rows).scaled(np.log(factors)), changes)


def _member_error(
    member: Surrogate, x: Array, logs: Array, margins: Array, rng: np.random.Generator
) -> float:
    """The relative error in one member's Pf, from points with these log-weights and margins."""
    rows = np.argsort(margins)[: 2 * (margins <= 0).sum() + 1]
    rows = rng.permutation(rows)[:1500]
    weights = np.exp(logs[rows] - logs[rows].max())
    return SurrogateError(member, x[rows], weights[None], member.predict(x[rows])).errors[0]


def member_parts(
    surrogate: Surrogate, density: Density, size: int, error: float | None, rng: np.random.Generator
) -> list[Part]:
    """A sample of the failures of each member of a system.

    The leading, likeliest members get equal shares of `size` points, about their design points. The
    others are seen as far as they fail there too. A relative `error` saves measuring each one's.
    """
    assert isinstance(surrogate.tree, list)
    members = surrogate.tree[1]
    betas, directions = linearised(surrogate.members, density)
    leading = np.argsort(betas)[:MOST_BRANCHES]
    likely = surrogate.of([True, [members[i] for i in leading]])
    # An output may fail on both sides, as an absolute value does.
    starts = 3 * np.vstack([directions[leading], -directions[leading]])
    branches = np.tile(np.arange(len(leading)), 2)
    centres, betas = design_points(likely.members, density, starts, branches)
    nearest = betas.reshape(2, -1).min(axis=0)[branches]
    shares = np.exp(-np.minimum((betas**2 - nearest**2) / 4, 9)) * (nearest < MAX_RADIUS - 2) + 1e-9
    u, logs = draw_mixture(centres, shares / shares.sum(), size, rng)
    sample = density.weigh(u, logs, rng.integers(_UNITS, size=size), _UNITS, np.arange(size))
    logs = logs[sample.sources]
    x = sample.points

    # A member that does not lead is only evaluated at every `stride`-th point.
    stride = max(len(members) * size // 2_000_000, 1)
    margins = likely.members(x)
    failed = np.zeros((len(members), len(x)), bool)
    failed[:, ::stride] = (surrogate.members(x[::stride]) <= 0).T
    failed[leading] = (margins <= 0).T
    errors = np.full(len(members), error or 0.0)
    if error is None:
        measured = [
            _member_error(surrogate.of(members[member]), x, logs, column, rng)
            for member, column in zip(leading, margins.T)
        ]
        errors[:] = np.median(measured)
        errors[leading] = measured
    # Any of them might have failed at one more of the points at which one does.
    any_failed = np.asarray(failed.any(axis=0))
    unseen = resolution(density, sample.take(any_failed)) if any_failed.any() else 1.0

    parts = []
    for member, rows in enumerate(map(np.flatnonzero, failed)):
        if member in leading:
            factor = 1
            most = size // min(len(leading), 20)
        else:
            factor = stride
            most = max(50_000 // len(members), 100)
        failing = sample.take(rows).scaled(np.log(factor))
        if len(rows) > most:
            kept, chances = thinned(np.exp((logs[rows] - logs[rows].max()) / 2), most, rng.random())
            failing = failing.take(kept).scaled(-np.log(chances))
        part = part_of(density, failing, resolution=min(unseen * factor, 1.0))
        parts.append(replace(part, tolerance=float(min(errors[member], 2.0))))
    return parts


@dataclass(frozen=True)
class SurrogateRun:
    """`surrogate` is that of `tree`: the event, or a part of it. It is None if learning stopped
    before it had one.

    `seed` repeats the random stream on which a published criterion was met. `jumps` is whether the
    output has a jump that the surrogate rounds off.
    """

    surrogate: Surrogate | None
    calls: EventCalls
    tree: Tree
    seed: int
    assessment: Assessment | None = None
    jumps: bool = False

    @property
    def failures(self) -> Array:
        return self.calls.x[self.calls.certain_margins(self.tree, self.calls.table) <= 0]

    def simulate(self, sampler: Sampler, job: Job, at_a_station: bool) -> Outcome:
        """The algorithm on the surrogate, with the surrogate's error in its sample."""
        if (surrogate := self.surrogate) is None or (assessment := self.assessment) is None:
            return sampler(job)  # The run has stopped, so this gives an empty outcome.
        learned = job.density.structure is self.calls.density.structure
        rng = np.random.default_rng(self.seed) if learned else job.rng
        outcome = self.on_mean(sampler, replace(job, rng=rng))
        # The algorithm ran on the scaled margin, which is the smoother.
        for name in ("thresholds", "margins"):
            if name in outcome.history:
                outcome.history[name] = surrogate.margin_at(outcome.history[name])
        sample = outcome.part.sample
        if assessment.priorities.any():
            remedy = MEMBER_REMEDY
            if self.tree == self.calls.tree:
                remedy = "Give it more calls or a smoother output, or do without."
            for fault in self._faults(assessment, sample):
                outcome.caveats.append(Kind.SURROGATE_CONTRADICTED(fault=fault, remedy=remedy))
        outcome.caveats += self._noise_caveats(assessment)
        undefined = undefined_sample(self.calls, self.tree, job, sample)
        part = replace(outcome.part, undefined=undefined)
        if not len(sample):
            # A few safe calls put no limit on what lies between them.
            outcome.part = replace(part, resolution=1.0)
        elif at_a_station:
            tolerance = part.tolerance + assessment.error
            outcome.part = replace(thinned_part(part, job, assessment, 8000), tolerance=tolerance)
        else:
            outcome.part = _with_error(part, assessment, job.rng)
        return outcome

    def on_mean(self, sampler: Sampler, job: Job) -> Outcome:
        """The algorithm on the surrogate's mean alone. Past the time limit, it is a brief run."""
        if (surrogate := self.surrogate) is None:
            return sampler(job)
        if (left := _clock.left()) < 0:
            job = replace(job, size=min(job.size, 512))
        control = Control(maximum_time=max(left, 0) + 2)
        limit = unlimited(surrogate.mean, control)
        failures = failure_starts(surrogate, self.failures)
        outcome = sampler(replace(job, limit=limit, failures=failures, graded=False))
        if left < 0 or control.reason:
            job.control.stopped()  # Its own limit gives the reason.
        job.control.halt(control.reason)
        outcome.scouting = None  # Only calls of the model tell of its modes.
        return outcome

    def _noise_caveats(self, assessment: Assessment) -> list[Caveat]:
        """A warning if the noise that is smoothed out would matter as a true scatter. One of s
        standard deviations across a boundary at β multiplies Pf by about exp(β² s² / 2)."""
        surrogate = assessment.surrogate
        x = assessment.estimate.surrogate.physical(assessment.design_points[:1])
        noise = surrogate.noise()[surrogate.predict(x)[0][0]]
        # The slope from the centre to the design point is hardly touched by the noise.
        fall = abs(surrogate.mean(self.calls.features.centre[None])[0])
        index = -ndtri(np.clip(assessment.bounds[1], 1e-300, 0.5))
        product = index**2 * noise / max(fall, 1e-100)
        factor = np.exp(min(product**2 / 2, 20))
        matters = factor > _MOST_NOISE_FACTOR and assessment.bounds[1] > 0
        return [Kind.NOISE_MATTERS(factor=factor)] if matters else []

    def _contradicted(self, surrogate: Surrogate) -> int:
        """The number of fitted calls that lie on its wrong side by over 0.03 standard deviations
        of the inputs, and by more than its own error explains."""
        calls = self.calls
        x = calls.x
        margins = calls.certain_margins(self.tree, calls.table)
        owners, mean, sigma = surrogate.predict(x)
        wrong = ((mean <= 0) != (margins <= 0)) & ~np.isnan(margins)
        wrong &= abs(mean) > 4 * np.hypot(sigma, surrogate.noise()[owners])
        wrong &= ~calls.is_held_out(x)  # Those were judged when they came back.
        if not wrong.any():
            return 0
        steepness = np.linalg.norm(surrogate.slopes(x[wrong], self.calls.features.spread), axis=1)
        return int((abs(mean[wrong]) > 0.03 * steepness).sum())

    def _faults(self, assessment: Assessment, sample: WeightedSample) -> list[str]:
        """The reasons to distrust the surrogate, as parts of a warning."""
        faults = []
        if wrong := self._contradicted(assessment.surrogate):
            faults.append(f"it puts {wrong} of its own calls on the wrong side of the threshold")
        if self.jumps:
            faults.append("the output jumps, and failures behind a jump may have been missed")
        if not len(sample):
            return faults
        weights = np.exp(Weights(assessment.structure.blocks, sample).at(assessment.thetas[1:2])[0])
        if weights.any():
            rows, shares = resample(weights, np.random.default_rng(0))
            x = assessment.estimate.surrogate.physical(sample.points[rows])
            share = shares @ unconfirmed(assessment.surrogate, x, self.failures)
            if share > _MOST_UNCONFIRMED:
                faults.append(f"it puts {share:.0%} of Pf where no call has failed")
        found = weights @ sample.factors
        terms = np.bincount(sample.sources, weights)
        slack = 1.4 + 2 * assessment.errors[1] + 4 / np.sqrt(max(effective_size(terms), 1))
        if found > slack * assessment.bounds[1]:
            faults.append("much of Pf lies in a region of it that learning had overlooked")
        return faults


def thinned_part(part: Part, job: Job, assessment: Assessment | None, most: int) -> Part:
    """The part with about `most` points: the heavy ones, and a draw of the light ones. A search
    across stations weighs all their points at each step."""
    if len(sample := part.sample) <= most or part.segments is not None:
        return part
    structure, thetas = job.density.structure, job.thetas
    if assessment is not None and len(thetas) > 1:
        # The bounds count as much as all the rest of the box.
        bounds = np.clip(assessment.thetas[:2], structure.space.low, structure.space.high)
        bounds = bounds[assessment.priorities[:2] > 0]
        thetas = np.vstack([thetas, *[bounds] * len(thetas)])
    logs = Weights(structure.blocks, sample).at(thetas)
    worth = softmax(logs, axis=1)[logs.max(axis=1) > -1e5].sum(axis=0)
    rows, chances = thinned(worth + 0.2 * worth.mean() + 1e-300, most, job.rng.random())
    order = np.argsort(rows)
    return replace(part, sample=sample.take(rows[order]).scaled(-np.log(chances[order])))


def _with_error(part: Part, assessment: Assessment, rng: np.random.Generator) -> Part:
    """The part with a draw of the posterior in each unit, so that its error bars include that."""
    quantity = part.probability(assessment.structure)
    bounds = quantity.weights.evaluate(quantity.value, assessment.thetas[:2])
    if (paths := assessment.paths(bounds, rng)) is None:
        return part
    safe = None if part.complement is None else with_surrogate_error(part.complement, *paths)
    return replace(
        part, sample=with_surrogate_error(part.sample, *paths), complement=safe, segments=None
    )
