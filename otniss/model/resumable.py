"""A costly model that never repeats a finished call."""

from __future__ import annotations

import os
from concurrent.futures import Executor
from typing import Any, Callable

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array, Values
from .._openturns import as_model, as_sample
from .calls import BatchReport, start_report, takes_single_points
from .dispatch import Answer, dispatch
from .interrupts import restore_handler
from .journal import Journal, Memory, Series, key_of, outputs_at, rows_of
from .series import CannotVerify, VerifiedCalls

#: The batch size that leaves every batch whole.
_WHOLE_BATCHES = 2**62


class _Evaluation(ot.OpenTURNSPythonFunction):
    """Looks points up in the store, and calls the model at the others."""

    #: Tells `fingerprint` that every copy is this very object.
    shared_by_copies = True

    def __init__(
        self, model: ot.Function, store: Memory, executor: Executor | None, batch_size: int
    ) -> None:
        super().__init__(model.getInputDimension(), model.getOutputDimension())
        self.setInputDescription(list(model.getInputDescription()))
        self.setOutputDescription(list(model.getOutputDescription()))
        self.model = model
        self.store = store
        self.executor = executor
        self.batch_size = batch_size
        self.calls = 0
        self._verified: VerifiedCalls | None = None

    def __deepcopy__(self, memo: dict) -> _Evaluation:
        # OpenTURNS copies a Python function deeply, but all copies must share one store.
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "executor": None, "_verified": None}

    @property
    def verified(self) -> VerifiedCalls:
        """The calls in the store that are this model's. Each run verifies them afresh."""
        if self._verified is None or self._verified.outdated:
            self._verified = VerifiedCalls(self.store, self.model, self._call_unrecorded)
        return self._verified

    def _call_unrecorded(self, x: Array) -> Array:
        """The model's outputs; NaN where it fails."""
        keys = [key_of(row) for row in x]
        values: Series = {}
        self._compute(keys, values, lambda pairs: None)
        return outputs_at(keys, values, self.getOutputDimension())

    def _look_up(self, keys: list[bytes], report: BatchReport) -> Series:
        verified = self.verified
        calls_before = self.calls
        rejected_before = verified.rejected_count
        known = verified.look_up(keys)
        if verified.rejected_count > rejected_before:
            report.extra_calls = max(self.calls - calls_before - len(known), 0)
            ot.Log.Info(f"otniss: {self.store} has calls of another model, which are kept apart")
        return known

    def _exec(self, point: Values) -> list[float]:
        return self._exec_sample([point])[0].tolist()

    def _exec_sample(self, sample: Values) -> Array:
        restore_handler()
        report = start_report(len(sample))
        x = np.array(sample, dtype=float).reshape(len(sample), -1)
        keys = [key_of(row) for row in x]
        known: Series = {}
        try:
            known.update(self._look_up(keys, report))
            self.store.flush()
            missing = [key for key in dict.fromkeys(keys) if key not in known]
            causes = self._compute(missing, known, self.verified.record)
            self.store.flush()
        except KeyboardInterrupt:
            report.finished = [key in known for key in keys]
            raise
        except Exception as error:  # OpenTURNS may keep only its text; the caller raises it again.
            report.fault = error
            raise
        report.causes = {row: causes[key] for row, key in enumerate(keys) if key in causes}
        if report.causes:
            row, cause = next(iter(report.causes.items()))
            raise RuntimeError(
                f"the model failed at {x[row].tolist()}, and at {len(causes) - 1} other point(s) "
                f"of the batch, whose other results are kept: {cause}"
            )
        return rows_of([known[key] for key in keys], self.getOutputDimension()).astype(float)

    def _compute(
        self, missing: list[bytes], known: Series, record: Callable[[list], None]
    ) -> dict[bytes, str]:
        """Call the model at the `missing` points, and return why it failed at any of them.

        Each value is added to `known` and passed to `record` as soon as it arrives. A piece that
        raises an exception is halved and tried again, until the point is found.
        """
        causes: dict[bytes, str] = {}
        size = self.batch_size
        pieces = [missing[start : start + size] for start in range(0, len(missing), size)]
        again: list[list[bytes]] = []

        def deliver(position: int, answer: Answer) -> None:
            piece = pieces[position]
            self.calls += len(piece)
            if not isinstance(answer, str):
                pairs = zip(piece, answer)
                values = {k: y.astype("<f8").tobytes() for k, y in pairs if not np.isnan(y).any()}
                known.update(values)
                causes.update({key: "it returned NaN" for key in piece if key not in values})
                record(list(values.items()))
            elif len(piece) == 1:
                causes[piece[0]] = answer
            else:
                again.extend([piece[: len(piece) // 2], piece[len(piece) // 2 :]])

        while pieces:
            arrays = [rows_of(piece, self.getInputDimension()).astype(float) for piece in pieces]
            dispatch(self.model, arrays, self.executor, deliver)
            pieces = again
            again = []
        return causes


def _default_batch_size(model: ot.Function, journal: Any, executor: Any) -> int:
    if executor is not None:
        return 1
    if "name=Parallelizer" in repr(model.getEvaluation()):
        return _WHOLE_BATCHES
    if journal is None and not takes_single_points(model):
        return _WHOLE_BATCHES
    return 1


class ResumableFunction(ot.Function):
    """A costly model, run in parallel and recorded call by call.

    Rerun a script with the same seed after a crash: it asks for the same points, finds them in
    the journal, and goes on from where it was. A point at which the model raises or returns NaN
    is not recorded; the rest of its batch is, and then the error is raised.

    Before a run takes values that another has recorded, it calls the model at three of their
    points. If the model has changed, or is another, the calls of each are kept apart.

    Parameters
    ----------
    model : :class:`openturns.Function`
    journal : path, optional
        A SQLite file, created if need be. Several processes can share it. Without one, the
        evaluations are kept in memory.
    executor : :class:`concurrent.futures.Executor`, optional
        Runs the calls. For Dask, pass ``client.get_executor()``, or the client itself. Workers
        get the model with the globals that it reads, as they are at each batch.
    tag : str
        Names the version of the model. Calls under another tag are not even checked.
    batchSize : int, optional
        How many points the model gets at once, and so how many a crash can lose on each worker.
        The default is 1; or whole batches for an otwrapy ``Parallelizer``, and for a vectorised
        model with neither a journal nor an executor.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> model = otniss.ResumableFunction(ot.SymbolicFunction(["x"], ["x^2"]))
    >>> values = model([[1.0], [2.0]]), model([[2.0], [3.0]])
    >>> model.getModelCallsNumber(), model.getInputSample().getSize()
    (3, 3)
    """

    def __init__(
        self,
        model: ot.Function,
        journal: str | os.PathLike | None = None,
        executor: Any = None,
        tag: str = "",
        batchSize: int | None = None,
    ) -> None:
        model = as_model(model)
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures executor, got {type(executor).__name__}"
            )
        if not isinstance(tag, str):
            raise TypeError(f"tag must be a string, got {type(tag).__name__}")
        if batchSize is None:
            batch_size = _default_batch_size(model, journal, executor)
        else:
            batch_size = _checks.count(batchSize, "batchSize")
        names = list(model.getInputDescription()), list(model.getOutputDescription())
        store = Memory() if journal is None else Journal(journal, *names, tag)
        self._adopt(_Evaluation(model, store, executor, batch_size))

    def _adopt(self, evaluation: _Evaluation) -> None:
        self._evaluation = evaluation
        super().__init__(evaluation)

    def __reduce__(self) -> tuple:
        return _restore, (self._evaluation,)

    def getInputSample(self) -> ot.Sample:
        """Return the inputs of this model's recorded calls, in the order in which they ended.

        Calls that this object has neither made nor checked are checked first, as in a run.
        """
        return self._recorded(0, list(self.getInputDescription()))

    def getOutputSample(self) -> ot.Sample:
        """Return the outputs of the calls in the journal."""
        return self._recorded(1, list(self.getOutputDescription()))

    def _recorded(self, column: int, names: list[str]) -> ot.Sample:
        evaluation = self._evaluation
        try:
            calls = evaluation.verified.all_calls()
        except CannotVerify:
            _checks.warn(
                f"the model does not run, so these are the last calls in {evaluation.store}"
            )
            calls = list(evaluation.store.known.values())[-1]
        blobs = [pair[column] for pair in calls.items()]
        return as_sample(rows_of(blobs, len(names)).astype(float), names)

    def getModelCallsNumber(self) -> int:
        """Return how many points this object has sent to the model, with those of its checks."""
        return self._evaluation.calls


def _restore(evaluation: _Evaluation) -> ResumableFunction:
    """Unpickle a function. It has no executor."""
    function = ResumableFunction.__new__(ResumableFunction)
    function._adopt(evaluation)  # noqa: SLF001
    return function
