"""A record as a file, and back. The manual describes the format."""

from __future__ import annotations

from typing import IO, Any, Callable, TypeVar

import numpy as np
import openturns as ot

from .._arrays import Array
from .._version import __version__
from ..densities.weighted_sample import PER_POINT, WeightedSample
from ..estimation.bounds import ParametricEstimate
from ..estimation.parts import SAMPLES, Part, Periods
from ..estimation.quantities import Quantile, Quantity, Variance
from ..estimation.records import Record
from ..laws.imprecise_inputs import Inputs
from ..laws.replaced import pinned
from ..stations.interpolation import Interpolated, Station, interpolated
from . import archive, codec
from .earlier import earlier_record
from .fields import arrays_of, header_of, inner_records, record_from

Made = TypeVar("Made")
#: The type of each plain value in a header.
_TYPES = {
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
_QUANTITIES: dict[str, Any] = {kind.__name__: kind for kind in (Quantity, Variance, Quantile)}


def _listed(point: Array | None) -> list[float] | None:
    return None if point is None else point.tolist()


def _columns(sample: WeightedSample, prefix: str) -> dict[str, Array]:
    columns = {column: getattr(sample, column) for column in PER_POINT}
    return {f"{prefix}/{name}": array for name, array in columns.items() if array is not None}


def _encoded_part(part: Part, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Its arrays are added to `arrays`."""
    samples = {name: getattr(part, name) for name in SAMPLES if getattr(part, name) is not None}
    for name, sample in samples.items():
        arrays.update(_columns(sample, f"{prefix}/{name}"))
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
    arrays = {f"history/{name}": array for name, array in arrays_of(record).items()}
    parts = [_encoded_part(part, str(index), arrays) for index, part in enumerate(record.parts)]
    members = [_encoded(member) for member in inner_records(record)]
    for index, (_, member_arrays) in enumerate(members):
        arrays.update({f"members/{index}/{name}": array for name, array in member_arrays.items()})
    header = {
        **header_of(record),
        "expansion": _listed(record.expansion),
        "parts": parts,
        "members": [member_fields for member_fields, _ in members],
    }
    return header, arrays


def _term(quantity: Quantity) -> dict[str, Any]:
    if isinstance(quantity, Quantile):
        arguments = [quantity.share]
    else:
        arguments = [quantity.offset, quantity.probability, quantity.resolution, quantity.tolerance]
    return {"kind": type(quantity).__name__, "sample": quantity.sample, "arguments": arguments}


def described(estimate: ParametricEstimate) -> dict[str, Any]:
    """What a moment, a quantile or a CDF adds to its record: a term, or one for each station."""
    if isinstance(quantity := estimate.quantity, Interpolated):
        terms = [{**_term(own), "station": point} for point, own in quantity.given]
    else:
        terms = [_term(quantity)]
    return {"name": estimate.name, "title": estimate.title, "terms": terms}


def estimate_from(record: Record, description: dict[str, Any]) -> ParametricEstimate:
    """The inverse of `described`."""
    stations = []
    for term in description["terms"]:
        structure, point = record.inputs.structure, np.array(term.get("station", []), float)
        if len(point):
            structure = pinned(structure, record.stations.indices, point)
        quantity = _QUANTITIES[term["kind"]](structure.blocks, term["sample"], *term["arguments"])
        stations.append(Station(point, quantity))
    quantity = interpolated(record, stations) if len(stations[0].point) else stations[0].quantity
    return ParametricEstimate(record, quantity, description["name"], description["title"])


def write(file: IO[bytes], record: Record, description: dict[str, Any] | None) -> dict[str, Any]:
    """Returns the code of the user's that the file cannot hold, as `codec.decode` takes it."""
    header, arrays = _encoded(record)
    if description is not None:
        terms = [dict(term) for term in description["terms"]]
        for index, term in enumerate(terms):
            arrays.update(_columns(sample := term.pop("sample"), f"quantity/{index}"))
            term.update(units=int(sample.unit_count), station=list(term.get("station", [])))
        header["quantity"] = {**description, "terms": terms}
    versions = {"otniss": __version__, "openturns": ot.__version__}
    box = codec.encode(record.inputs)
    archive.pack(file, {"written_by": versions, **header, "box": box}, arrays)
    return codec.code_in(record.inputs, box)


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


def _record(
    header: dict[str, Any], arrays: dict[str, Array], inputs: Inputs, build: Callable[..., Record]
) -> Record:
    specs, own = header.get("members", []), {}
    by_member: dict[str, dict[str, Array]] = {str(index): {} for index in range(len(specs))}
    for name, array in arrays.items():
        if name.startswith("members/"):
            _, index, inner = name.split("/", 2)
            by_member[index][inner] = array
        else:
            own[name] = array
    members = [_record(*member, inputs, build) for member in zip(specs, by_member.values())]
    parts = [_part(spec, str(index), own, inputs) for index, spec in enumerate(header["parts"])]
    if {name.rpartition("/")[0] for name in own} - {"history"}:
        raise ValueError("it holds an array of no part")
    if not all(isinstance(header[name], kind) for name, kind in _TYPES.items()):
        raise ValueError("its header has a value of the wrong type")
    history = {name[8:]: array for name, array in own.items() if name.startswith("history/")}
    expansion = _point(header["expansion"], inputs)
    return build(header, history, inputs=inputs, parts=parts, expansion=expansion, inner=members)


def read(
    file: IO[bytes], path: str, make: Callable[..., Made], given: Any = None, code: Any = None
) -> Made:
    """`make` takes a record and any description, and may be the first to show that the file is
    damaged. `given` and `code` are as in `codec.decode`."""
    header, arrays = archive.unpack(file, path)
    try:
        inputs, description = codec.decode(header["box"], given, code), header.get("quantity")
        for index, term in enumerate(description["terms"] if description else ()):
            width = len(inputs.variables)
            term["sample"] = _sample(arrays, f"quantity/{index}", term["units"], width)
        build = record_from if header["version"] == archive.FORMAT_VERSION else earlier_record
        return make(_record(header, arrays, inputs, build), description)
    except codec.Missing as error:
        raise ValueError(f"cannot load {path}: {error}") from None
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
