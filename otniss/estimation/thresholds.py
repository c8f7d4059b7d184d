"""The same run at another threshold, from the points whose margins it has kept."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Array
from .diagnostics import FEWEST_UNITS
from .part import Part
from .record import Record


def _deepest(part: Part) -> float:
    """The least margin that enough sources reach."""
    assert part.graded is not None
    order = np.argsort(part.graded.factors, kind="stable")
    firsts = np.sort(np.unique(part.graded.sources[order], return_index=True)[1])
    enough = len(firsts) >= FEWEST_UNITS
    return float(part.graded.factors[order[firsts[FEWEST_UNITS - 1]]]) if enough else np.inf


def supported_margins(record: Record) -> Array:
    """The least and the greatest margin at which the record can be cut."""
    facts, parts = record.facts, record.parts
    if "comparison" not in facts:
        raise ValueError(
            "this result has no single threshold to move: its event is a union or an "
            "intersection, or an earlier version made it. Run again with one ThresholdEvent"
        )
    if any(part.graded is None for part in parts):
        surrogate = "training" in record.history or "on_kriging" in facts
        raise ValueError(
            "Kriging has only learned the event's own threshold: use setThresholdRange"
            if surrogate
            else "this run has kept no outputs for other thresholds: use ImpreciseMonteCarlo, "
            "ImpreciseSubsetSimulation with setKeepSample(True), or Kriging with setThresholdRange"
        )
    values = [part.graded.factors for part in parts if part.graded is not None]
    highest = max(own[np.isfinite(own)].max(initial=-np.inf) for own in values)
    ends = [min(map(_deepest, parts)), min(highest, *(part.graded_to for part in parts))]
    if learned := facts.get("doubts"):
        ends = [max(ends[0], learned[0][0]), min(ends[1], learned[-1][0])]
    if ends[0] > ends[1]:
        raise ValueError("this run has too few points for any threshold: use more samples")
    return np.array(ends)


def at_threshold(record: Record, threshold: float) -> Record:
    ends, facts = supported_margins(record), record.facts
    (sign, old), comparison = facts["orientation"], facts["comparison"]
    margin, slack = sign * (threshold - old), 1e-9 * np.ptp(ends)
    if not ends[0] - slack <= margin <= ends[1] + slack:
        low, high = np.sort(record.outputs(ends))
        remedy = "Run the event at that threshold"
        raise ValueError(
            f"this run supports thresholds from {low:.6g} to {high:.6g}, not {threshold:g}. "
            + ("Widen setThresholdRange" if "doubts" in facts else remedy)
        )
    doubts = np.array(facts.get("doubts", [[0.0, 0.0]]))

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
            tolerance=float(np.interp(margin, *doubts.T)),
        )

    kept: dict[str, Any] = {
        name: facts[name] for name in ("stationed", "output", "comparison") if name in facts
    }
    if "doubts" in facts:
        kept.update(doubts=(doubts - [margin, 0]).tolist(), on_kriging=True)
    return replace(
        record,
        kind="ProbabilityResult",
        parts=[cut(part) for part in record.parts],
        subject={**record.subject, "event": f"{facts['output']} {comparison} {threshold:.12g}"},
        warnings=[f"at the run's own threshold, {text}" for text in record.warnings],
        facts={**kept, "orientation": [sign, threshold]},
        history={name: own for name, own in record.history.items() if name == "profiles"},
        refined={},
        surrogate=None,
    )
