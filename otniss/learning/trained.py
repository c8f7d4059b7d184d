"""A finished surrogate: algorithms run on it, and its doubt joins their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from .._arrays import resample
from .._typing import Array
from ..estimation.diagnostics import MEMBER_REMEDY
from ..estimation.part import Part
from ..estimation.weights import Weights
from ..kriging.system import AnySurrogate, members_of
from ..laws.structure import Structure
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import free
from ..samplers.job import Job, Outcome
from ..sampling.doubt import with_doubt
from ..sampling.weighted import WeightedSample
from .consistency import contradicted, unconfirmed
from .training import TrainingSet
from .undefined import undefined_sample

#: The share of Pf, at some θ, that may lie where no call has failed.
_MOST_UNCONFIRMED = 0.3
#: A run that finds this many times the Pf of learning's last pool has met a region that it missed.
_OVERLOOKED = 3.0
#: Noise gets a warning if, as a true scatter, it would raise Pf by this factor.
_LOUD = 1.25


@dataclass(frozen=True)
class Trained:
    """`surrogate` is that of `tree`: the event, or a member. None if the run stopped first.

    `paths` are `Misclassification.realisations`; `tolerance` is a relative error beyond them.
    `judged` is the θ of the upper bound in the last pool, with the most that may fail there.
    """

    surrogate: AnySurrogate | None
    training: TrainingSet
    tree: Tree
    paths: tuple[WeightedSample, Array] | None
    tolerance: float
    seed: int
    judged: tuple[Array, float] | None = None

    @property
    def failures(self) -> Array:
        return self.training.x[self.training.settled(self.tree, self.training.table) <= 0]

    def simulator(self, simulate: Callable[[Job], Outcome]) -> Callable[[Job], Outcome]:
        """The same algorithm on the surrogate, with the surrogate's doubt in its sample."""
        surrogate, own_rng = self.surrogate, np.random.default_rng(self.seed)
        if surrogate is None:
            return simulate  # The run has stopped, so this gives an empty outcome.

        def on_surrogate(job: Job) -> Outcome:
            limit, failures = free(surrogate.mean, Control()), surrogate.leads(self.failures)
            rng = own_rng if job.density.structure is self.training.density.structure else job.rng
            outcome = simulate(replace(job, limit=limit, rng=rng, failures=failures, graded=False))
            # The algorithm ran on the scaled margin, which is the smoother.
            for name in {"thresholds", "margins"} & set(outcome.history):
                outcome.history[name] = surrogate.output.inverse(outcome.history[name])
            job.control.halt(limit.control.reason)
            faults = self._faults(surrogate, outcome.part.sample, job.density.structure)
            remedy = "Give it more calls or a smoother output, or do without."
            if self.tree != self.training.tree:
                remedy = MEMBER_REMEDY
            outcome.warnings += [
                f"the surrogate and its error bars cannot be trusted: {fault}. {remedy}"
                for fault in faults
            ]
            outcome.converged &= not faults
            outcome.warnings += self._loud_noise(surrogate, outcome.part.sample)
            undefined = undefined_sample(self.training, job, outcome.part.sample)
            outcome.part = self._doubted(replace(outcome.part, undefined=undefined))
            return outcome

        return on_surrogate

    def _loud_noise(self, surrogate: AnySurrogate, sample: WeightedSample) -> list[str]:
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
        warning = (
            "the model's output is noisy, and the bounds are those of its smooth mean. If that "
            f"scatter is real, Pf is about {factor:.2g} times as large: make it an input."
        )
        return [warning] * int(factor > _LOUD)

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
        return replace(
            part,
            sample=failed,
            complement=safe,
            segments=None,
            tolerance=part.tolerance + self.tolerance,
        )
