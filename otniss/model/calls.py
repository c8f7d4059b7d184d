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
from .interrupts import CalledOff, evaluate, evaluate_each
from .kept_calls import Remembered, digests
from .python_parts import is_model, parts_of


@dataclass
class Report:
    """What a ResumableFunction tells its caller about one batch.

    OpenTURNS stands between the two, and lets only the text of an exception through.
    """

    size: int
    #: Why each failed row failed.
    causes: dict[int, str] = field(default_factory=dict)
    #: A fault of the journal or the executor, which no error policy may count as a point's.
    fault: Exception | None = None
    #: After Ctrl-C, which rows have a value.
    finished: list[bool] = field(default_factory=list)
    #: Calls beyond the points of the batch, which showed that a journal's are of another model.
    extra_calls: int = 0


REPORTS: ContextVar[list[Report] | None] = ContextVar("reports", default=None)
_KEPT_VALUES = 5_000_000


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
    usual = ot.OpenTURNSPythonFunction._exec_sample  # noqa: SLF001
    parts = parts_of(function)
    on_samples = [getattr(part, "_exec_sample", usual) for part in parts]
    return any(map(is_model, parts)) and all(
        getattr(method, "__func__", method) is usual for method in on_samples
    )


@dataclass
class _Batch:
    """The model's inputs, its outputs so far, and why it failed at some rows."""

    x: Array
    y: Array
    finished: Array
    tolerant: bool
    causes: dict[int, str] = field(default_factory=dict)


class Caller:
    """Without a `control`, the function costs nothing. If not `counted`, it only carries on from a
    model that has counted each point, and only its retries add to the calls."""

    def __init__(
        self,
        function: ot.Function,
        variables: list[str],
        control: Control | None = None,
        counted: bool = True,
    ) -> None:
        self.function, self._variables, self._counted = function, variables, counted
        self._control, self._free = control or Control(), control is None
        self._width = function.getOutputDimension()
        self._finished = [np.empty((0, len(variables) + self._width))]
        self._room = _KEPT_VALUES
        self._memory = Remembered(self._width)
        self._control.memories.append(self._memory)
        #: The calls of the last batch, which are asked for again after Ctrl-C.
        self._last = np.empty((0, 1 + self._width))

    @cached_property
    def _by_points(self) -> bool:
        return not self._free and takes_single_points(self.function)

    def __call__(self, x: Array, tolerant: bool = False, inputs: Array | None = None) -> Array:
        """Outputs for a batch. A failure raises, or gives a row of NaN if `tolerant`.

        The function gets `inputs`, if its own differ from the variables `x`.
        """
        if not np.isfinite(x).all():
            row, column = np.argwhere(~np.isfinite(x))[0]
            raise ValueError(
                f"the distribution of {self._variables[column]!r} gave the value {x[row, column]} "
                "far in a tail, at which the model is not called; truncate the distribution, or "
                "narrow its parameters"
            )
        keys, y = digests(x), np.full((len(x), self._width), np.nan)
        if self._control.reason:
            self._memory.offer(self._last)
        known, values = self._memory.recall(keys)
        y[known] = values
        if not tolerant:  # The model's own error names the cause.
            known[known] = ~np.isnan(values).any(axis=1)
        if not known.all():
            self._control.allow(self._counted * int((~known).sum()))
        if self._counted and not self._control.reason:
            self._control.calls += int(known.sum())
            self._control.recalled += int(known.sum())
        batch = _Batch(x if inputs is None else inputs, y, known.copy(), tolerant)
        self._complete(batch, x, keys)
        if not tolerant and (undefined := np.isnan(y).any(axis=1)).any():
            first = min(batch.causes) if batch.causes else int(np.argmax(undefined))
            raise self._error(x[first], batch.causes.get(first, "it returned NaN"))
        return y

    def _complete(self, batch: _Batch, x: Array, keys: Array) -> None:
        """However it ends, the calls that have finished are kept."""
        control, new = self._control, ~batch.finished
        before = control.calls
        try:
            try:
                if new.any():
                    (self._each if self._by_points else self._fill)(batch, np.flatnonzero(new))
            finally:
                if not self._counted:
                    control.calls -= min(control.calls - before, int(new.sum()))
                self._keep(x, keys, batch, new)
        except KeyboardInterrupt:
            valued = ~np.isnan(batch.y).any(axis=1)
            raise Interrupted(batch.finished & (valued | batch.tolerant)) from None
        except CalledOff as error:
            raise self._error(x[np.argmin(batch.finished)], str(error)) from error

    def _keep(self, x: Array, keys: Array, batch: _Batch, new: Array) -> None:
        table, whole = np.c_[keys, batch.y], bool(batch.finished.all())
        self._last = table if whole else table[batch.finished]
        self._memory.keep(table if whole and new.all() else table[batch.finished & new])
        if self._room > 0:
            self._finished.append(np.c_[x, batch.y][~np.isnan(batch.y).any(axis=1)])
            self._room -= self._finished[-1].size

    def _error(self, point: Array, cause: str) -> ModelError:
        where = ", ".join(
            f"{name} = {value!r}" for name, value in zip(self._variables, point.tolist())
        )
        inputs, outputs = np.split(np.vstack(self._finished), [len(point)], axis=1)
        return ModelError(f"the model failed at {where}: {cause}", point, inputs, outputs)

    def _each(self, batch: _Batch, rows: Array) -> None:
        """Within one call of OpenTURNS, Ctrl-C or an exception would lose the earlier points."""
        answers: list[ot.Point | str] = []
        try:
            evaluate_each(self.function, batch.x[rows], answers, batch.tolerant)
        finally:
            rows = rows[: len(answers)]
            self._control.calls += len(rows)
            for row, answer in zip(rows.tolist(), answers):
                if isinstance(answer, str):
                    batch.causes[row] = answer
                else:
                    batch.y[row] = answer
            batch.finished[rows] = True

    def _fill(self, batch: _Batch, rows: Array) -> None:
        """An exception spoils a whole batch, so halve the batch until the point is found."""
        answer, report = self._attempt(batch, rows)
        if not isinstance(answer, str):
            batch.y[rows], batch.finished[rows] = answer, True
            return
        if report.fault is not None:
            raise report.fault
        if report.size == len(rows) and report.causes:
            batch.causes.update({int(rows[i]): text for i, text in report.causes.items()})
            batch.finished[rows[list(report.causes)]] = True
            self._ask_again(batch, np.delete(rows, list(report.causes)))
        elif len(rows) == 1:
            batch.causes[int(rows[0])], batch.finished[rows] = answer, True
        else:
            for piece in np.array_split(rows, 2):
                if batch.tolerant or not batch.causes:
                    self._fill(batch, piece)
            if not batch.causes and not batch.tolerant:
                batch.y[rows[0]] = np.nan
                batch.causes[int(rows[0])] = (
                    f"or elsewhere in a batch of {len(rows)}, and only once: {answer}"
                )

    def _attempt(self, batch: _Batch, rows: Array) -> tuple[Array | str, Report]:
        reports: list[Report] = []
        token = REPORTS.set(reports)
        try:
            answer = evaluate(
                self.function, batch.x if len(rows) == len(batch.x) else batch.x[rows]
            )
        except KeyboardInterrupt:
            if reports and len(finished := reports[-1].finished) == len(rows):
                self._control.calls += sum(finished)
                self._ask_again(batch, rows[finished])
            else:
                self._control.calls += len(rows)
            raise
        except CalledOff as error:
            raise next((own.fault for own in reports if own.fault), error) from error.__cause__
        finally:
            REPORTS.reset(token)
        self._control.calls += len(rows) + sum(report.extra_calls for report in reports)
        return answer, reports[-1] if reports else Report(0)

    def _ask_again(self, batch: _Batch, rows: Array) -> None:
        """A ResumableFunction remembers these, so they make no model call."""
        if len(rows):
            self._control.calls -= len(rows)
            self._fill(batch, rows)
