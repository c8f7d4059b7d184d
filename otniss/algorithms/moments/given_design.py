"""Moments from a design that the user has already run."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np
from scipy.special import ndtri

from ... import _checks
from ..._caveats import Caveat, Kind
from ..._names import check_order, described
from ..._openturns import as_distribution, log_pdf_of
from ..._typing import Values
from ...densities.density import Local
from ...densities.designs import fixed_points
from ...densities.weighted import WeightedSample
from ...estimation.part import Part
from ...estimation.record import Record
from ...inputs.box import ImpreciseDistribution, inputs_of
from ...laws.structure import Structure
from ...results.moments import MomentResult
from ...samplers.collector import FEWEST_POINTS


def _missed_mass(structure: Structure, design: Any) -> list[Caveat]:
    """Whether the box puts probability where the design's law has none."""
    u = ndtri(fixed_points(2048, len(structure.variables)))
    for theta in structure.space.probes(16):
        missed = np.isinf(log_pdf_of(design, Local(structure, theta).physical(u))).mean()
        if missed > 0:
            return [Kind.DESIGN_MISSES_SUPPORT(where=structure.space.describe(theta), share=missed)]
    return []


class GivenDesign:
    """What :meth:`ImpreciseMomentSimulation.FromSample` returns."""

    def __init__(
        self, box: ImpreciseDistribution, inputs: Values, outputs: Values, distribution: Any
    ) -> None:
        structure = inputs_of(box).structure
        for index in structure.moving:
            raise ValueError(
                "given runs cannot be reweighted to the constant "
                f"{structure.space.names[index]!r}: run an ImpreciseMomentSimulation"
            )
        law = as_distribution(distribution, "the distribution of the design")
        if law.getDimension() != box.getDimension():
            raise ValueError(
                f"the design's distribution has dimension {law.getDimension()}, "
                f"but the box has {box.getDimension()} inputs"
            )
        mismatches = check_order(described(inputs), structure.variables, "the input sample", True)
        mismatches += check_order(described(law), structure.variables, "the design's distribution")
        x, y = _checks.design(inputs, outputs, box.getDimension())
        _checks.count(len(x), "the size of the design", FEWEST_POINTS)
        log_design = log_pdf_of(law, x)
        for row in np.flatnonzero(~np.isfinite(log_design)):
            raise ValueError(
                f"the point {x[row].tolist()} cannot come from the design's distribution"
            )
        log_weights = structure.log_precise(x) - log_design - np.log(len(x))
        rows = np.arange(len(x))
        sample = WeightedSample(x, log_weights, rows, len(x), rows, y).take(
            np.isfinite(log_weights)
        )
        if len(sample) < FEWEST_POINTS:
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
        named = hasattr(outputs, "getDescription") and all(outputs.getDescription())
        names = list(outputs.getDescription()) if named else [f"y{i}" for i in range(y.shape[1])]
        self._result = MomentResult(
            Record(
                kind="MomentResult",
                inputs=inputs_of(box),
                parts=[Part(sample)],
                expansion=None,
                subject={"outputs": names, "model": ""},
                method=f"Reweighting of {len(x):,} given runs",
                calls=0,
                streams=[hashlib.sha256(x[:FEWEST_POINTS].tobytes()).hexdigest()[:16]],
                caveats=[Kind.OTHER(text=text) for text in mismatches]
                + _missed_mass(structure, law),
                given_design=True,
            )
        )

    def run(self) -> None:
        """Raise the result's warnings; there is nothing to simulate."""
        for message in self._result.getWarnings():
            _checks.warn(message)

    def getResult(self) -> MomentResult:
        """Return the result."""
        return self._result
