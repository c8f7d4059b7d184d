"""Saving and loading results. The manual describes the format."""

from __future__ import annotations

import os
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._typing import Array
from .._version import __version__
from ..inputs import codec
from ..inputs.box import ImpreciseDistribution
from ..sampling.weighted import PER_POINT, WeightedSample
from . import archive
from .histories import ImportanceSamplingResult, LineSamplingResult, SubsetResult
from .moments import MomentResult
from .probability import ProbabilityResult
from .record import SAMPLES, Part, Record

_CLASSES = (
    ProbabilityResult,
    SubsetResult,
    LineSamplingResult,
    ImportanceSamplingResult,
    MomentResult,
)
KINDS: dict[str, Callable[[Record], ProbabilityResult | MomentResult]] = {
    kind.__name__: kind for kind in _CLASSES
}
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
_NUMBERS = ("relaxation", "resolution", "tolerance")


def _listed(point: Array | None) -> list[float] | None:
    return None if point is None else point.tolist()


def write(record: Record, path: str | os.PathLike) -> None:
    arrays = {f"history/{name}": array for name, array in record.history.items()}
    parts = []
    for index, part in enumerate(record.parts):
        samples = {name: getattr(part, name) for name in SAMPLES if getattr(part, name) is not None}
        for name, sample in samples.items():
            columns = {column: getattr(sample, column) for column in PER_POINT}
            arrays.update({f"{index}/{name}/{k}": v for k, v in columns.items() if v is not None})
        parts.append(
            {
                "expansion": _listed(part.expansion),
                "units": {name: int(sample.unit_count) for name, sample in samples.items()},
                **{name: float(getattr(part, name)) for name in _NUMBERS},
            }
        )
    header = {
        "written_by": {"otniss": __version__, "openturns": ot.__version__},
        **{name: kind(getattr(record, name)) for name, kind in _PLAIN.items()},
        "expansion": _listed(record.expansion),
        "box": codec.encode(record.box),
        "parts": parts,
    }
    archive.write(path, header, arrays)


def _sample(
    arrays: dict[str, Array], prefix: str, unit_count: int, width: int | None
) -> WeightedSample:
    columns: dict[str, Any] = {name: arrays.get(f"{prefix}/{name}") for name in PER_POINT}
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


def _record(header: dict[str, Any], arrays: dict[str, Array], given: Any) -> Record:
    box = codec.decode(header["box"], given)

    def point(values: list[float] | None) -> Array | None:
        return None if values is None else box._space.vector(values)

    parts = []
    for index, spec in enumerate(header["parts"]):
        samples = {
            name: _sample(
                arrays, f"{index}/{name}", count, None if name == "segments" else box.getDimension()
            )
            for name, count in spec["units"].items()
        }
        numbers = {name: float(spec[name]) for name in _NUMBERS}
        fields: dict[str, Any] = {**samples, **numbers}
        parts.append(Part(expansion=point(spec["expansion"]), **fields))
    if not all(isinstance(header[name], kind) for name, kind in _PLAIN.items()):
        raise ValueError("its header has a value of the wrong type")
    history = {name[8:]: array for name, array in arrays.items() if name.startswith("history/")}
    plain = {name: header[name] for name in _PLAIN}
    return Record(
        box=box, parts=parts, expansion=point(header["expansion"]), history=history, **plain
    )


def load(
    path: str | os.PathLike,
    builder: Callable[[ot.Point], ot.Distribution] | None = None,
    distribution: ot.Distribution | None = None,
    box: ImpreciseDistribution | None = None,
) -> ProbabilityResult | MomentResult:
    """Read a result that ``save`` wrote. Every query and graph works, without the model.

    No code is run from the file, so whatever was code has to be passed again. The error says
    which argument is needed, and one that differs from the original is refused.

    Parameters
    ----------
    path : path
    builder : callable, optional
        The function that was given to :meth:`ImpreciseDistribution.FromFunction`.
    distribution : :class:`openturns.Distribution`, optional
        The inputs, if they hold a Python distribution or another kind that a file cannot.
    box : :class:`ImpreciseDistribution`, optional
        The whole box, which serves in every case.

    Examples
    --------
    >>> import os, tempfile
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> case = ToyCase(1)
    >>> algo = otniss.ImpreciseMonteCarlo(case.event, case.box)
    >>> algo.run()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     algo.getResult().save(os.path.join(folder, "toy.otniss"))
    ...     result = otniss.load(os.path.join(folder, "toy.otniss"))
    >>> result.getCallsNumber()
    10000
    """
    given = [argument for argument in (builder, distribution, box) if argument is not None]
    if len(given) > 1:
        raise ValueError("pass only one of builder, distribution and box")
    header, arrays = archive.read(path)
    try:
        return KINDS[header["kind"]](_record(header, arrays, given[0] if given else None))
    except codec.Missing as error:
        raise ValueError(f"cannot load {os.fspath(path)}: {error}") from None
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
