"""A finished surrogate: algorithms run on it, and its doubt joins their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import _clock
from .._arrays import resample
from .._caveats import Caveat, Kind
from .._typing import Array
from ..densities.doubt import with_doubt
from ..densities.weighted import WeightedSample
from ..estimation.diagnostics import MEMBER_REMEDY
from ..estimation.part import Part
from ..estimation.weights import Weights
from ..kriging.system import AnySurrogate, members_of
from ..laws.structure import Structure
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import unlimited
from ..samplers.job import Job, Outcome, Sampler
from .consistency import contradicted, unconfirmed
from .training import TrainingSet
from .undefined import undefined_sample

#: The share of Pf, at some θ, that may lie where no call has failed.
_MOST_UNCONFIRMED = 0.3
#: A run that finds this many times the Pf of learning's last pool has met a region that it missed.
_OVERLOOKED = 3.0
#: Noise gets a warning if, as a true scatter, it would raise Pf by this factor.
_LOUD = 1.25
#: Past the time limit, a run on the surrogate has this size at most, and so many seconds.
_HURRIED, _GRACE = 512, 2.0


@dataclass(frozen=True)
class SurrogateRun:
    """`surrogate` is that of `tree`: the event, or a member. None if the run stopped first.

    `paths` are `Misclassification.realisations`.
    `seed` repeats the stream on which a published criterion was met.
    `judged` is the θ of the upper bound in the last pool, with the most that may fail there.
    """

    surrogate: AnySurrogate | None
    training: TrainingSet
    tree: Tree
    seed: int
    paths: tuple[WeightedSample, Array] | None = None
    judged: tuple[Array, float] | None = None

    @property
    def failures(self) -> Array:
        return self.training.x[self.training.settled(self.tree, self.training.table) <= 0]

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        """The algorithm on the surrogate, with the surrogate's doubt in its sample."""
        if (surrogate := self.surrogate) is None:
            return sampler(job)  # The run has stopped, so this gives an empty outcome.
        learned = job.density.structure is self.training.density.structure
        rng = np.random.default_rng(self.seed) if learned else job.rng
        outcome = self.on_mean(sampler, replace(job, rng=rng))
        # The algorithm ran on the scaled margin, which is the smoother.
        for name in {"thresholds", "margins"} & set(outcome.history):
            outcome.history[name] = surrogate.margin_at(outcome.history[name])
        sample, remedy = (
            outcome.part.sample,
            "Give it more calls or a smoother output, or do without.",
        )
        remedy = remedy if self.tree == self.training.tree else MEMBER_REMEDY
        for fault in self._faults(surrogate, sample, job.density.structure):
            outcome.caveats.append(Kind.SURROGATE_CONTRADICTED(fault=fault, remedy=remedy))
        outcome.caveats += self._loud_noise(surrogate, sample)
        undefined = undefined_sample(self.training, self.tree, job, sample)
        outcome.part = self._doubted(replace(outcome.part, undefined=undefined))
        return outcome

    def on_mean(self, sampler: Sampler, job: Job) -> Outcome:
        """The same as if the surrogate were sure."""
        if (surrogate := self.surrogate) is None:
            return sampler(job)
        if (left := _clock.left()) < 0:
            job = replace(job, size=min(job.size, _HURRIED))
        control = Control(maximum_time=max(left, 0) + _GRACE)
        limit, failures = unlimited(surrogate.mean, control), surrogate.leads(self.failures)
        outcome = sampler(replace(job, limit=limit, failures=failures, graded=False))
        if left < 0 or control.reason:
            job.control.stopped()  # Its own limit gives the reason.
        job.control.halt(control.reason)
        outcome.scouting = None  # Only calls of the model tell of its modes.
        return outcome

    def _loud_noise(self, surrogate: AnySurrogate, sample: WeightedSample) -> list[Caveat]:
        """A scatter of s deviations across a boundary at β multiplies Pf by about e^(β² s² / 2)."""
        x, scaling = (
            surrogate.physical(sample.points[:: len(sample) // 100 + 1]),
            self.training.scaled,
        )
        surrogate = surrogate.plain
        if not len(x) or not (noises := surrogate.noise_at(x)).any():
            return []
        slopes = surrogate.slopes(x, scaling.spread)
        steepness = np.maximum(np.linalg.norm(slopes, axis=1), 1e-100)
        distances = (slopes * scaling(x)).sum(axis=1) / steepness
        factor = np.exp(min(np.median(distances * noises / steepness) ** 2 / 2, 20))
        return [Kind.NOISE_MATTERS(factor=factor)] if factor > _LOUD else []

    def _faults(
        self, surrogate: AnySurrogate, sample: WeightedSample, structure: Structure
    ) -> list[str]:
        faults = []
        members = members_of(surrogate.plain, self.tree)
        spread = self.training.scaled.spread
        if wrong := sum(contradicted(m, *self.training.of(i), spread) for i, m in members.items()):
            faults.append(f"it puts {wrong} of its own calls on the wrong side of the threshold")
        if (share := self._unconfirmed(surrogate, sample, structure)) > _MOST_UNCONFIRMED:
            faults.append(f"it puts {share:.0%} of Pf where no call has failed")
        if self.judged is not None and len(sample):
            theta, most = self.judged
            found = np.exp(Weights(structure.blocks, sample).at(theta[None]))[0] @ sample.factors
            if found > _OVERLOOKED * most:
                faults.append("most of Pf lies in a region of it that learning had overlooked")
        return faults

    def _unconfirmed(
        self, surrogate: AnySurrogate, sample: WeightedSample, structure: Structure
    ) -> float:
        thinned = sample.take(slice(None, None, len(sample) // 20_000 + 1))
        shares, rng = [0.0], np.random.default_rng(0)
        for row in Weights(structure.blocks, thinned).at(structure.space.probes(4)):
            if row.max(initial=-np.inf) > -1e5:
                rows, weights = resample(np.exp(row - row.max()), rng)
                x, scaled = surrogate.physical(thinned.points[rows]), self.training.scaled
                shares.append(weights @ unconfirmed(surrogate.plain, x, self.failures, scaled))
        return max(shares)

    def _doubted(self, part: Part) -> Part:
        if not len(part.sample):
            # A few safe calls put no limit on what lies between them.
            return replace(part, resolution=1.0)
        if self.paths is None:
            return part
        safe = None if part.complement is None else with_doubt(part.complement, *self.paths)
        failed = with_doubt(part.sample, *self.paths)
        return replace(part, sample=failed, complement=safe, segments=None)
