"""What a result on Kriging says of its surrogate."""

from __future__ import annotations

import openturns as ot

from .._typing import Array
from ..drawing import histories
from ..estimation.record import Record, Validation


def learned(record: Record, key: str) -> Array:
    if "training" not in record.history:
        raise ValueError("this result has no surrogate: it needs one run with setKriging")
    return record.history[key]


def _validated(record: Record) -> list[tuple[Validation, Array]]:
    learned(record, "training")
    processes = enumerate(record.validations)
    found = [
        (own, record.history[f"left_out_{i}"]) for i, own in processes if own["score"] is not None
    ]
    if not found:
        raise ValueError(
            "this surrogate has no leave-one-out check: the calls gave too few ordinary values, or "
            "an earlier version made it"
        )
    return found


def left_out_score(record: Record) -> float:
    return min(own["score"] or 0.0 for own, _ in _validated(record))


def left_out_graphs(record: Record) -> ot.GridLayout:
    return histories.left_out(_validated(record))


def notes(record: Record) -> list[str]:
    """For the summary."""
    found = []
    for own in record.validations:
        noise = f" Its noise, of deviation {own['noise']:.2g}, is smoothed out." * (
            own["noise"] > 0
        )
        if own["score"] is not None:
            found.append(
                f"Leave-one-out check of {own['output']}: Q2 = {own['score']:.4f}, and "
                f"{own['covered']:.0%} of the calls lie in their 95 % intervals.{noise}"
            )
    return found
