"""Whether two records can be of the same thing."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..estimation.estimates import estimate_at
from ..estimation.quantities import Quantity
from ..estimation.records import Record, Subject
from ..stations.estimates import outputs_of, probability_of

#: Runs that differ by more standard errors than this are not of the same model.
DISAGREEMENT = 7.0


def _first_quantity(record: Record) -> Quantity:
    if "outputs" not in record.subject:
        return probability_of(record).quantity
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


def _terms(z: Array, count: int) -> Array:
    """Of the fullest polynomial, up to the second degree, that so many calls can fit."""
    first, second = np.triu_indices(z.shape[1], 1)
    terms = np.c_[np.ones(len(z)), z]
    if 2 * (terms.shape[1] + z.shape[1]) <= count:
        terms = np.c_[terms, z**2]
    if 2 * (terms.shape[1] + len(first)) <= count:
        terms = np.c_[terms, z[:, first] * z[:, second]]
    return terms


def _off_the_surface(fitted: Array, tried: Array, inputs: int) -> bool:
    """Whether a polynomial through some calls misses nearly all the `tried` ones among them, by
    twice what it misses nearly any of its own."""
    (x, y), (other_x, other_y) = (np.split(calls, [inputs], axis=1) for calls in (fitted, tried))
    centre, spread = x.mean(axis=0), x.std(axis=0) + 1e-9 * abs(x).max(axis=0) + 1e-300
    terms, others = (_terms((own - centre) / spread, len(x)) for own in (x, other_x))
    if len(x) < 2 * terms.shape[1]:
        return False
    inverse = np.linalg.inv(terms.T @ terms + 1e-6 * np.eye(terms.shape[1]))
    leverages, other_leverages = (((own @ inverse) * own).sum(axis=1) for own in (terms, others))
    if (among := other_leverages < 0.5).sum() < 4:
        return False
    coefficients = inverse @ terms.T @ (y - (mean := y.mean(axis=0)))
    left_out = abs(y - mean - terms @ coefficients) / np.maximum(1 - leverages, 1e-9)[:, None]
    allowed = 2 * np.quantile(left_out, 0.9, axis=0) + 1e-3 * y.std(axis=0) + 1e-5 * abs(mean)
    missed = abs(other_y[among] - mean - others[among] @ coefficients) > allowed + 1e-100
    return bool((missed.mean(axis=0) >= 0.9).any())


def of_other_models(first: Record, second: Record) -> bool:
    """By the calls that they have kept. That needs no point in common, and no model."""
    if first.subject["model"] and second.subject["model"]:
        return first.subject["model"] != second.subject["model"]
    a, b = (
        run.check_points if run.sampled_calls is None else run.sampled_calls
        for run in (first.run, second.run)
    )
    if a is None or b is None or a.shape[1] != b.shape[1]:
        return False
    # Kriging leaves out a model that cannot decide the event, and an output may be a sentinel.
    a, b = (calls[(abs(calls) < 1e100).all(axis=1)] for calls in (a, b))
    inputs = len(first.inputs.variables)
    return min(len(a), len(b)) >= 4 and any(
        _off_the_surface(*pair, inputs) for pair in ((a, b), (b, a))
    )


def same_subject(first: Subject, second: Subject) -> bool:
    """Only formulas show which model they are."""
    models = {first["model"], second["model"]} - {""}
    return {**first, "model": None} == {**second, "model": None} and len(models) <= 1
