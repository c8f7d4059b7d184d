"""From a file to a result of its kind."""

from __future__ import annotations

import os
from typing import Callable

import openturns as ot

from ..estimation.record import Record
from ..inputs.box import ImpreciseDistribution, inputs_of
from ..storage import result_file
from .by_algorithm import ImportanceSamplingResult, LineSamplingResult, SubsetResult
from .moments import MomentResult
from .probability import ProbabilityResult
from .probability_box import ProbabilityBoxResult

_CLASSES = (
    ProbabilityResult,
    SubsetResult,
    LineSamplingResult,
    ImportanceSamplingResult,
    MomentResult,
    ProbabilityBoxResult,
)
_KINDS: dict[str, Callable[[Record], ProbabilityResult | MomentResult | ProbabilityBoxResult]] = {
    kind.__name__: kind for kind in _CLASSES
}


def result_of(record: Record) -> ProbabilityResult | MomentResult | ProbabilityBoxResult:
    return _KINDS[record.kind](record)


def load(
    path: str | os.PathLike,
    builder: Callable[[ot.Point], ot.Distribution] | None = None,
    distribution: ot.Distribution | None = None,
    box: ImpreciseDistribution | None = None,
) -> ProbabilityResult | MomentResult | ProbabilityBoxResult:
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
    return result_file.read(path, again, result_of)
