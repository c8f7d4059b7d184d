"""The members of a system in a result: their names, their table, and their part of the summary."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.special import ndtri

from .._names import short_event, unknown_name
from ..drawing.summary import CONSOLE, Block, Notation
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.member_ranking import RankedMember, ranked_members
from ..estimation.records import Record
from .tables import Table
from .verdicts import Outcome, Verdict

#: The most members that a summary or a message lists.
_MAX_LISTED = 12


def require_members(record: Record) -> None:
    """Raise a ValueError that says why, if the record has no members of a system."""
    if "failure" in record.subject:
        raise ValueError(
            "a run with a condition or a LifetimeEvent keeps no members: run that member as an "
            "event of its own"
        )
    if record.members:
        return
    if record.event.is_member:
        raise ValueError(
            "this result is itself a member, and keeps no members: run it as an event of its own"
        )
    if record.event.union is None:
        raise ValueError("this result has no members: its event is no union or intersection")
    raise ValueError(
        f"this run ({record.run.method.lower()}) has kept nothing of its members: use "
        "setKriging, subset simulation with setKeepSample(True), or Monte Carlo with at "
        "most 50,000 points, and let it end within its time limit"
    )


def _events_and_outputs(record: Record) -> tuple[list[str], list[str]]:
    """The event of each member, and the name of its output. A nested system goes by its event."""
    events = [member.subject["event"] for member in record.members]
    return events, [member.event.output for member in record.members]


def member_named(record: Record, name: str) -> int:
    """The position of a member, given its output's name or its whole event."""
    events, outputs = _events_and_outputs(record)
    found = [i for i, names in enumerate(zip(events, outputs)) if name in names]
    if not found:
        raise unknown_name(name, [short_event(own) for own in dict.fromkeys(outputs)], "member")
    if len(found) > 1:
        listed = ", ".join(map(str, found[:_MAX_LISTED]))
        if len(found) > _MAX_LISTED:
            listed += ", ..."
        raise ValueError(f"the members [{listed}] all go by {name!r}: give the position of one")
    return found[0]


def _names(record: Record) -> list[str]:
    """A unique name for each member: its output, or else its event, or else that numbered."""
    events, outputs = _events_and_outputs(record)
    event_counts, output_counts = Counter(events), Counter(outputs)
    names = []
    for position, (event, output) in enumerate(zip(events, outputs)):
        if output_counts[output] == 1:
            names.append(short_event(output))
        elif event_counts[event] == 1:
            names.append(short_event(event))
        else:
            names.append(f"{position}: {short_event(event)}")
    return names


def _unlisted_notes(record: Record, listed: int) -> list[str]:
    """A note on the members that have no row."""
    others = len(record.members) - listed
    if not others:
        return []
    unseen = sum(not member.has_sample for member in record.members)
    note = f"Not listed: {others:,} of the {len(record.members):,} members"
    if unseen == others:
        return [f"{note}, of which no failure was seen."]
    if unseen:
        return [f"{note}, which matter less. Of {unseen:,} of them, no failure was seen."]
    return [f"{note}, which matter less."]


def _has_warnings(member: RankedMember, record: Record) -> bool:
    return bool(record.members[member.position].caveats)


def member_table(whole: ProbabilityEstimate, target: float | None) -> Table:
    """The table of `getMemberTable`."""
    record = whole.record
    leading = ranked_members(whole)
    columns = ["upper bound", "beta", "share"]
    all_met = False
    if target is not None:
        columns.append("verdict")
        # No member of a union is likelier than the union.
        all_met = bool(record.event.union) and Verdict(whole, whole, target).outcome is Outcome.MET
    values = np.empty((len(leading), len(columns)))
    words, shown = {}, {}
    any_flagged = False
    for row, member in enumerate(leading):
        upper = member.estimate.bounds["upper"]
        beta = -ndtri(upper.value)
        flagged = bool(upper.fault) or _has_warnings(member, record)
        any_flagged |= flagged
        values[row, :3] = upper.value, beta, member.share
        shown[row, 0] = CONSOLE.estimate(upper.value, upper.error, flagged)
        shown[row, 1] = f"{beta:.2f}"
        shown[row, 2] = f"{member.share:.3f}"
        if target is not None:
            own = member.estimate
            outcome = Outcome.MET if all_met else Verdict(own, own, target).outcome
            values[row, 3] = outcome.value
            words[row, 3] = outcome.label
    notes = _unlisted_notes(record, len(leading))
    if any_flagged:
        notes.append("A bound marked (!) has a warning, which getMemberResult gives.")
    names = _names(record)
    rows = [names[member.position] for member in leading]
    return Table("member", rows, columns, values, words, shown, notes)


def _label(member: RankedMember) -> str:
    return short_event(member.estimate.record.subject["event"])


def _governing_note(leading: list[RankedMember], union: bool) -> str:
    first = leading[0]
    note = (
        f"Member {first.position} ({_label(first)}) governs the upper bound, as the "
        f"{'likeliest' if union else 'rarest'}"
    )
    if len(leading) > 1:
        second = leading[1]
        gap = abs(first.there.value - second.there.value)
        if gap < 2 * np.hypot(first.there.error, second.there.error):
            note += (
                f"; member {second.position} ({_label(second)}) is level with it, within the error"
            )
    return f"{note}."


def member_blocks(whole: ProbabilityEstimate, notation: Notation) -> list[Block]:
    """For the summary: the leading members of a system."""
    record = whole.record
    if not record.members or "failure" in record.subject:
        return []
    if not (leading := ranked_members(whole)[:_MAX_LISTED]):
        return []
    rows = []
    for member in leading:
        warned = _has_warnings(member, record)
        cells = [
            notation.estimate(pf.value, pf.error, flagged=warned or bool(pf.fault))
            for pf in (member.there, member.estimate.bounds["upper"])
        ]
        rows.append([f"{member.position}: {_label(member)}", *cells])
    header = ["member", "Pf at the worst-case parameters", "its own upper bound"]
    notes = [_governing_note(leading, bool(record.event.union))]
    notes += _unlisted_notes(record, len(leading))
    hint = (
        "getMemberTable(target) gives each a verdict. getMemberResult, with a number or a name, "
        "has their bounds and indices."
    )
    return [Block("Failure modes", header, rows, notes, hints=[hint])]
