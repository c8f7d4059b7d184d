"""The frame of a run, which every algorithm shares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from .. import _checks
from ..model.control import Control, progress_bar
from ..results.moments import MomentResult
from ..results.probability import ProbabilityResult
from ..results.recorded import record_of
from ..samplers.collector import FEWEST_POINTS
from ..sampling.density import Density, Joint, Local
from ..sampling.designs import generator
from ..sampling.predictive import Predictive
from .settings import Settings

#: The most numbers in the samples of one level or run: 4 GB of them.
MOST_VALUES = 500_000_000

Result = TypeVar("Result", ProbabilityResult, MomentResult)


class Simulation(Settings, Generic[Result]):
    _result: Result | None = None
    _misgivings: Sequence[str] = ()

    def _announce(self, warnings: list[str]) -> None:
        """Warn now, before any call is paid for; the result will warn again."""
        self._misgivings = [*self._misgivings, *(new := list(dict.fromkeys(warnings)))]
        for message in new:
            _checks.warn(message)

    def _size(self) -> int:
        return self.getMaximumOuterSampling() * self.getBlockSize()

    def _check(self) -> None:
        """Refuse settings that contradict each other or the box."""
        if self._expansion is not None and self._sampling == "joint":
            raise ValueError("an expansion point selects local sampling: it cannot also be joint")
        if self._relaxation and self.getSampling() != "joint":
            raise ValueError('the support relaxation needs setSampling("joint")')
        size, width = self._size(), self._box.getDimension()
        if size < FEWEST_POINTS:
            raise ValueError(
                f"a run needs at least {FEWEST_POINTS} samples, but the maximum outer sampling "
                f"times the block size is {size}"
            )
        if self._must_reach_size() and size * width > MOST_VALUES:
            raise ValueError(
                f"{size:,} samples of {width} inputs pass the limit of {MOST_VALUES:,} numbers; "
                "use fewer samples, and otniss.merge to pool several runs"
            )

    def _must_reach_size(self) -> bool:
        limits = (self._variation, self._calls, self._stop)
        return all(limit is None for limit in limits) and math.isinf(self._duration)

    def _density(self, rng: np.random.Generator) -> Density:
        structure = self._inputs.structure
        if self.getSampling() == "predictive":
            return Predictive(structure, rng)
        point = self._expansion
        density = Joint(structure, self._relaxation) if point is None else Local(structure, point)
        density.check()
        return density

    def _execute(
        self,
        density: Density,
        rng: np.random.Generator,
        control: Control,
    ) -> Result:
        raise NotImplementedError

    def _method(self) -> str:
        kriging = "" if self._kriging is None else ", on adaptive Kriging"
        return f"{self._NAME} with {self.getSampling()} sampling{kriging}"

    def run(self) -> None:
        """Run the simulation. Whatever the result warns of is raised as a :class:`TrustWarning`."""
        self._check()
        rng = generator()
        self._stream = f"{rng.integers(2**63):x}"
        density = self._density(rng)
        self._result = None
        with progress_bar(self._NAME, self._bar) as bar:
            listeners: list[Any] = bar + ([] if self._progress is None else [self._progress])
            budget = self._calls or math.inf
            control = Control(budget, self._duration, self._block, self._stop, listeners)
            self._result = self._execute(density, rng, control)
            record_of(self._result).warnings.extend(self._misgivings)
            control.phase(0, 1)
            control.report(1, "finished")
        for message in self._result.getWarnings():
            _checks.warn(message)

    def getResult(self) -> Result:
        """Return the result of the last run."""
        if self._result is None:
            raise RuntimeError("there is no result yet: call run() first")
        return self._result


def shortcomings(control: Control, shortfall: float) -> list[str]:
    """Why a run has not converged, whatever the algorithm."""
    if control.reason:
        return [f"the run has not converged: it stopped early, as {control.reason}."]
    if shortfall > 1:
        return ["the run has not converged: the target coefficient of variation was not reached."]
    return []
