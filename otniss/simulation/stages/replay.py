"""Going on from a run that was stopped, by making it again with its seed.

It asks for the same points, and the calls that were finished answer them. So it ends as if it had
never been stopped, whatever the algorithm was doing.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...estimation.record import Record
from ..previous import Previous, rules_out
from ..problem import Analysis, Problem


def seed_of(record: Record, method: str, size: int) -> list[int] | None:
    """That of a stopped run, if a run with these settings would repeat it."""
    plan = record.history.get("stopped_run")
    if plan is None or record.method != method or plan[0] != size:
        return None
    return plan[1:].astype(int).tolist()


def replayable(analysis: Analysis, seed: list[int], size: int, problem: Problem) -> Record:
    record, control = analysis(problem), problem.control
    if not control.reason:
        return record
    history = {"stopped_run": np.array([size, *seed])}
    for index, memory in enumerate(control.memories):
        if (table := memory.table()) is None:
            return record
        history[f"stopped_calls_{index}"] = table
    return replace(record, history={**record.history, **history})


def replayed(analysis: Analysis, previous: Previous, problem: Problem) -> Record:
    earlier, control, caveats = previous.record, problem.control, previous.check_model()
    tables = [table for name, table in earlier.history.items() if name.startswith("stopped_calls")]
    # The members of an event may have been built from their models in another way.
    same_models = [table.shape[1] for table in tables] == [own.width for own in control.memories]
    if not rules_out(caveats) and same_models:
        for memory, table in zip(control.memories, tables):
            memory.resume(table)
        control.offered = sum(map(len, tables))
    record = analysis(problem)
    return replace(record, earlier_calls=earlier.calls, caveats=record.caveats + caveats)
