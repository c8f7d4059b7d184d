"""Writing a CSV file that loses no digit, and in which no name becomes a formula."""

from __future__ import annotations

import csv
import math
import os
import re
from collections.abc import Sequence
from typing import Any

_FORMULA = re.compile(r'(^|[;,\t\r\n])(\s*"?[=+@-])')


def as_text(cell: Any) -> Any:
    """A spreadsheet takes a leading apostrophe to mean text. One that expects another separator
    starts a cell after that, too."""
    return _FORMULA.sub(r"\1'\2", cell) if isinstance(cell, str) else cell


def _spelt(cell: Any, decimal: str) -> Any:
    if not isinstance(cell, float):
        return as_text(cell)
    return "" if math.isnan(cell) else repr(float(cell)).replace(".", decimal)


def write_csv(
    path: str | os.PathLike,
    header: Sequence[str],
    rows: Sequence[Sequence[Any]],
    separator: str = ",",
    decimal: str = ".",
) -> None:
    table = [[_spelt(cell, decimal) for cell in row] for row in [header, *rows]]
    # Excel needs the byte-order mark to read UTF-8; scripts are spared it where they can be.
    encoding = "utf-8" if all(str(cell).isascii() for row in table for cell in row) else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=separator, lineterminator="\n").writerows(table)
