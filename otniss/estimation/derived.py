"""Records for other questions that one run answers: another threshold or time, or its condition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._caveats import located
from ..densities.weighted_sample import WeightedSample
from .estimates import MIN_EFFECTIVE_SIZE
from .parts import Part
from .records import Record, Subject
from .weights import Weights


def _graded(part: Part) -> WeightedSample:
    assert part.graded is not None
    return part.graded


def _least_margin(graded: WeightedSample) -> float:
    """The least margin that enough independent sources reach."""
    order = np.argsort(graded.factors, kind="stable")
    firsts = np.sort(np.unique(graded.sources[order], return_index=True)[1])
    if len(firsts) < MIN_EFFECTIVE_SIZE:
        return np.inf
    return float(graded.factors[order[firsts[MIN_EFFECTIVE_SIZE - 1]]])


def _require_other_thresholds(record: Record) -> None:
    if "failure" in record.subject:
        raise ValueError("a run with a condition or a LifetimeEvent keeps no other threshold")
    if record.event.comparison is None:
        raise ValueError(
            "this result has no single threshold to move: its event is a union or an "
            "intersection, or an earlier version made it. Run again with one ThresholdEvent"
        )
    if all(part.graded is not None for part in record.parts):
        return
    if record.kriging.used:
        raise ValueError(
            "Kriging has only learned the event's own threshold: use setThresholdRange"
        )
    raise ValueError(
        f"this run ({record.run.method.lower()}) kept no outputs for other thresholds: "
        "use ImpreciseMonteCarlo, ImpreciseSubsetSimulation with setKeepSample(True), or "
        "Kriging with setThresholdRange"
    )


def _supported_margins(record: Record) -> Array:
    """The least and the greatest margin to which the threshold can be moved."""
    if record.edges:
        ranges = np.array([_supported_margins(edge) for edge in record.edges.values()])
        low, high = ranges[:, 0].max(), ranges[:, 1].min()
    else:
        _require_other_thresholds(record)
        samples = [_graded(part) for part in record.parts]
        highest = max(s.factors[np.isfinite(s.factors)].max(initial=-np.inf) for s in samples)
        low = min(map(_least_margin, samples))
        high = min(highest, *(part.graded_to for part in record.parts))
        if learned := record.kriging.threshold_errors:
            low = max(low, learned[0][0])
            high = min(high, learned[-1][0])
    if low > high:
        raise ValueError("this run has too few points for any threshold: use more samples")
    return np.array([low, high])


def exceedance_margins(record: Record) -> Array:
    """The range of margins worth drawing: those supported, until Pf passes 0.5 all over the box."""
    low, high = _supported_margins(record)
    medians = []
    for run in record.edges.values() or [record]:
        for part in run.parts:
            if part.expansion is None:
                graded = _graded(part).take(np.argsort(_graded(part).factors))
                structure = run.structure_of(part)
                log_weights = Weights(structure.blocks, graded).at(structure.space.probes(8))
                least_cdf = np.exp(log_weights).cumsum(axis=1).min(axis=0)
                medians.append(np.r_[graded.factors, np.inf][(least_cdf < 0.5).sum()])
    end = max(medians, default=high)
    return np.array([low, min(high, end) if end > low else high])


def at_threshold(record: Record, threshold: float) -> Record:
    """The record of the same event at another threshold."""
    ends = _supported_margins(record)
    margin = record.event.sign * (threshold - record.event.threshold)
    slack = 1e-9 * np.ptp(ends)
    if not ends[0] - slack <= margin <= ends[1] + slack:
        low, high = np.sort(record.event.outputs(ends))
        remedy = "Run the event at that threshold"
        if record.kriging.used:
            remedy = "Widen setThresholdRange"
        raise ValueError(
            f"this run supports thresholds from {low:.6g} to {high:.6g}, not {threshold:g}. "
            + remedy
        )
    return record.mapped(lambda inner: _with_threshold(inner, threshold, margin))


def _with_threshold(record: Record, threshold: float, margin: float) -> Record:
    surrogate_errors = np.reshape(record.kriging.threshold_errors, (-1, 2))
    tolerance = float(np.interp(margin, *surrogate_errors.T)) if len(surrogate_errors) else 0.0
    ties_fail = str(record.event.comparison).endswith("=")

    def cut(part: Part) -> Part:
        graded = _graded(part)
        # A tie with the run's own threshold is stored as a tiny margin.
        shifted = np.where(abs(graded.factors) < 1e-199, 0, graded.factors) - margin
        failed = graded.take(shifted <= 0 if ties_fail else shifted < 0)
        return replace(
            part,
            sample=replace(failed, values=None),
            complement=None,
            segments=None,
            graded=replace(graded, values=shifted),
            graded_to=part.graded_to - margin,
            tolerance=tolerance,
        )

    # Only the number at its end changes: the label of an edge has further words in front.
    label = record.subject["event"].removesuffix(f"{record.event.threshold:.12g}")
    moved = record.bare(
        kind=record.kind if record.edges else "ProbabilityResult",
        parts=[cut(part) for part in record.parts],
        subject={**record.subject, "event": f"{label}{threshold:.12g}"},
        caveats=located("at the run's own threshold", record.caveats),
    )
    moved = moved.with_kriging(threshold_errors=(surrogate_errors - [margin, 0]).tolist())
    return moved.with_event(threshold=threshold).with_free_boxes(pins=())


def worded(subject: Subject, window: Sequence[int] | None) -> str:
    """The event as text, with any condition; over a lifetime, in a window of its periods."""
    text = subject["failure"]
    given = [subject["condition"]] if "condition" in subject else []
    if window is not None:
        first, end = window
        text += f" by the time {subject['times'][end - 1]:g}"
        if first:
            given.append(f"survival until {subject['times'][first - 1]:g}")
    return f"{text}, given {' and '.join(given)}" if given else text


def window_of(record: Record) -> tuple[int, int] | None:
    """Over a lifetime, the first period in which a failure counts and the one after the last."""
    periods = record.parts[0].periods if record.parts else None
    return None if periods is None else (int(periods.window[0]), int(periods.window[1]))


def in_window(record: Record, first: int, end: int) -> Record:
    """The record of a first failure in the periods from `first` to `end` - 1, given none before."""

    def moved(part: Part) -> Part:
        assert part.periods is not None
        return replace(part, periods=replace(part.periods, window=np.array([first, end])))

    def changed(inner: Record) -> Record:
        subject: Any = {**inner.subject, "event": worded(inner.subject, (first, end))}
        parts = [moved(part) for part in inner.parts]
        return inner.bare(kind="ProbabilityResult", parts=parts, subject=subject)

    return record if window_of(record) == (first, end) else record.mapped(changed)


def condition_record(record: Record) -> Record:
    """The record of the condition's own probability, whatever periods have been survived."""
    parts = [replace(part.given, station=part.station) for part in record.parts if part.given]
    subject: Subject = {"event": record.subject["condition"]}
    condition = record.bare(parts=parts, subject=subject, members=())
    # The rest of a survey is about failure, and says nothing of the condition.
    if "profiles" in (survey := record.stations.survey):
        condition = condition.with_stations(survey={"profiles": survey["profiles"]})
    return condition.with_event(is_member=True).with_run(undefined_calls=0)
