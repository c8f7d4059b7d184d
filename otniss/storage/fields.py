"""A record's fields under the names that a result file gives them.

The stored names never change. This module maps them to the fields, which may be renamed.
"""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from .._arrays import Array
from .._caveats import Caveat, Kind
from ..estimation.records import (
    Event,
    FreeBoxes,
    History,
    Kriging,
    Record,
    Run,
    Stations,
    StoppedRun,
    Survey,
)

#: For each part of a record: the names under the key "facts", each with its field.
_FACTS = {
    "event": {
        "output": "output",
        "comparison": "comparison",
        "union": "union",
        "scales": "scales",
        "member": "is_member",
    },
    "run": {
        "size": "size",
        "earlier_calls": "earlier_calls",
        "undefined_calls": "undefined_calls",
        "design": "given_design",
        "refinement": "refinement",
        "formulas": "formulas",
        "versions": "versions",
    },
    "stations": {"stationed": "indices"},
    "free_boxes": {"pins": "pins", "searched": "searched", "notes": "notes"},
    "kriging": {
        "on_kriging": "used",
        "doubts": "threshold_errors",
        "kriging": "metamodel",
        "processes": "validations",
    },
}
#: For each part of a record: its fields that are stored as arrays of the same name.
_ARRAYS = {
    "run": ("check_points", "sampled_calls"),
    "stations": ("design",),
    "kriging": ("training", "conditions", "learning", "boundary_axes", "boundary"),
}
#: The edges of a free probability box, in the order in which they are stored.
_EDGES = ("lower", "upper")


def inner_records(record: Record) -> list[Record]:
    """Return a record's edges or its members, which a file stores alike."""
    return [record.edges[side] for side in _EDGES] if record.edges else list(record.members)


def header_of(record: Record) -> dict[str, Any]:
    """Return the plain values of a record, without its inputs, its parts and its inner records."""
    facts = {
        name: getattr(getattr(record, part), field)
        for part, fields in _FACTS.items()
        for name, field in fields.items()
    }
    facts["orientation"] = [record.event.sign, record.event.threshold]
    facts["aimed"] = {side: {"theta": theta} for side, theta in record.stations.aimed.items()}
    facts.update(within=record.within, scouting=record.scouting)
    return {
        "kind": record.kind,
        "subject": dict(record.subject),
        "method": record.run.method,
        "calls": int(record.run.calls),
        "streams": list(record.run.streams),
        "converged": bool(record.converged),
        "warnings": [[kind.name, text, side] for kind, text, side in record.caveats],
        "facts": facts,
        "refined": record.refined,
    }


def arrays_of(record: Record) -> dict[str, Array]:
    """Return the arrays that a file holds in its folder "history"."""
    arrays: dict[str, Any] = {**record.history, **record.stations.survey}
    for part, names in _ARRAYS.items():
        arrays.update({name: getattr(getattr(record, part), name) for name in names})
    arrays.update(record.kriging.fit_arrays)
    arrays.update({f"left_out_{i}": table for i, table in enumerate(record.kriging.left_out)})
    if (stopped := record.run.stopped) is not None:
        arrays["stopped_run"] = np.array([stopped.size, *stopped.seed])
        arrays.update({f"stopped_calls_{i}": table for i, table in enumerate(stopped.calls)})
    return {name: array for name, array in arrays.items() if array is not None}


def _take(arrays: dict[str, Array], names: Any) -> dict[str, Array]:
    return {name: arrays.pop(name) for name in names if name in arrays}


def _take_numbered(arrays: dict[str, Array], prefix: str) -> list[Array]:
    count = sum(name.startswith(prefix) for name in arrays)
    return [arrays.pop(f"{prefix}{index}") for index in range(count)]


def record_from(header: dict[str, Any], arrays: dict[str, Array], **built: Any) -> Record:
    """Return the record whose `header_of` and `arrays_of` these are.

    `built` are its `inputs`, `parts` and `expansion`, and its `inner` records.
    """
    facts = header["facts"]
    arrays = dict(arrays)  # Each field takes its own; those that are left are the Kriging fit's.
    fields: dict[str, dict[str, Any]] = {
        part: {field: facts[name] for name, field in names.items() if name in facts}
        for part, names in _FACTS.items()
    }
    for part, names in _ARRAYS.items():
        fields[part].update(_take(arrays, names))
    if "stopped_run" in arrays:
        size, *seed = arrays.pop("stopped_run").astype(int).tolist()
        fields["run"]["stopped"] = StoppedRun(size, seed, _take_numbered(arrays, "stopped_calls_"))
    history = cast(History, _take(arrays, History.__annotations__))
    survey = cast(Survey, _take(arrays, Survey.__annotations__))
    left_out = _take_numbered(arrays, "left_out_")
    sign, threshold = facts.get("orientation", (1.0, 0.0))
    aimed = {side: aim["theta"] for side, aim in facts.get("aimed", {}).items()}
    inner = built.pop("inner")
    has_edges = header["kind"] == "ProbabilityBoxResult"
    return Record(
        kind=header["kind"],
        subject=header["subject"],
        run=Run(header["method"], header["streams"], header["calls"], **fields["run"]),
        converged=header["converged"],
        caveats=[Caveat(Kind[kind], str(text), side) for kind, text, side in header["warnings"]],
        history=history,
        scouting=facts.get("scouting"),
        refined=header["refined"],
        within=facts.get("within", {}),
        members=() if has_edges else tuple(inner),
        edges={side: inner[i] for i, side in enumerate(_EDGES)} if has_edges else {},
        event=Event(sign=sign, threshold=threshold, **fields["event"]),
        stations=Stations(aimed=aimed, survey=survey, **fields["stations"]),
        free_boxes=FreeBoxes(**fields["free_boxes"]),
        kriging=Kriging(fit_arrays=arrays, left_out=left_out, **fields["kriging"]),
        **built,
    )
