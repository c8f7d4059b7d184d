"""The cells of CSV files and workbooks, read and written."""

from __future__ import annotations

import codecs
import csv
import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

_STATISTIC = re.compile(
    r"(_xlfn\.)?(AVERAGE|SUM|STDEV|VAR|MEDIAN|MIN|MAX|COUNT|SUBTOTAL|AGGREGATE|PERCENTILE|QUARTILE"
    r"|LARGE|SMALL|MODE|AVEDEV|DEVSQ|\w+MEAN)",
    re.IGNORECASE,
)
_CELLS = re.compile(r"([A-Z]{1,3})(\d+)(?::([A-Z]{1,3})(\d+))?|([A-Z]{1,3}):([A-Z]{1,3})")


def sums_up(formula: str, sheet: str, column: str) -> bool:
    """It takes several rows of its own column; or a statistic of a table's column or of a name,
    which may be that column."""
    from openpyxl.formula import Tokenizer

    rows, functions = set(), []
    for token in Tokenizer(formula).items:
        if token.type == "FUNC" and token.subtype == "OPEN":
            functions.append(token.value)
        elif token.type == "FUNC":
            functions.pop()
        elif token.subtype == "RANGE":
            place, _, cells = token.value.replace("$", "").rpartition("!")
            if not (found := _CELLS.fullmatch(cells)):
                one_row = "@" in cells or "#This Row" in cells
                if not one_row and any(map(_STATISTIC.match, functions[-1:])):
                    return True
            elif place.strip("'") in ("", sheet):
                left = found[1] or found[5]
                ends = [(len(own), own) for own in (left, column, found[3] or found[6] or left)]
                if ends == sorted(ends):
                    rows |= {found[2] or "first", found[4] or found[2] or "last"}
    return len(rows) > 1


SEPARATORS = (";", "\t", ",", "|", " ")


def _marked_encoding(data: bytes) -> str:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks.update({codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"})
    for mark, encoding in marks.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return ""


def decoded(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its encoding is only assumed."""
    known = encoding or _marked_encoding(data)
    try:
        text, assumed = data.decode(known or "utf-8"), False
    except UnicodeDecodeError as error:
        if known:
            row = data[: error.start].decode(known, "replace").count("\n") + 1
            raise ValueError(f"row {row} is no {known} text; pass the right encoding=") from None
        # Another code page can only garble a name, which is then not found.
        text, assumed = data.decode("cp1252", "replace"), True
    return text.lstrip("\ufeff").rstrip("\x1a"), assumed


def split(text: str, separator: str) -> Iterator[list[str]]:
    lines = (line.strip() + "\n" if separator == " " else line for line in io.StringIO(text, None))
    reader, first = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            yield row
            first = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {first}: {error}; is a quotation never closed?") from None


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
