"""The rows of a CSV file, in any encoding and with any separator."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Iterator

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
