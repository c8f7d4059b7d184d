"""Imprecise Monte Carlo simulation."""

from __future__ import annotations

import numpy as np

from ..samplers.collector import Collector, glimpse, in_stages, leading_values
from ..samplers.job import Job, Outcome
from ..simulation.reliability import Reliability

_PIECES = 10


class ImpreciseMonteCarlo(Reliability):
    r"""The failure probability function by Monte Carlo simulation.

    .. math:: P_f(\theta) \approx \frac1N \sum_k 1_F(x_k) \frac{f(x_k \mid \theta)}{h(x_k)}

    The points come from one density h, and are weighted for each θ. With an expansion point, or
    joint sampling, this is the local or the global extended Monte Carlo simulation of Wei et al.,
    *Non-intrusive stochastic analysis with parameterized imprecise probability models: I*.
    The default size is 10,000.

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
    >>> case = ToyCase(1)
    >>> algo = otniss.ImpreciseMonteCarlo(case.event, case.box)
    >>> algo.setMaximumOuterSampling(50000)
    >>> algo.run()
    >>> print(f"{algo.getResult().getUpperBound().getValue():.2f}")
    0.06
    """

    _NAME = "Monte Carlo simulation"
    _KEEPS_EVERY_POINT = False
    _SURROGATE_SIZE = 4_000_000
    _REACHES_RARE_BOUNDS = False

    def _simulate(self, job: Job) -> Outcome:
        design = job.design(job.density.dimension)
        collector = Collector(job, design, graded=True)

        def stage(count: int) -> None:
            u = design.draw(count)
            # A line of progress has bounds to show after each piece.
            for piece in np.array_split(
                u, _PIECES if job.control.cuts_batches(count // _PIECES) else 1
            ):
                margins = leading_values(job, piece, collector.count)
                collector.add(piece[: len(margins)], margins)
                job.control.report(
                    collector.count / job.size, "", lambda: glimpse(job, collector.part)
                )
            job.observer(u, 0.0)

        in_stages(job, lambda: collector.count, collector.part, stage)
        return Outcome(collector.part())
