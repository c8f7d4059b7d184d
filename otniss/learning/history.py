"""What a result keeps of the learning: the calls, the surrogate, and the reasons to believe it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._arrays import Array, tensor
from .._caveats import Kind
from ..estimation.records import Record
from ..kriging import metamodel
from ..kriging.fit import validate
from ..kriging.gaussian_process import GivenKernel
from ..kriging.system_surrogate import Surrogate
from ..model.events import Tree, conditions
from ..sampling.scouts import poor_search_caveats
from .event_learner import EventLearner


def with_surrogate(
    record: Record,
    surrogate: Surrogate,
    outputs: Sequence[tuple[Tree, float, float]],
    checked: dict[int, tuple[str, float, float]],
) -> Record:
    """The record with the metamodel and its validation.

    `outputs` are as in `metamodel.rebuild`. `checked` has the name, the sign and the offset of each
    condition to validate.
    """
    facts, arrays = metamodel.describe(surrogate.used_fits)
    checks = [validate(surrogate.of(leaf).used_fits, *output) for leaf, output in checked.items()]
    kernels = (fit.process.kernel for fit in surrogate.used_fits)
    given = [kernel if isinstance(kernel, GivenKernel) else None for kernel in kernels]
    scales = surrogate.column_scales.tolist()
    return record.with_kriging(
        fit_arrays=arrays,
        left_out=[predictions for _, predictions in checks],
        kernels=given if any(given) else None,
        metamodel={"fits": facts, "scales": scales, "outputs": [list(own) for own in outputs]},
        validations=[validation for validation, _ in checks],
    )


def _boundary(surrogate: Surrogate, x: Array) -> dict[str, Array]:
    """The margin on a grid over two inputs."""
    low, high = x.min(axis=0), x.max(axis=0)
    axes = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 101).T
    margins = surrogate.margins(tensor(list(axes)))
    return {"boundary_axes": axes, "boundary": margins.reshape(axes.shape[1], -1)}


def _governing(learner: EventLearner) -> dict[int, tuple[str, float, float]]:
    """The conditions to validate: up to four that govern. Others may be constant, or ill known."""
    counts = learner.fit.counts
    every = conditions(learner.calls.limit.node)
    if len(counts) < len(every):  # The system was learned by its own margin.
        return {0: ("margin", 1.0, 0.0)}
    governing = [i for i in np.argsort(-counts, kind="stable")[:4].tolist() if counts[i]]
    return {i: (every[i].name, every[i].sign, every[i].threshold) for i in sorted(governing)}


def annotated(record: Record, learner: EventLearner) -> Record:
    """The record with the calls, the surrogate, and the warnings of the learning."""
    calls = learner.calls
    margins = calls.margins.copy()
    surrogate = None if learner.fit.surrogate is None else learner.screened()
    if surrogate is not None and (unknown := np.isnan(margins)).any():
        margins[unknown] = surrogate.margins(calls.x[unknown])
    record = record.with_kriging(
        training=np.column_stack([calls.x, margins]),
        conditions=calls.table if calls.table.shape[1] > 1 else None,
        learning=np.reshape(learner.progress, (-1, 5)),
    )
    if surrogate is None:
        return record
    if calls.x.shape[1] == 2:
        record = record.with_kriging(**_boundary(surrogate, calls.x))
    scouting = learner.scouts.report(learner.assessment())
    caveats = list(record.caveats)
    # Few scouts by the user's own choice are only stated, and a stop has its own warning.
    stopped = learner.unfinished or learner.control.reason
    if scouting["unanswered"] or (learner.options.scouts is None and not stopped):
        caveats += poor_search_caveats(
            scouting, "Give each check an output of its own, or do without Kriging."
        )
    if stopped and learner.fit.kinked:
        caveats.append(Kind.SEVERAL_MODES())
    record = replace(record, scouting=scouting, caveats=caveats)
    output = surrogate.column_tree, float(record.event.sign), float(record.event.threshold)
    return with_surrogate(record, surrogate, [output], _governing(learner))
