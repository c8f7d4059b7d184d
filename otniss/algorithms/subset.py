"""Imprecise subset simulation."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Callable, cast

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array, effective_size
from .._caveats import Caveat, Kind
from ..densities.weighted_sample import added
from ..estimation.estimates import source_totals
from ..estimation.parts import Part
from ..estimation.weights import Weights
from ..inputs.distribution import ImpreciseDistribution
from ..results.probability_result import SubsetResult
from ..sampling.chains import KERNELS, UserSampler
from ..sampling.job import Job, Outcome
from ..sampling.levels import SubsetRun
from ..sampling.supplement import Supplement, around_design_points
from ..simulation.reliability import Reliability

MOST_RUNS = 200
_MOST_SURROGATE_RUNS = 8
_FEWEST_CHAINS = 20
#: A bound below this is refined by importance sampling, whose cost does not grow with the depth.
_DEEP = 1e-12
#: Chains that accept fewer of their moves are stuck.
_LEAST_ACCEPTANCE = 0.03
#: With fewer effective chains at some level, a failure mode may have died out.
_NARROWEST_PASSAGE = 8


def _average(parts: list[Part]) -> Part:
    def mean(name: str) -> Any:
        samples = [getattr(part, name) for part in parts]
        complete = all(sample is not None for sample in samples)
        return added(samples).scaled(-math.log(len(parts))) if complete else None

    means = {name: mean(name) for name in ("sample", "complement", "undefined", "graded")}
    return replace(parts[0], graded_to=min(part.graded_to for part in parts), **means)


def _narrow_passages(run: SubsetRun, job: Job, thetas: dict[str, Array]) -> list[Caveat]:
    """A failure mode that only matters at one bound dies out on the way down the levels.

    The last level cannot show that. But while it dies, a few points hold all the weight.
    """
    fewest = np.full(len(thetas), np.inf)
    for level in (level for level in run.levels[1:-1] if thetas and level.u.size):
        sample = run.weighed(level, run.thinned(level))
        table = Weights(job.density.structure.blocks, sample).at(np.array(list(thetas.values())))
        sizes = [effective_size(source_totals(row, sample.sources)) for row in table]
        fewest = np.minimum(fewest, sizes)
    return [
        Kind.MODE_LOST(side, count=n) for side, n in zip(thetas, fewest) if n < _NARROWEST_PASSAGE
    ]


def _caveats(run: SubsetRun) -> list[Caveat]:
    caveats = [Kind.LEVELS_ENDED(obstacle=run.obstacle)] if run.obstacle else []
    chains = min((level.passed.sum() for level in run.levels[:-1]), default=_FEWEST_CHAINS)
    if chains < _FEWEST_CHAINS:
        caveats.append(Kind.FEW_CHAINS(count=chains))
    acceptance = min((level.acceptance for level in run.levels), default=1)
    return caveats + [Kind.STUCK_CHAINS(share=acceptance)] * int(acceptance < _LEAST_ACCEPTANCE)


class ImpreciseSubsetSimulation(Reliability):
    """The failure probability function of a rare event, by subset simulation.

    This is the algorithm to start with: it needs no gradient, and copes with several failure
    regions and with many inputs. With an expansion point, or joint sampling, it is the local or the
    global extended subset simulation of Wei et al., *Non-intrusive stochastic analysis with
    parameterized imprecise probability models: II*. The default size is 10,000 samples a level.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`, or a union or intersection of events
        Gives the model, the operator and the threshold. Its own distribution is not used.
    box : :class:`ImpreciseDistribution`
        The inputs.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = ToyCase(2)
    >>> algo = otniss.ImpreciseSubsetSimulation(case.event, case.box)
    >>> algo.run()
    >>> print(f"{algo.getResult().getUpperBound().getValue():.0e}")
    1e-03
    """

    EVENT0, EVENT1, BOTH = 0, 1, 2
    _NAME = "Subset simulation"
    _RESULT = SubsetResult
    _SURROGATE_SIZE = 100_000

    def __init__(self, event: Any, box: ImpreciseDistribution) -> None:
        super().__init__(event, box)
        self._share, self._least, self._keep = 0.1, 1e-20, True
        self._sampler: str | Callable[..., Any] = "conditional"

    def setConditionalProbability(self, probability: float) -> None:
        """Set the share of each level that seeds the next."""
        self._share = _checks.fraction(probability, "the conditional probability")

    def getConditionalProbability(self) -> float:
        """Return the share of each level that seeds the next, 0.1 by default."""
        return self._share

    def setMinimumProbability(self, probability: float) -> None:
        """Set the probability, under the sampling density, below which no level is added."""
        self._least = _checks.fraction(probability, "the minimum probability")

    def getMinimumProbability(self) -> float:
        """Return the probability at which the levels give up, 1e-20 by default."""
        return self._least

    def setSampler(self, sampler: str | Callable[..., Any]) -> None:
        """Select the Markov kernel.

        Parameters
        ----------
        sampler : str or callable
            ``"conditional"``, the default, is adaptive conditional sampling. ``"metropolis"``
            is the papers' modified Metropolis. Both advance all the chains in one batch.

            A callable ``(logDensity, support, start)`` returns an OpenTURNS sampler, such as
            :class:`openturns.RandomWalkMetropolisHastings`, for one chain in the standard
            normal space, whose dimension is that of `start`. It calls the model point by point.
        """
        self._sampler = (
            sampler if callable(sampler) else _checks.choice(sampler, "the sampler", KERNELS)
        )

    def getSampler(self) -> str | Callable[..., Any]:
        """Return the kernel's name, or the callable."""
        return self._sampler

    def setKeepSample(self, keep: bool) -> None:
        """Set whether the result keeps the inputs and outputs of every level."""
        self._keep = _checks.flag(keep, "keep")

    def getKeepSample(self) -> bool:
        """Return whether the result keeps the points of every level; true by default."""
        return self._keep

    def getResult(self) -> SubsetResult:
        """Return the result of the last run."""
        return cast(SubsetResult, super().getResult())

    def getStepsNumber(self) -> int:
        """Return the number of levels of the last run."""
        return self.getResult().getStepsNumber()

    def getThresholdPerStep(self) -> ot.Point:
        """Return :meth:`SubsetResult.getThresholdPerStep` of the last run."""
        return self.getResult().getThresholdPerStep()

    def getProbabilityEstimatePerStep(self) -> ot.Point:
        """Return :meth:`SubsetResult.getProbabilityEstimatePerStep` of the last run."""
        return self.getResult().getProbabilityEstimatePerStep()

    def getCoefficientOfVariationPerStep(self) -> ot.Point:
        """Return :meth:`SubsetResult.getCoefficientOfVariationPerStep` of the last run."""
        return self.getResult().getCoefficientOfVariationPerStep()

    def getInputSample(self, step: int, select: int = BOTH) -> ot.Sample:
        """Return :meth:`SubsetResult.getInputSample` of the last run."""
        return self.getResult().getInputSample(step, select)

    def getOutputSample(self, step: int, select: int = BOTH) -> ot.Sample:
        """Return :meth:`SubsetResult.getOutputSample` of the last run."""
        return self.getResult().getOutputSample(step, select)

    def _must_reach_size(self) -> bool:
        return True

    def _run_levels(self, job: Job) -> SubsetRun:
        sampler = self._sampler
        kernel = UserSampler(job, sampler) if callable(sampler) else KERNELS[sampler](job)
        return SubsetRun(job, kernel, self._share, self._least)

    def _simulate(self, job: Job) -> Outcome:
        if job.expected < _DEEP and (outcome := around_design_points(job)) is not None:
            return outcome
        job = replace(job, graded=job.graded and self._keep)
        run = self._run_levels(job)
        supplement = Supplement(job, run)
        parts = [supplement.part(run)]
        most = MOST_RUNS if self._variation else _MOST_SURROGATE_RUNS
        wanted = 1
        while job.shortfall is not None and len(parts[0].sample) and not job.control.reason:
            if len(parts) == wanted:
                shortfall = min(job.shortfall(_average(parts)), 2.0)
                wanted = min(max(math.ceil(len(parts) * shortfall**2), len(parts) + 1), most)
                if shortfall <= 1 or len(parts) == most:
                    break
            further = supplement.part(self._run_levels(job))
            if len(further.sample) or not job.control.reason:
                parts.append(further)
        caveats = _caveats(run) + _narrow_passages(run, job, supplement.left_to_chains())
        outcome = supplement.outcome(_average(parts))
        caveats += outcome.caveats
        return replace(outcome, caveats=caveats, history=run.history(self._keep))
