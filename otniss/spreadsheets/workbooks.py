"""The rows of each sheet of an xlsx file."""

from __future__ import annotations

import io
import warnings
import zipfile
from typing import Any

from .formulas import sums_up

MOST_CELLS = 5_000_000


def _census(archive: zipfile.ZipFile) -> tuple[int, bool]:
    """The number of cells, and whether any holds a formula. Parsing them takes a hundred times as
    long."""
    count, formulas = 0, False
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            xml = archive.read(name)
            count += sum(map(xml.count, (b"<c ", b"<c>", b":c ", b":c><")))
            formulas |= any(tag in xml for tag in (b"<f>", b"<f ", b":f>", b":f "))
    return count, formulas


def _cell(value: Any, written: Any, sheet: str, column: str) -> Any:
    """What is no measurement becomes text, which says why if its column is read."""
    if sums_up(written, sheet, column):
        return f"{written}, which sums up its own column"
    return f"{written}, whose value was never saved" if value is None else value


def _sheets(data: bytes, formulas: bool, openpyxl: Any) -> dict[str, list[list[Any]]]:
    books = [
        openpyxl.load_workbook(io.BytesIO(data), True, data_only=values_only)
        for values_only in (True, False)[: 1 + formulas]
    ]
    sheets: dict[str, list[list[Any]]] = {}
    count = 0
    for views in zip(*(book.worksheets for book in books)):
        for sheet in views:
            sheet.reset_dimensions()  # Some programs write a wrong size.
        rows = sheets[views[0].title] = []
        for values, *others in zip(*(sheet.iter_rows(values_only=True) for sheet in views)):
            # Gaps between cells count too.
            if (count := count + len(values) + 1) > MOST_CELLS:
                raise OverflowError
            rows.append(row := list(values))
            for i, cell in enumerate(others[0] if others else ()):
                if isinstance(written := getattr(cell, "text", cell), str) and written[:1] == "=":
                    letters = openpyxl.utils.get_column_letter(i + 1)
                    row[i] = _cell(row[i], written, views[0].title, letters)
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
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            count, formulas = _census(archive)
        if count > MOST_CELLS:
            raise OverflowError
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions.
            return _sheets(data, formulas, openpyxl)
    except OverflowError:
        raise ValueError(f"it passes the limit of {MOST_CELLS:,} cells") from None
    except Exception as error:  # openpyxl lets its parsers' own errors through.
        raise ValueError(f"it is a damaged workbook ({type(error).__name__}: {error})") from error
