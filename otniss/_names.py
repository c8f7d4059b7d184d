"""The names that users give: unknown ones, and inputs that come in another order."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

_LISTED_AT_MOST = 60
#: The length in characters above which an event's text is shortened, and the conditions it keeps.
_LONGEST_EVENT, _FIRST_CONDITIONS = 160, 3


def _is_slip(typed: str, meant: str) -> bool:
    """Another case, or one wrong, lost, added or swapped letter. In a short name, or in a number,
    that would be another quantity."""
    typed, meant = typed.strip().casefold(), meant.casefold()
    if typed == meant:
        return True
    if min(len(typed), len(meant)) < 3 or re.findall(r"\d", typed) != re.findall(r"\d", meant):
        return False
    start = len(os.path.commonprefix([typed, meant]))
    a, b = typed[start:], meant[start:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def unknown_name(
    name: object, valid: Sequence[str], what: str = "parameter", others: Sequence[str] = ()
) -> ValueError:
    """`others` are valid too, but are not listed."""
    parts = str(name).split(".")
    close = [
        known
        for known in dict.fromkeys([*valid, *others])
        if known.count(".") + 1 == len(parts) and all(map(_is_slip, parts, known.split(".")))
    ]
    hint = f" Did you mean {close[0]!r}?" if len(close) == 1 else ""
    listed = ", ".join(valid[:_LISTED_AT_MOST]) + (", ..." if len(valid) > _LISTED_AT_MOST else "")
    return ValueError(f"unknown {what} {name!r}.{hint} The valid names are: {listed or 'none'}")


def numbered(names: Iterable[str]) -> list[str]:
    """Repeated names, as in a mixture, become ``x.mu[0]``, ``x.mu[1]``."""
    names = list(names)
    total, seen, found = Counter(names), Counter[str](), []
    for name in names:
        found.append(name if total[name] == 1 else f"{name}[{seen[name]}]")
        seen[name] += 1
    return found


def short_event(text: str) -> str:
    """A text that ends with an event, with only the first and the last of many conditions."""
    return ", given ".join(map(_short_system, text.split(", given ")))


def _short_system(text: str) -> str:
    pieces = re.split("( or | and )", text)
    hidden = len(pieces[::2]) - _FIRST_CONDITIONS - 1
    if len(text) <= _LONGEST_EVENT or hidden < 2:
        return text
    head, tail = "".join(pieces[: 2 * _FIRST_CONDITIONS]), "".join(pieces[-2:])
    return f"{head}... {hidden:,} more ...{tail}"


def _given(names: Sequence[str]) -> dict[str, int]:
    """The position of each name that a user chose; the defaults of OpenTURNS say nothing."""
    names = [name.strip() for name in names]
    if len({name.casefold() for name in names}) == len(set(names)):
        folded = [name.casefold() for name in names]
    else:
        folded = names
    # A joint law numbers its unnamed marginals from 0, passing over the named ones.
    numbers = [re.fullmatch(r"(?:[xv]|data_)(\d+)", name, re.IGNORECASE) for name in names]
    counted = [int(found[1]) for found in numbers if found]
    positional = all(int(found[1]) == i for i, found in enumerate(numbers) if found)
    default = counted == list(range(len(counted))) or (positional and len(counted) < len(names))
    return {
        name: position
        for position, (name, found) in enumerate(zip(folded, numbers))
        if name and not (found and default) and not name.startswith("marginal ")
    }


def described(candidate: Any) -> list[str]:
    """The names that a sample, a law or a data frame carries, if any."""
    if hasattr(candidate, "getDescription"):
        return list(candidate.getDescription())
    return [name for name in getattr(candidate, "columns", []) if isinstance(name, str)]


def check_order(
    names: Sequence[str], wanted: Sequence[str], owner: str, own_names: bool = False
) -> list[str]:
    """Refuse names in another order than the box's; return a warning for other names.

    With `own_names`, as a formula's arguments have, only a name in another place gets one.
    """
    if len(names) != len(wanted):
        return []
    theirs, ours = _given(names), _given(wanted)
    both = f"({', '.join(names)}), but the imprecise distribution"
    shared = [ours[name] for name in theirs if name in ours]
    # Default names that have been shuffled do say something.
    shuffled = list(names) != list(wanted) and sorted(names) == sorted(wanted)
    if shared != sorted(shared) or (shuffled and (own_names or theirs)):
        raise ValueError(
            f"{owner} has its inputs as {both} gives them in another order: "
            f"({', '.join(wanted)}). Values pass by position, so put both in one order"
        )
    moved = any(ours.get(name, position) != position for name, position in theirs.items())
    renamed = any(name not in ours and at in ours.values() for name, at in theirs.items())
    if not moved and (own_names or not renamed):
        return []
    return [
        f"{owner} names its inputs {both} names them ({', '.join(wanted)}). Values pass by "
        "position: check that these are the same inputs, and then give them the same names."
    ]


def are_unnamed(names: Sequence[str]) -> bool:
    return not _given(names)
