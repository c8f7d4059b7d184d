"""Numbers as people type them, with a decimal point or a decimal comma."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple


def _pattern(mark: str, grouping: str) -> re.Pattern:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?=[.,]?\d){whole}([{mark}]\d*)?([eEdD][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidied(value: Any) -> str:
    """Without invisible characters, odd spaces, or the marks of text and of a typeset minus."""
    cell = "" if value is None else str(value)
    if not cell.isascii():
        # Superscripts must not turn into digits.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in unicodedata.normalize("NFC", cell)
            if unicodedata.category(c) != "Cf"
        )
        cell = cell.replace("\u2212", "-").replace("\u2019", "'")
    return cell.strip().removeprefix("'").strip()


def readings(value: Any) -> dict[str, float]:
    """The number that a cell is, under each decimal mark that makes it one."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return {} if math.isnan(value) else dict.fromkeys(_PATTERNS, float(value))
    if (cell := tidied(value)).lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_PATTERNS, float(cell))
    return {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", re.sub("[dD]", "e", cell)).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }


def censoring(value: Any) -> tuple[int, Any]:
    """-1 for a cell such as "<0.5", 1 for ">2e6", else 0; and the cell without that sign."""
    if isinstance(value, str) and (found := re.fullmatch(r"([<>]=?|[≤≥])\s*(.+)", tidied(value))):
        return -1 if found[1][0] in "<≤" else 1, found[2]
    return 0, value


class Number(NamedTuple):
    place: str
    text: str
    readings: dict[str, float]


def decimal_mark(cells: Sequence[Number], separator: str, given: str | None) -> str:
    """The one that every cell allows. A mark is only taken to group thousands on the word of the
    user, or of a cell that holds both."""
    decisive = {next(iter(cell.readings)): cell for cell in cells if len(cell.readings) == 1}
    if given is not None:
        for place, text, _ in (cell for mark, cell in decisive.items() if mark != given):
            raise ValueError(f"{place}: {text!r} is no number with decimal={given!r}")
        return given
    if len(decisive) > 1:
        raise ValueError(
            "{}: {!r} has a decimal point, but {}: {!r} has a decimal comma".format(
                *decisive["."][:2], *decisive[","][:2]
            )
        )
    mark = next(iter(decisive), ".")
    grouping = "," if mark == "." else "."
    if any(grouping in cell.text for cell in cells if len(cell.readings) == 1):
        return mark
    # Between commas or spaces, a point is the mark of every program that writes them.
    known = bool(decisive) or separator in (",", " ", "|")
    for place, text, values in cells:
        if len(set(values.values())) > 1 and (grouping in text or not known):
            raise ValueError(
                f"{place}: {text!r} may be {values['.']:g} or {values[',']:g}; say which with "
                'decimal="." or decimal=","'
            )
    return mark
