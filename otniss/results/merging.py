"""Pooling results of the same event and box."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._caveats import located
from ..estimation.records import Record, combined
from ..storage import codec
from ..storage.comparing import (
    MAX_STANDARD_ERRORS_APART,
    contradict,
    from_different_models,
    same_subject,
)
from .base import record_of, with_warnings
from .free_box_result import ProbabilityBoxResult
from .moment_result import MomentResult
from .probability_result import ProbabilityResult

#: Up to this many runs, every pair is compared. Beyond it, only neighbours are, to save time.
_MAX_RUNS_FOR_ALL_PAIRS = 8


def _check_pair(a: Record, b: Record) -> None:
    """Raise a ValueError unless both records are of the same problem."""
    if a.within or b.within:
        raise ValueError("merge whole results, and then call getResultWithin on the merged one")
    if not same_subject(a.subject, b.subject):
        raise ValueError(
            f"these results are of different events or models, {a.subject} and {b.subject}, "
            "so they cannot be merged"
        )
    if not codec.same_inputs(a.inputs, b.inputs):
        raise ValueError(
            "these results have different imprecise distributions, so they cannot be merged"
        )
    if a.edges.get("upper", a).stations.indices != b.edges.get("upper", b).stations.indices:
        raise ValueError("a result with stations can only be merged with one that has them too")
    if from_different_models(a, b):
        raise ValueError(
            "two of these results are of different models, so they cannot be merged: the calls of "
            "one do not fit the values that the other got around them"
        )
    if contradict(a, b):
        raise ValueError(
            f"two of these results differ by over {MAX_STANDARD_ERRORS_APART:g} standard errors: "
            "they are of different models, or one has missed a failure region"
        )


def _threshold_errors(records: list[Record]) -> list[list[float]]:
    """The surrogates' worst error, over the thresholds that every run on Kriging has learned."""
    tables = np.array(
        [record.kriging.threshold_errors for record in records if record.kriging.threshold_errors]
    )
    if not len(tables):
        return []
    margins = np.linspace(tables[:, 0, 0].max(), tables[:, -1, 0].min(), tables.shape[1])
    return np.c_[margins, np.full(len(margins), tables[:, :, 1].max())].tolist()


def _merged(records: list[Record]) -> Record:
    kind = "MomentResult" if "outputs" in records[0].subject else "ProbabilityResult"
    local = all(record.expansion is not None for record in records)

    def pooled(record: Record) -> Record:
        return record.bare(
            kind=record.kind if record.edges else kind,
            expansion=record.expansion if local else None,
            caveats=located("in one run", record.caveats),
            scouting=record.scouting,
        ).with_kriging(threshold_errors=_threshold_errors(records))

    runs = [record.run for record in records]
    checked = next((run for run in runs if run.check_points is not None), runs[0])
    merged = combined(records).mapped(pooled)
    merged = merged.with_free_boxes(pins=max((r.free_boxes.pins for r in records), key=len))
    return merged.with_run(
        method=f"{len(runs)} merged runs",
        calls=sum(run.calls for run in runs),
        streams=[stream for run in runs for stream in run.streams],
        check_points=checked.check_points,
        sampled_calls=checked.sampled_calls,
        given_design=all(run.given_design for run in runs),
        versions="; ".join(dict.fromkeys(run.versions for run in runs)),
    )


def merge(results: Iterable[Any]) -> ProbabilityResult | ProbabilityBoxResult | MomentResult:
    """Pool independent results of the same event, or the same model, and the same box.

    They may come from any algorithms, sampling densities and machines. Each region of the inputs
    counts for the run that covers it best, so that the error is about that of the best run at
    every θ, or less. If all are local, the HDMR is the cut-HDMR about the first expansion point;
    otherwise it is the RS-HDMR. The algorithms' histories are left behind.

    Parameters
    ----------
    results : sequence
        Of :class:`ProbabilityResult`, of :class:`ProbabilityBoxResult` or of :class:`MomentResult`.

    Raises
    ------
    ValueError
        If the results differ in their event, model or box, share a seed, or contradict one another.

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
    kinds: tuple = (ProbabilityResult, ProbabilityBoxResult, MomentResult)
    kind = next((k for k in kinds if all(isinstance(result, k) for result in results)), None)
    if not results or kind is None:
        raise ValueError("merge takes a list of probability results, or a list of moment results")
    if len(results) == 1:
        return results[0]
    records = [record_of(result) for result in results]
    pairs: Iterable[tuple[Record, Record]] = zip(records, records[1:])
    if len(records) <= _MAX_RUNS_FOR_ALL_PAIRS:
        pairs = itertools.combinations(records, 2)
    for pair in pairs:
        _check_pair(*pair)
    streams = [stream for record in records for stream in record.run.streams]
    if len(set(streams)) < len(streams):
        raise ValueError(
            "two of these results come from the same seed or the same design, so they are not "
            "independent; give each run its own ot.RandomGenerator.SetSeed"
        )
    return with_warnings(kind(_merged(records)))
