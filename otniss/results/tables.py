"""Tables with named rows: of bounds, of indices, and of what is worth learning."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._caveats import announce
from .._openturns import as_sample
from ..drawing import plots
from ..drawing.summary import CONSOLE, REPORT, Block, Notation, Summarised, number
from ..estimation.bounds import ParametricEstimate
from ..estimation.confidence_limit import confidence_limit
from ..estimation.envelopes import pinned_bounds
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..inputs.draws import draws_of
from ..inputs.from_sample import box_after_tests
from ..laws.space import ParameterSpace
from ..model.control import watched
from ..spreadsheets.files import write_csv


class Table(Summarised):
    """Numbers with named rows and columns, for pandas or a spreadsheet.

    Examples
    --------
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.run()
    >>> print(algo.getResult().getBoundsTable().getDescription())
    [lower,upper]
    """

    # Defaults for the pickles of releases that lacked these attributes.
    _shown: Mapping[tuple[int, int], str] = {}
    _notes: Sequence[str] = ()

    def __init__(
        self,
        corner: str,
        rows: Sequence[str],
        columns: Sequence[str],
        values: Array,
        words: Mapping[tuple[int, int], str] | None = None,
        shown: Mapping[tuple[int, int], str] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """`corner` is the heading of the row names.

        `words` replace the numbers of some cells, by (row, column), in print and in exports.
        `shown` does so in print only, and `notes` are printed below the rows.
        """
        self._corner = corner
        self._rows = list(rows)
        self._columns = list(columns)
        self._table = values
        self._words = dict(words or {})
        self._shown = dict(shown or {})
        self._notes = list(notes)

    def getDescription(self) -> ot.Description:
        """Return the names of the rows."""
        return ot.Description(self._rows)

    def getSample(self) -> ot.Sample:
        """Return the numbers, with the names of the columns. A family is its number."""
        return as_sample(self._table, self._columns)

    def _cells(self) -> list[list[Any]]:
        return [
            [self._words.get((i, j), value) for j, value in enumerate(row)]
            for i, row in enumerate(self._table.tolist())
        ]

    def asDataFrame(self) -> Any:
        """Return a pandas data frame, whose index holds the names of the rows."""
        import pandas

        index = pandas.Index(self._rows, name=self._corner)
        return pandas.DataFrame(self._cells(), index=index, columns=self._columns)

    def exportToCSVFile(
        self, path: str | os.PathLike, separator: str = ",", decimal: str = "."
    ) -> None:
        """Write a CSV file whose first column holds the names of the rows.

        A name that a spreadsheet would take for a formula gets a leading apostrophe.

        Parameters
        ----------
        path : path
        separator, decimal : str
            A French or German spreadsheet expects ``";"`` and ``","``.
        """
        _checks.choice(separator, "separator", (",", ";", "\t"))
        if _checks.choice(decimal, "decimal", (".", ",")) == separator:
            raise ValueError('a decimal comma needs another separator, such as ";"')
        rows = [[name, *cells] for name, cells in zip(self._rows, self._cells())]
        write_csv(path, [self._corner, *self._columns], rows, separator, decimal)

    def _block(self, notation: Notation) -> Block:
        rows = [[name, *map(_cell_text, cells)] for name, cells in zip(self._rows, self._cells())]
        for (row, column), text in self._shown.items():
            rows[row][column + 1] = text
        return Block("", [self._corner, *self._columns], rows, list(self._notes))

    def _blocks(self) -> list[Block]:
        return [self._block(CONSOLE)]


def _cell_text(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return "" if np.isnan(cell) else f"{cell:.4g}"


def report_block(table: Table) -> Block:
    return table._block(REPORT)  # noqa: SLF001


def bounds_table(space: ParameterSpace, bounds: Mapping[str, Estimate], level: float) -> Table:
    level = _checks.fraction(level, "level")
    columns = ["value", "standard_deviation", "confidence_low", "confidence_high"]
    rows = [[b.value, b.error, *b.interval(level), *b.theta] for b in bounds.values()]
    families = {
        (row, len(columns) + i): label
        for row, bound in enumerate(bounds.values())
        for i, label in space.families(bound.theta).items()
    }
    return Table("bound", list(bounds), columns + space.names, np.array(rows), families)


def indices_table(space: ParameterSpace, sensitivity: Sensitivity, level: float) -> Table:
    level = _checks.fraction(level, "level")
    values = [*sensitivity.indices("first", level), *sensitivity.indices("total", level)]
    columns = [kind + end for kind in ("first_order", "total") for end in ("", "_low", "_high")]
    return Table("parameter", space.names, columns, np.transpose(values))


class LearningTable(Table):
    """How far the bounds close in if each parameter is pinned down, best first.

    The falls are shares of today's upper bound and width. What a measurement will find is not
    known: it may leave the upper bound as it is, and at best brings it to ``least_upper``.
    The columns are pinned_at, lower, upper, upper_fall, width_fall and least_upper. A
    :class:`ProbabilityBox` has NaN in the first and the last.

    With ``tests=``, a row is an input that has data. The first column is then ``tests``, their
    number in all, and ``least_upper`` is the limit for infinitely many such tests. A last column,
    ``confidence_limit``, has the figure that a verdict would then rest on, and orders the rows.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import Parabola
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = Parabola()
    >>> algo = otniss.GlobalImpreciseLineSampling(case.event, case.box)
    >>> algo.run()
    >>> algo.getResult().getLearningTable().getDescription()[0]
    'x1.sigma'
    """

    # Defaults for the pickles of releases that lacked these attributes.
    _errors: Array | None = None
    _tests = 0
    _own_upper: float | None = None

    def __init__(
        self,
        name: str,
        parameters: list[str],
        pinned: Array,
        today: Array,
        labels: Mapping[str, str],
        tests: int = 0,
        stated: float | None = None,
    ) -> None:
        """`pinned` has a row for each parameter, as `pinned_rows` gives them.

        `today` holds the bounds with nothing pinned, from the same sample as the rows. `stated` is
        the result's upper bound, which differs from that if it was refined by a run of its own.
        `labels` replace the pinned values that are not numbers, such as a family.
        """
        value, lower, upper, least_upper = pinned[:, :4].T
        upper_fall = (today[1] - upper) / (abs(today[1]) or 1.0)
        width = today[1] - today[0]
        width_fall = 1 - (upper - lower) / width if width else np.zeros(len(upper))
        columns = {
            "tests" if tests else "pinned_at": value,
            "lower": lower,
            "upper": upper,
            "upper_fall": np.maximum(upper_fall, 0),
            "width_fall": np.maximum(width_fall, 0),
            "least_upper": least_upper,
        }
        if tests:
            columns["confidence_limit"] = pinned[:, 6]
        order = np.argsort(pinned[:, 6] if tests else upper, kind="stable")
        rows = [parameters[i] for i in order]
        words = {(i, 0): labels[row] for i, row in enumerate(rows) if row in labels}
        table = np.column_stack(list(columns.values()))[order]
        super().__init__("input" if tests else "parameter", rows, list(columns), table, words)
        self._name = name
        self._errors = pinned[order, 4:6]
        self._tests = tests
        if stated is not None and not math.isclose(stated, today[1], rel_tol=1e-3):
            self._own_upper = float(today[1])

    def draw(self) -> ot.Graph:
        """Draw the two falls of each parameter."""
        series = {"upper bound": (self._table[:, 3],), "width": (self._table[:, 4],)}
        step = f"{self._tests} more tests do" if self._tests else "pinning a parameter does"
        title = f"What {step} to the bounds of {self._name}"
        return plots.bars(title, "relative fall", self._rows, series)

    def _explanations(self) -> list[str]:
        if self._tests:
            notes = [
                "This assumes that the new tests agree with those so far; they may not. The "
                "upper bound is at its best after infinitely many tests."
            ]
        else:
            notes = [
                "A measurement may leave the upper bound as it is; the last column is the best "
                "case."
            ]
            if any(name.endswith(".family") for name in self._rows):
                notes.append("A family is pinned at the first, unless you name another.")
        if self._own_upper is not None:
            notes.append(
                f"The falls are from {number(self._own_upper, 4)}, which is the upper bound by the "
                "sample of these rows. It differs from the result's own by their errors."
            )
        return notes

    def _block(self, notation: Notation) -> Block:
        rows = []
        for i, (value, lower, upper, upper_fall, width_fall, least, *limit) in enumerate(
            self._table
        ):
            if self._errors is None:
                bounds = [f"{lower:.4g}", f"{upper:.4g}"]
            else:
                bounds = list(map(notation.estimate, (lower, upper), self._errors[i]))
            pinned_at = self._words.get((i, 0), f"{value:.4g}")
            falls = f"{upper_fall:.0%}", f"{width_fall:.0%}"
            best_case = "" if np.isnan(least) else number(least, 4)
            rows.append([self._rows[i], pinned_at, *bounds, *falls, best_case])
            rows[-1] += [number(own, 4) for own in limit]
        if self._tests:
            title = f"Bounds of {self._name} after {self._tests} more tests of one input"
        else:
            title = f"Bounds of {self._name} with one parameter pinned"
        header = [self._corner, "tests" if self._tests else "pinned at", "lower", "upper"]
        header += ["upper falls", "width falls", "upper at best"]
        if "confidence_limit" in self._columns:
            header.append("confidence limit")
        return Block(title, header, rows, self._explanations())


def pinned_rows(lower: ParametricEstimate, upper: ParametricEstimate, pins: Array) -> Array:
    """The bounds with each parameter in turn pinned at its value in `pins`.

    A row holds that value, both bounds, the least upper bound at any value, and the errors of both
    bounds. With stations, it warns about the first bound that their fit does not support.
    """
    found = pinned_bounds(lower, upper, pins)
    if upper.quantity.fitted_along:
        caveats = [
            caveat
            for name, row in zip(upper.space.names, found)
            for side, bound in (("upper", row.upper), ("lower", row.lower))
            for caveat in upper.verdict(bound, f"with {name} pinned, the {side} bound")
        ]
        announce(caveats[:1])
    rows = [
        [value, low.value, high.value, least, low.error, high.error]
        for value, low, high, least in found
    ]
    return np.reshape(rows, (-1, 6))


def more_tests_table(
    lower: ParametricEstimate, upper: ParametricEstimate, theta: Any, tests: Any
) -> LearningTable:
    """The bounds after more tests of each measured input in turn, which agree with the data."""
    tests = _checks.count(tests, "tests")
    inputs = upper.record.inputs
    if theta is not None:
        raise ValueError("give theta or tests, not both: more tests close in on the best fit")
    if not inputs.data:
        inputs.refuse_free_boxes("a table of more tests", "as its band would need a new run")
        raise ValueError(
            "no input was fitted to data, so nothing says what more tests would find: make the "
            "box with ImpreciseDistribution.FromSample"
        )
    rows = []
    for name, data in watched(list(inputs.data.items()), "adding tests to each input"):
        ends = box_after_tests(inputs, upper.space, [name], tests)
        which = f"after {tests} more tests of {name}, the"
        low = lower.side_within("lower", *ends, which)
        high = upper.side_within("upper", *ends, which)
        then = confidence_limit(upper, draws_of(inputs, {name: tests}), ends).value
        ends = box_after_tests(inputs, upper.space, [name], math.inf)
        limit = upper.side_within("upper", *ends, f"after infinitely many tests of {name}, the")
        least = min(limit.value, high.value)
        rows.append([len(data) + tests, low.value, high.value, least, low.error, high.error, then])
    # A refined bound has a run of its own, so today's bounds are taken from the rows' sample.
    today = np.r_[
        lower.values(lower.bounds["lower"].theta[None]),
        upper.values(upper.bounds["upper"].theta[None]),
    ]
    stated = upper.bounds["upper"].value
    return LearningTable(upper.name, list(inputs.data), np.array(rows), today, {}, tests, stated)
