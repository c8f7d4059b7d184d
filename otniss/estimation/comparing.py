"""Whether two records can be of the same thing."""

from __future__ import annotations

import numpy as np

from .bounds import ProbabilityEstimate
from .estimate import estimate_at
from .quantity import Quantity
from .record import Record, Subject
from .stationed_moments import outputs_of

#: Runs that differ by more standard errors than this are not of the same model.
DISAGREEMENT = 7.0


def _first_quantity(record: Record) -> Quantity:
    if "outputs" not in record.subject:
        return ProbabilityEstimate(record).quantity
    values = (outputs := outputs_of(record)).values[:, 0]
    return outputs.expectation(np.where(np.isfinite(values), values, 0))


def contradict(first: Record, second: Record) -> bool:
    """Whether two results differ by far more than their errors, at a θ that both cover."""
    if first.edges:
        return any(contradict(edge, second.edges[side]) for side, edge in first.edges.items())
    quantities = [_first_quantity(record) for record in (first, second)]
    points = [record.expansion for record in (first, second) if record.expansion is not None]
    for theta in [first.inputs.space.center, *points]:
        a, b = (estimate_at(quantity, theta) for quantity in quantities)
        apart = abs(a.value - b.value) - 1e-9 * abs(a.value)
        supported = not (a.support.fault or b.support.fault)
        if supported and apart > DISAGREEMENT * np.hypot(a.error, b.error):
            return True
    return False


def same_subject(first: Subject, second: Subject) -> bool:
    """Only formulas show which model they are."""
    models = {first["model"], second["model"]} - {""}
    return {**first, "model": None} == {**second, "model": None} and len(models) <= 1
