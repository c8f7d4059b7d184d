"""Which members of an event come from one model, however the user built them from it.

A dry run of each member, with stand-ins for the Python models inside it, shows which models it
calls and at which inputs. Members that agree on both share a `Step`. Each is then rebuilt with
stand-ins that answer from its steps, so that a model is called once a point.
"""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from .._arrays import Array, Values
from .control import Control
from .interrupts import evaluate
from .journal import key_of
from .python_parts import (
    StandIn,
    identity,
    is_model,
    marginal_of,
    on_rows,
    output_size,
    put_together,
    taken_apart,
)

_PYTHON = re.compile(r"class=Python(Evaluation|\w*Field\w*Function)\b")
#: A function that is made of these evaluations alone is a formula.
_FORMULA = {"Symbolic", "Composed", "Marginal", "Parametric"}


@dataclass(eq=False)
class Step:
    """One call of a model for each point of a batch."""

    model: ot.Function
    #: From the event's inputs to the model's, if they differ; and the steps that this reads.
    inputs: ot.Function | None = None
    earlier: Sequence[Step] = ()
    #: A formula costs nothing beside a model.
    formula: bool = False
    #: Whether it only carries on from an earlier step's model, and so is no call of its own.
    follows: bool = False
    #: Counts the calls.
    control: Control = field(default_factory=Control)
    _batch: tuple[Array, Array] = (np.empty(0), np.empty(0))
    _known: dict[bytes, Array] = field(default_factory=dict)

    def remember(self, inputs: Array, outputs: Array) -> None:
        self._batch, self._known = (inputs, outputs), {}

    def answer(self, inputs: Array) -> Array:
        """The model's outputs, from the batch that was remembered."""
        if np.array_equal(inputs, self._batch[0]):
            return self._batch[1]
        if not self._known:
            self._known = {key_of(row): outputs for row, outputs in zip(*self._batch)}
        keys = [key_of(row) for row in inputs]
        # Members that agreed in the dry run may differ elsewhere, as where one clips an input.
        if new := [row for row, key in enumerate(keys) if key not in self._known]:
            if not self.follows:
                self.control.calls += len(new)
            outputs = np.array(self.model(ot.Sample(inputs[new])))
            self._known.update(zip((keys[row] for row in new), outputs))
        return np.array([self._known[key] for key in keys])


@dataclass(eq=False)
class Member:
    """Its outputs are those of `function`, once its steps are made. Without a function they are
    those of its one step, or some `columns` of them."""

    steps: list[Step]
    function: ot.Function | None = None
    columns: list[int] | None = None


class _Use(NamedTuple):
    """A call of a Python model, as a dry run saw it. `position` is that among the function's
    parts. `inputs` are the model's at each probe, or None where they are the probes themselves."""

    position: int
    model: bytes
    inputs: tuple[bytes, ...] | None

    @property
    def key(self) -> tuple:
        return self.model, self.inputs


class _Trace(NamedTuple):
    """A function, and its uses of Python models in their order. A marginal has `columns`, and
    needs no frame."""

    function: ot.Function
    uses: Sequence[_Use] = ()
    parts: Sequence[Any] = ()
    frame: bytes = b""
    columns: list[int] | None = None


def whole(function: ot.Function) -> Member:
    return Member([Step(function)])


def _probes(dimension: int) -> Array:
    """Of several sizes and both signs, as a transformation of the inputs may refuse some."""
    point = np.sqrt(np.arange(dimension) + 2.5)
    return np.array([point, 1 / point, -point])


def _made_up(model: Any, seed: bytes, inputs: Array) -> Array:
    """Outputs for a dry run, which are equal just if the seeds are."""
    rng = np.random.default_rng(zlib.crc32(seed))
    return np.tile(rng.uniform(0.25, 0.75, output_size(model)), (len(inputs), 1))


def _dry_run(frame: bytes, parts: Sequence[Any], probes: Array) -> list[_Use]:
    """No uses if one part is called twice for a point: a stand-in could not tell which is meant."""
    asked: list[tuple[int, Array]] = []
    identities: dict[int, bytes] = {}

    def note(position: int, inputs: Array) -> Array:
        asked.append((position, inputs))
        if position not in identities:
            identities[position] = identity(parts[position])
        return _made_up(parts[position], identities[position] + key_of(inputs), inputs)

    dry = [
        StandIn(part, partial(note, i)) if is_model(part) else part for i, part in enumerate(parts)
    ]
    function, seen = put_together(frame, dry), dict[int, list[bytes]]()
    for row, probe in enumerate(probes):
        asked.clear()
        evaluate(function, probe[None])
        if sum(len(inputs) for _, inputs in asked) > len(dict(asked)):
            return []
        for position, inputs in asked:
            seen.setdefault(position, [b""] * len(probes))[row] = key_of(inputs)
    plain = [key_of(probe) for probe in probes]
    return [
        _Use(position, identities[position], None if inputs == plain else tuple(inputs))
        for position, inputs in seen.items()
    ]


def _trace(function: ot.Function) -> _Trace:
    if marginal := marginal_of(function):
        model, columns = marginal
        return _Trace(function, [_Use(0, identity(model), None)], [model], columns=columns)
    text = repr(function.getEvaluation())
    # A function that remembers its calls must see them itself.
    if not _PYTHON.search(text) or "class=Memoize" in text:
        return _Trace(function)
    frame, parts = taken_apart(function)
    uses = _dry_run(frame, parts, _probes(function.getInputDimension()))
    return _Trace(function, uses, parts, frame)


def is_formula(function: ot.Function) -> bool:
    text = repr(function.getEvaluation())
    kinds = set(re.findall(r"class=(\w+?)Evaluation\b", text))
    return "Symbolic" in kinds and kinds <= _FORMULA and not _PYTHON.search(text)


def _answering(trace: _Trace, steps: Sequence[Step]) -> dict[int, StandIn]:
    """For the leading uses, by their positions."""
    return {
        use.position: StandIn(trace.parts[use.position], step.answer)
        for use, step in zip(trace.uses, steps)
    }


def _model_inputs(trace: _Trace, earlier: Sequence[Step], size: int) -> ot.Function:
    """Gives the inputs of the use that comes after the earlier steps. It calls no model."""
    wanted, asked = trace.uses[len(earlier)].position, list[Array]()

    def note(position: int, inputs: Array) -> Array:
        if position == wanted:
            asked.append(inputs)
        return _made_up(trace.parts[position], b"", inputs)

    stand_ins = {
        i: StandIn(part, partial(note, i)) for i, part in enumerate(trace.parts) if is_model(part)
    }
    stand_ins.update(_answering(trace, earlier))
    dry = put_together(trace.frame, [stand_ins.get(i, part) for i, part in enumerate(trace.parts)])

    # Through a field, OpenTURNS takes the points of a batch in another order.
    in_order = "class=PointToPointEvaluation" not in repr(trace.function.getEvaluation())

    def recorded(x: Array) -> Array:
        asked.clear()
        answer = evaluate(dry, x)  # What follows the model may well refuse made-up outputs.
        if sum(map(len, asked)) == len(x):
            return np.vstack(asked)
        if not asked or len(x) == 1:
            raise RuntimeError(answer)
        return point_by_point(x)

    def point_by_point(x: Array) -> Array:
        return np.vstack([recorded(point[None]) for point in x])

    def on_sample(sample: Values) -> Array:
        x = np.array(sample, dtype=float)
        return recorded(x) if in_order else point_by_point(x)

    return ot.PythonFunction(trace.function.getInputDimension(), size, func_sample=on_sample)


def _needed(uses: Sequence[_Use], users: Counter[tuple]) -> Sequence[_Use]:
    """The uses up to the last that is shared, or that calls the first one's model again."""
    last = max((i for i, use in enumerate(uses) if users[use.key] > 1), default=-1)
    if last < 0 and (not uses or uses[0].inputs is not None):
        return []
    return uses[: max(last, *(i for i, use in enumerate(uses) if use.model == uses[0].model)) + 1]


def _member(trace: _Trace, uses: Sequence[_Use], steps: dict[tuple, Step]) -> Member:
    """It adds those of its steps that are new."""
    if not uses:
        return Member([Step(trace.function, formula=is_formula(trace.function))])
    own: list[Step] = []
    for use in uses:
        if use.key not in steps:
            step = steps[use.key] = Step(on_rows(trace.parts[use.position]), follows=True)
            if use.inputs is not None:
                step.inputs = _model_inputs(trace, own, step.model.getInputDimension())
                step.earlier = list(own)
        if use.model == uses[0].model:
            steps[use.key].follows = False
        own.append(steps[use.key])
    if trace.columns is not None:
        return Member(own, columns=trace.columns)
    stand_ins = _answering(trace, own)
    parts = [stand_ins.get(i, part) for i, part in enumerate(trace.parts)]
    return Member(own, put_together(trace.frame, parts))


def traced(functions: Sequence[ot.Function]) -> list[Member]:
    """No model is called."""
    # Copies of a function share its id; equality would not do, as all Python ones are equal.
    distinct = {function.getId(): function for function in functions}
    traces = {key: _trace(function) for key, function in distinct.items()}
    users = Counter(use.key for trace in traces.values() for use in trace.uses)
    steps: dict[tuple, Step] = {}
    members = {
        key: _member(trace, _needed(trace.uses, users), steps) for key, trace in traces.items()
    }
    return [members[function.getId()] for function in functions]
