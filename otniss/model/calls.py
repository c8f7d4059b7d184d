"""Counted batch calls to one function, and what happens when it fails."""

from __future__ import annotations

from contextvars import ContextVar
from dataclasses import dataclass, field

import numpy as np
import openturns as ot

from .._names import check_order
from .._openturns import as_sample
from .._typing import Array
from .control import Control, Interrupted
from .interrupts import evaluate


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


REPORTS: ContextVar[list[Report] | None] = ContextVar("reports", default=None)
_KEPT_VALUES = 5_000_000


class ModelError(RuntimeError):
    """The model raised an exception, or returned NaN.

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


class Caller:
    def __init__(self, function: ot.Function, variables: list[str], control: Control) -> None:
        self.function = function
        self._variables, self._control = variables, control
        self._width = function.getOutputDimension()
        self._finished = [np.empty((0, len(variables) + self._width))]
        self._room = _KEPT_VALUES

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
        causes: dict[int, str] = {}
        y = np.full((len(x), self._width), np.nan)
        self._fill(x if inputs is None else inputs, y, np.arange(len(x)), causes, tolerant)
        undefined = np.isnan(y).any(axis=1)
        if self._room > 0:
            self._finished.append(np.hstack([x, y])[~undefined] if undefined.any() else np.c_[x, y])
            self._room -= self._finished[-1].size
        if undefined.any() and not tolerant:
            first = min(causes) if causes else int(np.argmax(undefined))
            raise self._error(x[first], causes.get(first, "it returned NaN"))
        return y

    def _error(self, point: Array, cause: str) -> ModelError:
        where = ", ".join(
            f"{name} = {value!r}" for name, value in zip(self._variables, point.tolist())
        )
        inputs, outputs = np.split(np.vstack(self._finished), [len(point)], axis=1)
        return ModelError(f"the model failed at {where}: {cause}", point, inputs, outputs)

    def _fill(
        self, x: Array, y: Array, rows: Array, causes: dict[int, str], tolerant: bool
    ) -> None:
        """An exception spoils a whole batch, so halve the batch until the point is found."""
        reports: list[Report] = []
        token = REPORTS.set(reports)
        self._control.calls += len(rows)
        try:
            answer = evaluate(self.function, x if len(rows) == len(x) else x[rows])
        except KeyboardInterrupt:
            if not reports or len(finished := reports[-1].finished) != len(x):
                raise
            leading = [*finished, False].index(False)
            # The leading ones are counted when they are asked for again.
            self._control.calls -= len(rows) - sum(finished) + leading
            raise Interrupted(leading) from None
        finally:
            REPORTS.reset(token)
        if not isinstance(answer, str):
            y[rows] = answer
            return
        report = reports[-1] if reports else Report(0)
        if report.fault is not None:
            raise report.fault
        if report.size == len(rows) and report.causes:
            causes.update({int(rows[i]): text for i, text in report.causes.items()})
            rest = np.delete(rows, list(report.causes))
            # The function remembers these: asking again makes no model call.
            self._control.calls -= len(rest)
            pieces = [rest] if len(rest) else []
            tolerant = True
        elif len(rows) == 1:
            causes[int(rows[0])] = answer
            return
        else:
            pieces = np.array_split(rows, 2)
        for piece in pieces:
            if tolerant or not causes:
                self._fill(x, y, piece, causes, tolerant)
        if not causes and not tolerant:
            y[rows[0]] = np.nan
            causes[int(rows[0])] = (
                f"or elsewhere in a batch of {len(rows)}, and only once: {answer}"
            )
