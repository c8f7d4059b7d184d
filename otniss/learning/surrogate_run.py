"""Algorithms on a finished surrogate, whose error joins theirs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, softmax

from .. import _clock
from .._arrays import Array, effective_size, resample, thinned
from .._caveats import Caveat, Kind
from ..densities.density import Density
from ..densities.weighted_sample import WeightedSample, with_doubt
from ..estimation.estimates import MEMBER_REMEDY
from ..estimation.parts import Part
from ..estimation.weights import Weights
from ..kriging.selection import distinct_rows
from ..kriging.signs import Classifier
from ..kriging.system_surrogate import Surrogate, leads
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import unlimited
from ..sampling.collector import part_of, resolution
from ..sampling.design_points import FARTHEST
from ..sampling.job import Job, Outcome, Sampler
from .calls import EventCalls
from .goal import Finding
from .spot_checks import unconfirmed
from .surrogate_error import (
    MOST_BRANCHES,
    Population,
    SurrogateError,
    design_points,
    drawn,
    linearised,
)


def undefined_sample(
    calls: EventCalls, tree: Tree, job: Job, failed: WeightedSample
) -> WeightedSample | None:
    """Under `job`'s density, with the error that so few signs leave. A region that counts as
    failed is a part of the `failed` sample."""
    if not (undefined := calls.undefined(tree)).any():
        return None
    fails, rows = calls.limit.undefined < 0, distinct_rows(calls.scaled(calls.x))
    if undefined[rows].all() or not undefined[rows].any():
        return failed if fails and undefined[rows].all() else None
    region = Surrogate(
        [Classifier(calls.features).fit(calls.x[rows], undefined[rows])], {0: 0}, 0, ()
    )
    if fails:
        return failed.take(region.mean(failed.points) <= 0)
    population = Population(job.density, job.rng)
    population.search(region.branches, calls.standard[undefined], True)
    u, logs, _ = population.draw(region.mean, 8000)
    rows = np.arange(len(u))
    sample = job.density.weigh(u, logs, rows % 32, 32, rows)
    x, weights = sample.points, np.exp(logs[sample.sources])[None]
    judged = SurrogateError(region, x, weights, region.predict(x))
    inside = replace(sample.take(judged.shifted(np.ones(1)).mean(x) <= 0), values=None)
    if (paths := judged.paths(job.rng)) is None:
        return inside
    return with_doubt(
        inside,
        sample.take(paths[0]).scaled(
            np.log(paths[1] * judged.errors * judged.probabilities / judged.deviations)
        ),
        paths[2],
    )


def member_parts(
    surrogate: Surrogate, density: Density, size: int, error: float | None, rng: np.random.Generator
) -> list[Part]:
    """The likeliest members get equal shares of `size` points, about their design points. The
    others are seen as far as they fail there too. A relative `error` saves measuring each one's."""
    assert isinstance(surrogate.tree, list)
    members = surrogate.tree[1]
    betas, ways = linearised(surrogate.members, density)
    leading = np.argsort(betas)[:MOST_BRANCHES]
    likely = surrogate.of([True, [members[i] for i in leading]])
    # An output may fail on both sides, as an absolute value does.
    starts, own = (
        3 * np.vstack([ways[leading], -ways[leading]]),
        np.arange(2 * len(leading)) % len(leading),
    )
    centres, betas = design_points(likely.members, density, starts, own)
    nearest = betas.reshape(2, -1).min(axis=0)[own]
    shares = np.exp(-np.minimum((betas**2 - nearest**2) / 4, 9)) * (nearest < FARTHEST - 2) + 1e-9
    u, logs = drawn(centres, shares / shares.sum(), size, rng)
    rows = np.arange(size)
    sample = density.weigh(u, logs, rng.integers(32, size=size), 32, rows)
    logs, x = logs[sample.sources], sample.points
    # A member that does not lead is only looked at through a part of the sample.
    gaps, step = likely.members(x), max(len(members) * size // 2_000_000, 1)
    failed = np.zeros((len(members), len(x)), bool)
    failed[:, ::step] = (surrogate.members(x[::step]) <= 0).T
    failed[leading] = (gaps <= 0).T
    errors = np.full(len(members), error or 0.0)
    if error is None:
        for column, member in enumerate(leading):
            own = np.argsort(gaps[:, column])[: 2 * failed[member].sum() + 1]
            own = rng.permutation(own)[:1500]
            one, weights = surrogate.of(members[member]), np.exp(logs[own] - logs[own].max())
            errors[member] = SurrogateError(one, x[own], weights[None], one.predict(x[own])).errors[
                0
            ]
        errors[np.delete(np.arange(len(members)), leading)] = np.median(errors[leading])
    # Any of them might have failed at one more of the points at which one does.
    seen = np.asarray(failed.any(axis=0))
    unseen = resolution(density, sample.take(seen)) if seen.any() else 1.0
    parts = []
    for member, rows in enumerate(map(np.flatnonzero, failed)):
        most = (
            size // min(len(leading), 20) if member in leading else max(50_000 // len(members), 100)
        )
        failing = sample.take(rows).scaled(0.0 if member in leading else np.log(step))
        if len(rows) > most:
            kept, chances = thinned(np.exp((logs[rows] - logs[rows].max()) / 2), most, rng.random())
            failing = failing.take(kept).scaled(-np.log(chances))
        part = part_of(
            density, failing, resolution=min(unseen * (1 if member in leading else step), 1.0)
        )
        parts.append(replace(part, tolerance=float(min(errors[member], 2.0))))
    return parts


@dataclass(frozen=True)
class SurrogateRun:
    """`surrogate` is that of `tree`: the event, or a part. None if the run stopped first.

    `seed` repeats the stream on which a published criterion was met. `jumps` is whether the output
    has a jump that the surrogate rounds off.
    """

    surrogate: Surrogate | None
    calls: EventCalls
    tree: Tree
    seed: int
    finding: Finding | None = None
    jumps: bool = False

    @property
    def failures(self) -> Array:
        return self.calls.x[self.calls.settled(self.tree, self.calls.table) <= 0]

    def simulate(self, sampler: Sampler, job: Job, at_a_station: bool) -> Outcome:
        """The algorithm on the surrogate, with the surrogate's error in its sample."""
        if (surrogate := self.surrogate) is None or (finding := self.finding) is None:
            return sampler(job)  # The run has stopped, so this gives an empty outcome.
        learned = job.density.structure is self.calls.density.structure
        rng = np.random.default_rng(self.seed) if learned else job.rng
        outcome = self.on_mean(sampler, replace(job, rng=rng))
        # The algorithm ran on the scaled margin, which is the smoother.
        for name in ("thresholds", "margins"):
            if name in outcome.history:
                outcome.history[name] = surrogate.margin_at(outcome.history[name])
        sample, remedy = outcome.part.sample, MEMBER_REMEDY
        if self.tree == self.calls.tree:
            remedy = "Give it more calls or a smoother output, or do without."
        for fault in self._faults(finding, sample) if finding.stress.any() else ():
            outcome.caveats.append(Kind.SURROGATE_CONTRADICTED(fault=fault, remedy=remedy))
        outcome.caveats += self._loud_noise(finding)
        undefined = undefined_sample(self.calls, self.tree, job, sample)
        part = replace(outcome.part, undefined=undefined)
        if not len(sample):
            # A few safe calls put no limit on what lies between them.
            outcome.part = replace(part, resolution=1.0)
        elif at_a_station:
            outcome.part = replace(
                lightened(part, job, finding, 8000), tolerance=part.tolerance + finding.error
            )
        else:
            outcome.part = _with_error(part, finding, job.rng)
        return outcome

    def on_mean(self, sampler: Sampler, job: Job) -> Outcome:
        """The same as if the surrogate were sure. Past the time limit, it is a brief run."""
        if (surrogate := self.surrogate) is None:
            return sampler(job)
        if (left := _clock.left()) < 0:
            job = replace(job, size=min(job.size, 512))
        control = Control(maximum_time=max(left, 0) + 2)
        limit, failures = unlimited(surrogate.mean, control), leads(surrogate, self.failures)
        outcome = sampler(replace(job, limit=limit, failures=failures, graded=False))
        if left < 0 or control.reason:
            job.control.stopped()  # Its own limit gives the reason.
        job.control.halt(control.reason)
        outcome.scouting = None  # Only calls of the model tell of its modes.
        return outcome

    def _loud_noise(self, finding: Finding) -> list[Caveat]:
        """A scatter of s deviations across a boundary at β multiplies Pf by about e^(β² s² / 2)."""
        surrogate, features, x = finding.surrogate, self.calls.features, finding.design_points[:1]
        x = finding.judged.surrogate.physical(x)
        noise = surrogate.noise()[surrogate.predict(x)[0][0]]
        # The slope from the centre to the design point is hardly touched by the noise.
        fall = abs(surrogate.mean(features.centre[None])[0])
        index = -ndtri(np.clip(finding.bounds[1], 1e-300, 0.5))
        product = index**2 * noise / max(fall, 1e-100)
        factor = np.exp(min(product**2 / 2, 20))
        return [Kind.NOISE_MATTERS(factor=factor)] if factor > 1.25 and finding.bounds[1] else []

    def _contradicted(self, surrogate: Surrogate) -> int:
        """The calls that lie on its wrong side by over 0.03 deviations of the inputs, and by more
        than its own error explains. A scout far out has been judged when it came back."""
        calls = self.calls
        x, margins = calls.x, calls.settled(self.tree, calls.table)
        owners, mean, sigma = surrogate.predict(x)
        wrong = ((mean <= 0) != (margins <= 0)) & ~np.isnan(margins)
        wrong &= abs(mean) > 4 * np.hypot(sigma, surrogate.noise()[owners])
        wrong &= [point.tobytes() not in calls.aside for point in x]
        if not wrong.any():
            return 0
        steepness = np.linalg.norm(surrogate.slopes(x[wrong], self.calls.features.spread), axis=1)
        return int((abs(mean[wrong]) > 0.03 * steepness).sum())

    def _faults(self, finding: Finding, sample: WeightedSample) -> list[str]:
        faults = []
        if wrong := self._contradicted(finding.surrogate):
            faults.append(f"it puts {wrong} of its own calls on the wrong side of the threshold")
        if self.jumps:
            faults.append("the output jumps, and failures behind a jump may have been missed")
        if not len(sample):
            return faults
        weights = np.exp(Weights(finding.structure.blocks, sample).at(finding.thetas[1:2])[0])
        if weights.any():
            rows, shares = resample(weights, np.random.default_rng(0))
            x = finding.judged.surrogate.physical(sample.points[rows])
            if (share := shares @ unconfirmed(finding.surrogate, x, self.failures)) > 0.3:
                faults.append(f"it puts {share:.0%} of Pf where no call has failed")
        found, terms = weights @ sample.factors, np.bincount(sample.sources, weights)
        slack = 1.4 + 2 * finding.errors[1] + 4 / np.sqrt(max(effective_size(terms), 1))
        if found > slack * finding.bounds[1]:
            faults.append("much of Pf lies in a region of it that learning had overlooked")
        return faults


def lightened(part: Part, job: Job, finding: Finding | None, most: int) -> Part:
    """A search across stations weighs all their points at each step. So it keeps the heavy points,
    and a draw of the light ones."""
    if len(sample := part.sample) <= most or part.segments is not None:
        return part
    structure, thetas = job.density.structure, job.thetas
    if finding is not None and len(thetas) > 1:
        # The bounds count as much as all the rest of the box.
        bounds = np.clip(finding.thetas[:2], structure.space.low, structure.space.high)
        bounds = bounds[finding.stress[:2] > 0]
        thetas = np.vstack([thetas, *[bounds] * len(thetas)])
    logs = Weights(structure.blocks, sample).at(thetas)
    worth = softmax(logs, axis=1)[logs.max(axis=1) > -1e5].sum(axis=0)
    rows, chances = thinned(worth + 0.2 * worth.mean() + 1e-300, most, job.rng.random())
    order = np.argsort(rows)
    return replace(part, sample=sample.take(rows[order]).scaled(-np.log(chances[order])))


def _with_error(part: Part, finding: Finding, rng: np.random.Generator) -> Part:
    quantity = part.probability(finding.structure)
    bounds = quantity.weights.evaluate(quantity.value, finding.thetas[:2])
    if (paths := finding.paths(bounds, rng)) is None:
        return part
    safe = None if part.complement is None else with_doubt(part.complement, *paths)
    return replace(part, sample=with_doubt(part.sample, *paths), complement=safe, segments=None)
