"""File formats: from the bytes of a CSV file or a workbook to rows of cells, and back to CSV."""

from __future__ import annotations

import csv
import io
import math
import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import charset_normalizer

#: Largest file that is read, in bytes. A workbook is measured unpacked.
MAX_FILE_SIZE = 200 << 20
#: Largest number of cells in a workbook.
MAX_CELLS = 5_000_000

#: The Unicode encodings that need not be named.
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
#: The code pages that need not be named. Latin-1 accepts any bytes, so that the numbers of a file
#: in another code page can still be read.
_CODE_PAGES = ["cp1252", "latin_1"]
#: The spreadsheet functions that compute a statistic.
_STATISTIC = re.compile(
    r"(_xlfn\.)?(AVERAGE|SUM|STDEV|VAR|MEDIAN|MIN|MAX|COUNT|SUBTOTAL|AGGREGATE|PERCENTILE|QUARTILE"
    r"|LARGE|SMALL|MODE|AVEDEV|DEVSQ|\w+MEAN)",
    re.IGNORECASE,
)
#: A reference to cells: B2, B2:C9 or B:C.
_REFERENCE = re.compile(r"[A-Z]{1,3}\d+(:[A-Z]{1,3}\d+)?|[A-Z]{1,3}:[A-Z]{1,3}")
#: Where a spreadsheet would start a formula: at the start of a text, or after any separator in it.
_FORMULA_START = re.compile(r'(^|[;,\t\r\n])(\s*"?[=+@-])')

Rows = Sequence[Sequence[Any]]


def _read_bytes(path: str | os.PathLike) -> bytes:
    with open(path, "rb") as file:
        data = file.read(MAX_FILE_SIZE + 1)
    if len(data) > MAX_FILE_SIZE:
        raise ValueError(f"it passes the limit of {MAX_FILE_SIZE >> 20} MB")
    if not data:
        raise ValueError("it is empty")
    return data


def load(path: str | os.PathLike, encoding: str | None) -> dict[str, Rows] | list[str]:
    """Return the sheets of a workbook by name, or the possible texts of any other file."""
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data)
    if data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is an old or locked workbook, or an archive; save it as CSV or xlsx")
    # Some programs begin with a byte-order mark, or end with Ctrl-Z.
    return [text.lstrip("\ufeff").rstrip("\x1a") for text in _decode(data, encoding)]


def _decode(data: bytes, encoding: str | None) -> list[str]:
    """Return the texts that the bytes may stand for, the likeliest first.

    The library ranks them by how much they look like prose, which a table does not. Its favourite
    is wrong for about one short table in a hundred, so the names in the header have the last word.
    """
    if encoding is None:
        matches = charset_normalizer.from_bytes(
            data, threshold=math.inf, cp_isolation=_UNICODE + _CODE_PAGES
        )
        # Valid UTF-8 is no accident, yet "σ" or "−" can make the library prefer cp1252.
        is_utf_8 = any(match.encoding == "utf_8" for match in matches)
        return [str(match) for match in matches if match.encoding in _UNICODE or not is_utf_8]
    try:
        return [data.decode(encoding)]
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(f"row {row} is not {encoding} text; pass the right encoding=") from None


def split_rows(text: str, separator: str) -> Iterator[list[str]]:
    """Yield the cells of each row of a CSV text. A run of spaces is one separator."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    row_number = 1
    try:
        for row in reader:
            yield row
            row_number = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {row_number}: {error}; is a quotation never closed?") from None


def _read_workbook(data: bytes) -> dict[str, Rows]:
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except zipfile.BadZipFile as error:
        raise ValueError("it is a damaged workbook") from error
    if "xl/workbook.xml" not in archive.namelist():
        raise ValueError("it is an archive, or a workbook of another kind; save it as CSV or xlsx")
    if sum(member.file_size for member in archive.infolist()) > MAX_FILE_SIZE:
        raise ValueError(f"unpacked, it passes the limit of {MAX_FILE_SIZE >> 20} MB")
    try:
        import openpyxl  # noqa: F401
    except ImportError as error:
        raise ImportError("an xlsx file needs openpyxl: install the extra 'xlsx'") from error
    try:
        cell_count, has_formulas = _scan_workbook(archive)
        if cell_count > MAX_CELLS:
            raise OverflowError
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and extensions.
            sheets = _parse_sheets(data, saved_values=True)
            if has_formulas:
                for title, formulas in _parse_sheets(data, saved_values=False).items():
                    _mark_unusable_formulas(sheets[title], formulas, title)
    except OverflowError:
        raise ValueError(f"it passes the limit of {MAX_CELLS:,} cells") from None
    except Exception as error:  # openpyxl lets its parsers' own errors through.
        raise ValueError(f"it is a damaged workbook ({type(error).__name__}: {error})") from error
    return dict(sheets)


def _scan_workbook(archive: zipfile.ZipFile) -> tuple[int, bool]:
    """Return the number of cells, and whether any is a formula: 100 times faster than parsing."""
    count = 0
    has_formulas = False
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            xml = archive.read(name)
            count += sum(map(xml.count, (b"<c ", b"<c>", b":c ", b":c><")))
            has_formulas |= any(tag in xml for tag in (b"<f>", b"<f ", b":f>", b":f "))
    return count, has_formulas


def _parse_sheets(data: bytes, saved_values: bool) -> dict[str, list[list[Any]]]:
    """Return the rows of each sheet, with each formula as its saved value or as it is written."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values)
    sheets: dict[str, list[list[Any]]] = {}
    count = 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some programs write a wrong size.
        sheets[sheet.title] = []
        for row in sheet.iter_rows(values_only=True):
            count += len(row) + 1  # The gaps between cells take memory too.
            if count > MAX_CELLS:
                raise OverflowError
            sheets[sheet.title].append(list(row))
    return sheets


def _mark_unusable_formulas(values: list[list[Any]], formulas: Rows, sheet: str) -> None:
    """Replace each formula that is no measurement by a text that says why.

    That text only shows, in an error message, if its column is read.
    """
    for row, written in zip(values, formulas):
        for i, cell in enumerate(written):
            formula = getattr(cell, "text", cell)  # An array formula is an object.
            if not (isinstance(formula, str) and formula.startswith("=")):
                continue
            if _summarises_column(formula, sheet, i + 1):
                row[i] = f"{formula}, which sums up its own column"
            elif row[i] is None:
                row[i] = f"{formula}, whose value was never saved"


def _summarises_column(formula: str, sheet: str, column: int) -> bool:
    """Whether a formula uses several rows of its own column, which counts from 1.

    A statistic of a named range or of a table's column counts too, as it may be that column.
    """
    from openpyxl.formula import Tokenizer
    from openpyxl.utils import range_boundaries

    rows: set[float] = set()
    open_functions = []
    for token in Tokenizer(formula).items:
        if token.type == "FUNC" and token.subtype == "OPEN":
            open_functions.append(token.value)
        elif token.type == "FUNC":
            open_functions.pop()
        elif token.subtype == "RANGE":
            place, _, cells = token.value.replace("$", "").rpartition("!")
            if not _REFERENCE.fullmatch(cells):
                one_row = "@" in cells or "#This Row" in cells
                if not one_row and open_functions and _STATISTIC.match(open_functions[-1]):
                    return True
            elif place.strip("'") in ("", sheet):
                left, top, right, bottom = range_boundaries(cells)
                if left <= column <= right:
                    rows |= {top or 1, bottom or math.inf}
    return len(rows) > 1


def _format_cell(cell: Any, decimal: str) -> Any:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else repr(float(cell)).replace(".", decimal)
    if isinstance(cell, str):
        # After an apostrophe, a spreadsheet takes a formula for text.
        return _FORMULA_START.sub(r"\1'\2", cell)
    return cell


def write_csv(
    path: str | os.PathLike,
    header: Sequence[str],
    rows: Rows,
    separator: str = ",",
    decimal: str = ".",
) -> None:
    """Write a table whose numbers read back exactly. NaN becomes an empty cell."""
    table = [[_format_cell(cell, decimal) for cell in row] for row in [header, *rows]]
    # Excel needs the byte-order mark to read UTF-8; scripts are spared it where they can be.
    encoding = "utf-8" if all(str(cell).isascii() for row in table for cell in row) else "utf-8-sig"
    with open(path, "w", newline="", encoding=encoding) as file:
        csv.writer(file, delimiter=separator, lineterminator="\n").writerows(table)
