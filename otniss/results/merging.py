"""Pooling results of the same event and box."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from .._caveats import located
from ..estimation.comparing import DISAGREEMENT, contradict, of_other_models, same_subject
from ..estimation.record import Record, combined
from ..storage import codec
from .moments import MomentResult
from .probability import ProbabilityResult
from .probability_box import ProbabilityBoxResult
from .recorded import record_of

#: Among more runs, a chain of checks misses little, and all the pairs would be slow.
_MOST_FOR_ALL_PAIRS = 8


def _check_pair(a: Record, b: Record) -> None:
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
    if a.edges.get("upper", a).stationed != b.edges.get("upper", b).stationed:
        raise ValueError("a result with stations can only be merged with one that has them too")
    if of_other_models(a, b):
        raise ValueError(
            "two of these results are of different models, so they cannot be merged: the calls of "
            "one do not fit the values that the other got around them"
        )
    if contradict(a, b):
        raise ValueError(
            f"two of these results differ by over {DISAGREEMENT:g} standard errors: they are of "
            "different models, or one has missed a failure region"
        )


def _threshold_doubts(records: list[Record]) -> list[list[float]]:
    """Each run on Kriging must have learned the thresholds."""
    tables = np.array([record.threshold_doubts for record in records if record.threshold_doubts])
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
            threshold_doubts=_threshold_doubts(records),
            scouting=record.scouting,
        )

    merged = combined(records).mapped(pooled)
    checks: dict[str, np.ndarray] = {
        name: record.history[name]
        for record in reversed(records)
        for name in ("check_points", "sampled_calls")
        if name in record.history
    }
    return replace(
        merged,
        method=f"{len(records)} merged runs",
        calls=sum(record.calls for record in records),
        streams=[stream for record in records for stream in record.streams],
        history={**merged.history, **checks},
        given_design=all(record.given_design for record in records),
        versions="; ".join(dict.fromkeys(record.versions for record in records)),
        pins=max((record.pins for record in records), key=len),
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
    few = len(records) <= _MOST_FOR_ALL_PAIRS
    for pair in itertools.combinations(records, 2) if few else zip(records, records[1:]):
        _check_pair(*pair)
    streams = [stream for record in records for stream in record.streams]
    if len(set(streams)) < len(streams):
        raise ValueError(
            "two of these results come from the same seed or the same design, so they are not "
            "independent; give each run its own ot.RandomGenerator.SetSeed"
        )
    merged = kind(_merged(records))
    for message in merged.getWarnings():
        _checks.warn(message)
    return merged
