"""From a file or a pickle to a result of its kind.

A result pickles as the bytes of its file, with any code of the user's beside them. A bound or a
table pickles as plain values. So a pickle names nothing of the package but `otniss._unpickle`.
"""

from __future__ import annotations

import copyreg
import io
import os
from typing import Any, Callable

import openturns as ot

from ..estimation.estimates import Estimate, Support
from ..estimation.quantities import Scale
from ..estimation.records import Record
from ..inputs.distribution import ImpreciseDistribution, inputs_of
from ..kriging.gaussian_process import GivenKernel
from ..storage import earlier, result_file
from .base import RecordedResult, record_of
from .bound_queries import estimate_of
from .bounds import Bound
from .free_box_result import ProbabilityBoxResult
from .moment_result import MomentResult
from .parametric_result import ParametricResult
from .probability_result import (
    ImportanceSamplingResult,
    LineSamplingResult,
    ProbabilityResult,
    SubsetResult,
)
from .tables import LearningTable, Table

_CLASSES = (
    ProbabilityResult,
    SubsetResult,
    LineSamplingResult,
    ImportanceSamplingResult,
    MomentResult,
    ProbabilityBoxResult,
)
_KINDS = {kind.__name__: kind for kind in _CLASSES}
_VALUES = {kind.__name__: kind for kind in (Bound, Table, LearningTable)}


def result_of(record: Record, description: dict[str, Any] | None = None) -> Any:
    """The result of a record; with a `description`, that of one moment or quantile of it."""
    if description is not None:
        return ParametricResult(result_file.estimate_from(record, description))
    return _KINDS[record.kind](record)


def _plain_estimate(estimate: Estimate) -> list:
    ceiling = estimate.ceiling and _plain_estimate(estimate.ceiling)
    theta, value, error, support, scale, *others, _ = estimate
    return [theta, value, error, tuple(support), tuple(scale), *others, ceiling]


def _estimate_from(plain: list) -> Estimate:
    theta, value, error, support, scale, *others = plain
    estimate = Estimate(theta, value, error, Support(*support), Scale(*scale), *others)
    return estimate._replace(ceiling=estimate.ceiling and _estimate_from(estimate.ceiling))


def value_of(kind: str, fields: dict[str, Any]) -> Any:
    """A bound or a table, from its attributes."""
    if "estimate" in fields:
        fields = {**fields, "estimate": _estimate_from(fields["estimate"])}
    value = object.__new__(_VALUES[kind])
    vars(value).update({f"_{name}": field for name, field in fields.items()})
    return value


def _nested(change: Callable[[Any], Any], kernels: Any) -> Any:
    """Apply `change` to each kernel in lists of any depth, skipping None."""
    if isinstance(kernels, list):
        return [_nested(change, own) for own in kernels]
    return None if kernels is None else change(kernels)


def _unpickle(kind: str, content: Any, code: Any = None, kernels: Any = None) -> Any:
    """Every pickle calls this as `otniss._unpickle`, so its arguments are a stored format."""
    if kind != "result":
        return value_of(kind, content)

    def with_kernels(record: Record, description: dict[str, Any] | None) -> Any:
        given = _nested(lambda pair: GivenKernel(*pair), kernels)
        return result_of(record.with_kriging(kernels=given), description)

    return result_file.read(io.BytesIO(content), "the pickle", with_kernels, code=code)


def _reduce_result(result: Any) -> tuple:
    if isinstance(result, RecordedResult):
        record, description = record_of(result), None
    else:
        record, description = estimate_of(result).record, result_file.described(estimate_of(result))
    file = io.BytesIO()
    code = result_file.write(file, record, description)
    kernels = _nested(lambda kernel: (kernel.covariance, kernel.basis), record.kriging.kernels)
    return _unpickle, ("result", file.getvalue(), code, kernels)


def _reduce_value(value: Any) -> tuple:
    fields = {name.lstrip("_"): field for name, field in vars(value).items()}
    if "estimate" in fields:
        fields["estimate"] = _plain_estimate(fields["estimate"])
    return _unpickle, (type(value).__name__, fields)


def register_pickling() -> None:
    _unpickle.__module__ = "otniss"
    for result in (*_CLASSES, ParametricResult):
        copyreg.pickle(result, _reduce_result)
    for value in _VALUES.values():
        copyreg.pickle(value, _reduce_value)
    earlier.register(result_of, value_of)


def load(
    path: str | os.PathLike,
    builder: Callable[[ot.Point], ot.Distribution] | None = None,
    distribution: ot.Distribution | None = None,
    box: ImpreciseDistribution | None = None,
) -> ParametricResult | MomentResult | ProbabilityBoxResult:
    """Read a result that ``save`` wrote. Every query and graph works, without the model.

    No code is run from the file, so whatever was code has to be passed again. The error says
    which argument is needed, and one that differs from the original is refused.

    Parameters
    ----------
    path : path
    builder : callable, optional
        The function that was given to :meth:`ImpreciseDistribution.FromFunction`.
    distribution : :class:`openturns.Distribution`, optional
        The inputs, if they hold a Python distribution or another kind that a file cannot.
    box : :class:`ImpreciseDistribution`, optional
        The whole box, which serves in every case.

    Examples
    --------
    >>> import os, tempfile
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> case = ToyCase(1)
    >>> algo = otniss.ImpreciseMonteCarlo(case.event, case.box)
    >>> algo.run()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     algo.getResult().save(os.path.join(folder, "toy.otniss"))
    ...     result = otniss.load(os.path.join(folder, "toy.otniss"))
    >>> result.getCallsNumber()
    10000
    """
    given = [argument for argument in (builder, distribution, box) if argument is not None]
    if len(given) > 1:
        raise ValueError("pass only one of builder, distribution and box")
    again = given[0] if given else None
    again = inputs_of(again) if isinstance(again, ImpreciseDistribution) else again
    with open(path, "rb") as file:
        return result_file.read(file, os.fspath(path), result_of, again)
