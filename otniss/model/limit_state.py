"""The limit-state function as the algorithms call it: in batches, within the limits of the run."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array
from .calls import Caller
from .control import INTERRUPTED, Control, Interrupted, Stop
from .events import Condition, Node, Tree, combined, conditions, intersected, leaves, tree_of
from .interrupts import evaluate
from .shared_models import Member, Step, trace_members

#: What a point counts as if the model fails there.
POLICIES = ("raise", "failed", "safe")
#: Magnitude of the margin that stands for a failed call. No model gives this number.
UNDEFINED = 1.2345e300
#: Number of formulas above which they are evaluated as one function, which is faster.
_MAX_SEPARATE_FORMULAS = 8


def _steps_of(members: Iterable[Member]) -> list[Step]:
    """The steps of these members, each once and after those that it needs."""
    ordered: dict[Step, None] = {}

    def add(steps: Sequence[Step]) -> None:
        for step in steps:
            if step not in ordered:
                add(step.earlier)
                ordered[step] = None

    for member in members:
        add(member.steps)
    return list(ordered)


def _cost_of(steps: Iterable[Step]) -> int:
    """The calls for one point. Formulas cost nothing beside a model; alone, they count as one."""
    return sum(not (step.formula or step.post_processes) for step in steps) or 1


class _MemberOutputs:
    """Evaluates steps, and from them the members. A member's row is NaN where a model failed."""

    def __init__(self, members: Sequence[Member], variables: list[str], control: Control) -> None:
        self._members = list(dict.fromkeys(members))
        self._variables = variables
        self.steps = _steps_of(self._members)
        # If all are formulas, the first one counts the calls.
        costly = {step for step in self.steps if not step.formula} or set(self.steps[:1])
        self._free = [step for step in self.steps if step not in costly]
        self._callers: dict[Step, Caller] = {}
        for step in self.steps:
            if step in costly:
                step.control = control
                counted = not step.post_processes
                self._callers[step] = Caller(step.model, variables, control, counted)
            else:
                self._callers[step] = Caller(step.model, variables)
        self._all_formulas = None
        if len(self._free) > _MAX_SEPARATE_FORMULAS:
            models = [step.model for step in self._free]
            self._all_formulas = ot.Function(ot.AggregatedFunction(models))

    def compute(
        self, steps: Sequence[Step], x: Array, tolerant: bool, given: Array | None = None
    ) -> dict[Member, Array]:
        """The outputs of the members that need no other steps than these.

        With a single step, its outputs may be `given`, so that no model is called.
        """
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
            member: self._member_outputs(member, x, tables, defined, tolerant)
            for member in self._members
            if all(step in tables for step in member.steps)
        }

    def _formulas(self, x: Array) -> dict[Step, Array]:
        """The outputs of many formulas at once. If one fails, none: each must then be called."""
        if self._all_formulas is None:
            return {}
        outputs = evaluate(self._all_formulas, x)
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

    def _member_outputs(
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
    """A table with `values` in the rows of a mask, and NaN in the others."""
    if rows.all():
        return values
    table = np.full((len(rows), values.shape[1]), np.nan)
    table[rows] = values
    return table


class Evaluator:
    """Feeds batches to `compute`, within the limits of the run.

    `compute` takes the points, and whether a failure of the model may give NaN.
    """

    #: The value that stands for a failure of the model; see `LimitState`.
    undefined = np.nan
    #: For an intersection: the same calls, with a column of margins for each member.
    factors: Evaluator | None = None
    #: After Ctrl-C: the points that workers had finished out of order, and their values.
    finished_out_of_order = np.empty(0), np.empty(0)

    def __init__(
        self, compute: Callable[[Array, bool], Array], control: Control, cost: int = 1
    ) -> None:
        self._compute = compute
        self.control = control
        #: Model calls for one point.
        self.cost = cost

    def some(
        self, x: Array, tolerant: bool = False, after: Callable[[int], None] | None = None
    ) -> Array:
        """The values at the first points of `x`, as many as the limits allow.

        After each batch, `after` is called with the number of points that are done.
        """
        control = self.control
        pieces = []
        done = 0
        with control.stoppable():
            while done < len(x) and not control.stopped():
                size = int(min(control.batch_size(len(x) - done), control.remaining / self.cost))
                if size < 1:
                    control.exhaust()
                    break
                try:
                    pieces.append(self._compute(x[done : done + size], tolerant))
                except Interrupted as stop:
                    control.halt(INTERRUPTED)
                    if len(stop.finished) == size and stop.finished.any():
                        # The finished points come from the cache, without a new call.
                        rows = np.flatnonzero(stop.finished)
                        values = self._compute(x[done + rows], tolerant)
                        leading = rows == np.arange(len(rows))
                        pieces.append(values[leading])
                        self.finished_out_of_order = x[done + rows[~leading]], values[~leading]
                    break
                done += size
                if after is not None:
                    after(done)
                control.tick()
        return np.concatenate(pieces) if pieces else np.empty(0)

    def __call__(self, x: Array, tolerant: bool = False) -> Array:
        """The values at all the points, or else `Stop`. A batch over the budget is not begun."""
        if len(x) * self.cost > self.control.remaining:
            self.control.exhaust()
        values = self.some(x, tolerant)
        if len(values) < len(x):
            raise Stop
        return values

    def through(self, compute: Callable[[Array, bool], Array], cost: int) -> Evaluator:
        """An evaluator for `compute`, which calls this one up to `cost` times for each point."""
        evaluator = Evaluator(compute, self.control, cost * self.cost)
        evaluator.undefined = self.undefined
        return evaluator


def unlimited(function: Callable[[Array], Array], control: Control) -> Evaluator:
    """An evaluator for a surrogate, whose evaluations are not counted as calls."""
    return Evaluator(lambda x, tolerant: function(x), control)


class LimitState(Evaluator):
    """The margin g(x) of an event, which occurs exactly where g <= 0.

    Under the policy "failed" or "safe", a condition whose model fails gets the margin
    ``undefined``: a number of that sign which no model gives. So does a system, unless its other
    conditions decide otherwise.
    """

    def __init__(self, node: Node, variables: list[str], control: Control, policy: str) -> None:
        super().__init__(self._margins, control)
        self.node = node
        self.tree = tree_of(node)
        self.undefined = {"raise": np.nan, "failed": -UNDEFINED, "safe": UNDEFINED}[policy]
        #: How often each set of conditions had no value.
        self._undefined_calls: Counter[tuple[int, ...]] = Counter()
        self._leaves = conditions(node)
        self._variables = variables
        self._functions = [leaf.function for leaf in self._leaves]
        if len({function.getId() for function in self._functions}) == 1:
            self._members = [Member([Step(self._functions[0])])] * len(self._functions)
        else:
            self._members = trace_members(self._functions)
        self._outputs = _MemberOutputs(self._members, variables, control)
        self.cost = _cost_of(self._outputs.steps)
        #: The typical size of each member's margin.
        self.scales: list[float] = []
        #: Callbacks that take each batch of points, and a column of margins for each condition.
        self.observers: list[Callable[[Array, Array], None]] = []
        self.factors = self._factors(self.tree)

    def _margin_table(
        self, members: list[Member], outputs: dict[Member, Array], size: int
    ) -> Array:
        """A column of margins for each condition; NaN if its member has no outputs."""
        table = np.full((len(self._leaves), size), np.nan)
        for row, leaf, member in zip(table, self._leaves, members):
            if member in outputs:
                row[:] = leaf.margin(outputs[member])
        return np.ascontiguousarray(table.T)

    def _table(self, steps: list[Step], x: Array, tolerant: bool) -> Array:
        """Evaluate the steps, and return the margins of the conditions under the error policy."""
        has_policy = not np.isnan(self.undefined)
        outputs = self._outputs.compute(steps, x, tolerant or has_policy)
        table = self._margin_table(self._members, outputs, len(x))
        missing = np.isnan(table) & [member in outputs for member in self._members]
        if missing.any():
            rows = missing.any(axis=1)
            if not self.control.far_out:
                self._undefined_calls.update(
                    tuple(np.flatnonzero(row).tolist()) for row in missing[rows]
                )
            # Without a policy, such a point is left out whole.
            table[missing if has_policy else rows] = self.undefined
        for observer in self.observers:
            observer(x, table)
        return table

    def _margins(self, x: Array, tolerant: bool) -> Array:
        return self.margins_of(self._table(self._outputs.steps, x, tolerant))

    def margins_of(self, table: Array) -> Array:
        """The margins of the event, from a column for each condition."""
        if isinstance(self.node, Condition):
            return table[:, 0]
        # Members in other units would hide one another in the minimum, until one of them fails.
        self.scales = self.scales or [_typical_size(column) for column in table.T]
        with np.errstate(over="ignore"):
            margins = combined(self.tree, lambda i: table[:, i] / self.scales[i])
        has_failed_call = (table == self.undefined).any(axis=1)
        follows_policy = (margins <= 0) == (self.undefined < 0)
        return np.where(has_failed_call & follows_policy, self.undefined, margins)

    def by_condition(self, *wanted: int | None) -> Evaluator:
        """An evaluator that gives a column of margins for each condition.

        If some conditions are `wanted`, only their costly models are called, and the margins that
        need another are NaN. None stands for all.
        """
        steps = self._outputs.steps
        if wanted and None not in wanted:
            chosen = set(wanted)
            steps = _steps_of(
                member
                for i, member in enumerate(self._members)
                if i in chosen or member.steps[0].formula
            )
        return Evaluator(partial(self._table, steps), self.control, _cost_of(steps))

    def of(self, tree: Tree) -> Evaluator:
        """An evaluator for the margin of a part of the event, with scales of its own."""
        columns = self.by_condition(*leaves(tree))
        scales: list[float] = []

        def margins(x: Array, tolerant: bool) -> Array:
            table = columns._compute(x, tolerant)  # noqa: SLF001
            if not scales:
                scales.extend(_typical_size(column) for column in table.T)
            return combined(tree, lambda i: table[:, i] / scales[i])

        evaluator = Evaluator(margins, self.control, columns.cost)
        evaluator.factors = self._factors(tree)
        return evaluator

    def _factors(self, tree: Tree) -> Evaluator | None:
        """For an intersection, an evaluator that gives a column of margins for each member."""
        members = intersected(tree)
        if len(members) == 1:
            return None
        columns = self.by_condition(*leaves(tree))

        def margins(x: Array, tolerant: bool) -> Array:
            table = columns._compute(x, tolerant)  # noqa: SLF001
            return np.column_stack([combined(member, lambda i: table[:, i]) for member in members])

        return Evaluator(margins, self.control, columns.cost)

    def undefined_calls(self, tree: Tree) -> int:
        """The number of points at which a model of the event, or of a part of it, gave no value."""
        wanted = set(leaves(tree))
        return sum(n for key, n in self._undefined_calls.items() if not wanted.isdisjoint(key))

    def model_of(self, leaf: int) -> Any:
        """A key that is equal for conditions that share a costly model; None for a formula."""
        step = self._members[leaf].steps[0]
        return None if step.formula else step

    def from_outputs(self, x: Array, outputs: Array) -> Array:
        """The margins of each condition, from known outputs of the event's function or of the
        model inside it."""
        members = self._members
        steps = self._outputs.steps
        if len(steps) == 1 and outputs.shape[1] != steps[0].model.getOutputDimension():
            members = trace_members(self._functions)
            steps = _steps_of(members)
        width = steps[0].model.getOutputDimension()
        if len(steps) > 1 or outputs.shape[1] != width:
            raise ValueError(
                f"the output sample must hold the {width} output(s) of the event's one model, "
                f"got {outputs.shape[1]} column(s) for {len(steps)} model(s)"
            )
        evaluation = _MemberOutputs(members, self._variables, self.control)
        return self._margin_table(members, evaluation.compute(steps, x, False, outputs), len(x))


def _typical_size(margins: Array) -> float:
    """The median magnitude of the margins that have a value; 1 if that is about zero."""
    sizes = abs(margins[abs(margins) < 1e290])
    size = float(np.median(sizes)) if len(sizes) else 0.0
    return size if size > 1e-100 else 1.0


def formulas(functions: list[ot.Function]) -> list[str]:
    """The formula of each function, or an empty list unless all are symbolic.

    Other models have no description that is the same on every machine.
    """
    texts: dict[int, str] = {}
    for function in functions:
        if function.getId() not in texts:
            evaluation = function.getEvaluation()
            if "class=SymbolicEvaluation" not in repr(evaluation)[:80]:
                return []
            texts[function.getId()] = " ".join(str(evaluation).split())
    return [texts[function.getId()] for function in functions]


def signature(functions: list[ot.Function]) -> str:
    """A hash of the formulas, which tells symbolic models apart; "" for any other model."""
    text = "".join(formulas(functions)).replace(" ", "")
    return hashlib.sha256(text.encode()).hexdigest()[:16] if text else ""
