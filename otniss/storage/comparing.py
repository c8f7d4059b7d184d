"""Checks that two runs are of the same model and event, before their results are pooled."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from ..estimation.estimates import estimate_at
from ..estimation.quantities import Quantity
from ..estimation.records import Record, Subject
from ..stations.estimates import outputs_of, probability_of

#: Runs that differ by more standard errors than this are not of the same model.
MAX_STANDARD_ERRORS_APART = 7.0
#: Fewest calls by which two models are compared.
_MIN_CALLS = 4


def _first_quantity(record: Record) -> Quantity:
    """Return the failure probability, or the mean of the first output."""
    if "outputs" not in record.subject:
        return probability_of(record).quantity
    outputs = outputs_of(record)
    values = outputs.values[:, 0]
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
        if supported and apart > MAX_STANDARD_ERRORS_APART * np.hypot(a.error, b.error):
            return True
    return False


def _polynomial_terms(z: Array, count: int) -> Array:
    """Return the terms of the fullest polynomial, up to degree 2, that `count` calls can fit."""
    first, second = np.triu_indices(z.shape[1], 1)
    terms = np.c_[np.ones(len(z)), z]
    if 2 * (terms.shape[1] + z.shape[1]) <= count:
        terms = np.c_[terms, z**2]
    if 2 * (terms.shape[1] + len(first)) <= count:
        terms = np.c_[terms, z[:, first] * z[:, second]]
    return terms


def _off_the_response_surface(fitted: Array, tested: Array, dimension: int) -> bool:
    """Whether a polynomial through the `fitted` calls misses nine in ten of the `tested` ones.

    A call is a row of `dimension` inputs and then the outputs. A miss is twice the 0.9 quantile of
    the leave-one-out errors. Calls to which the polynomial would extrapolate do not count.
    """
    x, y = np.hsplit(fitted, [dimension])
    tested_x, tested_y = np.hsplit(tested, [dimension])
    centre = x.mean(axis=0)
    spread = x.std(axis=0) + 1e-9 * abs(x).max(axis=0) + 1e-300
    terms = _polynomial_terms((x - centre) / spread, len(x))
    tested_terms = _polynomial_terms((tested_x - centre) / spread, len(x))
    if len(x) < 2 * terms.shape[1]:
        return False
    inverse = np.linalg.inv(terms.T @ terms + 1e-6 * np.eye(terms.shape[1]))
    leverages = ((terms @ inverse) * terms).sum(axis=1)
    inside = ((tested_terms @ inverse) * tested_terms).sum(axis=1) < 0.5
    if inside.sum() < _MIN_CALLS:
        return False
    mean = y.mean(axis=0)
    coefficients = inverse @ terms.T @ (y - mean)
    left_out = abs(y - mean - terms @ coefficients) / np.maximum(1 - leverages, 1e-9)[:, None]
    allowed = 2 * np.quantile(left_out, 0.9, axis=0) + 1e-3 * y.std(axis=0) + 1e-5 * abs(mean)
    missed = abs(tested_y[inside] - mean - tested_terms[inside] @ coefficients) > allowed + 1e-100
    return bool((missed.mean(axis=0) >= 0.9).any())


def from_different_models(first: Record, second: Record) -> bool:
    """Whether two runs are of different models, by their formulas or by the calls that they kept.

    This needs no point in common, and no new call.
    """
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
    if min(len(a), len(b)) < _MIN_CALLS:
        return False
    dimension = len(first.inputs.variables)
    return _off_the_response_surface(a, b, dimension) or _off_the_response_surface(b, a, dimension)


def same_subject(first: Subject, second: Subject) -> bool:
    """Whether two runs ask the same question. A model that is no formula matches any other."""
    models = {first["model"], second["model"]} - {""}
    return {**first, "model": None} == {**second, "model": None} and len(models) <= 1
