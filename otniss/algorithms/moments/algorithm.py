"""Moments and the CDF of a model's outputs."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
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
from ...estimation.stationed_moments import outputs_of
from ...inputs.box import ImpreciseDistribution
from ...laws.inputs import Inputs
from ...laws.stations import spread
from ...laws.structure import Structure
from ...learning.adaptive_kriging import options_of
from ...learning.options import Options, default_budget
from ...learning.outputs import OutputLearner
from ...model.calls import Caller, check_inputs
from ...model.control import Control
from ...model.limit_state import Evaluator, free, signature
from ...results.moments import MomentResult
from ...samplers.collector import FEWEST_POINTS, empty_part, in_stages, leading_values, part_of
from ...samplers.job import Job
from ...sampling.density import Density
from ...sampling.designs import Design
from ...sampling.predictive import Predictive
from ...simulation.simulation import Attempt, Simulation, shortcomings
from ...simulation.survey import Survey, station_size
from .given_design import GivenDesign


class ImpreciseMomentSimulation(Simulation[MomentResult]):
    r"""The moments and the CDF of a model's outputs as functions of θ.

    .. math:: E[Y \mid \theta] \approx
              c + \frac1N \sum_k (y_k - c) \frac{f(x_k \mid \theta)}{h(x_k)}

    where c is about the mean, so that the error does not grow with the size of the output. The
    default size is 10,000. A target coefficient of variation applies to the mean of every output.

    With ``setKriging``, each output is learned until its doubt is below 2 % of its deviation, and
    that doubt joins every error bar. For a far tail, use an event: Kriging then aims at it.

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

    def _check(self) -> None:
        super()._check()
        self._inputs.refuse_cells(
            "a moment simulation", "which only serves the probability of an event"
        )
        if self._kriging is not None:
            options_of(self._kriging).check(self._inputs.variables, (), self._NAME)

    def _learn(self, options: Options, attempt: Attempt, model: Evaluator) -> OutputLearner:
        density, width, control = attempt.density, self._model.getOutputDimension(), attempt.control
        if attempt.stationed or not isinstance(density, Predictive):
            density = Predictive(spread(self._inputs.structure, attempt.stationed)[0], attempt.rng)
        given = [(np.empty((0, density.inputs)), np.empty((0, width)))]
        given += [] if options.training is None else [options.training]
        given += [] if attempt.continuation is None else [attempt.continuation.training()]
        if any(y.shape[1] != width or not np.isfinite(y).all() for _, y in given):
            raise ValueError(f"the output sample must hold the model's {width} finite output(s)")
        if math.isinf(control.maximum_calls):
            control.maximum_calls = default_budget(density.inputs)
        x, y = map(np.vstack, zip(*given))
        learner = OutputLearner(options, model, density, x, y, attempt.rng)
        control.phase(0, 0.9)
        with attempt.notes.keeping(learner.state):
            learner.learn(attempt.notes.learning())
        return learner

    def _sampled(self, attempt: Attempt, model: Evaluator, density: Density, size: int) -> Part:
        target = partial(self._shortfall, attempt, density.structure) if self._variation else None
        return _simulate(Job(model, density, attempt.rng, size, self._scheme, target))

    def _shortfall(self, attempt: Attempt, structure: Structure, part: Part) -> float:
        record = self._record(replace(attempt, stationed=[]), replace(part, station=None))
        return _mean_variation(replace(record, inputs=Inputs(structure))) / (
            self._variation or math.inf
        )

    def _at_stations(self, attempt: Attempt, model: Evaluator) -> Record:
        """No station is run for a bound, as each moment has its own. So all are twice as large."""
        control, blank = model.control, self._record(attempt, empty_part(attempt.density))
        size = min(2 * station_size(attempt.size), attempt.size)

        def visit(structure: Structure) -> Part:
            return self._sampled(attempt, model, Predictive(structure, attempt.rng), size)

        def judge(parts: list[Part], profiles: Array) -> ParametricEstimate:
            record = replace(blank, parts=list(parts), history={"profiles": profiles})
            outputs = outputs_of(record)
            first = np.nan_to_num(outputs.values[:, 0], posinf=0, neginf=0)
            return ParametricEstimate(record, outputs.expectation(first))

        def sweeping(x: Array) -> Array:
            return model(x, tolerant=True)[:, : self._model.getOutputDimension()]

        survey = Survey(self._inputs.structure, attempt.stationed, control, visit, sweeping, judge)
        survey.run(attempt.rng, failures=False)
        record = self._record(attempt, survey.parts[0], history={"profiles": survey.known_profiles})
        return replace(record, parts=survey.parts)

    def _execute(self, attempt: Attempt) -> MomentResult:
        control, density = attempt.control, attempt.density
        model = Evaluator(Caller(self._model, self._inputs.variables, control), control)
        learner = None
        if self._kriging is not None:
            learner = self._learn(options_of(self._kriging), attempt, model)
            model = free(learner.with_paths(), Control())
        if attempt.stationed:
            record = self._at_stations(attempt, model)
        else:
            record = self._record(attempt, self._sampled(attempt, model, density, attempt.size))
        if not len(record.parts[0].sample):
            raise RuntimeError(f"the run stopped before it had a result, as {control.reason}")
        shortfall = (
            self._shortfall(attempt, density.structure, record.parts[0]) if self._variation else 0
        )
        unmet = shortcomings(control, shortfall)
        record = replace(record, converged=not unmet, warnings=unmet)
        record = record if learner is None else learner.annotated(record)
        if (going_on := attempt.continuation) is not None:
            record = going_on.counted(going_on.joined(record) if learner is None else record)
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
        Sensitivity(ParametricEstimate(record, outputs.expectation(y)))
        for y in outputs.values.swapaxes(0, 1)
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
    return part() if done() >= FEWEST_POINTS else empty_part(job.density)
