"""Sharing one call of a model between the members of a system event.

Users build members from one solver in many ways: marginals, compositions, parametric functions.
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
    as_point_function,
    fingerprint,
    is_model,
    marginal_of,
    output_size,
    put_together,
    take_apart,
)

#: Finds a Python model in the `repr` of an evaluation.
_PYTHON = re.compile(r"class=Python(Evaluation|\w*Field\w*Function)\b")
#: A function that is made of these evaluations alone is a formula.
_FORMULA = {"Symbolic", "Composed", "Marginal", "Parametric"}


@dataclass(eq=False)
class Step:
    """One call of a model for each point of a batch."""

    model: ot.Function
    #: Maps the event's inputs to the model's, if they differ.
    inputs: ot.Function | None = None
    #: The steps whose outputs that map needs.
    earlier: Sequence[Step] = ()
    #: A formula costs nothing beside a model.
    formula: bool = False
    #: Whether it only post-processes an earlier step's model, and so counts as no call.
    post_processes: bool = False
    #: Counts the calls.
    control: Control = field(default_factory=Control)
    _batch: tuple[Array, Array] = (np.empty(0), np.empty(0))
    _known: dict[bytes, Array] = field(default_factory=dict)

    def remember(self, inputs: Array, outputs: Array) -> None:
        """Keep the present batch, from which `answer` serves the members."""
        self._batch = inputs, outputs
        self._known = {}

    def answer(self, inputs: Array) -> Array:
        """The model's outputs, from the batch that was remembered."""
        if np.array_equal(inputs, self._batch[0]):
            return self._batch[1]
        if not self._known:
            self._known = {key_of(row): outputs for row, outputs in zip(*self._batch)}
        keys = [key_of(row) for row in inputs]
        # Members that agreed in the dry run may differ elsewhere, as where one clips an input.
        if new := [row for row, key in enumerate(keys) if key not in self._known]:
            if not self.post_processes:
                self.control.calls += len(new)
            outputs = np.array(self.model(ot.Sample(inputs[new])))
            self._known.update(zip((keys[row] for row in new), outputs))
        return np.array([self._known[key] for key in keys])


@dataclass(eq=False)
class Member:
    """How to get the outputs of one of the event's functions, once its steps are evaluated.

    They are those of `function`, whose stand-ins read the steps. Without a function, they are
    those of the only step, or some `columns` of them.
    """

    steps: list[Step]
    function: ot.Function | None = None
    columns: list[int] | None = None


class _Use(NamedTuple):
    """A call of a Python model, as a dry run saw it."""

    #: The model's index among the function's parts.
    position: int
    #: The model's fingerprint.
    model: bytes
    #: The model's inputs at each probe; None if they are the probes themselves.
    inputs: tuple[bytes, ...] | None

    @property
    def key(self) -> tuple:
        """Equal for uses that can share a step."""
        return self.model, self.inputs


class _Trace(NamedTuple):
    """A function and its uses of Python models. A marginal has `columns` and no skeleton."""

    function: ot.Function
    uses: Sequence[_Use] = ()
    parts: Sequence[Any] = ()
    skeleton: bytes = b""
    columns: list[int] | None = None


def _probes(dimension: int) -> Array:
    """The points of a dry run. They vary in size and sign, as a function may refuse some."""
    point = np.sqrt(np.arange(dimension) + 2.5)
    return np.array([point, 1 / point, -point])


def _dummy_outputs(model: Any, seed: bytes, inputs: Array) -> Array:
    """Outputs for a dry run, which are equal only if the seeds are."""
    rng = np.random.default_rng(zlib.crc32(seed))
    return np.tile(rng.uniform(0.25, 0.75, output_size(model)), (len(inputs), 1))


def _dry_run(skeleton: bytes, parts: Sequence[Any], probes: Array) -> list[_Use]:
    """The uses of Python models by a function, in their order.

    It returns none if a part is called twice for one point, as a stand-in could not tell the two
    calls apart.
    """
    asked: list[tuple[int, Array]] = []
    fingerprints: dict[int, bytes] = {}

    def note(position: int, inputs: Array) -> Array:
        asked.append((position, inputs))
        if position not in fingerprints:
            fingerprints[position] = fingerprint(parts[position])
        return _dummy_outputs(parts[position], fingerprints[position] + key_of(inputs), inputs)

    dry = [
        StandIn(part, partial(note, i)) if is_model(part) else part for i, part in enumerate(parts)
    ]
    function = put_together(skeleton, dry)
    seen: dict[int, list[bytes]] = {}
    for row, probe in enumerate(probes):
        asked.clear()
        evaluate(function, probe[None])
        if sum(len(inputs) for _, inputs in asked) > len(dict(asked)):
            return []
        for position, inputs in asked:
            seen.setdefault(position, [b""] * len(probes))[row] = key_of(inputs)
    plain = [key_of(probe) for probe in probes]
    return [
        _Use(position, fingerprints[position], None if inputs == plain else tuple(inputs))
        for position, inputs in seen.items()
    ]


def _trace(function: ot.Function) -> _Trace:
    if marginal := marginal_of(function):
        model, columns = marginal
        return _Trace(function, [_Use(0, fingerprint(model), None)], [model], columns=columns)
    text = repr(function.getEvaluation())
    # A function that remembers its calls must see them itself.
    if not _PYTHON.search(text) or "class=Memoize" in text:
        return _Trace(function)
    skeleton, parts = take_apart(function)
    uses = _dry_run(skeleton, parts, _probes(function.getInputDimension()))
    return _Trace(function, uses, parts, skeleton)


def is_formula(function: ot.Function) -> bool:
    """Whether a function is built from symbolic ones alone, so that its calls cost nothing."""
    text = repr(function.getEvaluation())
    kinds = set(re.findall(r"class=(\w+?)Evaluation\b", text))
    return "Symbolic" in kinds and kinds <= _FORMULA and not _PYTHON.search(text)


def _answering(trace: _Trace, steps: Sequence[Step]) -> dict[int, StandIn]:
    """Stand-ins that answer the first uses from these steps, by the positions of their parts."""
    return {
        use.position: StandIn(trace.parts[use.position], step.answer)
        for use, step in zip(trace.uses, steps)
    }


def _model_inputs(trace: _Trace, earlier: Sequence[Step], size: int) -> ot.Function:
    """A function from the event's inputs to those of the use after the `earlier` steps.

    It runs the member on stand-ins and notes what that one is asked, so it calls no model.
    """
    wanted = trace.uses[len(earlier)].position
    asked: list[Array] = []

    def note(position: int, inputs: Array) -> Array:
        if position == wanted:
            asked.append(inputs)
        return _dummy_outputs(trace.parts[position], b"", inputs)

    stand_ins = {
        i: StandIn(part, partial(note, i)) for i, part in enumerate(trace.parts) if is_model(part)
    }
    stand_ins.update(_answering(trace, earlier))
    dry = put_together(
        trace.skeleton, [stand_ins.get(i, part) for i, part in enumerate(trace.parts)]
    )

    # Through a field, OpenTURNS takes the points of a batch in another order.
    in_order = "class=PointToPointEvaluation" not in repr(trace.function.getEvaluation())

    def recorded(x: Array) -> Array:
        asked.clear()
        answer = evaluate(dry, x)  # What post_processes the model may well refuse made-up outputs.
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


def _uses_to_share(uses: Sequence[_Use], users: Counter[tuple]) -> Sequence[_Use]:
    """The first uses of a member, which become steps. `users` counts the members for each key.

    They go up to the last use that is shared, or that calls the first one's model again.
    """
    shared = [i for i, use in enumerate(uses) if users[use.key] > 1]
    if not uses or (not shared and uses[0].inputs is not None):
        return []
    of_first_model = [i for i, use in enumerate(uses) if use.model == uses[0].model]
    return uses[: max(shared + of_first_model) + 1]


def _member(trace: _Trace, uses: Sequence[_Use], steps: dict[tuple, Step]) -> Member:
    """Rebuild a trace_members function on the shared `steps`, and add to them any that it lacks."""
    if not uses:
        return Member([Step(trace.function, formula=is_formula(trace.function))])
    member_steps: list[Step] = []
    for use in uses:
        if use.key not in steps:
            step = steps[use.key] = Step(
                as_point_function(trace.parts[use.position]), post_processes=True
            )
            if use.inputs is not None:
                step.inputs = _model_inputs(trace, member_steps, step.model.getInputDimension())
                step.earlier = list(member_steps)
        if use.model == uses[0].model:
            steps[use.key].post_processes = False
        member_steps.append(steps[use.key])
    if trace.columns is not None:
        return Member(member_steps, columns=trace.columns)
    stand_ins = _answering(trace, member_steps)
    parts = [stand_ins.get(i, part) for i, part in enumerate(trace.parts)]
    return Member(member_steps, put_together(trace.skeleton, parts))


def trace_members(functions: Sequence[ot.Function]) -> list[Member]:
    """A member for each function, with shared steps where they share a model. None is called."""
    # Copies of a function share its id; equality would not do, as all Python ones are equal.
    distinct = {function.getId(): function for function in functions}
    traces = {key: _trace(function) for key, function in distinct.items()}
    users = Counter(use.key for trace in traces.values() for use in trace.uses)
    steps: dict[tuple, Step] = {}
    members = {
        key: _member(trace, _uses_to_share(trace.uses, users), steps)
        for key, trace in traces.items()
    }
    return [members[function.getId()] for function in functions]
