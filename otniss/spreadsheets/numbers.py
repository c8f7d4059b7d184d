"""Numbers as people type them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
import unicodedata


def _pattern(mark: str, grouping: str) -> re.Pattern:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)"
    return re.compile(rf"[-+]?(?=[.,]?\d){whole}([{mark}]\d*)?([eEdD][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidied(cell: str) -> str:
    """Without invisible characters, odd spaces, or the marks of text and of a typeset minus."""
    if not cell.isascii():
        # Superscripts must not turn into digits.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c)
            for c in unicodedata.normalize("NFC", cell)
            if unicodedata.category(c) != "Cf"
        )
        cell = cell.replace("\u2212", "-").replace("\u2019", "'")
    return cell.strip().removeprefix("'").strip()


def readings(cell: str) -> dict[str, float]:
    """The number that a tidied cell is, under each decimal mark that makes it one."""
    if cell.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_PATTERNS, float(cell))
    return {
        mark: float(re.sub(rf"[^\d{mark}eE+-]", "", re.sub("[dD]", "e", cell)).replace(",", "."))
        for mark, pattern in _PATTERNS.items()
        if pattern.fullmatch(cell)
    }
