"""One simulation, as a result keeps it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._typing import Array
from ..densities.weighted import WeightedSample
from ..laws.structure import Structure
from .conditional import Conditional
from .line_integrals import LineIntegrals
from .periods import Periods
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
    given
        The simulation of a condition. `sample` is then of failure together with it.
    periods
        For a lifetime, when the points of `sample` fail.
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
    given: Part | None = None
    periods: Periods | None = None

    def probability(self, structure: Structure) -> Quantity:
        """The failure probability, given any condition and any periods that were survived."""
        first, end = (0, 0) if self.periods is None else self.periods.window
        joint = self._joint(structure, first, end)
        if self.given is None and not first:
            return joint
        given = self.given.probability(structure) if self.given else None
        if len(joint.sample) + joint.offset and (not self.given or len(self.given.sample)):
            return Conditional(joint, given, self._joint(structure, 0, first) if first else None)
        least = given.weights.evaluate(given.value, structure.space.probes()).min() if given else 1
        resolution = min(joint.resolution / max(least, 1e-300), 1.0)
        return Quantity(structure.blocks, self.sample.take(slice(0)), 0.0, True, resolution)

    def _joint(self, structure: Structure, first: int, end: int) -> Quantity:
        """From the form of the sample that gives it best."""
        errors: dict[str, Any] = {"resolution": self.resolution, "tolerance": self.tolerance}
        if self.periods is not None:
            return self.periods.quantity(structure, self.sample, (first, end), **errors)
        if self.complement is not None:
            safe = self.complement
            negated = replace(safe, values=-safe.factors)
            rest = Quantity(structure.blocks, negated, 1.0, probability=True, **errors)
            if rest.weights.evaluate(rest.value, structure.space.probes()).min() > 0.5:
                return rest
        if self.segments is not None:
            return Quantity([LineIntegrals(structure)], self.segments, probability=True, **errors)
        return Quantity(structure.blocks, self.sample, probability=True, **errors)
