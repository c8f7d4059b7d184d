"""The model as the algorithms call it: in batches, within the limits of the run."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Collection
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._typing import Array
from .calls import Caller
from .control import Control, Interrupted, Stop
from .events import Condition, Node, Tree, combined, conditions, intersected, leaves, tree_of
from .shared_models import Member, traced, whole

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
                    if stop.finished and self.cost == 1:
                        pieces.append(self._compute(x[done : done + stop.finished], tolerant))
                    raise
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
        one = len({function.getId() for function in self._functions}) == 1
        self._adopt(
            [whole(function) for function in self._functions] if one else traced(self._functions)
        )
        #: The typical size of each member's margin.
        self.scales: list[float] = []
        #: Is shown each batch of points, with a column of margins for each condition.
        self.observers: list[Callable[[Array, Array], None]] = []
        self.factors = self._factors(self.tree)

    def _adopt(self, members: list[Member]) -> None:
        """Formulas cost nothing beside a model; by themselves, they count as one."""
        self._members = members
        self._callers: dict[int, Caller] = {}
        self.cost = len({member.key for member in members} - {None}) or 1
        counting = all(member.key is None for member in members)
        for member in members:
            if (name := self._name(member)) not in self._callers:
                counted, counting = member.key is not None or counting, False
                self._callers[name] = Caller(
                    member.model, self._variables, self.control if counted else Control()
                )

    @staticmethod
    def _name(member: Member) -> Any:
        return member.function.getId() if member.key is None else member.key

    def _own_outputs(self, member: Member, x: Array, y: Array, tolerant: bool) -> Array:
        if member.function is member.model:
            return y
        outputs, known = (
            np.full((len(x), member.function.getOutputDimension()), np.nan),
            ~np.isnan(y).any(axis=1),
        )
        if known.any():
            member.prepare(x[known], y[known])
            outputs[known] = Caller(member.function, self._variables, Control())(x[known], tolerant)
        return outputs

    def _table(self, names: Collection, x: Array, tolerant: bool) -> Array:
        lenient = tolerant or not np.isnan(self.undefined)
        outputs = {
            name: caller(x, lenient) for name, caller in self._callers.items() if name in names
        }
        table = np.full((len(x), len(self._leaves)), np.nan)
        missing = np.zeros(table.shape, bool)
        for i, (leaf, member) in enumerate(zip(self._leaves, self._members)):
            if (y := outputs.get(self._name(member))) is not None:
                table[:, i] = leaf.margin(self._own_outputs(member, x, y, lenient))
                missing[:, i] = np.isnan(table[:, i])
        if missing.any():
            rows = missing.any(axis=1)
            if not self.control.far_out:
                self._undefined_calls.update(tuple(np.flatnonzero(row)) for row in missing[rows])
            # Without a policy, such a point is left out whole.
            table[rows if np.isnan(self.undefined) else missing] = self.undefined
        for observer in self.observers:
            observer(x, table)
        return table

    def _margins(self, x: Array, tolerant: bool) -> Array:
        return self.margins_of(self._table(self._callers, x, tolerant))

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
        every = not wanted or None in wanted
        members = [m for i, m in enumerate(self._members) if every or i in wanted or m.key is None]
        evaluator = Evaluator(partial(self._table, set(map(self._name, members))), self.control)
        evaluator.cost = len({member.key for member in members} - {None}) or 1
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
        return sum(count for key, count in self._undefined_calls.items() if wanted & set(key))

    def model_of(self, leaf: int) -> Any:
        """Equal for conditions that share a costly model, and None for a formula."""
        return self._members[leaf].key

    def from_outputs(self, x: Array, outputs: Array) -> Array:
        """A table from outputs that the event's function, or the model inside it, gave earlier."""
        members = self._members
        if outputs.shape[1] != members[0].model.getOutputDimension() and len(self._callers) == 1:
            members = traced(self._functions)
        width, count = members[0].model.getOutputDimension(), len({self._name(m) for m in members})
        if count > 1 or outputs.shape[1] != width:
            raise ValueError(
                f"the output sample must hold the {width} output(s) of the event's one model, "
                f"got {outputs.shape[1]} column(s) for {count} model(s)"
            )
        branch_outputs = (self._own_outputs(member, x, outputs, False) for member in members)
        return np.column_stack([leaf.margin(y) for leaf, y in zip(self._leaves, branch_outputs)])


def _typical_size(margins: Array) -> float:
    sizes = abs(margins[abs(margins) < 1e290])
    size = float(np.median(sizes)) if len(sizes) else 0.0
    return size if size > 1e-100 else 1.0


def formulas(functions: list[ot.Function]) -> list[str]:
    """None unless all are symbolic. Other models show nothing that is the same on every machine."""
    evaluations = [function.getEvaluation() for function in functions]
    symbolic = all("class=SymbolicEvaluation" in repr(e)[:80] for e in evaluations)
    return [" ".join(str(e).split()) for e in evaluations] if symbolic else []


def signature(functions: list[ot.Function]) -> str:
    """Tells symbolic models apart."""
    text = "".join(formulas(functions)).replace(" ", "")
    return hashlib.sha256(text.encode()).hexdigest()[:16] if text else ""
