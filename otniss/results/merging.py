"""Pooling results of the same event and box."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks
from ..estimation.comparing import DISAGREEMENT, contradict, same_subject
from ..estimation.record import Record
from ..storage import codec
from .moments import MomentResult
from .probability import ProbabilityResult
from .probability_box import ProbabilityBoxResult
from .recorded import record_of

#: Among more runs, a chain of checks misses little, and all the pairs would be slow.
_MOST_FOR_ALL_PAIRS = 8


def _check_pair(a: Record, b: Record) -> None:
    if not same_subject(a.subject, b.subject):
        raise ValueError(
            f"these results are of different events or models, {a.subject} and {b.subject}, "
            "so they cannot be merged"
        )
    if not codec.same_inputs(a.inputs, b.inputs):
        raise ValueError(
            "these results have different imprecise distributions, so they cannot be merged"
        )
    if a.stationed != b.stationed:
        raise ValueError("a result with stations can only be merged with one that has them too")
    if contradict(a, b):
        raise ValueError(
            f"two of these results differ by over {DISAGREEMENT:g} standard errors: they are of "
            "different models, or one has missed a failure region"
        )


def _common_facts(records: list[Record]) -> dict[str, Any]:
    facts: dict[str, Any] = {"design": "given"} if all("design" in r.facts for r in records) else {}
    if any("training" in r.history or "on_kriging" in r.facts for r in records):
        facts["on_kriging"] = True
    shared = [
        "stationed",
        "orientation",
        "output",
        "comparison",
        "doubts",
        "union",
        "member",
        "versions",
        "formulas",
    ]
    first = records[0].facts
    alike = (k for k in shared if k in first and all(k in record.facts for record in records))
    facts.update({name: first[name] for name in alike})
    if "doubts" in facts:  # Each run must have learned the thresholds.
        doubts = np.array([record.facts["doubts"] for record in records])
        margins = np.linspace(doubts[:, 0, 0].max(), doubts[:, -1, 0].min(), doubts.shape[1])
        facts["doubts"] = np.c_[margins, np.full(len(margins), doubts[:, :, 1].max())].tolist()
    return facts


def _merged(records: list[Record], kind: str) -> Record:
    local = all(record.expansion is not None for record in records)
    return replace(
        records[0],
        kind=kind,
        parts=[part for record in records for part in record.parts],
        expansion=records[0].expansion if local else None,
        method=f"{len(records)} merged runs",
        calls=sum(record.calls for record in records),
        converged=all(record.converged for record in records),
        warnings=list(dict.fromkeys(f"in one run, {w}" for r in records for w in r.warnings)),
        streams=[stream for record in records for stream in record.streams],
        facts=_common_facts(records),
        history={k: own for k, own in records[0].history.items() if k == "profiles"},
        refined={},
        surrogate=None,
        members=tuple(
            _merged(list(own), kind) for own in zip(*(r.members for r in records if r.members))
        ),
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
    if any(isinstance(result, ProbabilityBoxResult) for result in results):
        raise ValueError(
            "results with a ProbabilityBox cannot be merged whole: merge their getUpperResult(), "
            "and their getLowerResult()"
        )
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
    merged = kind(_merged(records, kind.__name__))
    for message in merged.getWarnings():
        _checks.warn(message)
    return merged
