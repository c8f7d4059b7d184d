"""One surrogate for every station and every threshold of a range."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from .._arrays import placed
from .._typing import Array
from ..laws.cell_search import CellSearch
from ..laws.stations import pinned
from ..laws.structure import Structure
from ..model.control import Control
from ..model.events import Tree
from ..model.limit_state import free
from ..samplers.chains.kernels import ConditionalSampling
from ..samplers.chains.levels import SubsetRun
from ..samplers.chains.supplement import Supplement
from ..samplers.job import Job, Outcome, Simulate
from ..samplers.sweeps import NODES, sweep, typical
from ..sampling.density import Density
from ..sampling.designs import scrambled_sobol
from ..sampling.predictive import Predictive
from .learner import Learner

_THRESHOLDS, _ROUNDS = 5, 2
#: The subset simulation for the other thresholds: a level's size and share, and the last level.
_GRADING = 30_000, 0.1, 1e-30


class Spanning:
    """`ends` are the least and the greatest margin of the range of thresholds, if there is one."""

    def __init__(self, learner: Learner, simulate: Simulate, ends: Array | None) -> None:
        self._learner, self._simulate, self.state = learner, simulate, learner.state
        self.story = learner.story
        margins = [] if ends is None else np.linspace(ends[0], ends[1], _THRESHOLDS).tolist()
        #: For each margin of the range, the share of Pf that the surrogate may misclassify.
        self.doubts = [[margin, 0.0] for margin in margins]
        self._tolerance = 0.0
        self._member: Tree | None = None
        self.trained = learner.trained()

    def learn_range(self, density: Density) -> None:
        for pair in self.doubts:
            risk = self._learner.focus(density, pair[0])
            pair[1] = max(pair[1], 0.0 if risk is None else min(risk.ratio, 10.0))
        self.trained = self._learner.trained() if self.doubts else self.trained

    def margins(self, x: Array) -> Array:
        surrogate = self.trained.surrogate
        return np.zeros(len(x)) if surrogate is None else surrogate.margins(x)

    def learn_stations(
        self, structure: Structure, indices: list[int], rng: np.random.Generator
    ) -> None:
        """At the centre, and where the surrogate's own profiles are least and greatest."""
        space, doubts = structure.space, {}

        def focus(point: Array) -> Array:
            there = pinned(structure, indices, point)
            risk = self._learner.focus(density := Predictive(there, rng))
            doubts[point.tobytes()] = 0.0 if risk is None else min(risk.ratio, 10.0)
            self.trained = self._learner.trained()
            self.learn_range(density)
            theta = placed(space.center, indices, point[None])[0]
            x = typical(there, None if risk is None else risk.pool.take(risk.failed), theta)
            return sweep(structure, indices, x, theta, self.margins)[0]

        low, width = space.low[indices], space.width[indices]
        central = focus(low + width / 2)
        for pick in (np.argmin, np.argmax):
            profiles, last = central, np.full(len(indices), np.inf)
            for _ in range(_ROUNDS):
                t = pick(profiles, axis=1) / (NODES - 1)
                if abs(t - last).max() > 0.1:
                    profiles, last = focus(low + t * width), t
        self._tolerance = max(doubts.values())

    def _graded(self, job: Job, outcome: Outcome) -> Outcome:
        if not self.doubts or (surrogate := self.trained.surrogate) is None:
            return outcome
        rarest, (size, share, least) = surrogate.at(self.doubts[0][0]), _GRADING
        job = Job(
            free(rarest.mean, Control()), job.density, job.rng, size, scrambled_sobol, graded=True
        )
        run = SubsetRun(job, ConditionalSampling(job), share, least)
        if (graded := (part := Supplement(job, run).part(run)).graded) is not None:
            margins = surrogate.output.inverse(np.r_[graded.factors, part.graded_to] + rarest.level)
            graded = replace(graded, values=margins[:-1])
            outcome.part = replace(outcome.part, graded=graded, graded_to=float(margins[-1]))
        return outcome

    def member(self, tree: Tree) -> Spanning:
        """The same for one member of a system, which gets no call of its own."""
        twin = copy.copy(self)
        twin.trained, twin._member = self._learner.member(tree, None), tree  # noqa: SLF001
        return twin

    def through(self, search: CellSearch, density: Density, unfocused: bool) -> Spanning:
        """The same for the cells of free boxes, until the next call of this. If `unfocused`, it
        makes no call of its own."""
        self._learner.look_through(search, density)
        twin = Spanning(self._learner, self._simulate, None)
        return twin.member(twin.trained.tree) if unfocused else twin

    def small(self, job: Job) -> Outcome:
        """A station of a survey, which takes the greatest doubt that learning has left."""
        if (surrogate := self.trained.surrogate) is None:
            return self._simulate(job)
        limit, failures = free(surrogate.mean, Control()), surrogate.leads(self.trained.failures)
        outcome = self._simulate(replace(job, limit=limit, failures=failures, graded=False))
        job.control.halt(limit.control.reason)
        tolerance = outcome.part.tolerance + self._tolerance
        outcome.part = replace(outcome.part, tolerance=tolerance)
        return self._graded(job, outcome)

    def focused(self, job: Job) -> Simulate:
        """For the station of a bound, for a member, or for cells."""
        if self._member is None:
            self.trained = self._learner.trained(self._learner.focus(job.density))
        else:
            self.trained = self._learner.member(self._member, job.density)
        return self.simulator()

    def simulator(self) -> Simulate:
        simulate = self.trained.simulator(self._simulate)
        return lambda job: self._graded(job, simulate(job))
