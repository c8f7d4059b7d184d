"""Other questions that the record of a lifetime or of a condition answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .part import Part
from .record import Record, Subject


def worded(subject: Subject, window: Sequence[int] | None) -> str:
    """The event; over a lifetime, in a window of its periods."""
    text, given = subject["failure"], [subject["condition"]] if "condition" in subject else []
    if window is not None:
        times, (first, end) = subject["times"], window
        text += f" by the time {times[end - 1]:g}"
        given += [f"survival until {times[first - 1]:g}"] if first else []
    return f"{text}, given {' and '.join(given)}" if given else text


def window_of(record: Record) -> tuple[int, int] | None:
    periods = record.parts[0].periods if record.parts else None
    return None if periods is None else (int(periods.window[0]), int(periods.window[1]))


def in_window(record: Record, first: int, end: int) -> Record:
    """A first failure from the period `first` to that before `end`, given none earlier."""

    def moved(part: Part) -> Part:
        assert part.periods is not None
        return replace(part, periods=replace(part.periods, window=np.array([first, end])))

    def changed(inner: Record) -> Record:
        subject: Any = {**inner.subject, "event": worded(inner.subject, (first, end))}
        return inner.bare(
            kind="ProbabilityResult", parts=[*map(moved, inner.parts)], subject=subject
        )

    return record if window_of(record) == (first, end) else record.mapped(changed)


def of_the_condition(record: Record) -> Record:
    """Its own probability, whatever has been survived."""
    parts = [replace(part.given, station=part.station) for part in record.parts if part.given]
    subject: Subject = {"event": record.subject["condition"]}
    history = {name: table for name, table in record.history.items() if name == "profiles"}
    return record.bare(
        parts=parts, subject=subject, history=history, members=(), is_member=True, undefined_calls=0
    )
