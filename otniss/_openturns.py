"""Conversions to and from OpenTURNS objects, and what its API does not tell of them."""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Callable

import numpy as np
import openturns as ot

from ._arrays import Array, Values
from ._compat import REFUSALS


def refuse_class(candidate: Any, role: str) -> None:
    """Refuse a class that is given in place of an instance."""
    if isinstance(candidate, type):
        name = f"ot.{candidate.__name__}"
        raise TypeError(f"{role} is the class {name}: add brackets, as in {name}()")


def as_distribution(candidate: Any, role: str) -> ot.Distribution:
    """A private copy of a distribution, however the user spelt it."""
    if isinstance(candidate, (ot.DistributionParameters, ot.DistributionParametersImplementation)):
        candidate = ot.ParametrizedDistribution(candidate)
    kinds = (ot.Distribution, ot.DistributionImplementation, ot.PythonDistribution)
    refuse_class(candidate, role)
    if not isinstance(candidate, kinds):
        raise TypeError(f"{role} must be an OpenTURNS distribution, got {type(candidate).__name__}")
    return ot.Distribution(candidate)


def limits(interval: ot.Interval) -> tuple[Array, Array]:
    """The true ends of an interval; OpenTURNS stores a finite number for an infinite one."""
    low = np.where(list(interval.getFiniteLowerBound()), interval.getLowerBound(), -np.inf)
    high = np.where(list(interval.getFiniteUpperBound()), interval.getUpperBound(), np.inf)
    return low, high


def as_sample(rows: Array, names: list[str] | None = None) -> ot.Sample:
    sample = ot.Sample(np.ascontiguousarray(rows, float)) if rows.size else ot.Sample(*rows.shape)
    if names is not None:
        sample.setDescription(names)
    return sample


def as_model(model: Any) -> ot.Function:
    if not isinstance(model, (ot.Function, ot.FunctionImplementation, ot.OpenTURNSPythonFunction)):
        raise TypeError(
            f"model must be an ot.Function, got {type(model).__name__}; "
            "ot.PythonFunction makes one from a Python function"
        )
    return ot.Function(model)


def as_function(
    evaluate: Callable[[Array], Array],
    inputs: Sequence[str],
    output: str,
    gradient: Callable[[Array], Array] | None = None,
) -> ot.Function:
    """Wrap `evaluate`, which maps rows to one value each. `gradient` takes a single point."""
    size = len(inputs)

    def on_sample(sample: Values) -> Array:
        rows = np.array(sample, dtype=float) if size else np.empty((len(sample), 0))
        return np.ascontiguousarray(evaluate(rows.reshape(len(sample), size))[:, None])

    def on_point(point: Values) -> list[float]:
        return on_sample([point])[0].tolist()

    def slopes(point: Values) -> list[list[float]]:
        assert gradient is not None
        return gradient(np.array(point, dtype=float))[:, None].tolist()

    function = ot.PythonFunction(size, 1, on_point, on_sample, slopes if gradient else None)
    function.setInputDescription(list(inputs))
    function.setOutputDescription([output])
    return function


def as_interval(low: Array, high: Array) -> ot.Interval:
    return ot.Interval(ot.Point(np.ravel(low).tolist()), ot.Point(np.ravel(high).tolist()))


def as_histogram(sample: Array, name: str) -> ot.Distribution:
    """The distribution of a sample. It is not discrete, as that merges values below 1e-14."""
    values, counts = np.unique(sample, return_counts=True)
    if len(values) == 1:
        return ot.Distribution(ot.Dirac(float(values[0])))
    edges = np.unique(np.r_[values[0], (values[1:] + values[:-1]) / 2, values[-1]])
    masses = np.histogram(values, edges, weights=counts)[0] / counts.sum()
    widths = np.diff(edges)
    law = ot.Histogram(float(edges[0]), widths.tolist(), (masses / widths).tolist())
    law.setDescription([name])
    return ot.Distribution(law)


def class_name(distribution: ot.Distribution) -> str:
    # getImplementation gives no usable object for a Python distribution.
    return repr(distribution).split(maxsplit=1)[0].removeprefix("class=")


def parametrisation(law: ot.Distribution) -> str:
    """The class, such as ``LogNormalMuSigma``, behind a ParametrizedDistribution."""
    found = re.search(r"parameters=class=(\w+)", repr(law))
    return found.group(1) if found else ""


def log_pdf_of(law: ot.Distribution, x: Array) -> Array:
    values = np.array(law.computeLogPDF(ot.Sample(x.reshape(len(x), -1))))[:, 0]
    # Outside the support, OpenTURNS gives the lowest float instead of minus infinity.
    return np.where(values > -1e300, values, -np.inf)


def python_object(query: Callable[[], Any], kind: type) -> Any:
    """The Python instance of `kind` behind an OpenTURNS object, or None.

    OpenTURNS has no accessor for it, so a profiling hook catches `self` while `query` calls it.
    """
    found: list[Any] = []

    def hook(frame: Any, event: str, argument: Any) -> None:
        if isinstance(instance := frame.f_locals.get("self"), kind):
            found.append(instance)

    def watch() -> None:
        sys.setprofile(hook)
        query()

    # A thread of its own leaves any profiler as it is.
    thread = threading.Thread(target=watch)
    thread.start()
    thread.join()
    return found[0] if found else None


@contextmanager
def naming(what: str) -> Iterator[None]:
    """Re-raise an error from OpenTURNS, Boost or SciPy with the name of the input at fault."""
    try:
        yield
    except (*REFUSALS, ArithmeticError) as error:
        raise ValueError(f"the distribution of {what} cannot be used: {error}") from error
