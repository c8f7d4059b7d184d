"""Checks and messages for the names that users give: unknown names, and inputs out of order."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

#: Maximum number of valid names listed in an error message.
_MAX_LISTED = 60
#: Length, in characters, above which the text of an event is shortened.
_MAX_EVENT_LENGTH = 160
#: Number of leading conditions that a shortened event keeps.
_FIRST_CONDITIONS = 3


def _is_typo(typed: str, meant: str) -> bool:
    """Whether the names differ only in case, or by one wrong, lost, added or swapped letter."""
    typed, meant = typed.strip().casefold(), meant.casefold()
    if typed == meant:
        return True
    # In a short name or in a number, one other character means another quantity.
    if min(len(typed), len(meant)) < 3 or re.findall(r"\d", typed) != re.findall(r"\d", meant):
        return False
    start = len(os.path.commonprefix([typed, meant]))
    a, b = typed[start:], meant[start:]
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    return a[1:] == b[1:] or a[1:] == b or a == b[1:] or swapped


def unknown_name(
    name: object, valid: Sequence[str], what: str = "parameter", others: Sequence[str] = ()
) -> ValueError:
    """The error for a name that is not `valid`. `others` may be suggested, but are not listed."""
    parts = str(name).split(".")
    close = [
        known
        for known in dict.fromkeys([*valid, *others])
        if known.count(".") + 1 == len(parts) and all(map(_is_typo, parts, known.split(".")))
    ]
    hint = f" Did you mean {close[0]!r}?" if len(close) == 1 else ""
    listed = ", ".join(valid[:_MAX_LISTED]) + (", ..." if len(valid) > _MAX_LISTED else "")
    return ValueError(f"unknown {what} {name!r}.{hint} The valid names are: {listed or 'none'}")


def numbered(names: Iterable[str]) -> list[str]:
    """Repeated names, as in a mixture, become ``x.mu[0]``, ``x.mu[1]``."""
    names = list(names)
    total = Counter(names)
    seen: Counter[str] = Counter()
    found = []
    for name in names:
        found.append(name if total[name] == 1 else f"{name}[{seen[name]}]")
        seen[name] += 1
    return found


def short_event(text: str) -> str:
    """Shorten a text that ends with an event of many conditions to the first few and the last."""
    return ", given ".join(map(_short_system, text.split(", given ")))


def _short_system(text: str) -> str:
    pieces = re.split("( or | and )", text)
    hidden = len(pieces[::2]) - _FIRST_CONDITIONS - 1
    if len(text) <= _MAX_EVENT_LENGTH or hidden < 2:
        return text
    head, tail = "".join(pieces[: 2 * _FIRST_CONDITIONS]), "".join(pieces[-2:])
    return f"{head}... {hidden:,} more ...{tail}"


def _chosen_names(names: Sequence[str]) -> dict[str, int]:
    """The position of each name that the user chose, leaving out the defaults of OpenTURNS.

    The names are folded to lower case, unless two differ in nothing else.
    """
    names = [name.strip() for name in names]
    folded = [name.casefold() for name in names]
    if len(set(folded)) < len(set(names)):
        folded = names
    matches = [re.fullmatch(r"(?:[xv]|data_)(\d+)", name, re.IGNORECASE) for name in names]
    numbers = {position: int(match[1]) for position, match in enumerate(matches) if match}
    # A joint distribution numbers its unnamed marginals from 0, passing over the named ones.
    from_zero = list(numbers.values()) == list(range(len(numbers)))
    by_position = len(numbers) < len(names) and list(numbers.values()) == list(numbers)
    defaults = numbers if from_zero or by_position else {}
    return {
        name: position
        for position, name in enumerate(folded)
        if name and position not in defaults and not name.startswith("marginal ")
    }


def described(candidate: Any) -> list[str]:
    """The names that a sample, a distribution or a data frame carries, if any."""
    if hasattr(candidate, "getDescription"):
        return list(candidate.getDescription())
    return [name for name in getattr(candidate, "columns", []) if isinstance(name, str)]


def check_order(
    names: Sequence[str], wanted: Sequence[str], owner: str, may_differ: bool = False
) -> list[str]:
    """Refuse `names` that come in another order than `wanted`; return a warning if they differ.

    With `may_differ`, as for the arguments of a formula, different names are fine: only a wanted
    name in another position gets the warning.
    """
    if len(names) != len(wanted):
        return []
    theirs, ours = _chosen_names(names), _chosen_names(wanted)
    both = f"({', '.join(names)}), but the imprecise distribution"
    shared = [ours[name] for name in theirs if name in ours]
    # Default names that have been shuffled do say something.
    shuffled = list(names) != list(wanted) and sorted(names) == sorted(wanted)
    if shared != sorted(shared) or (shuffled and (may_differ or theirs)):
        raise ValueError(
            f"{owner} has its inputs as {both} gives them in another order: "
            f"({', '.join(wanted)}). Values pass by position, so put both in one order"
        )
    moved = any(ours.get(name, position) != position for name, position in theirs.items())
    named = set(ours.values())
    renamed = any(name not in ours and position in named for name, position in theirs.items())
    if not moved and (may_differ or not renamed):
        return []
    return [
        f"{owner} names its inputs {both} names them ({', '.join(wanted)}). Values pass by "
        "position: check that these are the same inputs, and then give them the same names."
    ]


def are_unnamed(names: Sequence[str]) -> bool:
    """Whether all are default names of OpenTURNS."""
    return not _chosen_names(names)
