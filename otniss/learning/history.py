"""What a result keeps of the learning: the calls, the surrogate, and the reasons to believe it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import tensor
from .._caveats import Kind
from .._typing import Array
from ..estimation.record import Record, Scouting
from ..kriging import metamodel, validation
from ..kriging.system import AnySurrogate, members_of
from ..model.events import Condition
from ..samplers.modes.scouts import poor_search
from .training import TrainingSet

_DRAWN_POINTS = 101


@dataclass(frozen=True)
class LearningHistory:
    """`progress` has a row for each step: the calls, both bounds, and `Misclassification.bands`."""

    surrogate: AnySurrogate | None
    training: TrainingSet
    progress: Array
    scouting: Scouting | None
    #: Whether learning gave up on an output that looks like the least of several.
    kinked: bool

    def annotated(self, record: Record, conditions: list[Condition]) -> Record:
        surrogate, x, margins = self.surrogate, self.training.x, self.training.margins.copy()
        if surrogate is not None and (unknown := np.isnan(margins)).any():
            margins[unknown] = surrogate.margins(x[unknown])
        history = {
            **record.history,
            "training": np.column_stack([x, margins]),
            "learning": self.progress,
            **({"conditions": self.training.table} if self.training.table.shape[1] > 1 else {}),
        }
        if surrogate is None:
            return replace(record, history=history, on_kriging=True)
        kriging, arrays = metamodel.describe(surrogate)
        if x.shape[1] == 2:
            low, high = x.min(axis=0), x.max(axis=0)
            axes = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), _DRAWN_POINTS).T
            drawn = surrogate.margins(tensor(list(axes)))
            arrays.update(boundary_axes=axes, boundary=drawn.reshape(_DRAWN_POINTS, -1))
        members = list(members_of(surrogate, self.training.tree).values())
        named = [(condition.name, condition.sign, condition.threshold) for condition in conditions]
        named = named if len(members) == len(named) else [("margin", 1.0, 0.0)]
        validations, checks = validation.reported(members, named)
        scouting = self.scouting  # Few scouts by the user's own choice are only stated.
        thwarted = poor_search(scouting, "") if scouting and scouting["unanswered"] else []
        return replace(
            record,
            caveats=record.caveats + thwarted + [Kind.SEVERAL_MODES()] * self.kinked,
            history={**history, **arrays, **checks},
            on_kriging=True,
            surrogate=surrogate,
            metamodel=kriging,
            validations=validations,
            scouting=scouting,
        )
