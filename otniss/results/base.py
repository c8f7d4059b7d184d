"""What the result of every run has: its calls, its file, and any Kriging surrogate."""

from __future__ import annotations

import inspect
import os
from typing import Any, TypeVar

import openturns as ot

from .. import _checks
from .._arrays import Array
from ..drawing import plots, summary
from ..estimation.records import Kriging, Record, Validation
from ..kriging.metamodel import rebuild
from ..model.control import shown_if_slow
from ..storage import archive, earlier, result_file

Class = TypeVar("Class", bound=type)


def with_progress(result_class: Class) -> Class:
    """Give each query of a class, and its printing, a progress line if it takes long.

    Bounds and indices are computed on first use, so any query may be the slow one.
    """
    for name, method in list(vars(result_class).items()):
        if inspect.isfunction(method) and (name == "_blocks" or not name.startswith("_")):
            setattr(result_class, name, shown_if_slow(method))
    return result_class


def with_warnings(result: Any) -> Any:
    """Raise the warnings of a result that was derived from another, and return it."""
    for message in result.getWarnings():
        _checks.warn(message)
    return result


def save_record(path: str | os.PathLike, record: Record, description: Any = None) -> None:
    with archive.replacing(path) as file:
        result_file.write(file, record, description)


def leave_one_out_checks(kriging: Kriging) -> list[tuple[Validation, Array]]:
    """The check and its predictions, for each output that has one."""
    checks = zip(kriging.validations, kriging.left_out)
    return [(check, table) for check, table in checks if check["score"] is not None]


class RecordedResult(summary.Summarised):
    """The base of the results that an algorithm returns."""

    _record: Record

    def getCallsNumber(self) -> int:
        """Return the number of true model calls, for whatever purpose they were made."""
        return self._record.run.calls

    def hasConverged(self) -> bool:
        """Return whether the algorithm reached its goal. Read :meth:`getWarnings` as well."""
        return self._record.converged

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to one file, atomically; :func:`otniss.load` reads it back."""
        save_record(path, self._record)

    def getLeaveOneOutScore(self) -> float:
        """Return Q², which says how well the surrogate predicts each call from the others.

        1 is perfect. It is computed on the scale that the Gaussian process is fitted in, without
        refitting the kernel. With several outputs it is the worst. It says nothing of a region that
        no call has seen.
        """
        return min(check["score"] or 0.0 for check, _ in self._leave_one_out())

    def drawLeaveOneOut(self) -> ot.GridLayout:
        """Draw each call's output against its prediction from the others, with 95 % intervals."""
        return plots.leave_one_out(self._leave_one_out())

    def _training(self) -> Array:
        """A row for each training point: its inputs, then its margin or its outputs."""
        if self._record.kriging.training is None:
            raise ValueError("this result has no surrogate: it needs one run with setKriging")
        return self._record.kriging.training

    def _kriging(self) -> Kriging:
        """What the run kept of its surrogate. Raises a ValueError if there was none."""
        self._training()
        return self._record.kriging

    def _leave_one_out(self) -> list[tuple[Validation, Array]]:
        if not (checks := leave_one_out_checks(self._kriging())):
            raise ValueError(
                "this surrogate has no leave-one-out check: the calls gave too few ordinary "
                "values, or an earlier version made it"
            )
        return checks

    def _metamodel(self, outputs: list[str]) -> ot.Function:
        kriging = self._kriging()
        if kriging.metamodel is None:
            raise ValueError("the run stopped before a surrogate was fitted")
        if "fits" in kriging.metamodel:
            function = rebuild(kriging.metamodel, kriging.fit_arrays, kriging.kernels)
        else:
            function = earlier.metamodel(self._record)
        function.setInputDescription(self._record.inputs.variables)
        function.setOutputDescription(outputs)
        return function


def record_of(result: RecordedResult) -> Record:
    return result._record  # noqa: SLF001
