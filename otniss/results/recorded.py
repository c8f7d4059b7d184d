"""What every result of a run has."""

from __future__ import annotations

import os

from ..estimation.record import Record
from ..storage import result_file


class RecordedResult:
    _record: Record

    def getCallsNumber(self) -> int:
        """Return the number of true model calls, for whatever purpose they were made."""
        return self._record.calls

    def hasConverged(self) -> bool:
        """Return whether the algorithm reached its goal. Read :meth:`getWarnings` as well."""
        return self._record.converged

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to one file, atomically; :func:`otniss.load` reads it back."""
        result_file.write(self._record, path)

    def __reduce__(self) -> tuple:
        return type(self), (self._record,)


def record_of(result: RecordedResult) -> Record:
    return result._record  # noqa: SLF001
