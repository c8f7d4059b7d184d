"""One surrogate as the margin of every station, cell, member and threshold of a run."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Callable

import numpy as np

from .. import _clock
from .._arrays import placed
from .._typing import Array
from ..densities.density import Density, Local
from ..densities.designs import scrambled_sobol
from ..densities.predictive import Predictive
from ..estimation.record import Record
from ..laws.cell_search import CellSearch
from ..laws.stations import pinned
from ..laws.structure import Structure
from ..learning.learner import Learner
from ..learning.misclassification import Misclassification
from ..learning.surrogate_run import SurrogateRun
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import Evaluator, unlimited
from ..samplers.chains.kernels import ConditionalSampling
from ..samplers.chains.levels import SubsetRun
from ..samplers.chains.supplement import Supplement
from ..samplers.job import Job, Outcome, Sampler
from ..samplers.sweeps import NODES, sweep
from .problem import Margin, Problem

#: Past the time limit, members get their own results only if no more than so many are left.
_FEW_MEMBERS = 4
_ROUNDS, _MOST_DOUBT = 2, 10.0
#: The subset simulation for the other thresholds: a level's size and share, and the last level.
_GRADING = 30_000, 0.1, 1e-30


def _doubt(risk: Misclassification | None) -> float:
    return 0.0 if risk is None else min(risk.ratio, _MOST_DOUBT)


@dataclass(frozen=True)
class SurrogateMargin:
    """Before a job under laws that it has not met, it goes on learning until it holds there."""

    model: Evaluator
    learner: Learner
    #: For each margin of a range of thresholds, the greatest doubt that learning has left.
    threshold_doubts: dict[float, float]
    #: If set, the margin is that of this event or member as it has been learned: it makes no call.
    tree: Tree | None = None
    #: If set, this relative error stands for the doubt of every job, which then costs little.
    doubt: float | None = None
    #: Whether `tree` may get calls all the same.
    learns: bool = False
    _runs: dict[Structure, SurrogateRun] = field(default_factory=dict, init=False)

    @cached_property
    def _as_learned(self) -> SurrogateRun:
        return self.learner.member(self.learner.tree if self.tree is None else self.tree, None)

    def __call__(self, x: Array) -> Array:
        surrogate = self._as_learned.surrogate
        return np.zeros(len(x)) if surrogate is None else surrogate.margins(x)

    def _learn_under(self, density: Density) -> Misclassification | None:
        for margin, doubt in self.threshold_doubts.items():
            self.threshold_doubts[margin] = max(doubt, _doubt(self.learner.focus(density, margin)))
        return None if density.structure is self.learner.structure else self.learner.focus(density)

    def _run_under(self, density: Density) -> SurrogateRun:
        if density.structure not in self._runs:
            if self.learns:
                self.learner.focus(density, tree=self.tree)
            self._runs[density.structure] = (
                self.learner.trained(self._learn_under(density))
                if self.tree is None
                else self.learner.member(self.tree, density)
            )
        return self._runs[density.structure]

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        if self.doubt is None:
            outcome = (run := self._run_under(job.density)).simulate(sampler, job)
        else:
            outcome = (run := self._as_learned).on_mean(sampler, job)
            outcome.part = replace(outcome.part, tolerance=outcome.part.tolerance + self.doubt)
        if self.threshold_doubts and self.tree is None and run.surrogate is not None:
            self._grade(run, job, outcome)
        return outcome

    def _grade(self, run: SurrogateRun, job: Job, outcome: Outcome) -> None:
        """Give the outcome points for the whole range of thresholds."""
        assert run.surrogate is not None
        rarest, (size, share, least) = run.surrogate.at(min(self.threshold_doubts)), _GRADING
        limit = unlimited(rarest.mean, Control())
        job = Job(limit, job.density, job.rng, size, scrambled_sobol, graded=True)
        levels = SubsetRun(job, ConditionalSampling(job), share, least)
        if (graded := (part := Supplement(job, levels).part(levels)).graded) is not None:
            graded = replace(graded, values=rarest.margins(graded.points))
            graded_to = float(rarest.margin_at(np.array([part.graded_to]))[0])
            outcome.part = replace(outcome.part, graded=graded, graded_to=graded_to)

    def of(self, tree: Tree | None) -> Margin:
        return replace(self) if tree is None else replace(self, tree=tree, learns=True)

    def across_stations(self, problem: Problem, indices: list[int]) -> Margin:
        """It learns at the centre, and where its own profiles are least and greatest."""
        if self.tree is not None:
            return replace(self, doubt=0.0)
        structure, space, doubts = problem.inputs.structure, problem.inputs.space, {}

        def profiles_at(point: Array) -> Array:
            there = pinned(structure, indices, point)
            risk = self._learn_under(Predictive(there, problem.rng))
            doubts[point.tobytes()] = _doubt(risk)
            theta = placed(space.center, indices, point[None])[0]
            z = np.zeros(len(there.variables))
            if risk is not None and risk.failed.any():
                z = Local(there, theta).standard(risk.typical(theta))[0]
            return sweep(structure, indices, z, theta, replace(self))[0]

        low, width = space.low[indices], space.width[indices]
        central = profiles_at(low + width / 2)
        for pick in (np.argmin, np.argmax):
            profiles, last = central, np.full(len(indices), np.inf)
            for _ in range(_ROUNDS):
                t = pick(profiles, axis=1) / (NODES - 1)
                if abs(t - last).max() > 0.1:
                    profiles, last = profiles_at(low + t * width), t
        return replace(self, doubt=max(doubts.values()))

    def over_cells(self, problem: Problem, search: CellSearch) -> Margin:
        """It serves until the next call of this. A pinned box gets no call of its own."""
        reach = max(map(abs, self.threshold_doubts), default=0.0)
        self.learner.search_cells(search, problem.inputs.structure, reach)
        return replace(self, tree=None if search.pinned is None else self.learner.tree)

    def members(self, record: Record, run: Callable[[Margin], Record]) -> list[Record]:
        tree = self.learner.tree
        if isinstance(tree, int) or self._as_learned.surrogate is None:
            return []
        found: list[Record] = []
        for member in tree[1]:
            if _clock.left() < 0 and len(tree[1]) - len(found) > _FEW_MEMBERS:
                self.learner.control.stopped()
                return []
            found.append(run(replace(self, tree=member)).bare())
        return found
