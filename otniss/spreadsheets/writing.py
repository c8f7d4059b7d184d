"""Writing a CSV file that loses no digit, and in which no name becomes a formula."""

from __future__ import annotations

import csv
import os
from collections.abc import Sequence
from typing import Any


def as_text(cell: Any) -> Any:
    """A spreadsheet takes a leading apostrophe to mean text."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def write_csv(
    path: str | os.PathLike, header: Sequence[str], rows: Sequence[Sequence[Any]]
) -> None:
    # Excel needs the byte-order mark to read UTF-8; scripts are spared it where they can be.
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file, lineterminator="\n").writerows(
            map(as_text, row) for row in [header, *rows]
        )
