"""A finished surrogate: algorithms run on it, and its doubt joins their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Callable

import numpy as np

from .._arrays import resample, tensor
from .._typing import Array
from ..estimation.part import Part
from ..estimation.record import Record
from ..estimation.weights import Weights
from ..kriging import metamodel
from ..kriging.surrogate import Surrogate
from ..laws.structure import Structure
from ..model.control import Control
from ..model.limit_state import Evaluator
from ..samplers.job import Job, Outcome
from ..sampling.weighted import WeightedSample
from .consistency import contradicted, unconfirmed
from .misclassification import with_doubt
from .training import TrainingSet

#: The share of Pf, at some θ, that may lie where no call has failed.
_MOST_UNCONFIRMED = 0.3
_DRAWN_POINTS = 101


def free(function: Callable[[Array], Array], control: Control) -> Evaluator:
    """A surrogate's evaluations cost nothing, so no limit of the run applies to them."""
    return Evaluator(lambda x, tolerant: function(x), control)


@dataclass(frozen=True)
class Trained:
    """`surrogate` is None if the run stopped first.

    `paths` are `Misclassification.realisations`; `tolerance` is a relative error beyond them.
    """

    surrogate: Surrogate | None
    training: TrainingSet
    paths: tuple[WeightedSample, Array] | None
    tolerance: float
    progress: Array
    scouting: dict[str, float]
    seed: int

    def simulator(self, simulate: Callable[[Job], Outcome]) -> Callable[[Job], Outcome]:
        """The same algorithm on the surrogate, with the surrogate's doubt in its sample."""
        surrogate, own_rng = self.surrogate, np.random.default_rng(self.seed)
        if surrogate is None:
            return simulate  # The run has stopped, so this gives an empty outcome.

        def on_surrogate(job: Job) -> Outcome:
            limit, failures = free(surrogate.mean, Control()), self.training.failures
            rng = own_rng if job.density.structure is self.training.density.structure else job.rng
            outcome = simulate(replace(job, limit=limit, rng=rng, failures=failures, graded=False))
            # The algorithm ran on the scaled margin, which is the smoother.
            for name in {"thresholds", "margins"} & set(outcome.history):
                outcome.history[name] = surrogate.output.inverse(outcome.history[name])
            job.control.halt(limit.control.reason)
            faults = self._faults(surrogate, outcome.part.sample, job.density.structure)
            outcome.warnings += [
                f"the surrogate and its error bars cannot be trusted: {fault}. Give it more calls "
                "or a smoother output, or do without."
                for fault in faults
            ]
            outcome.converged &= not faults
            outcome.part = self._doubted(outcome.part)
            return outcome

        return on_surrogate

    def _faults(
        self, surrogate: Surrogate, sample: WeightedSample, structure: Structure
    ) -> list[str]:
        faults = []
        if wrong := contradicted(
            surrogate, self.training.x, self.training.margins, self.training.scaled.spread
        ):
            faults.append(f"it puts {wrong} of its own calls on the wrong side of the threshold")
        if (share := self._unconfirmed(surrogate, sample, structure)) > _MOST_UNCONFIRMED:
            faults.append(f"it puts {share:.0%} of Pf where no call has failed")
        return faults

    def _unconfirmed(
        self, surrogate: Surrogate, sample: WeightedSample, structure: Structure
    ) -> float:
        thinned = sample.take(slice(None, None, len(sample) // 20_000 + 1))
        shares, rng = [0.0], np.random.default_rng(0)
        for row in Weights(structure.blocks, thinned).at(structure.space.probes(4)):
            if row.max(initial=-np.inf) > -1e5:
                rows, weights = resample(np.exp(row - row.max()), rng)
                failures = self.training.failures
                shares.append(
                    weights
                    @ unconfirmed(surrogate, thinned.points[rows], failures, self.training.scaled)
                )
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

    def annotated(self, record: Record) -> Record:
        history = {
            **record.history,
            "training": np.column_stack([self.training.x, self.training.margins]),
            "learning": self.progress,
        }
        if self.surrogate is None:
            return replace(record, history=history)
        facts, arrays = metamodel.describe(self.surrogate)
        if self.training.x.shape[1] == 2:
            low, high = self.training.x.min(axis=0), self.training.x.max(axis=0)
            axes = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _DRAWN_POINTS).T
            margins = self.surrogate.margins(tensor(list(axes)))
            arrays.update(boundary_axes=axes, boundary=margins.reshape(_DRAWN_POINTS, -1))
        return replace(
            record,
            facts={**record.facts, "kriging": facts, "scouting": self.scouting},
            history={**history, **arrays},
            surrogate=self.surrogate,
        )
