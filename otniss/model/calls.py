"""Counted batch calls to one function, and what happens when it fails."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import openturns as ot

from .._arrays import Array
from .._names import check_order
from .._openturns import as_sample
from .control import Control, Interrupted
from .interrupts import CallAborted, evaluate, evaluate_each
from .kept_calls import CallCache, digests
from .python_parts import is_model, parts_of

#: Size of the finished calls above which no more are kept for a `ModelError`, in numbers.
_MAX_ERROR_VALUES = 5_000_000
#: During a call by a `Caller`: the reports of the functions that it reaches.
_REPORTS: ContextVar[list[BatchReport] | None] = ContextVar("reports", default=None)


@dataclass
class BatchReport:
    """What a ResumableFunction or an ExternalFunction tells the `Caller` about one batch.

    OpenTURNS stands between the two, and lets only the text of an exception through.
    """

    size: int
    #: Why each failed row failed.
    causes: dict[int, str] = field(default_factory=dict)
    #: A fault of the journal or the executor, which no error policy may blame on a point.
    fault: Exception | None = None
    #: After Ctrl-C, which rows have a value.
    finished: list[bool] = field(default_factory=list)
    #: Calls beyond the batch, which were spent on finding that a journal is of another model.
    extra_calls: int = 0


def start_report(size: int) -> BatchReport:
    """A report for a batch of `size` points, which the present `Caller`, if any, will read."""
    report = BatchReport(size)
    if (reports := _REPORTS.get()) is not None:
        reports.append(report)
    return report


class ModelError(RuntimeError):
    """The model raised an exception or returned NaN, or its solver was stopped from outside.

    It holds the evaluations that the run had finished, up to five million numbers.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> model = ot.SymbolicFunction(["x"], ["sqrt(2 - x)"])
    >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0.mu": (-0.1, 0.1)})
    >>> try:
    ...     otniss.ImpreciseMomentSimulation(model, box).run()
    ... except otniss.ModelError as error:
    ...     print(error.getPoint()[0] > 2)
    True
    """

    def __init__(self, message: str, point: Array, inputs: Array, outputs: Array) -> None:
        super().__init__(message, point, inputs, outputs)

    def __str__(self) -> str:
        return self.args[0]

    def getPoint(self) -> ot.Point:
        """Return the input at which the model failed."""
        return ot.Point(self.args[1].tolist())

    def getInputSample(self) -> ot.Sample:
        """Return the inputs at which the model gave a value."""
        return as_sample(self.args[2])

    def getOutputSample(self) -> ot.Sample:
        """Return the outputs of the calls that were finished before the failure."""
        return as_sample(self.args[3])


def check_inputs(function: ot.Function, variables: list[str]) -> list[str]:
    """Refuse a model that does not fit the inputs; return any warning about its names."""
    if function.getInputDimension() != len(variables):
        raise ValueError(
            f"the model has {function.getInputDimension()} inputs, but the imprecise "
            f"distribution has {len(variables)}: {', '.join(variables)}"
        )
    return check_order(list(function.getInputDescription()), variables, "the model", True)


def takes_single_points(function: ot.Function) -> bool:
    """Whether OpenTURNS would hand a batch to its Python models one point at a time."""
    if "class=Python" not in repr(function.getEvaluation()):
        return False
    default_loop = ot.OpenTURNSPythonFunction._exec_sample  # noqa: SLF001
    parts = parts_of(function)
    methods = [getattr(part, "_exec_sample", default_loop) for part in parts]
    return any(map(is_model, parts)) and all(
        getattr(method, "__func__", method) is default_loop for method in methods
    )


@dataclass
class _Batch:
    """The model's inputs, its outputs so far, and why it failed at some rows."""

    x: Array
    y: Array
    finished: Array
    #: Whether to go on after a failed point.
    tolerant: bool
    causes: dict[int, str] = field(default_factory=dict)


class Caller:
    """Calls a function on batches, counts the calls in `control`, and keeps their outputs.

    Without a `control`, the function costs nothing. If not `counted`, it post-processes a model
    that has counted each point already, so only its retries add to the calls.
    """

    def __init__(
        self,
        function: ot.Function,
        variables: list[str],
        control: Control | None = None,
        counted: bool = True,
    ) -> None:
        self._function = function
        self._variables = variables
        self._counted = counted
        self._costly = control is not None
        self._control = control or Control()
        self._width = function.getOutputDimension()
        self._cache = CallCache(self._width)
        self._control.call_caches.append(self._cache)
        #: The last batch as a table of the cache, which is asked for again after Ctrl-C.
        self._last_batch = np.empty((0, 1 + self._width))
        #: Inputs and outputs of the successful calls, for a `ModelError`.
        self._successes = [np.empty((0, len(variables) + self._width))]
        self._room = _MAX_ERROR_VALUES

    @cached_property
    def _by_points(self) -> bool:
        return self._costly and takes_single_points(self._function)

    def __call__(self, x: Array, tolerant: bool = False, inputs: Array | None = None) -> Array:
        """The outputs for a batch. A failure raises, or gives a row of NaN if `tolerant`.

        The function gets `inputs`, if its own differ from the variables `x`.
        """
        if not np.isfinite(x).all():
            row, column = np.argwhere(~np.isfinite(x))[0]
            raise ValueError(
                f"the distribution of {self._variables[column]!r} gave the value {x[row, column]} "
                "far in a tail, at which the model is not called; truncate the distribution, or "
                "narrow its parameters"
            )
        keys = digests(x)
        y, known = self._recall(keys, tolerant)
        batch = _Batch(x if inputs is None else inputs, y, known, tolerant)
        try:
            self._complete(batch, x, keys)
        except KeyboardInterrupt:
            has_value = ~np.isnan(y).any(axis=1)
            raise Interrupted(batch.finished & (has_value | tolerant)) from None
        except CallAborted as error:
            raise self._error(x[np.argmin(batch.finished)], str(error)) from error
        if not tolerant and (undefined := np.isnan(y).any(axis=1)).any():
            first = min(batch.causes) if batch.causes else int(np.argmax(undefined))
            raise self._error(x[first], batch.causes.get(first, "it returned NaN"))
        return y

    def _recall(self, keys: Array, tolerant: bool) -> tuple[Array, Array]:
        """The outputs that the cache has, among NaN, and their rows as a mask.

        Raises `Stop` if the other rows may not be called.
        """
        control = self._control
        if control.reason:
            self._cache.offer(self._last_batch)
        known, values = self._cache.recall(keys)
        y = np.full((len(keys), self._width), np.nan)
        y[known] = values
        if not tolerant:  # Call a failed point again, as only the model's error names the cause.
            known[known] = ~np.isnan(values).any(axis=1)
        if not known.all():
            control.allow(int((~known).sum()) if self._counted else 0)
        if self._counted and not control.reason:
            control.calls += int(known.sum())
            control.recalled += int(known.sum())
        return y, known

    def _complete(self, batch: _Batch, x: Array, keys: Array) -> None:
        """Call the unfinished rows. However that ends, the calls that have finished are kept."""
        new = ~batch.finished
        calls_before = self._control.calls
        try:
            if new.any():
                call = self._call_each if self._by_points else self._call_together
                call(batch, np.flatnonzero(new))
        finally:
            if not self._counted:
                self._control.calls -= min(self._control.calls - calls_before, int(new.sum()))
            table = np.c_[keys, batch.y]
            # Indexing copies, which a large batch of a fast model would notice.
            all_finished = batch.finished.all()
            self._last_batch = table if all_finished else table[batch.finished]
            self._cache.keep(table if all_finished and new.all() else table[batch.finished & new])
            if self._room > 0:
                self._successes.append(np.c_[x, batch.y][~np.isnan(batch.y).any(axis=1)])
                self._room -= self._successes[-1].size

    def _error(self, point: Array, cause: str) -> ModelError:
        where = ", ".join(
            f"{name} = {value!r}" for name, value in zip(self._variables, point.tolist())
        )
        inputs, outputs = np.split(np.vstack(self._successes), [len(point)], axis=1)
        return ModelError(f"the model failed at {where}: {cause}", point, inputs, outputs)

    def _call_each(self, batch: _Batch, rows: Array) -> None:
        """Call point by point. In OpenTURNS' own loop, an exception loses the earlier points."""
        answers: list[ot.Point | str] = []
        try:
            evaluate_each(self._function, batch.x[rows], answers, batch.tolerant)
        finally:
            rows = rows[: len(answers)]
            self._control.calls += len(rows)
            for row, answer in zip(rows.tolist(), answers):
                if isinstance(answer, str):
                    batch.causes[row] = answer
                else:
                    batch.y[row] = answer
            batch.finished[rows] = True

    def _call_together(self, batch: _Batch, rows: Array) -> None:
        """Call the rows at once. An exception spoils them all, so bisect to find its point."""
        answer, report = self._attempt(batch, rows)
        if not isinstance(answer, str):
            batch.y[rows] = answer
            batch.finished[rows] = True
        elif report.fault is not None:
            raise report.fault
        elif report.size == len(rows) and report.causes:
            batch.causes.update({int(rows[i]): text for i, text in report.causes.items()})
            batch.finished[rows[list(report.causes)]] = True
            self._fetch_recorded(batch, np.delete(rows, list(report.causes)))
        elif len(rows) == 1:
            batch.causes[int(rows[0])] = answer
            batch.finished[rows] = True
        else:
            for half in np.array_split(rows, 2):
                if batch.tolerant or not batch.causes:
                    self._call_together(batch, half)
            if not batch.causes and not batch.tolerant:
                batch.y[rows[0]] = np.nan
                batch.causes[int(rows[0])] = (
                    f"or elsewhere in a batch of {len(rows)}, and only once: {answer}"
                )

    def _attempt(self, batch: _Batch, rows: Array) -> tuple[Array | str, BatchReport]:
        """One counted call: the outputs or the text of the exception, and the last report."""
        reports: list[BatchReport] = []
        token = _REPORTS.set(reports)
        try:
            inputs = batch.x if len(rows) == len(batch.x) else batch.x[rows]
            answer = evaluate(self._function, inputs)
        except KeyboardInterrupt:
            if reports and len(finished := reports[-1].finished) == len(rows):
                self._control.calls += sum(finished)
                self._fetch_recorded(batch, rows[finished])
            else:
                self._control.calls += len(rows)
            raise
        except CallAborted as error:
            faults = (report.fault for report in reports if report.fault)
            raise next(faults, error) from error.__cause__
        finally:
            _REPORTS.reset(token)
        self._control.calls += len(rows) + sum(report.extra_calls for report in reports)
        return answer, reports[-1] if reports else BatchReport(0)

    def _fetch_recorded(self, batch: _Batch, rows: Array) -> None:
        """Ask again for rows that a ResumableFunction has recorded, which makes no model call."""
        if len(rows):
            self._control.calls -= len(rows)
            self._call_together(batch, rows)
