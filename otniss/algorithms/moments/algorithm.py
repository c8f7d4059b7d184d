"""Moments and the CDF of a model's outputs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import openturns as ot

from ..._openturns import as_model
from ..._typing import Array, Values
from ...estimation.bounds import ParametricEstimate
from ...estimation.hdmr.sensitivity import Sensitivity
from ...estimation.moments import Outputs
from ...estimation.part import Part
from ...estimation.record import Record
from ...inputs.box import ImpreciseDistribution
from ...model.calls import Caller, check_inputs
from ...model.limit_state import Evaluator, signature
from ...results.moments import MomentResult
from ...samplers.collector import FEWEST_POINTS, in_stages, leading_values, part_of
from ...samplers.job import Job
from ...sampling.designs import Design
from ...simulation.simulation import Attempt, Simulation, shortcomings
from .given_design import GivenDesign


class ImpreciseMomentSimulation(Simulation[MomentResult]):
    r"""The moments and the CDF of a model's outputs as functions of θ.

    .. math:: E[Y \mid \theta] \approx
              c + \frac1N \sum_k (y_k - c) \frac{f(x_k \mid \theta)}{h(x_k)}

    where c is about the mean, so that the error does not grow with the size of the output. An
    expansion point gives LEMCS-cut-HDMR, and joint sampling GEMCS-RS-HDMR. The default size is
    10,000. A target coefficient of variation applies to the mean of every output.

    Parameters
    ----------
    model : :class:`openturns.Function`
    box : :class:`ImpreciseDistribution`

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> ot.RandomGenerator.SetSeed(0)
    >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.mu": (0.0, 1.0)})
    >>> algo = otniss.ImpreciseMomentSimulation(ot.SymbolicFunction(["x"], ["2 * x + 5"]), box)
    >>> algo.run()
    >>> print(f"{algo.getResult().getMean().getUpperBound().getValue():.1f}")
    7.0
    """

    _NAME = "Moment simulation"
    _RESULT = MomentResult
    _REFUSED = {
        "setKriging": "adaptive Kriging learns the boundary of an event, not a whole output",
        "setBoundRefinement": "each moment has bounds of its own; merge runs at chosen points",
        "setErrorPolicy": "a moment has no event for a point to count in",
    }

    def __init__(self, model: ot.Function, box: ImpreciseDistribution) -> None:
        super().__init__(box)
        self._model = as_model(model)
        self._functions = [self._model]
        self._announce(check_inputs(self._model, self._inputs.variables))

    def _subject(self) -> dict[str, Any]:
        return {
            "outputs": list(self._model.getOutputDescription()),
            "model": signature([self._model]),
        }

    def _execute(self, attempt: Attempt) -> MomentResult:
        def shortfall(part: Part) -> float:
            return _mean_variation(self._record(attempt, part)) / (self._variation or math.inf)

        control, target = attempt.control, shortfall if self._variation else None
        model = Evaluator(Caller(self._model, self._inputs.variables, control), control)
        part = _simulate(
            Job(model, attempt.density, attempt.rng, attempt.size, self._scheme, target)
        )
        unmet = shortcomings(control, shortfall(part) if self._variation else 0)
        record = self._record(attempt, part, converged=not unmet, warnings=unmet)
        if (going_on := attempt.continuation) is not None:
            record = going_on.counted(going_on.joined(record))
        return MomentResult(record)

    @staticmethod
    def FromSample(
        box: ImpreciseDistribution, inputSample: Values, outputSample: Values, distribution: Any
    ) -> GivenDesign:
        """Use model runs that you already have. No model is called.

        Parameters
        ----------
        box : :class:`ImpreciseDistribution`
        inputSample, outputSample : :class:`openturns.Sample`
            The runs. Errors treat them as independent, which overstates those of a Latin
            hypercube or of Sobol' points.
        distribution : :class:`openturns.Distribution`
            The law that the inputs were drawn from.

        Returns
        -------
        An algorithm with ``run()`` and ``getResult()``, and no settings. The result warns where
        the design does not cover the box.

        Examples
        --------
        >>> import openturns as ot
        >>> import otniss
        >>> ot.RandomGenerator.SetSeed(0)
        >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.mu": (-0.5, 0.5)})
        >>> drawn_from = ot.Normal(0.0, 1.5)
        >>> x = drawn_from.getSample(20000)
        >>> algo = otniss.ImpreciseMomentSimulation.FromSample(box, x, x * 2.0, drawn_from)
        >>> algo.run()
        >>> print(f"{algo.getResult().getMean().getUpperBound().getValue():.0f}")
        1
        """
        return GivenDesign(box, inputSample, outputSample, distribution)


def _mean_variation(record: Record) -> float:
    outputs = Outputs(record)
    means = [
        Sensitivity(ParametricEstimate(record, outputs.expectation(y))) for y in outputs.values.T
    ]
    return max(mean.constant_error / max(abs(mean.constant), 1e-300) for mean in means)


def _simulate(job: Job) -> Part:
    design = Design(job.scheme, job.density.dimension, job.size, job.rng, job.widened(4))
    stages: list[tuple[Array, Array]] = []

    def done() -> int:
        return sum(len(outputs) for _, outputs in stages)

    def stage(count: int) -> None:
        u = design.draw(count)
        if len(outputs := leading_values(job, u, done())):
            stages.append((u[: len(outputs)], outputs))

    def part() -> Part:
        u, outputs = map(np.concatenate, zip(*stages))
        units, count, log_coefficients = design.units(len(u))
        log_coefficients += design.narrowing(u)
        sample = job.density.weigh(u, log_coefficients, units, count, np.arange(len(u)), outputs)
        return part_of(job.density, sample)

    in_stages(job, done, part, stage)
    if done() < FEWEST_POINTS:
        raise RuntimeError(f"the run stopped before it had a result, as {job.control.reason}")
    return part()
