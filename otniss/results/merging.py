"""Pooling results of the same event and box."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.estimate import estimate_at
from ..estimation.moments import Outputs
from ..estimation.quantity import Quantity
from ..estimation.record import Record
from ..storage import codec
from .moments import MomentResult
from .probability import ProbabilityResult
from .recorded import record_of

#: Runs that differ by more standard errors than this are not of the same model.
_DISAGREEMENT = 7.0
#: Among more runs, a chain of checks misses little, and all the pairs would be slow.
_MOST_FOR_ALL_PAIRS = 8


def _same_box(first: Record, second: Record) -> bool:
    specs = [codec.encode(record.inputs) for record in (first, second)]
    keys = ("parameters", "constrained", "constraint")
    prints = [np.array(spec["fingerprint"]) for spec in specs]
    return all(specs[0][key] == specs[1][key] for key in keys) and codec.same_fingerprint(*prints)


def _first_quantity(record: Record) -> Quantity:
    if "outputs" not in record.subject:
        return ProbabilityEstimate(record).quantity
    values = (outputs := Outputs(record)).values[:, 0]
    return outputs.expectation(np.where(np.isfinite(values), values, 0))


def _contradict(first: Record, second: Record) -> bool:
    """Whether two results differ by far more than their errors, at a θ that both cover."""
    quantities = [_first_quantity(record) for record in (first, second)]
    points = [record.expansion for record in (first, second) if record.expansion is not None]
    for theta in [first.inputs.space.center, *points]:
        a, b = (estimate_at(quantity, theta) for quantity in quantities)
        apart = abs(a.value - b.value) - 1e-9 * abs(a.value)
        supported = not (a.support.fault or b.support.fault)
        if supported and apart > _DISAGREEMENT * np.hypot(a.error, b.error):
            return True
    return False


def _check_pair(a: Record, b: Record) -> None:
    subjects = [{**record.subject, "model": None} for record in (a, b)]
    models = {record.subject["model"] for record in (a, b)} - {""}
    if subjects[0] != subjects[1] or len(models) > 1:
        raise ValueError(
            f"these results are of different events or models, {a.subject} and {b.subject}, "
            "so they cannot be merged"
        )
    if not _same_box(a, b):
        raise ValueError(
            "these results have different imprecise distributions, so they cannot be merged"
        )
    if _contradict(a, b):
        raise ValueError(
            f"two of these results differ by over {_DISAGREEMENT:g} standard errors: they are of "
            "different models, or one has missed a failure region"
        )


def merge(results: Iterable[Any]) -> ProbabilityResult | MomentResult:
    """Pool independent results of the same event, or the same model, and the same box.

    They may come from any algorithms, sampling densities and machines. Each region of the inputs
    counts for the run that covers it best, so that the error is about that of the best run at
    every θ, or less. If all are local, the HDMR is the cut-HDMR about the first expansion point;
    otherwise it is the RS-HDMR. The algorithms' histories are left behind.

    Parameters
    ----------
    results : sequence of :class:`ProbabilityResult`, or of :class:`MomentResult`

    Raises
    ------
    ValueError
        If the results differ in their event or box, share a seed, or contradict one another.

    Examples
    --------
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> case = ToyCase(1)
    >>> algo = otniss.ImpreciseMonteCarlo(case.event, case.box)
    >>> results = []
    >>> for run in range(3):
    ...     algo.run()
    ...     results.append(algo.getResult())
    >>> otniss.merge(results).getCallsNumber()
    30000
    """
    results = list(results) if isinstance(results, Iterable) else []
    kinds: tuple = (ProbabilityResult, MomentResult)
    kind = next((k for k in kinds if all(isinstance(result, k) for result in results)), None)
    if not results or kind is None:
        raise ValueError("merge takes a list of probability results, or a list of moment results")
    if len(results) == 1:
        return results[0]
    records = [record_of(result) for result in results]
    few = len(records) <= _MOST_FOR_ALL_PAIRS
    for pair in itertools.combinations(records, 2) if few else zip(records, records[1:]):
        _check_pair(*pair)
    streams = [stream for record in records for stream in record.streams]
    if len(set(streams)) < len(streams):
        raise ValueError(
            "two of these results come from the same seed or the same design, so they are not "
            "independent; give each run its own ot.RandomGenerator.SetSeed"
        )
    local = all(record.expansion is not None for record in records)
    merged = kind(
        replace(
            records[0],
            kind=kind.__name__,
            parts=[part for record in records for part in record.parts],
            expansion=records[0].expansion if local else None,
            method=f"{len(records)} merged runs",
            calls=sum(record.calls for record in records),
            converged=all(record.converged for record in records),
            warnings=list(dict.fromkeys(f"in one run, {w}" for r in records for w in r.warnings)),
            streams=streams,
            facts={"design": "given"} if all("design" in r.facts for r in records) else {},
            history={},
            refined={},
            surrogate=None,
        )
    )
    for message in merged.getWarnings():
        _checks.warn(message)
    return merged
