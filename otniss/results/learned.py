"""What a result on Kriging says of its surrogate."""

from __future__ import annotations

import openturns as ot

from .._typing import Array
from ..drawing import histories
from ..estimation.record import Record, Validation
from ..kriging.metamodel import rebuild
from ..storage import earlier_metamodel


def learned(record: Record, key: str) -> Array:
    if "training" not in record.history:
        raise ValueError("this result has no surrogate: it needs one run with setKriging")
    return record.history[key]


def metamodel(record: Record, outputs: list[str]) -> ot.Function:
    learned(record, "training")
    if (facts := record.metamodel) is None:
        raise ValueError("the run stopped before a surrogate was fitted")
    history, live = record.history, record.surrogate
    if "fits" in facts:
        function = rebuild(facts, history, live)
    elif "centres" in facts:
        orientations = [[1.0, centre] for centre in facts["centres"]]
        function = earlier_metamodel.rebuild_all(facts["members"], history, orientations, live)
    else:
        function = earlier_metamodel.rebuild(facts, history, [record.sign, record.threshold], live)
    function.setInputDescription(record.inputs.variables)
    function.setOutputDescription(outputs)
    return function


def _validated(record: Record) -> list[tuple[Validation, Array]]:
    learned(record, "training")
    processes = enumerate(record.validations)
    found = [
        (process, record.history[f"left_out_{i}"])
        for i, process in processes
        if process["score"] is not None
    ]
    if not found:
        raise ValueError(
            "this surrogate has no leave-one-out check: the calls gave too few ordinary values, or "
            "an earlier version made it"
        )
    return found


def left_out_score(record: Record) -> float:
    return min(process["score"] or 0.0 for process, _ in _validated(record))


def left_out_graphs(record: Record) -> ot.GridLayout:
    return histories.left_out(_validated(record))


def notes(record: Record) -> list[str]:
    """For the summary."""
    found = []
    for check in record.validations[:8]:
        noise = f" Its noise, of standard deviation {check['noise']:.2g}, is smoothed out." * (
            check["noise"] > 0
        )
        if check["score"] is not None:
            found.append(
                f"Leave-one-out check of {check['output']}: Q2 = {check['score']:.4f}, and "
                f"{check['covered']:.0%} of the calls lie in their 95 % intervals.{noise}"
            )
    return found
