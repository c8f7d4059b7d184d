"""The outputs of an event's members for a batch, from one call of each model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import openturns as ot

from .._typing import Array
from .calls import Caller
from .control import Control
from .interrupts import evaluate
from .shared_models import Member, Step

#: More formulas than this are evaluated as one function, which is faster.
_FEW_FORMULAS = 8


def steps_of(members: Iterable[Member]) -> list[Step]:
    """Each once, and after those that it reads."""
    ordered: dict[Step, None] = {}

    def add(steps: Sequence[Step]) -> None:
        for step in steps:
            if step not in ordered:
                add(step.earlier)
                ordered[step] = None

    for member in members:
        add(member.steps)
    return list(ordered)


def cost_of(steps: Iterable[Step]) -> int:
    """The calls for one point. Formulas cost nothing beside a model; alone, they count as one."""
    return sum(not (step.formula or step.follows) for step in steps) or 1


class MemberOutputs:
    """A member's row is NaN where one of its models gave no value, if that is `tolerant`."""

    def __init__(self, members: Sequence[Member], variables: list[str], control: Control) -> None:
        self._members, self._variables = list(dict.fromkeys(members)), variables
        self.steps = steps_of(self._members)
        for step in [step for step in self.steps if not step.formula] or self.steps[:1]:
            step.control = control
        self._callers = {
            step: Caller(step.model, variables, control, not step.follows)
            if step.control is control
            else Caller(step.model, variables)
            for step in self.steps
        }
        self._free = [step for step in self.steps if step.control is not control]
        self._together = None
        if len(self._free) > _FEW_FORMULAS:
            self._together = ot.Function(ot.AggregatedFunction([s.model for s in self._free]))

    def called(self, steps: Sequence[Step], x: Array, tolerant: bool) -> dict[Member, Array]:
        """For the members that need no other steps than these."""
        return self._outputs(steps, x, tolerant, None)

    def given(self, x: Array, outputs: Array) -> dict[Member, Array]:
        """From the outputs of the one step."""
        return self._outputs(self.steps, x, False, outputs)

    def _outputs(
        self, steps: Sequence[Step], x: Array, tolerant: bool, given: Array | None
    ) -> dict[Member, Array]:
        tables = self._formulas(x)
        defined: dict[Step, Array] = {}
        for step in steps:
            if step in tables:
                continue
            rows, inputs = self._inputs(step, x, defined, tolerant)
            outputs = self._call(step, x[rows], inputs, tolerant) if given is None else given[rows]
            step.remember(inputs, outputs)
            tables[step] = _among_nans(outputs, rows)
            defined[step] = ~np.isnan(tables[step]).any(axis=1)
        return {
            member: self._own(member, x, tables, defined, tolerant)
            for member in self._members
            if all(step in tables for step in member.steps)
        }

    def _formulas(self, x: Array) -> dict[Step, Array]:
        """The outputs of many formulas at once; none if one fails, as each must then be asked."""
        if self._together is None:
            return {}
        outputs = evaluate(self._together, x)
        if isinstance(outputs, str) or np.isnan(outputs).any():
            return {}
        ends = np.cumsum([step.model.getOutputDimension() for step in self._free])
        return dict(zip(self._free, np.split(outputs, ends[:-1], axis=1)))

    def _inputs(
        self, step: Step, x: Array, defined: dict[Step, Array], tolerant: bool
    ) -> tuple[Array, Array]:
        """The rows of `x` that reach the step's model, and its inputs there."""
        rows = np.ones(len(x), bool)
        if step.inputs is None:
            return rows, x
        for earlier in step.earlier:
            rows &= defined[earlier]
        if not rows.any():
            return rows, np.empty((0, step.model.getInputDimension()))
        inputs = Caller(step.inputs, self._variables)(x[rows], tolerant)
        reached = ~np.isnan(inputs).any(axis=1)
        rows[np.flatnonzero(rows)[~reached]] = False
        return rows, inputs[reached]

    def _call(self, step: Step, x: Array, inputs: Array, tolerant: bool) -> Array:
        if not len(x):
            return np.empty((0, step.model.getOutputDimension()))
        return self._callers[step](x, tolerant, inputs)

    def _own(
        self,
        member: Member,
        x: Array,
        tables: dict[Step, Array],
        defined: dict[Step, Array],
        tolerant: bool,
    ) -> Array:
        first = member.steps[0]
        if member.columns is not None:
            return np.where(defined[first][:, None], tables[first][:, member.columns], np.nan)
        if member.function is None:
            return tables[first]
        rows = np.all([defined[step] for step in member.steps], axis=0)
        if not rows.any():
            return np.full((len(x), member.function.getOutputDimension()), np.nan)
        outputs = Caller(member.function, self._variables)(x[rows], tolerant)
        return _among_nans(outputs, rows)


def _among_nans(values: Array, rows: Array) -> Array:
    if rows.all():
        return values
    table = np.full((len(rows), values.shape[1]), np.nan)
    table[rows] = values
    return table
