"""Imprecise Monte Carlo simulation."""

from __future__ import annotations

from ..sampling.collector import plain_sampling
from ..sampling.job import Job, Outcome
from ..simulation.reliability import Reliability


class ImpreciseMonteCarlo(Reliability):
    r"""The failure probability function by Monte Carlo simulation.

    .. math:: P_f(\theta) \approx \frac1N \sum_k 1_F(x_k) \frac{f(x_k \mid \theta)}{h(x_k)}

    The points come from one density h, and are weighted for each θ. With an expansion point, or
    joint sampling, this is the local or the global extended Monte Carlo simulation of Wei et al.,
    *Non-intrusive stochastic analysis with parameterized imprecise probability models: I*.
    By default it takes 10,000 samples, and up to ten times as many if the bounds then have enough
    failures to be trusted but an error of over 6 %.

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
        return plain_sampling(job)
