"""A model that someone else runs: by hand, or through a queue."""

from __future__ import annotations

import os
import weakref
from collections.abc import Sequence

import numpy as np
import openturns as ot
from scipy.spatial import cKDTree

from .. import _checks
from .._arrays import Array, Values
from .._names import check_order, described
from .._openturns import as_sample
from ..spreadsheets.files import write_csv
from ..spreadsheets.reading import Dialect, read_columns
from .calls import start_report
from .journal import ExternalJournal, key_of, outputs_at, rows_of
from .python_parts import parts_of

#: Relative error of an input that is rounded to six significant digits, with a small allowance.
_RELATIVE_ROUNDING = 6e-6
#: Absolute error of an input that is rounded to six decimals, with a small allowance.
_ABSOLUTE_ROUNDING = 6e-7
#: Largest rounding error that still identifies a point, as a share of the range of the points.
_MAX_ROUNDING = 1e-2
#: Difference between the same point on two machines, as a share of the range of the points.
_MACHINE_DIFFERENCE = 1e-7
#: Number of requested points nearest to a rounded one that are tried as its original.
_NEIGHBOURS = 16
#: Relative tolerance within which two answers for one point agree.
_ANSWER_TOLERANCE = 2e-5

#: The external models that exist. While there is none, no function is searched for one.
_INSTANCES: weakref.WeakSet = weakref.WeakSet()


def _scales(points: Array) -> Array:
    """The range of each column; for a constant column, its magnitude or 1."""
    ranges = np.ptp(points, axis=0)
    magnitudes = abs(points).max(axis=0)
    return np.where(ranges > 1e-9 * magnitudes, ranges, np.where(magnitudes > 0, magnitudes, 1))


def _find_points(known: Array, points: Array) -> Array:
    """For each point, the row of `known` that equals it but for the last digits; or -1."""
    if not len(known):
        return np.full(len(points), -1)
    tolerance = _MACHINE_DIFFERENCE * _scales(known) + 1e-14 * abs(known).max(axis=0)
    distances, rows = cKDTree(known / tolerance).query(points / tolerance, p=np.inf)
    return np.where(distances <= 1, rows, -1)


def _find_rounded_points(asked: Array, waiting: Array, points: Array, names: list[str]) -> Array:
    """For each rounded point, its row of `asked`.

    Of several rows that fit, it prefers an exact one, then one that no earlier point has taken,
    then one that is still `waiting` for its answer.
    """
    scales = _scales(asked)
    ranks = list(range(1, min(_NEIGHBOURS, len(asked)) + 1))
    _, neighbours = cKDTree(asked / scales).query(points / scales, k=ranks)
    rows = np.empty(len(points), int)
    taken: set[int] = set()
    for position, (point, candidates) in enumerate(zip(points, neighbours)):
        gaps = abs(asked[candidates] - point)
        tolerance = np.maximum(_RELATIVE_ROUNDING * abs(point), _ABSOLUTE_ROUNDING)
        within_rounding = (gaps <= tolerance).all(axis=1)
        if not within_rounding.any():
            raise ValueError(
                f"point {position + 1}, {point.tolist()}, was never asked for. Check the order of "
                f"the inputs ({', '.join(names)}), the journal, and that six digits are kept"
            )
        fitting = within_rounding & (gaps <= _MAX_ROUNDING * scales).all(axis=1)
        if not fitting.any():
            name = names[int(np.argmax(gaps[within_rounding][0] / scales))]
            raise ValueError(
                f"point {position + 1} is rounded too far to tell which one it is: {name!r} varies "
                "too little for six digits, so keep more"
            )
        exact = candidates[fitting & ~gaps.any(axis=1)].tolist()
        rows[position] = min(
            exact or candidates[fitting].tolist(), key=lambda row: (row in taken, not waiting[row])
        )
        taken.add(int(rows[position]))
    return rows


class PendingCalls(Exception):
    """A run needs the answers of an :class:`ExternalFunction` at these points.

    Examples
    --------
    See :class:`ExternalFunction`.

    >>> import otniss
    >>> issubclass(otniss.PendingCalls, Exception)
    True
    """

    def __init__(self, points: Array, inputs: list[str], outputs: list[str]) -> None:
        super().__init__(points, inputs, outputs)

    def __str__(self) -> str:
        return (
            f"the model must be run at {len(self.args[0])} point(s): take them from "
            "getInputSample() or exportToCSVFile(), record the answers, and run again"
        )

    def getInputSample(self) -> ot.Sample:
        """Return the points."""
        return as_sample(self.args[0], self.args[1])

    def exportToCSVFile(self, path: str | os.PathLike) -> None:
        """Write the points, with empty columns for the outputs, for ``importFromCSVFile``."""
        points, inputs, outputs = self.args
        write_csv(
            path, inputs + outputs, [[*row, *[None] * len(outputs)] for row in points.tolist()]
        )


class _Evaluation(ot.OpenTURNSPythonFunction):
    """Looks points up in the journal, and requests those that have no answer."""

    #: Tells `fingerprint` that every copy is this very object.
    shared_by_copies = True

    def __init__(self, inputs: list[str], outputs: list[str], ledger: ExternalJournal) -> None:
        super().__init__(len(inputs), len(outputs))
        self.setInputDescription(inputs)
        self.setOutputDescription(outputs)
        self.inputs = inputs
        self.outputs = outputs
        self.ledger = ledger
        _INSTANCES.add(self)

    def __deepcopy__(self, memo: dict) -> _Evaluation:
        return self

    def __reduce__(self) -> tuple:
        return _Evaluation, (self.inputs, self.outputs, self.ledger)

    def table(self) -> tuple[Array, Array, Array]:
        """Every point that is known or was asked for; its outputs, or NaN; whether it failed."""
        values = self.ledger.series().get("", {})
        failed = self.ledger.requests()
        keys = list({**failed, **values})
        y = outputs_at(keys, values, len(self.outputs))
        flags = np.array([key not in values and failed[key] for key in keys], bool)
        return rows_of(keys, len(self.inputs)), y, flags

    def _exec(self, point: Values) -> list[float]:
        return self._exec_sample([point])[0].tolist()

    def _exec_sample(self, sample: Values) -> Array:
        report = start_report(len(sample))
        try:
            return self._look_up(np.array(sample, dtype=float).reshape(len(sample), -1))
        except Exception as error:  # OpenTURNS may keep only its text; the caller raises it again.
            report.fault = error
            raise

    def _look_up(self, x: Array) -> Array:
        known, y, failed = self.table()
        rows = _find_points(known, x)
        # The row -1, of a new point, picks the True at the end.
        waiting = np.r_[np.isnan(y[:, 0]) & ~failed, True][rows]
        if waiting.any():
            points = np.array(
                [known[row] if row >= 0 else point for row, point in zip(rows[waiting], x[waiting])]
            )
            keys = list(dict.fromkeys(map(key_of, points)))
            self.ledger.request(keys, failed=False)
            raise PendingCalls(rows_of(keys, x.shape[1]).astype(float), self.inputs, self.outputs)
        return y[rows]


def _names(names: Sequence[str], what: str) -> list[str]:
    listed = [] if isinstance(names, str) or not hasattr(names, "__len__") else list(names)
    if not listed or not all(isinstance(name, str) and name.strip() for name in listed):
        raise TypeError(f"{what} must be a list of names, got {names!r}")
    return listed


class ExternalFunction(ot.Function):
    """A model that someone else runs, by hand or through a queue.

    An algorithm's ``run()`` raises :class:`PendingCalls` with the points that it needs. Record the
    answers, at any time and on any machine that has the journal, and run again, until it ends.
    Use it with Kriging and a batch size, or with Monte Carlo: the other algorithms need dozens of
    rounds.

    Parameters
    ----------
    inputNames, outputNames : sequence of str
    journal : path
        A SQLite file, created if need be. It holds the answers, and how far each run has got.

    Examples
    --------
    >>> import os, tempfile
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> case, folder = ToyCase(1), tempfile.TemporaryDirectory()
    >>> model = otniss.ExternalFunction(["x1", "x2"], ["g"], os.path.join(folder.name, "calls"))
    >>> output = ot.CompositeRandomVector(model, ot.RandomVector(case.distribution))
    >>> algo = otniss.ImpreciseSubsetSimulation(ot.ThresholdEvent(output, ot.Less(), 0.0), case.box)
    >>> kriging = otniss.AdaptiveKriging()
    >>> kriging.setBatchSize(8)
    >>> algo.setKriging(kriging)
    >>> for week in range(10):
    ...     try:
    ...         algo.run()
    ...         break
    ...     except otniss.PendingCalls as pending:
    ...         points = pending.getInputSample()
    ...         model.record(points, case.model(points))
    >>> print(f"{algo.getResult().getUpperBound().getValue():.2f}")
    0.06
    >>> folder.cleanup()
    """

    def __init__(
        self, inputNames: Sequence[str], outputNames: Sequence[str], journal: str | os.PathLike
    ) -> None:
        inputs = _names(inputNames, "inputNames")
        outputs = _names(outputNames, "outputNames")
        if len(set(inputs + outputs)) < len(inputs + outputs):
            raise ValueError(
                f"the names of the inputs and outputs must differ, got {inputs + outputs}"
            )
        self._evaluation = _Evaluation(inputs, outputs, ExternalJournal(journal, inputs, outputs))
        super().__init__(self._evaluation)

    def __reduce__(self) -> tuple:
        evaluation = self._evaluation
        return ExternalFunction, (evaluation.inputs, evaluation.outputs, evaluation.ledger.path)

    def record(self, inputSample: Values, outputSample: Values, overwrite: bool = False) -> None:
        """Take the answers at some of the points that were asked for, in any order.

        Inputs may be rounded to six digits. An output of NaN says that the solver failed there;
        a later value replaces it. Points that are left out are asked for again. If a point was
        never asked for, or contradicts an earlier answer, nothing is recorded; `overwrite`
        corrects such an answer instead.
        """
        evaluation = self._evaluation
        for sample, names, role in (
            (inputSample, evaluation.inputs, "input"),
            (outputSample, evaluation.outputs, "output"),
        ):
            for message in check_order(described(sample), names, f"the {role} sample", True):
                _checks.warn(message)
        if not len(inputSample) and not len(outputSample):
            return
        x, y = _checks.design(inputSample, outputSample, len(evaluation.inputs), finite=False)
        if y.shape[1] != len(evaluation.outputs):
            raise ValueError(
                f"the output sample must have dimension {len(evaluation.outputs)}, got {y.shape[1]}"
            )
        known, values, _ = evaluation.table()
        if not len(known):
            raise ValueError(f"no point has been asked for in the journal {evaluation.ledger.path}")
        values = values.copy()
        rows = _find_rounded_points(known, np.isnan(values[:, 0]), x, evaluation.inputs)
        solved = ~np.isnan(y).any(axis=1)
        # Earlier answers are cleared first, as a point that is given twice must still agree.
        corrected = [row for row in rows[solved] if overwrite and not np.isnan(values[row, 0])]
        values[corrected] = np.nan
        for row, new in zip(rows[solved], y[solved]):
            if np.isnan(values[row, 0]):
                values[row] = new
            elif not np.allclose(values[row], new, rtol=_ANSWER_TOLERANCE, atol=0):
                raise ValueError(
                    f"the point {known[row].tolist()} already has the answer "
                    f"{values[row].tolist()}, not {new.tolist()}; to correct it, pass "
                    "overwrite=True, and if the model has changed, use another journal"
                )
        ledger = evaluation.ledger
        ledger.correct([(key_of(known[row]), key_of(values[row])) for row in corrected])
        ledger.record([(key_of(known[row]), key_of(values[row])) for row in rows[solved]])
        ledger.request([key_of(known[row]) for row in rows[~solved]], failed=True)

    def importFromCSVFile(
        self,
        path: str | os.PathLike,
        overwrite: bool = False,
        *,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> None:
        """Record the answers in a CSV or xlsx file with a named column for each input and output.

        A row whose outputs are empty is still awaited. ``nan``, ``failed``, ``error`` or a
        spreadsheet's error value says that the solver failed. Other columns are ignored. With
        `overwrite`, an answer may correct an earlier one. `decimal` and `encoding` settle a file
        that could be read two ways, as in :meth:`ImpreciseDistribution.FromSample`.
        """
        evaluation = self._evaluation
        names = evaluation.inputs + evaluation.outputs
        table = read_columns(path, names, evaluation.outputs, Dialect(decimal, encoding))
        size = len(evaluation.inputs)
        filled: Array = ~np.asarray(table.empty[:, size:].all(axis=1))
        failed = np.asarray(np.any(np.isnan(table.values) & ~table.empty, axis=1))
        for row, column in np.argwhere(table.empty & filled[:, None]):
            if column < size or not failed[row]:
                place = f"{os.fspath(path)}, row {table.rows[row]}"
                raise ValueError(f"{place}: {names[column]!r} is empty")
        self.record(table.values[filled, :size], table.values[filled, size:], overwrite)

    def getInputSample(self) -> ot.Sample:
        """Return the points that have an answer."""
        x, y, _ = self._evaluation.table()
        return as_sample(x[~np.isnan(y[:, 0])], self._evaluation.inputs)

    def getOutputSample(self) -> ot.Sample:
        """Return the answers that have been recorded."""
        y = self._evaluation.table()[1]
        return as_sample(y[~np.isnan(y[:, 0])], self._evaluation.outputs)


def external_journal_of(functions: Sequence[ot.Function]) -> ExternalJournal | None:
    """The journal of the first external model inside these functions, if there is one."""
    if not _INSTANCES:
        return None
    distinct = {function.getId(): function for function in functions}
    parts = (part for function in distinct.values() for part in parts_of(function))
    return next((part.ledger for part in parts if isinstance(part, _Evaluation)), None)
