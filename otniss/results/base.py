"""What every result of a run has: its calls, its file, and any surrogate."""

from __future__ import annotations

import os
from typing import Any

import openturns as ot

from .._arrays import Array
from .._openturns import as_sample
from ..drawing import plots
from ..estimation.records import Record, Validation
from ..kriging.metamodel import rebuild
from ..storage import archive, earlier, result_file


def learned(record: Record, key: str) -> Array:
    if record.kriging.training is None:
        raise ValueError("this result has no surrogate: it needs one run with setKriging")
    return getattr(record.kriging, key)


def metamodel(record: Record, outputs: list[str]) -> ot.Function:
    learned(record, "training")
    if (facts := record.kriging.metamodel) is None:
        raise ValueError("the run stopped before a surrogate was fitted")
    if "fits" in facts:
        function = rebuild(facts, record.kriging.fit_arrays, record.kriging.kernels)
    else:
        function = earlier.metamodel(record)
    function.setInputDescription(record.inputs.variables)
    function.setOutputDescription(outputs)
    return function


def _validated(record: Record) -> list[tuple[Validation, Array]]:
    learned(record, "training")
    checks = zip(record.kriging.validations, record.kriging.left_out)
    found = [(check, table) for check, table in checks if check["score"] is not None]
    if not found:
        raise ValueError(
            "this surrogate has no leave-one-out check: the calls gave too few ordinary values, or "
            "an earlier version made it"
        )
    return found


def left_out_score(record: Record) -> float:
    return min(process["score"] or 0.0 for process, _ in _validated(record))


def left_out_graphs(record: Record) -> ot.GridLayout:
    return plots.left_out(_validated(record))


def notes(record: Record) -> list[str]:
    """For the summary."""
    found = []
    for check in record.kriging.validations[:8]:
        noise = f" Its noise, of standard deviation {check['noise']:.2g}, is smoothed out." * (
            check["noise"] > 0
        )
        if check["score"] is not None:
            found.append(
                f"Leave-one-out check of {check['output']}: Q2 = {check['score']:.4f}, and "
                f"{check['covered']:.0%} of the calls lie in their 95 % intervals.{noise}"
            )
    return found


def save(path: str | os.PathLike, record: Record, description: Any = None) -> None:
    with archive.replacing(path) as file:
        result_file.write(file, record, description)


class RecordedResult:
    _record: Record

    def getCallsNumber(self) -> int:
        """Return the number of true model calls, for whatever purpose they were made."""
        return self._record.run.calls

    def hasConverged(self) -> bool:
        """Return whether the algorithm reached its goal. Read :meth:`getWarnings` as well."""
        return self._record.converged

    def getLeaveOneOutScore(self) -> float:
        """Return Q², the share of the calls' variance that each is predicted with from the others.

        1 is perfect. It is on the scale that the process is fitted in, and keeps its kernel. Of
        several outputs it is the worst. It says nothing of a region that no call has seen.
        """
        return left_out_score(self._record)

    def drawLeaveOneOut(self) -> ot.GridLayout:
        """Draw each call's output against its prediction from the others, with 95 % intervals."""
        return left_out_graphs(self._record)

    def save(self, path: str | os.PathLike) -> None:
        """Write the result to one file, atomically; :func:`otniss.load` reads it back."""
        save(path, self._record)


def record_of(result: RecordedResult) -> Record:
    return result._record  # noqa: SLF001


class SurrogateQueries(RecordedResult):
    def _learned(self, key: str) -> Array:
        return learned(self._record, key)

    def getTrainingInputSample(self) -> ot.Sample:
        """Return the inputs that Kriging learned from, any given ones first."""
        return as_sample(self._learned("training")[:, :-1], self._record.inputs.variables)

    def getTrainingOutputSample(self) -> ot.Sample:
        """Return the outputs that Kriging learned from; for a system, its margin.

        Where only some of a system's models were called, the surrogates stand in for the others.
        """
        margins = self._learned("training")[:, -1:]
        return as_sample(self._record.event.outputs(margins), [self._record.event.output])

    def getKrigingMetaModel(self) -> ot.Function:
        """Return OpenTURNS' Kriging metamodel, from physical inputs to the event's output.

        It is trained to be right near the threshold, and may be poor elsewhere.
        """
        return metamodel(self._record, [self._record.event.output])

    def drawTraining(self) -> ot.Graph:
        """Draw the training points and the learned boundary, for two inputs."""
        training, names = self._learned("training"), self._record.inputs.variables
        if self._record.kriging.boundary is None:
            raise ValueError(
                f"the boundary is drawn for a surrogate of two inputs, not {len(names)}"
            )
        axes, margins = list(self._learned("boundary_axes")), self._learned("boundary")
        return plots.training(names, axes, margins, training[:, :-1], training[:, -1] <= 0)
