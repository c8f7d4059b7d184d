"""Tables whose rows have names."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array
from .._openturns import as_sample
from ..drawing import summary
from ..estimation.estimates import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..laws.space import ParameterSpace
from ..spreadsheets.files import write_csv


class Table(summary.Summarised):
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
        """`corner` heads the names of the rows. `words` stand for some cells, by position; `shown`
        does so only in print, where `notes` follow the rows."""
        self._shown, self._notes = dict(shown or {}), list(notes)
        self._corner, self._rows, self._columns = corner, list(rows), list(columns)
        self._table, self._words = values, dict(words or {})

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

    def _blocks(self) -> list[summary.Block]:
        rows = [
            [name, *(c if isinstance(c, str) else "" if np.isnan(c) else f"{c:.4g}" for c in cells)]
            for name, cells in zip(self._rows, self._cells())
        ]
        for (row, column), text in self._shown.items():
            rows[row][column + 1] = text
        return [summary.Block("", [self._corner, *self._columns], rows, list(self._notes))]


_OF_A_BOUND = ["value", "standard_deviation", "confidence_low", "confidence_high"]


def bounds_table(space: ParameterSpace, bounds: Mapping[str, Estimate], level: float) -> Table:
    level, listed = _checks.fraction(level, "level"), list(bounds.values())
    rows = [[b.value, b.error, *b.interval(level), *b.theta] for b in listed]
    words = {
        (row, len(_OF_A_BOUND) + i): label
        for row, bound in enumerate(listed)
        for i, label in space.families(bound.theta).items()
    }
    return Table("bound", list(bounds), _OF_A_BOUND + space.names, np.array(rows), words)


def indices_table(space: ParameterSpace, sensitivity: Sensitivity, level: float) -> Table:
    level = _checks.fraction(level, "level")
    values = [*sensitivity.indices("first", level), *sensitivity.indices("total", level)]
    columns = [kind + end for kind in ("first_order", "total") for end in ("", "_low", "_high")]
    return Table("parameter", space.names, columns, np.transpose(values))
