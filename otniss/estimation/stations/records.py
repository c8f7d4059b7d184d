"""A record with stations, as a plain record for each."""

from __future__ import annotations

from dataclasses import replace

from ...laws.inputs import Inputs
from ...laws.stations import pinned
from ..record import Record


def by_station(record: Record) -> dict[bytes, Record]:
    """Each is under the bytes of its station. Its constraint is left behind."""
    groups: dict[bytes, list[int]] = {}
    for index, part in enumerate(record.parts):
        assert part.station is not None
        groups.setdefault(part.station.tobytes(), []).append(index)
    records = {}
    for key, rows in groups.items():
        point = record.parts[rows[0]].station
        assert point is not None
        records[key] = replace(
            record,
            inputs=Inputs(pinned(record.inputs.structure, record.stationed, point)),
            parts=[replace(record.parts[row], station=None) for row in rows],
            stationed=[],
            aimed={},
            within={},
            refined={side: rows.index(row) for side, row in record.refined.items() if row in rows},
        )
    return records
