"""What a pickle keeps of a quantity: the arguments of its class, so that all else may change."""

from __future__ import annotations

from typing import Any

from ..estimation.quantity import Quantile, Quantity, Variance
from ..estimation.record import Record
from ..estimation.stations.interpolated import Interpolated, interpolated
from ..estimation.stations.levels import Station
from ..laws.stations import pinned
from ..laws.structure import Structure

_ARGUMENTS = ("sample", "offset", "probability", "resolution", "tolerance")


def described(quantity: Quantity) -> dict[str, Any]:
    if isinstance(quantity, Interpolated):
        return {"stations": [(point, described(inner)) for point, inner in quantity.given]}
    if isinstance(quantity, Quantile):
        return {"sample": quantity.sample, "share": quantity.share}
    return {"linear": quantity.linear, **{name: getattr(quantity, name) for name in _ARGUMENTS}}


def _plain(structure: Structure, state: dict[str, Any]) -> Quantity:
    if "share" in state:
        return Quantile(structure.blocks, state["sample"], state["share"])
    kind = Quantity if state["linear"] else Variance
    return kind(structure.blocks, *(state[name] for name in _ARGUMENTS))


def restored(record: Record, state: dict[str, Any]) -> Quantity:
    structure, indices = record.inputs.structure, record.stationed
    if "stations" not in state:
        return _plain(structure, state)
    stations = [
        Station(point, _plain(pinned(structure, indices, point), quantity))
        for point, quantity in state["stations"]
    ]
    return interpolated(record, stations)
