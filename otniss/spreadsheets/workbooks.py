"""The rows of each sheet of an xlsx file."""

from __future__ import annotations

import io
import itertools
import re
import warnings
import zipfile
from typing import Any

MOST_CELLS = 5_000_000
_OF_A_RANGE = re.compile(
    r"\b(AVERAGE|SUM|STDEV|VAR|MEDIAN|MIN|MAX|COUNT)[\w.]*\(\$?([A-Z]+)\$?\d*:\$?\2(?![A-Z])"
)


def _cell(value: Any, written: Any, column: str) -> Any:
    """What is no measurement becomes text, which says why if its column is read."""
    if not isinstance(written, str) or not written.startswith("="):
        return value
    if (found := _OF_A_RANGE.search(written)) and found[2] == column:
        return f"{written}, which sums up its own column"
    return f"{written}, whose value was never saved" if value is None else value


def _sheets(data: bytes, openpyxl: Any) -> dict[str, list[list[Any]]]:
    books = [
        openpyxl.load_workbook(io.BytesIO(data), True, data_only=values_only)
        for values_only in (True, False)
    ]
    sheets: dict[str, list[list[Any]]] = {}
    count = 0
    for pair in zip(*(book.worksheets for book in books)):
        for sheet in pair:
            sheet.reset_dimensions()  # Some programs write a wrong size.
        rows = sheets[pair[0].title] = []
        for values, written in zip(*(sheet.iter_rows(values_only=True) for sheet in pair)):
            if (count := count + len(values) + 1) > MOST_CELLS:
                raise OverflowError
            letters = map(openpyxl.utils.get_column_letter, itertools.count(1))
            rows.append(list(map(_cell, values, written, letters)))
    return sheets


def sheets_of(data: bytes, largest: int) -> dict[str, list[list[Any]]]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {member.filename: member.file_size for member in archive.infolist()}
    except zipfile.BadZipFile as error:
        raise ValueError("it is a damaged workbook") from error
    if "xl/workbook.xml" not in members:
        raise ValueError("it is an archive, or a workbook of another kind; save it as CSV or xlsx")
    if sum(members.values()) > largest:
        raise ValueError(f"unpacked, it passes the limit of {largest >> 20} MB")
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("an xlsx file needs openpyxl: install the extra 'xlsx'") from error
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions.
            return _sheets(data, openpyxl)
    except OverflowError:
        raise ValueError(f"it passes the limit of {MOST_CELLS:,} cells") from None
    except Exception as error:  # openpyxl lets its parsers' own errors through.
        raise ValueError(f"it is a damaged workbook ({type(error).__name__}: {error})") from error
