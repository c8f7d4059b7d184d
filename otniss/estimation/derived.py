"""Other questions that one record answers: another threshold, another time, its condition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._caveats import located
from .estimates import FEWEST_UNITS
from .parts import Part
from .records import Record, Subject
from .weights import Weights


def _deepest(part: Part) -> float:
    """The least margin that enough sources reach."""
    assert part.graded is not None
    order = np.argsort(part.graded.factors, kind="stable")
    firsts = np.sort(np.unique(part.graded.sources[order], return_index=True)[1])
    enough = len(firsts) >= FEWEST_UNITS
    return float(part.graded.factors[order[firsts[FEWEST_UNITS - 1]]]) if enough else np.inf


def supported_margins(record: Record) -> Array:
    """The least and the greatest margin at which the record can be cut."""
    if record.edges:
        lower, upper = (supported_margins(edge) for edge in record.edges.values())
        return _ordered(max(lower[0], upper[0]), min(lower[1], upper[1]))
    parts = record.parts
    if "failure" in record.subject:
        raise ValueError("a run with a condition or a LifetimeEvent keeps no other threshold")
    if record.event.comparison is None:
        raise ValueError(
            "this result has no single threshold to move: its event is a union or an "
            "intersection, or an earlier version made it. Run again with one ThresholdEvent"
        )
    if any(part.graded is None for part in parts):
        raise ValueError(
            "Kriging has only learned the event's own threshold: use setThresholdRange"
            if record.kriging.used
            else f"this run ({record.run.method.lower()}) kept no outputs for other thresholds: "
            "use ImpreciseMonteCarlo, ImpreciseSubsetSimulation with setKeepSample(True), or "
            "Kriging with setThresholdRange"
        )
    values = [part.graded.factors for part in parts if part.graded is not None]
    highest = max(value[np.isfinite(value)].max(initial=-np.inf) for value in values)
    ends = [min(map(_deepest, parts)), min(highest, *(part.graded_to for part in parts))]
    if learned := record.kriging.threshold_errors:
        ends = [max(ends[0], learned[0][0]), min(ends[1], learned[-1][0])]
    return _ordered(*ends)


def changing_margins(record: Record) -> Array:
    """The same, short of where the probability has stopped changing: it is then above a half all
    over the box."""
    low, high = supported_margins(record)
    medians = []
    for run in record.edges.values() or [record]:
        for part in run.parts:
            assert part.graded is not None
            if part.expansion is None:
                graded = part.graded.take(np.argsort(part.graded.factors))
                structure = run.structure_of(part)
                weights = Weights(structure.blocks, graded).at(structure.space.probes(8))
                masses = np.exp(weights).cumsum(axis=1)
                medians.append(np.r_[graded.factors, np.inf][(masses.min(axis=0) < 0.5).sum()])
    end = max(medians, default=high)
    return np.array([low, min(high, end) if end > low else high])


def _ordered(low: float, high: float) -> Array:
    if low > high:
        raise ValueError("this run has too few points for any threshold: use more samples")
    return np.array([low, high])


def at_threshold(record: Record, threshold: float) -> Record:
    ends = supported_margins(record)
    margin, slack = record.event.sign * (threshold - record.event.threshold), 1e-9 * np.ptp(ends)
    if not ends[0] - slack <= margin <= ends[1] + slack:
        low, high = np.sort(record.event.outputs(ends))
        raise ValueError(
            f"this run supports thresholds from {low:.6g} to {high:.6g}, not {threshold:g}. "
            + (
                "Widen setThresholdRange"
                if record.kriging.used
                else "Run the event at that threshold"
            )
        )
    return record.mapped(lambda inner: _moved(inner, threshold, margin))


def _moved(record: Record, threshold: float, margin: float) -> Record:
    doubts, comparison = (
        np.reshape(record.kriging.threshold_errors, (-1, 2)),
        str(record.event.comparison),
    )

    def cut(part: Part) -> Part:
        assert part.graded is not None
        # A tie with the run's own threshold is stored as a tiny margin.
        shifted = np.where(abs(part.graded.factors) < 1e-199, 0, part.graded.factors) - margin
        failed = part.graded.take(shifted <= 0 if comparison.endswith("=") else shifted < 0)
        return replace(
            part,
            sample=replace(failed, values=None),
            complement=None,
            segments=None,
            graded=replace(part.graded, values=shifted),
            graded_to=part.graded_to - margin,
            tolerance=float(np.interp(margin, *doubts.T)) if len(doubts) else 0.0,
        )

    # The event of an edge has some words before its condition.
    event = (
        record.subject["event"].removesuffix(f"{record.event.threshold:.12g}") + f"{threshold:.12g}"
    )
    moved = record.bare(
        kind=record.kind if record.edges else "ProbabilityResult",
        parts=[cut(part) for part in record.parts],
        subject={**record.subject, "event": event},
        caveats=located("at the run's own threshold", record.caveats),
    )
    moved = moved.with_kriging(threshold_errors=(doubts - [margin, 0]).tolist())
    return moved.with_event(threshold=threshold).with_free_boxes(pins=())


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
    condition = record.bare(parts=parts, subject=subject, members=())
    # The first-order estimates are of the failure, and say nothing of the condition.
    if "profiles" in (survey := record.stations.survey):
        condition = condition.with_stations(survey={"profiles": survey["profiles"]})
    return condition.with_event(is_member=True).with_run(undefined_calls=0)
