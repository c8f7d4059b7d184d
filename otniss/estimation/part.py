"""One simulation, as a result keeps it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._typing import Array
from ..densities.weighted import WeightedSample
from ..laws.structure import Structure
from .line_integrals import LineIntegrals
from .quantity import Quantity

SAMPLES = ("sample", "complement", "undefined", "segments", "graded")


@dataclass(frozen=True)
class Part:
    """One simulation.

    Attributes
    ----------
    sample
        The failed points, or for moments all the points with their outputs.
    expansion, relaxation
        The θ of local sampling, and the widening of joint sampling.
    complement
        The safe points, kept where most points fail.
    undefined
        The points at which the model gave no value, if the user let the run go on.
    segments
        The same as `sample`, as line segments that have a closed-form integral.
    resolution, tolerance
        As in `Quantity`.
    graded, graded_to
        For other thresholds: points with their margins as values, and the margin up to which
        none is left out.
    station
        The values of the stationed parameters, at which it was run.
    """

    sample: WeightedSample
    expansion: Array | None = None
    relaxation: float = 0.0
    complement: WeightedSample | None = None
    undefined: WeightedSample | None = None
    segments: WeightedSample | None = None
    resolution: float = 0.0
    tolerance: float = 0.0
    graded: WeightedSample | None = None
    graded_to: float = 0.0
    station: Array | None = None

    def probability(self, structure: Structure) -> Quantity:
        """The failure probability, from the form of the sample that gives it best."""
        errors: dict[str, Any] = {"resolution": self.resolution, "tolerance": self.tolerance}
        if self.complement is not None:
            safe = self.complement
            negated = replace(safe, values=-safe.factors)
            rest = Quantity(structure.blocks, negated, 1.0, probability=True, **errors)
            if rest.weights.evaluate(rest.value, structure.space.probes()).min() > 0.5:
                return rest
        if self.segments is not None:
            return Quantity([LineIntegrals(structure)], self.segments, probability=True, **errors)
        return Quantity(structure.blocks, self.sample, probability=True, **errors)
