"""The pool of inputs that may fail, on which each surrogate is judged."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from .._typing import Array
from ..densities.density import Density, Local
from ..densities.designs import scrambled_sobol
from ..estimation.part import Part
from ..estimation.pooling import pool
from ..kriging.surrogate import PLAUSIBLE
from ..kriging.system import AnySurrogate
from ..model.control import Control
from ..model.limit_state import unlimited
from ..samplers.chains.kernels import ConditionalSampling
from ..samplers.chains.levels import Level, SubsetRun
from ..samplers.chains.supplement import Supplement
from ..samplers.design_points.descent import DesignPoint
from ..samplers.job import Job
from .misclassification import Misclassification
from .training import TrainingSet

#: The size of a level, and the share of it that seeds the next.
_SIZE, _SHARE = 2000, 0.2
#: Where the levels end: under the sampling density, and at the lower bound.
SMALLEST_PROBABILITY, _SMALLEST_LOCAL_PROBABILITY = 1e-16, 1e-40
#: A pool is slow to draw. It serves so many more steps, while the bounds move by under this share.
_MOST_REUSES, _STEADY = 2, 0.25
#: Below this share of Pf in doubt, the surrogate knows its failure regions and its lower bound.
NEARLY_LEARNED = 0.2
#: The surrogate's failure regions are searched again when the calls have grown by this factor.
_REGIONS_GROWTH = 1.25


class InnerControl(Control):
    """For a simulation within a learning step: Ctrl-C must end the step, not just shorten it."""

    def stoppable(self) -> AbstractContextManager[None]:
        return nullcontext()


class Population:
    """`levels` are those of the last run under the sampling density."""

    def __init__(
        self,
        training: TrainingSet,
        rng: np.random.Generator,
        density: Density,
        margin: float = 0.0,
    ) -> None:
        self._training, self._rng = training, rng
        self._density, self._structure, self._margin = density, density.structure, margin
        self.levels: list[Level] = []
        self.nearly_learned, self._reuses = False, 0
        self._last: Misclassification | None = None
        self._lowest: Array | None = None
        self._regions: dict[bool, tuple[int, list[DesignPoint] | None]] = {}

    def forget(self) -> None:
        """A call has failed where no pool had looked."""
        self._regions, self._reuses = {}, _MOST_REUSES

    def _draw(self, surrogate: AnySurrogate, density: Density, deviations: float) -> Part:
        limit = unlimited(lambda x: surrogate.lower_limit(x, deviations), InnerControl())
        job, common = (
            Job(limit, density, self._rng, _SIZE, scrambled_sobol),
            density.expansion is None,
        )
        least = SMALLEST_PROBABILITY if common else _SMALLEST_LOCAL_PROBABILITY
        run = SubsetRun(job, ConditionalSampling(job), _SHARE, least)
        self.levels = run.levels if common else self.levels
        if not self.nearly_learned:
            return Part(run.weighed(run.levels[-1], run.levels[-1].passed), density.expansion)
        failures = self._training.x[self._training.margins <= self._margin]
        job = replace(job, failures=surrogate.leads(failures))
        size, known = self._regions.get(common, (0, None))
        stale = len(self._training) > _REGIONS_GROWTH * size
        supplement = Supplement(job, run, None if stale else known, scouts=False)
        self._regions[common] = len(self._training) if stale else size, supplement.found
        return Part(supplement.part(run).sample, density.expansion)

    def judge(
        self, candidates: list[AnySurrogate], deviations: float = PLAUSIBLE
    ) -> Misclassification | None:
        """On a fresh pool of the inputs that fail within so many `deviations`, if there are any."""
        densities = [self._density]
        if self._lowest is not None:
            densities.append(Local(self._structure, self._lowest))
        parts = [self._draw(candidates[0], density, deviations) for density in densities]
        if not (parts := [part for part in parts if len(part.sample)]):
            return None
        return Misclassification(self._structure, pool(self._structure, parts).sample, candidates)

    def _judge_again(self, candidates: list[AnySurrogate]) -> Misclassification | None:
        """On the last pool, if that still serves."""
        last, self._reuses = self._last, self._reuses + 1
        if last is not None and self._reuses <= _MOST_REUSES and last.ratio < 1:
            again = Misclassification(self._structure, last.pool, candidates)
            steady = np.allclose(again.bounds, last.bounds, rtol=_STEADY, atol=0)
            if steady and again.ratio < 1:
                return again
        self._reuses = 0
        return None

    def assess(self, candidates: list[AnySurrogate]) -> Misclassification | None:
        found, before = self._judge_again(candidates) or self.judge(candidates), self.nearly_learned
        self.nearly_learned = found is not None and found.ratio < NEARLY_LEARNED
        # A mode that only matters at the lower bound is too rare to enter the common pool. Once
        # the rest is nearly learned, a local pool at that bound joins it.
        followed = self.nearly_learned or self._lowest is not None
        if found is not None and self._structure.space.imprecise and followed:
            self._lowest = found.thetas[0]
        if not before and (self.nearly_learned or found is None):
            self.nearly_learned = True
            found = self.judge(candidates)
            self.nearly_learned = found is not None and found.ratio < 2 * NEARLY_LEARNED
        self._last = found
        return found
