"""Whether a spreadsheet's formula sums up the column that it stands in."""

from __future__ import annotations

import re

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
