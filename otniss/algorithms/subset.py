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

#: The most runs that are averaged to meet the user's target error.
_MAX_RUNS = 200
#: The same for the target that a surrogate sets.
_MAX_SURROGATE_RUNS = 8
#: A bound below this is refined by importance sampling, whose cost does not grow with the depth.
_DEEP_PROBABILITY = 1e-12
#: A level with fewer chains gets a warning.
_MIN_CHAINS = 20
#: Chains that accept a smaller share of their moves are stuck.
_MIN_ACCEPTANCE = 0.03
#: With fewer effective chains at some level, a failure mode may have died out.
_MIN_EFFECTIVE_CHAINS = 8


def _average(parts: list[Part]) -> Part:
    """The mean of independent runs."""

    def mean(name: str) -> Any:
        samples = [getattr(part, name) for part in parts]
        complete = all(sample is not None for sample in samples)
        return added(samples).scaled(-math.log(len(parts))) if complete else None

    means = {name: mean(name) for name in ("sample", "complement", "undefined", "graded")}
    return replace(parts[0], graded_to=min(part.graded_to for part in parts), **means)


def _lost_modes(run: SubsetRun, job: Job, thetas: dict[str, Array]) -> list[Caveat]:
    """A caveat for each bound at which a failure mode may have died out on the way down.

    The last level cannot show that. But while a mode dies, a few points hold all the weight.
    """
    if not thetas:
        return []
    fewest = np.full(len(thetas), np.inf)
    for level in run.levels[1:-1]:
        if not level.u.size:  # Its states were dropped to save memory.
            continue
        sample = run.weighed(level, run.thinned(level))
        table = Weights(job.density.structure.blocks, sample).at(np.array(list(thetas.values())))
        sizes = [effective_size(source_totals(row, sample.sources)) for row in table]
        fewest = np.minimum(fewest, sizes)
    return [
        Kind.MODE_LOST(side, count=n)
        for side, n in zip(thetas, fewest)
        if n < _MIN_EFFECTIVE_CHAINS
    ]


def _caveats(run: SubsetRun) -> list[Caveat]:
    caveats = [Kind.LEVELS_ENDED(obstacle=run.obstacle)] if run.obstacle else []
    chains = min((level.passed.sum() for level in run.levels[:-1]), default=_MIN_CHAINS)
    if chains < _MIN_CHAINS:
        caveats.append(Kind.FEW_CHAINS(count=chains))
    acceptance = min((level.acceptance for level in run.levels), default=1)
    if acceptance < _MIN_ACCEPTANCE:
        caveats.append(Kind.STUCK_CHAINS(share=acceptance))
    return caveats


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
        self._share = 0.1
        self._min_probability = 1e-20
        self._keep = True
        self._sampler: str | Callable[..., Any] = "conditional"

    def setConditionalProbability(self, probability: float) -> None:
        """Set the share of each level that seeds the next."""
        self._share = _checks.fraction(probability, "the conditional probability")

    def getConditionalProbability(self) -> float:
        """Return the share of each level that seeds the next, 0.1 by default."""
        return self._share

    def setMinimumProbability(self, probability: float) -> None:
        """Set the probability, under the sampling density, below which no level is added."""
        self._min_probability = _checks.fraction(probability, "the minimum probability")

    def getMinimumProbability(self) -> float:
        """Return the probability at which the levels give up, 1e-20 by default."""
        return self._min_probability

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
        return SubsetRun(job, kernel, self._share, self._min_probability)

    def _repeated(self, job: Job, supplement: Supplement, first: Part) -> Part:
        """The mean of the first run and of as many more as a target error needs."""
        parts = [first]
        most = _MAX_RUNS if self._variation else _MAX_SURROGATE_RUNS
        wanted = 1
        while job.shortfall is not None and len(first.sample) and not job.control.reason:
            if len(parts) == wanted:
                shortfall = min(job.shortfall(_average(parts)), 2.0)
                if shortfall <= 1 or len(parts) == most:
                    break
                wanted = min(max(math.ceil(len(parts) * shortfall**2), len(parts) + 1), most)
            further = supplement.part(self._run_levels(job))
            if len(further.sample) or not job.control.reason:
                parts.append(further)
        return _average(parts)

    def _simulate(self, job: Job) -> Outcome:
        if job.expected < _DEEP_PROBABILITY and (outcome := around_design_points(job)) is not None:
            return outcome
        job = replace(job, graded=job.graded and self._keep)
        run = self._run_levels(job)
        supplement = Supplement(job, run)
        part = self._repeated(job, supplement, supplement.part(run))
        caveats = _caveats(run) + _lost_modes(run, job, supplement.left_to_chains())
        outcome = supplement.outcome(part)
        caveats += outcome.caveats
        return replace(outcome, caveats=caveats, history=run.history(self._keep))
