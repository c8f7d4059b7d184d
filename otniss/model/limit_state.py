"""The model as the algorithms call it: in batches, within the limits of the run."""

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
from .shared_models import Member, Step, traced, whole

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


POLICIES = ("raise", "failed", "safe")
#: The size of the margin that stands for no value.
UNDEFINED = 1.2345e300


class Evaluator:
    """Feeds batches to `compute`, which takes the points and whether a failure may give NaN."""

    #: Model calls for one point.
    cost = 1
    #: The value that stands for a failure of the model; see `LimitState`.
    undefined = np.nan
    #: For an intersection: the same calls, with a column of margins for each member.
    factors: Evaluator | None = None
    #: After Ctrl-C: the points beyond the leading ones that workers had finished, and their values.
    stragglers = np.empty(0), np.empty(0)

    def __init__(self, compute: Callable[[Array, bool], Array], control: Control) -> None:
        self._compute = compute
        self.control = control

    def some(
        self, x: Array, tolerant: bool = False, after: Callable[[int], None] | None = None
    ) -> Array:
        """Values for as many leading points as the limits allow."""
        control, pieces, done = self.control, [], 0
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
                        rows = np.flatnonzero(stop.finished)
                        values = self._compute(x[done + rows], tolerant)
                        leading = rows == np.arange(len(rows))
                        pieces.append(values[leading])
                        self.stragglers = x[done + rows[~leading]], values[~leading]
                    break
                done += size
                if after is not None:
                    after(done)
                control.tick()
        return np.concatenate(pieces) if pieces else np.empty(0)

    def __call__(self, x: Array, tolerant: bool = False) -> Array:
        """Values for all the points; no call is spent on a batch that the budget cannot finish."""
        if len(x) * self.cost > self.control.remaining:
            self.control.exhaust()
        values = self.some(x, tolerant)
        if len(values) < len(x):
            raise Stop
        return values

    def through(self, compute: Callable[[Array, bool], Array], cost: int) -> Evaluator:
        """The values that `compute` makes of up to `cost` of its own, for each point."""
        twin = Evaluator(compute, self.control)
        twin.cost, twin.undefined = cost * self.cost, self.undefined
        return twin


def unlimited(function: Callable[[Array], Array], control: Control) -> Evaluator:
    """A surrogate's evaluations cost nothing, so no limit of the run applies to them."""
    return Evaluator(lambda x, tolerant: function(x), control)


class LimitState(Evaluator):
    """The margin g(x) of an event, which happens just where g <= 0.

    Under the policy "failed" or "safe", a condition whose model fails gets the margin
    ``undefined``: a number of that sign which no model gives. So does a system, unless its other
    conditions decide otherwise.
    """

    def __init__(self, node: Node, variables: list[str], control: Control, policy: str) -> None:
        super().__init__(self._margins, control)
        self.node, self.tree = node, tree_of(node)
        self.undefined = {"raise": np.nan, "failed": -UNDEFINED, "safe": UNDEFINED}[policy]
        #: How often each set of conditions had no value.
        self._undefined_calls: Counter[tuple[int, ...]] = Counter()
        self._leaves = conditions(node)
        self._variables, self._functions = variables, [leaf.function for leaf in self._leaves]
        if len({function.getId() for function in self._functions}) == 1:
            self._members = [whole(self._functions[0])] * len(self._functions)
        else:
            self._members = traced(self._functions)
        self._outputs = MemberOutputs(self._members, variables, control)
        self.cost = cost_of(self._outputs.steps)
        #: The typical size of each member's margin.
        self.scales: list[float] = []
        #: Is shown each batch of points, with a column of margins for each condition.
        self.observers: list[Callable[[Array, Array], None]] = []
        self.factors = self._factors(self.tree)

    def _tabled(self, members: list[Member], outputs: dict[Member, Array], size: int) -> Array:
        """A column of margins for each condition; NaN if its member has no outputs."""
        table = np.full((len(self._leaves), size), np.nan)
        for row, leaf, member in zip(table, self._leaves, members):
            if member in outputs:
                row[:] = leaf.margin(outputs[member])
        return np.ascontiguousarray(table.T)

    def _table(self, steps: list[Step], x: Array, tolerant: bool) -> Array:
        outputs = self._outputs.called(steps, x, tolerant or not np.isnan(self.undefined))
        table = self._tabled(self._members, outputs, len(x))
        missing = np.isnan(table) & [member in outputs for member in self._members]
        if missing.any():
            rows = missing.any(axis=1)
            if not self.control.far_out:
                self._undefined_calls.update(
                    tuple(np.flatnonzero(row).tolist()) for row in missing[rows]
                )
            # Without a policy, such a point is left out whole.
            table[rows if np.isnan(self.undefined) else missing] = self.undefined
        for observer in self.observers:
            observer(x, table)
        return table

    def _margins(self, x: Array, tolerant: bool) -> Array:
        return self.margins_of(self._table(self._outputs.steps, x, tolerant))

    def margins_of(self, table: Array) -> Array:
        if isinstance(self.node, Condition):
            return table[:, 0]
        # Members in other units would hide one another in the minimum, until one of them fails.
        self.scales = self.scales or [_typical_size(column) for column in table.T]
        with np.errstate(over="ignore"):
            margins = combined(self.tree, lambda i: table[:, i] / self.scales[i])
        counted = (table == self.undefined).any(axis=1) & ((margins <= 0) == (self.undefined < 0))
        return np.where(counted, self.undefined, margins)

    def by_condition(self, *wanted: int | None) -> Evaluator:
        """Gives a column of margins for each condition. With some `wanted`, of the costly models
        only theirs are called, and the margins of the others are NaN."""
        steps = self._outputs.steps
        if wanted and None not in wanted:
            chosen = set(wanted)
            steps = steps_of(
                member
                for i, member in enumerate(self._members)
                if i in chosen or member.steps[0].formula
            )
        evaluator = Evaluator(partial(self._table, steps), self.control)
        evaluator.cost = cost_of(steps)
        return evaluator

    def of(self, tree: Tree) -> Evaluator:
        """The margin of a part of the event, with scales of its own."""
        columns, scales = self.by_condition(*leaves(tree)), list[float]()

        def margins(x: Array, tolerant: bool) -> Array:
            table = columns._compute(x, tolerant)  # noqa: SLF001
            scales[:] = scales or [_typical_size(column) for column in table.T]
            return combined(tree, lambda i: table[:, i] / scales[i])

        evaluator = Evaluator(margins, self.control)
        evaluator.cost, evaluator.factors = columns.cost, self._factors(tree)
        return evaluator

    def _factors(self, tree: Tree) -> Evaluator | None:
        if len(members := intersected(tree)) == 1:
            return None
        columns = self.by_condition(*leaves(tree))

        def margins(x: Array, tolerant: bool) -> Array:
            table = columns._compute(x, tolerant)  # noqa: SLF001
            return np.column_stack([combined(own, lambda i: table[:, i]) for own in members])

        evaluator = Evaluator(margins, self.control)
        evaluator.cost = columns.cost
        return evaluator

    def undefined_calls(self, tree: Tree) -> int:
        """The points at which a model of the event, or of one of its members, gave no value."""
        wanted = set(leaves(tree))
        return sum(n for key, n in self._undefined_calls.items() if not wanted.isdisjoint(key))

    def model_of(self, leaf: int) -> Any:
        """Equal for conditions that share a costly model, and None for a formula."""
        step = self._members[leaf].steps[0]
        return None if step.formula else step

    def from_outputs(self, x: Array, outputs: Array) -> Array:
        """A table from outputs that the event's function, or the model inside it, gave earlier."""
        members, steps = self._members, self._outputs.steps
        if len(steps) == 1 and outputs.shape[1] != steps[0].model.getOutputDimension():
            members = traced(self._functions)
            steps = steps_of(members)
        width, count = steps[0].model.getOutputDimension(), len(steps)
        if count > 1 or outputs.shape[1] != width:
            raise ValueError(
                f"the output sample must hold the {width} output(s) of the event's one model, "
                f"got {outputs.shape[1]} column(s) for {count} model(s)"
            )
        own = MemberOutputs(members, self._variables, self.control).given(x, outputs)
        return self._tabled(members, own, len(x))


def _typical_size(margins: Array) -> float:
    sizes = abs(margins[abs(margins) < 1e290])
    size = float(np.median(sizes)) if len(sizes) else 0.0
    return size if size > 1e-100 else 1.0


def formulas(functions: list[ot.Function]) -> list[str]:
    """None unless all are symbolic. Other models show nothing that is the same on every machine."""
    texts: dict[int, str] = {}
    for function in functions:
        if function.getId() not in texts:
            evaluation = function.getEvaluation()
            if "class=SymbolicEvaluation" not in repr(evaluation)[:80]:
                return []
            texts[function.getId()] = " ".join(str(evaluation).split())
    return [texts[function.getId()] for function in functions]


def signature(functions: list[ot.Function]) -> str:
    """Tells symbolic models apart."""
    text = "".join(formulas(functions)).replace(" ", "")
    return hashlib.sha256(text.encode()).hexdigest()[:16] if text else ""
