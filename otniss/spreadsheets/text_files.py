"""The rows of a CSV file, in any encoding and with any separator."""

from __future__ import annotations

import codecs
import csv
import io

SEPARATORS = (";", "\t", ",", "|", " ")


def decoded(data: bytes) -> str:
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32"}
    marks.update({codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"})
    for mark, encoding in marks.items():
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if max(even, odd) > len(data[:2000]) / 8:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Another code page can only garble a name, which is then not found.
        return data.decode("cp1252", "replace")


def split(text: str, separator: str) -> list[list[str]]:
    lines = (
        line.strip().lstrip("#% ") if separator == " " else line
        for line in io.StringIO(text, newline=None)
    )
    return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
