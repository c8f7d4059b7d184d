"""The number in a cell, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

#: A cell that says that a measurement is missing.
MISSING = re.compile(r"nan|n/?a|#n/a", re.IGNORECASE)

#: For each decimal mark, the other one, which may group thousands.
_GROUPING = {".": ",", ",": "."}
#: For each decimal mark, a number. Fortran programs write its exponent with a D.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[.,]?\d)(\d*|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)([{mark}]\d*)?"
        r"([eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, grouping in _GROUPING.items()
}


class Number(NamedTuple):
    """A numeric cell: its `place` for messages, its text, and its value under each decimal mark."""

    place: str
    text: str
    values: dict[str, float]


def clean_text(cell: Any) -> str:
    """Return a cell's text without invisible or typeset characters, or a leading apostrophe."""
    text = "" if cell is None else str(cell)
    if not text.isascii():
        # Superscripts, of the category "No", must not turn into digits.
        text = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in unicodedata.normalize("NFC", text)
            if unicodedata.category(c) != "Cf"
        )
        text = text.replace("\u2212", "-").replace("\u2019", "'")
    return text.strip().removeprefix("'").strip()


def parse_number(cell: Any) -> dict[str, float]:
    """Return a cell's value under each decimal mark that makes it a number.

    "1,5" gives {",": 1.5}, "1,250" gives {".": 1250, ",": 1.25}, and a word gives {}.
    """
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return {} if math.isnan(cell) else dict.fromkeys(_NUMBER, float(cell))
    text = clean_text(cell).lower()
    if re.fullmatch("[-+]?inf(inity)?", text):
        return dict.fromkeys(_NUMBER, float(text))
    values = {}
    for mark, pattern in _NUMBER.items():
        if pattern.fullmatch(text):
            ungrouped = re.sub(f"[{_GROUPING[mark]} ']", "", text)
            values[mark] = float(ungrouped.replace(",", ".").replace("d", "e"))
    return values


def split_censoring(cell: Any) -> tuple[int, Any]:
    """Return -1 for a cell such as "<0.5", 1 for ">2e6", else 0; and the cell without that sign."""
    found = re.fullmatch(r"([<>]=?|[≤≥])\s*(.+)", clean_text(cell))
    if found is None:
        return 0, cell
    return (-1 if found[1][0] in "<≤" else 1), found[2]


def decimal_mark(cells: Sequence[Number], separator: str, given: str | None) -> str:
    """Return the decimal mark that every cell allows, or raise if that leaves a value in doubt.

    A mark is only taken to group thousands if the user says so, or if a cell such as "1,250.5"
    shows it.
    """
    decisive = [cell for cell in cells if len(cell.values) == 1]
    example = {mark: cell for cell in decisive for mark in cell.values}
    if given is not None:
        if (wrong := example.get(_GROUPING[given])) is not None:
            raise ValueError(f"{wrong.place}: {wrong.text!r} is no number with decimal={given!r}")
        return given
    if len(example) > 1:
        raise ValueError(
            f"{example['.'].place}: {example['.'].text!r} has a decimal point, but "
            f"{example[','].place}: {example[','].text!r} has a decimal comma"
        )
    mark = next(iter(example), ".")
    if any(_GROUPING[mark] in cell.text for cell in decisive):
        return mark
    # Programs that separate cells with commas, spaces or bars write decimal points.
    mark_is_known = bool(decisive) or separator in (",", " ", "|")
    for place, text, values in cells:
        if len(set(values.values())) > 1 and (_GROUPING[mark] in text or not mark_is_known):
            raise ValueError(
                f"{place}: {text!r} may be {values['.']:g} or {values[',']:g}; say which with "
                'decimal="." or decimal=","'
            )
    return mark
