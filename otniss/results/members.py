"""The members of a system in a result: their names, their table, and their part of the summary."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy.special import ndtri

from .._names import short_event, unknown_name
from ..drawing import summary
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.estimates import Estimate
from ..estimation.member_ranking import Leading, leading_members
from ..estimation.records import Record
from .tables import Table
from .verdicts import Verdict

_SUMMARISED = 12
#: The numbers that stand for the verdicts in a sample.
_CODES = {"Met": 1.0, "Not proven": 0.0, "Missed": -1.0}


def require_members(record: Record) -> None:
    if "failure" in record.subject:
        raise ValueError(
            "a run with a condition or a LifetimeEvent keeps no members: run that member as an "
            "event of its own"
        )
    if record.members:
        return
    if not record.subject["event"].startswith("("):
        raise ValueError("this result has no members: its event is no union or intersection")
    raise ValueError(
        f"this run ({record.run.method.lower()}) has kept nothing of its members: use "
        "setKriging, subset simulation with setKeepSample(True), or Monte Carlo with at "
        "most 50,000 points, and let it end within its time limit"
    )


def _events_and_outputs(record: Record) -> tuple[list[str], list[str]]:
    events = [member.subject["event"] for member in record.members]
    return events, [event if event.startswith("(") else event.rsplit(" ", 2)[0] for event in events]


def member_named(record: Record, name: str) -> int:
    """By the name of its output, or by its whole event as the summary words it."""
    events, outputs = _events_and_outputs(record)
    found = [i for i, names in enumerate(zip(events, outputs)) if name in names]
    if not found:
        raise unknown_name(name, [short_event(own) for own in dict.fromkeys(outputs)], "member")
    if len(found) > 1:
        listed = ", ".join(map(str, found[:_SUMMARISED]))
        if len(found) > _SUMMARISED:
            listed += ", ..."
        raise ValueError(f"the members [{listed}] all go by {name!r}: give the position of one")
    return found[0]


def _names(record: Record) -> list[str]:
    """Each member's output; its event, if that is needed to tell them apart; or its number too."""
    events, outputs = _events_and_outputs(record)
    event_counts, output_counts, names = Counter(events), Counter(outputs), []
    for position, (event, output) in enumerate(zip(events, outputs)):
        if output_counts[output] == 1:
            names.append(short_event(output))
        elif event_counts[event] == 1:
            names.append(short_event(event))
        else:
            names.append(f"{position}: {short_event(event)}")
    return names


def _others(record: Record, listed: int) -> list[str]:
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


def _is_doubted(member: Leading, record: Record) -> bool:
    return bool(record.members[member.position].caveats)


def member_table(whole: ProbabilityEstimate, target: float | None) -> Table:
    leading, names = leading_members(whole), _names(whole.record)
    columns = ["upper bound", "beta", "share"]
    if target is not None:
        columns.append("verdict")
    values, words, shown = np.empty((len(leading), len(columns))), {}, {}
    # No member of a union is likelier than the union.
    all_met = (
        target is not None
        and whole.record.event.union
        and Verdict(whole, whole, target).word() == "Met"
    )
    for row, member in enumerate(leading):
        upper = member.estimate.bounds["upper"]
        values[row, :3] = upper.value, -ndtri(upper.value), member.share
        shown[row, 0] = _figure(upper, _is_doubted(member, whole.record))
        shown[row, 1], shown[row, 2] = f"{values[row, 1]:.2f}", f"{member.share:.3f}"
        if target is not None:
            words[row, 3] = (
                "Met" if all_met else Verdict(member.estimate, member.estimate, target).word()
            )
            values[row, 3] = _CODES[words[row, 3]]
    notes = _others(whole.record, len(leading))
    if any("(!)" in text for text in shown.values()):
        notes.append("A bound marked (!) has a warning, which getMemberResult gives.")
    rows = [names[member.position] for member in leading]
    return Table("member", rows, columns, values, words, shown, notes)


def _figure(estimate: Estimate, doubted: bool) -> str:
    text = summary.figure(estimate.value, estimate.error)
    return f"{text} (!)" if estimate.fault or doubted else text


def _label(member: Leading) -> str:
    return short_event(member.estimate.record.subject["event"])


def _governing(leading: list[Leading], union: bool) -> str:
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


def member_blocks(whole: ProbabilityEstimate) -> list[summary.Block]:
    record = whole.record
    if not record.members or "failure" in record.subject:
        return []
    leading, rows = leading_members(whole)[:_SUMMARISED], []
    if not leading:
        return []
    for member in leading:
        doubted = _is_doubted(member, record)
        figures = (_figure(own, doubted) for own in (member.there, member.estimate.bounds["upper"]))
        rows.append([f"{member.position}: {_label(member)}", *figures])
    header = ["member", "Pf at the worst-case parameters", "its own upper bound"]
    notes = [_governing(leading, bool(record.event.union)), *_others(record, len(leading))]
    hints = [
        "getMemberTable(target) gives each a verdict. getMemberResult, with a number or a name, "
        "has their bounds and indices."
    ]
    return [summary.Block("Failure modes", header, rows, notes, hints=hints)]
