"""One surrogate as the margin of every station, cell, member and threshold of a run."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._arrays import placed
from .._typing import Array
from ..densities.density import Density, Local
from ..densities.designs import scrambled_sobol
from ..densities.predictive import Predictive
from ..estimation.record import Record
from ..laws.cell_search import CellSearch
from ..laws.stations import pinned
from ..laws.structure import Structure
from ..learning.event_learner import EventLearner
from ..learning.goal import Finding
from ..learning.members import member_parts
from ..learning.surrogate_run import SurrogateRun, lightened
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import Evaluator, unlimited
from ..samplers.chains.kernels import ConditionalSampling
from ..samplers.chains.levels import SubsetRun
from ..samplers.chains.supplement import Supplement
from ..samplers.job import Job, Outcome, Sampler
from ..samplers.sweeps import NODES, sweep
from .problem import Margin, Problem

_ROUNDS = 2
#: The subset simulation for the other thresholds: a level's size and share, and the last level.
_GRADING = 30_000, 0.1, 1e-30


def _brief(job: Job) -> Job:
    """One of many rough jobs. Unless the user gave its size, it starts small."""
    if (target := job.shortfall) is None:
        return replace(job, brief=True)
    size = max(job.size // 4, min(job.size, 512))
    return replace(job, size=size, shortfall=lambda part: target(part) / 2, brief=True)


@dataclass(frozen=True)
class SurrogateMargin:
    """Before a job under laws that it has not met, it goes on learning until it holds there."""

    model: Evaluator
    learner: EventLearner
    #: For each margin of a range of thresholds, the greatest doubt that learning has left.
    threshold_doubts: dict[float, float]
    #: Whether its jobs are at stations.
    stationed: bool
    #: If set, the margin is that of this part of the event.
    tree: Tree | None = None
    #: If set, this relative error stands for the surrogate's in every job, which then costs little.
    doubt: float | None = None
    #: Whether it may call the model.
    learns: bool = True
    _runs: dict[Structure, SurrogateRun] = field(default_factory=dict, init=False)

    def _run(self, finding: Finding | None) -> SurrogateRun:
        """With the surrogate as it is now, and the shift that a finding asks for."""
        learner, surrogate = self.learner, None
        if len(learner.calls) > 2:
            whole = learner.screened() if self.tree is None else learner.fit.refit()
            surrogate = learner.view(0.0, self.tree, whole)
        if surrogate is not None and finding is not None:
            surrogate = replace(surrogate, shifts=finding.shifted.shifts)
        tree = learner.calls.tree if self.tree is None else self.tree
        return SurrogateRun(surrogate, learner.calls, tree, learner.seed, finding, learner.jumped)

    @cached_property
    def _as_learned(self) -> SurrogateRun:
        return self._run(self.learner.goal.last if self.tree is None else None)

    def __call__(self, x: Array) -> Array:
        surrogate = self._as_learned.surrogate
        return np.zeros(len(x)) if surrogate is None else surrogate.margins(x)

    def _learn_under(self, density: Density) -> Finding | None:
        learner = self.learner
        if len(learner.calls) < 3:
            return None
        if not self.learns:
            return learner.finding(density, self.tree)
        for margin, doubt in self.threshold_doubts.items() if self.tree is None else ():
            self.threshold_doubts[margin] = max(doubt, learner.focus([density], margin)[0].error)
        if self.tree is None and density.structure is learner.calls.density.structure:
            return learner.finding()
        return learner.focus([density], tree=self.tree)[0]

    def _run_under(self, density: Density) -> SurrogateRun:
        if density.structure not in self._runs:
            self._runs[density.structure] = self._run(self._learn_under(density))
        return self._runs[density.structure]

    def simulate(self, sampler: Sampler, job: Job) -> Outcome:
        if self.doubt is None:
            outcome = (run := self._run_under(job.density)).simulate(sampler, job, self.stationed)
        else:
            outcome = (run := self._as_learned).on_mean(sampler, _brief(job))
            part = lightened(outcome.part, job, run.finding, 1000)
            outcome.part = replace(part, tolerance=part.tolerance + self.doubt)
        if (
            self.threshold_doubts
            and self.tree is None
            and self.learns
            and run.surrogate is not None
        ):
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
        return replace(self) if tree is None else replace(self, tree=tree)

    def across_stations(self, problem: Problem, indices: list[int]) -> Margin:
        """It learns at the centre, and where its own profiles are least and greatest."""
        if not self.learns:
            return replace(self, doubt=0.0)
        structure, space, doubts = problem.inputs.structure, problem.inputs.space, {}

        def profiles_at(point: Array) -> Array:
            there = pinned(structure, indices, point)
            finding = self._learn_under(Predictive(there, problem.rng))
            doubts[point.tobytes()] = 0.0 if finding is None else finding.error
            theta = placed(space.center, indices, point[None])[0]
            z = np.zeros(len(there.variables))
            if finding is not None and finding.bounds[1]:
                z = Local(there, theta).standard(finding.design_points[:1])[0]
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
        return replace(self, learns=search.pinned is None)

    def members(self, record: Record, problem: Problem) -> list[Record]:
        learner = self.learner
        if isinstance(tree := learner.calls.tree, int) or len(learner.calls) < 3:
            return []
        size = min(8_000 * len(tree[1]), 40_000) // (1 if self.doubt is None else 8)
        parts = member_parts(learner.fit.refit(), problem.density, size, self.doubt, problem.rng)
        return [record.bare(parts=[part], caveats=[]) for part in parts]
