"""What every result of a run has."""

from __future__ import annotations

import os

import openturns as ot

from ..estimation.record import Record
from ..storage import result_file
from . import learned


class RecordedResult:
    _record: Record

    def getCallsNumber(self) -> int:
        """Return the number of true model calls, for whatever purpose they were made."""
        return self._record.calls

    def hasConverged(self) -> bool:
        """Return whether the algorithm reached its goal. Read :meth:`getWarnings` as well."""
        return self._record.converged

    def getLeaveOneOutScore(self) -> float:
        """Return Q², the share of the calls' variance that each is predicted with from the others.

        1 is perfect. It is on the scale that the process is fitted in, and keeps its kernel. Of
        several outputs it is the worst. It says nothing of a region that no call has seen.
        """
        return learned.left_out_score(self._record)

    def drawLeaveOneOut(self) -> ot.GridLayout:
        """Draw each call's output against its prediction from the others, with 95 % intervals."""
        return learned.left_out_graphs(self._record)

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to one file, atomically; :func:`otniss.load` reads it back."""
        result_file.write(self._record, path)

    def __reduce__(self) -> tuple:
        return type(self), (self._record,)


def record_of(result: RecordedResult) -> Record:
    return result._record  # noqa: SLF001
