"""Moments and the CDF of a model's outputs, from a simulation or from given runs."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .. import _checks
from .._arrays import Array, Values
from .._caveats import Caveat, Kind
from .._names import check_order, described
from .._openturns import as_distribution, as_model, log_pdf_of
from ..densities.density import Density, Local, fixed_points
from ..densities.weighted_sample import WeightedSample
from ..estimation.bounds import ParametricEstimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..estimation.moments import Outputs
from ..estimation.parts import Part
from ..estimation.records import Record, Run, Subject
from ..inputs.distribution import ImpreciseDistribution, inputs_of
from ..laws.imprecise_inputs import Inputs
from ..laws.structure import Structure
from ..learning.settings import options_of
from ..model.calls import Caller, check_inputs
from ..model.control import Control
from ..model.kept_calls import CheckPoints
from ..model.limit_state import Evaluator, signature
from ..results.moment_result import MomentResult
from ..sampling.collector import MIN_SAMPLE_SIZE, empty_part, in_stages, leading_values, part_of
from ..sampling.job import Job, Outcome
from ..sampling.problem import Analysis, Problem, sampled
from ..simulation.model_margin import ModelMargin
from ..simulation.on_kriging import on_output_surrogates
from ..simulation.simulation import SetUp, Simulation
from ..stations.estimates import outputs_of


def _missed_mass(structure: Structure, design: Any) -> list[Caveat]:
    """A caveat if the box puts probability where the design's distribution has none."""
    u = ndtri(fixed_points(2048, len(structure.variables)))
    for theta in structure.space.probes(16):
        missed = np.isinf(log_pdf_of(design, Local(structure, theta).physical(u))).mean()
        if missed > 0:
            return [Kind.DESIGN_MISSES_SUPPORT(where=structure.space.describe(theta), share=missed)]
    return []


def _weighted_runs(structure: Structure, design: Any, x: Array, y: Array) -> WeightedSample:
    """The runs that lie within the support of the box, weighted for the design's distribution."""
    log_design = log_pdf_of(design, x)
    impossible = x[~np.isfinite(log_design)]
    if len(impossible):
        raise ValueError(
            f"the point {impossible[0].tolist()} cannot come from the design's distribution"
        )
    log_weights = structure.log_precise_density(x) - log_design - np.log(len(x))
    rows = np.arange(len(x))
    sample = WeightedSample(x, log_weights, rows, len(x), rows, y).take(np.isfinite(log_weights))
    if len(sample) < MIN_SAMPLE_SIZE:
        centre = structure.space.center[None]
        inside = {
            group.label: int(np.isfinite(group.log_density(x, centre)[0]).sum())
            for group in structure.groups
            if not group.parameters
        }
        label = min(inside, key=inside.__getitem__)
        raise ValueError(
            f"only {inside[label]} of the {len(x)} runs lie within the support of {label}, and "
            f"{len(sample)} within that of every input: give it a wider distribution in the box"
        )
    return sample


class GivenDesign:
    """What :meth:`ImpreciseMomentSimulation.FromSample` returns."""

    def __init__(
        self, box: ImpreciseDistribution, inputs: Values, outputs: Values, distribution: Any
    ) -> None:
        structure = inputs_of(box).structure
        if structure.moving:
            name = structure.space.names[min(structure.moving)]
            raise ValueError(
                f"given runs cannot be reweighted to the constant {name!r}: "
                "run an ImpreciseMomentSimulation"
            )
        design = as_distribution(distribution, "the distribution of the design")
        if design.getDimension() != box.getDimension():
            raise ValueError(
                f"the design's distribution has dimension {design.getDimension()}, "
                f"but the box has {box.getDimension()} inputs"
            )
        variables = structure.variables
        mismatches = check_order(described(inputs), variables, "the input sample", True)
        mismatches += check_order(described(design), variables, "the design's distribution")
        x, y = _checks.design(inputs, outputs, box.getDimension())
        _checks.count(len(x), "the size of the design", MIN_SAMPLE_SIZE)
        sample = _weighted_runs(structure, design, x, y)
        named = hasattr(outputs, "getDescription") and all(outputs.getDescription())
        names = list(outputs.getDescription()) if named else [f"y{i}" for i in range(y.shape[1])]
        stream = hashlib.sha256(x[:MIN_SAMPLE_SIZE].tobytes()).hexdigest()[:16]
        self._result = MomentResult(
            Record(
                kind="MomentResult",
                inputs=inputs_of(box),
                parts=[Part(sample)],
                expansion=None,
                subject={"outputs": names, "model": ""},
                run=Run(f"Reweighting of {len(x):,} given runs", [stream], given_design=True),
                caveats=[Kind.OTHER(text=text) for text in mismatches]
                + _missed_mass(structure, design),
            )
        )

    def run(self) -> None:
        """Raise the result's warnings; there is nothing to simulate."""
        for message in self._result.getWarnings():
            _checks.warn(message)

    def getResult(self) -> MomentResult:
        """Return the result."""
        return self._result


class ImpreciseMomentSimulation(Simulation[MomentResult]):
    r"""The moments and the CDF of a model's outputs as functions of θ.

    .. math:: E[Y \mid \theta] \approx
              c + \frac1N \sum_k (y_k - c) \frac{f(x_k \mid \theta)}{h(x_k)}

    where c is about the mean, so that the error does not grow with the size of the output. The
    default size is 10,000. A target coefficient of variation applies to the mean of every output.

    With ``setKriging``, each output is learned until the surrogate's error is below 2 % of its
    standard deviation, and every error bar includes that error. For a far tail, use an event:
    Kriging then aims at it.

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

    def _subject(self) -> Subject:
        return {
            "outputs": list(self._model.getOutputDescription()),
            "model": signature([self._model]),
        }

    def _check(self) -> None:
        super()._check()
        self._inputs.refuse_free_boxes(
            "a moment simulation", "which only serves the probability of an event"
        )
        if self._kriging is not None:
            options_of(self._kriging).check(self._inputs.variables, (), self._NAME)

    def _problem(
        self,
        blank: Record,
        control: Control,
        density: Density,
        rng: np.random.Generator,
        check_points: CheckPoints,
    ) -> tuple[Problem, Evaluator]:
        caller = Caller(self._model, self._inputs.variables, control)

        def outputs(x: Array, tolerant: bool) -> Array:
            y = caller(x, tolerant)
            check_points.add(x, y)
            return y

        model = Evaluator(outputs, control)
        shortfall = None if self._variation is None else partial(_shortfall, blank, self._variation)
        margin = ModelMargin(model)
        return Problem(blank, margin, density, rng, self._size(), self._scheme, shortfall), model

    def _analysis(self, setup: SetUp) -> Analysis:
        plain = partial(sampled, _simulate, self._variation is not None)
        analysis = setup.stations.for_moments(plain, _first_mean)
        if setup.learning is None:
            return analysis
        return partial(on_output_surrogates, analysis, setup.learning)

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
            The distribution that the inputs were drawn from.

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


def _first_mean(record: Record) -> ParametricEstimate:
    """The mean of the first output, which decides where stations go."""
    outputs = outputs_of(record)
    first = np.nan_to_num(outputs.values[:, 0], posinf=0, neginf=0)
    return ParametricEstimate(record, outputs.expectation(first))


def _shortfall(blank: Record, target: float, structure: Structure, part: Part) -> float:
    """The largest coefficient of variation of an output's mean, divided by the target."""
    record = replace(blank, inputs=Inputs(structure), parts=[part])
    outputs = Outputs(record)
    means = [
        Sensitivity(ParametricEstimate(record, outputs.expectation(y)))
        for y in outputs.values.swapaxes(0, 1)
    ]
    return max(mean.constant_error / max(abs(mean.constant), 1e-300) for mean in means) / target


def _simulate(job: Job) -> Outcome:
    design = job.design(job.density.dimension, widened=4)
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
    return Outcome(part() if done() >= MIN_SAMPLE_SIZE else empty_part(job.density))
