"""A record as a file, and back. The manual describes the format."""

from __future__ import annotations

import os
from typing import Any, Callable, TypeVar

import numpy as np
import openturns as ot

from .._typing import Array
from .._version import __version__
from ..densities.weighted import PER_POINT, WeightedSample
from ..estimation.part import SAMPLES, Part
from ..estimation.periods import Periods
from ..estimation.plain_record import from_plain, to_plain
from ..estimation.record import Record
from ..laws.inputs import Inputs
from . import archive, codec

Made = TypeVar("Made")
_PLAIN = {
    "kind": str,
    "subject": dict,
    "method": str,
    "calls": int,
    "streams": list,
    "converged": bool,
    "warnings": list,
    "facts": dict,
    "refined": dict,
}
_NUMBERS = ("relaxation", "resolution", "tolerance", "graded_to")


def _listed(point: Array | None) -> list[float] | None:
    return None if point is None else point.tolist()


def _encoded_part(part: Part, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Its arrays are added to `arrays`."""
    samples = {name: getattr(part, name) for name in SAMPLES if getattr(part, name) is not None}
    for name, sample in samples.items():
        columns = {column: getattr(sample, column) for column in PER_POINT}
        arrays.update({f"{prefix}/{name}/{k}": v for k, v in columns.items() if v is not None})
    spec = {
        "expansion": _listed(part.expansion),
        "station": _listed(part.station),
        "units": {name: int(sample.unit_count) for name, sample in samples.items()},
        **{name: float(getattr(part, name)) for name in _NUMBERS},
    }
    if part.given is not None:
        spec["given"] = _encoded_part(part.given, f"{prefix}/given", arrays)
    if part.periods is not None:
        spec["periods"] = True
        arrays.update({f"{prefix}/periods/{k}": v for k, v in vars(part.periods).items()})
    return spec


def _encoded(record: Record) -> tuple[dict[str, Any], dict[str, Array]]:
    """All but the inputs, which the members of a system share with it."""
    arrays = {f"history/{name}": array for name, array in record.history.items()}
    parts = [_encoded_part(part, str(index), arrays) for index, part in enumerate(record.parts)]
    plain = to_plain(vars(record))
    members = [_encoded(member) for member in plain["members"]]
    for index, (_, member_arrays) in enumerate(members):
        arrays.update({f"members/{index}/{name}": array for name, array in member_arrays.items()})
    header = {
        **{name: kind(plain[name]) for name, kind in _PLAIN.items()},
        "expansion": _listed(record.expansion),
        "parts": parts,
        "members": [member_fields for member_fields, _ in members],
    }
    return header, arrays


def write(record: Record, path: str | os.PathLike) -> None:
    header, arrays = _encoded(record)
    versions = {"otniss": __version__, "openturns": ot.__version__}
    archive.write(
        path, {"written_by": versions, **header, "box": codec.encode(record.inputs)}, arrays
    )


def _sample(
    arrays: dict[str, Array], prefix: str, unit_count: int, width: int | None
) -> WeightedSample:
    columns: dict[str, Any] = {name: arrays.pop(f"{prefix}/{name}", None) for name in PER_POINT}
    sample = WeightedSample(unit_count=int(unit_count), **columns)
    labels = np.concatenate([sample.units, sample.sources])
    sound = (
        all(len(column) == len(sample) for column in columns.values() if column is not None)
        and sample.points.ndim == 2
        and width in (None, sample.points.shape[1])
        and np.isfinite(sample.log_weights).all()
        and labels.dtype.kind == "i"
        and 0 <= labels.min(initial=0) <= labels.max(initial=0) < 2**31
        and max(sample.units.max(initial=0), 2) < sample.unit_count
    )
    if not sound:
        raise ValueError(f"the arrays of {prefix} do not fit together")
    return sample


def _point(values: list[float] | None, inputs: Inputs) -> Array | None:
    return None if values is None else inputs.space.vector(values)


def _part(spec: dict[str, Any], prefix: str, arrays: dict[str, Array], inputs: Inputs) -> Part:
    """Its arrays are taken out of `arrays`."""
    fields: dict[str, Any] = {
        name: _sample(
            arrays, f"{prefix}/{name}", count, None if name == "segments" else len(inputs.variables)
        )
        for name, count in spec["units"].items()
    }
    fields.update({name: float({"graded_to": 0, **spec}[name]) for name in _NUMBERS})
    if spec.get("station") is not None:
        fields["station"] = np.array(spec["station"], float)
    if "given" in spec:
        fields["given"] = _part(spec["given"], f"{prefix}/given", arrays, inputs)
    if spec.get("periods"):
        names = Periods.__dataclass_fields__
        periods = fields["periods"] = Periods(*(arrays.pop(f"{prefix}/periods/{k}") for k in names))
        if periods.shares.shape != (len(fields["sample"]), len(periods.times)):
            raise ValueError(f"the periods of {prefix} do not fit its sample")
    return Part(expansion=_point(spec["expansion"], inputs), **fields)


def _record(header: dict[str, Any], arrays: dict[str, Array], inputs: Inputs) -> Record:
    specs, own = header.get("members", []), {}
    by_member: dict[str, dict[str, Array]] = {str(index): {} for index in range(len(specs))}
    for name, array in arrays.items():
        if name.startswith("members/"):
            _, index, inner = name.split("/", 2)
            by_member[index][inner] = array
        else:
            own[name] = array
    members = [_record(*member, inputs) for member in zip(specs, by_member.values())]
    parts = [_part(spec, str(index), own, inputs) for index, spec in enumerate(header["parts"])]
    if {name.rpartition("/")[0] for name in own} - {"history"}:
        raise ValueError("it holds an array of no part")
    if not all(isinstance(header[name], kind) for name, kind in _PLAIN.items()):
        raise ValueError("its header has a value of the wrong type")
    history = {name[8:]: array for name, array in own.items() if name.startswith("history/")}
    plain = {name: header[name] for name in _PLAIN}
    plain.update(inputs=inputs, parts=parts, history=history, members=members)
    return Record(expansion=_point(header["expansion"], inputs), **from_plain(plain))


def read(path: str | os.PathLike, given: Any, make: Callable[[Record], Made]) -> Made:
    """`given` is as in `codec.decode`. Damage may only show when `make` uses the record."""
    header, arrays = archive.read(path)
    try:
        return make(_record(header, arrays, codec.decode(header["box"], given)))
    except codec.Missing as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
    except (
        KeyError,
        IndexError,
        TypeError,
        ValueError,
        AttributeError,
        RuntimeError,
        AssertionError,
    ) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
