"""A record as a file, and back. doc/formats.rst describes the format."""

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
_HEADER_TYPES = {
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
#: The fields of a part that are plain numbers.
_PART_NUMBERS = ("relaxation", "resolution", "tolerance", "graded_to")
#: The classes of a stored quantity, by name.
_QUANTITIES: dict[str, Any] = {kind.__name__: kind for kind in (Quantity, Variance, Quantile)}
#: The errors that a damaged header or array may cause.
_DAMAGE = (LookupError, TypeError, ValueError, AttributeError, RuntimeError, AssertionError)


def _listed(point: Array | None) -> list[float] | None:
    return None if point is None else point.tolist()


def _columns(sample: WeightedSample, prefix: str) -> dict[str, Array]:
    columns = {column: getattr(sample, column) for column in PER_POINT}
    return {f"{prefix}/{name}": array for name, array in columns.items() if array is not None}


def _encode_part(part: Part, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    """Return a part's entry in the header, and add its arrays to `arrays`."""
    samples = {name: getattr(part, name) for name in SAMPLES if getattr(part, name) is not None}
    for name, sample in samples.items():
        arrays.update(_columns(sample, f"{prefix}/{name}"))
    spec = {
        "expansion": _listed(part.expansion),
        "station": _listed(part.station),
        "units": {name: int(sample.unit_count) for name, sample in samples.items()},
        **{name: float(getattr(part, name)) for name in _PART_NUMBERS},
    }
    if part.given is not None:
        spec["given"] = _encode_part(part.given, f"{prefix}/given", arrays)
    if part.periods is not None:
        spec["periods"] = True
        arrays.update({f"{prefix}/periods/{k}": v for k, v in vars(part.periods).items()})
    return spec


def _encode_record(record: Record) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays, without the inputs, which a system's members share."""
    arrays = {f"history/{name}": array for name, array in arrays_of(record).items()}
    parts = [_encode_part(part, str(index), arrays) for index, part in enumerate(record.parts)]
    members = [_encode_record(member) for member in inner_records(record)]
    for index, (_, member_arrays) in enumerate(members):
        arrays.update({f"members/{index}/{name}": array for name, array in member_arrays.items()})
    header = {
        **header_of(record),
        "expansion": _listed(record.expansion),
        "parts": parts,
        "members": [member_fields for member_fields, _ in members],
    }
    return header, arrays


def _encode_quantity(quantity: Quantity) -> dict[str, Any]:
    if isinstance(quantity, Quantile):
        arguments = [quantity.share]
    else:
        arguments = [quantity.offset, quantity.probability, quantity.resolution, quantity.tolerance]
    return {"kind": type(quantity).__name__, "sample": quantity.sample, "arguments": arguments}


def described(estimate: ParametricEstimate) -> dict[str, Any]:
    """Return what a moment, quantile or CDF adds to its record: a term, or one per station."""
    if isinstance(quantity := estimate.quantity, Interpolated):
        terms = [{**_encode_quantity(local), "station": point} for point, local in quantity.given]
    else:
        terms = [_encode_quantity(quantity)]
    return {"name": estimate.name, "title": estimate.title, "terms": terms}


def estimate_from(record: Record, description: dict[str, Any]) -> ParametricEstimate:
    """The inverse of `described`."""
    stations = []
    for term in description["terms"]:
        structure = record.inputs.structure
        point = np.array(term.get("station", []), float)
        if len(point):
            structure = pinned(structure, record.stations.indices, point)
        quantity = _QUANTITIES[term["kind"]](structure.blocks, term["sample"], *term["arguments"])
        stations.append(Station(point, quantity))
    quantity = interpolated(record, stations) if len(stations[0].point) else stations[0].quantity
    return ParametricEstimate(record, quantity, description["name"], description["title"])


def write(file: IO[bytes], record: Record, description: dict[str, Any] | None) -> dict[str, Any]:
    """Write a record, and return the user's code that a file cannot hold, for `codec.decode`."""
    header, arrays = _encode_record(record)
    if description is not None:
        terms = [dict(term) for term in description["terms"]]
        for index, term in enumerate(terms):
            sample = term.pop("sample")
            arrays.update(_columns(sample, f"quantity/{index}"))
            term.update(units=int(sample.unit_count), station=list(term.get("station", [])))
        header["quantity"] = {**description, "terms": terms}
    versions = {"otniss": __version__, "openturns": ot.__version__}
    box = codec.encode(record.inputs)
    archive.pack(file, {"written_by": versions, **header, "box": box}, arrays)
    return codec.code_in(record.inputs, box)


def _decode_sample(
    arrays: dict[str, Array], prefix: str, unit_count: int, width: int | None
) -> WeightedSample:
    """Take a sample out of `arrays`, and check that its columns fit together."""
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


def _decode_part(
    spec: dict[str, Any], prefix: str, arrays: dict[str, Array], inputs: Inputs
) -> Part:
    """Build a part from its entry in the header, taking its arrays out of `arrays`."""
    fields: dict[str, Any] = {
        name: _decode_sample(
            arrays, f"{prefix}/{name}", count, None if name == "segments" else len(inputs.variables)
        )
        for name, count in spec["units"].items()
    }
    fields.update({name: float({"graded_to": 0, **spec}[name]) for name in _PART_NUMBERS})
    if spec.get("station") is not None:
        fields["station"] = np.array(spec["station"], float)
    if "given" in spec:
        fields["given"] = _decode_part(spec["given"], f"{prefix}/given", arrays, inputs)
    if spec.get("periods"):
        names = Periods.__dataclass_fields__
        periods = Periods(*(arrays.pop(f"{prefix}/periods/{k}") for k in names))
        if periods.shares.shape != (len(fields["sample"]), len(periods.times)):
            raise ValueError(f"the periods of {prefix} do not fit its sample")
        fields["periods"] = periods
    return Part(expansion=_point(spec["expansion"], inputs), **fields)


def _decode_record(
    header: dict[str, Any], arrays: dict[str, Array], inputs: Inputs, build: Callable[..., Record]
) -> Record:
    """Check a header and its arrays, and `build` the record and those of its members."""
    specs = header.get("members", [])
    own = {}
    by_member: dict[str, dict[str, Array]] = {str(index): {} for index in range(len(specs))}
    for name, array in arrays.items():
        if name.startswith("members/"):
            _, index, inner = name.split("/", 2)
            by_member[index][inner] = array
        else:
            own[name] = array
    members = [_decode_record(*member, inputs, build) for member in zip(specs, by_member.values())]
    parts = [
        _decode_part(spec, str(index), own, inputs) for index, spec in enumerate(header["parts"])
    ]
    if {name.rpartition("/")[0] for name in own} - {"history"}:
        raise ValueError("it holds an array of no part")
    if not all(isinstance(header[name], kind) for name, kind in _HEADER_TYPES.items()):
        raise ValueError("its header has a value of the wrong type")
    history = {name.removeprefix("history/"): array for name, array in own.items()}
    expansion = _point(header["expansion"], inputs)
    return build(header, history, inputs=inputs, parts=parts, expansion=expansion, inner=members)


def read(
    file: IO[bytes], path: str, make: Callable[..., Made], given: Any = None, code: Any = None
) -> Made:
    """Return what `make` gives for a file's record, and for the description of any quantity.

    `make` is called here as it may be the first to show that the file is damaged. `given` and
    `code` are as in `codec.decode`.
    """
    header, arrays = archive.unpack(file, path)
    try:
        inputs = codec.decode(header["box"], given, code)
        description = header.get("quantity")
        if description:
            width = len(inputs.variables)
            for index, term in enumerate(description["terms"]):
                term["sample"] = _decode_sample(arrays, f"quantity/{index}", term["units"], width)
        build = record_from if header["version"] == archive.FORMAT_VERSION else earlier_record
        return make(_decode_record(header, arrays, inputs, build), description)
    except codec.Missing as error:
        raise ValueError(f"cannot load {path}: {error}") from None
    except _DAMAGE as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
