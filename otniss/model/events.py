"""An OpenTURNS event as a tree of conditions on functions of the inputs.

The intervals and level sets that an OpenTURNS domain is made of.

A union, an intersection or a complement has no getter for its parts. So the domain is saved as a
study, whose XML shows how they are nested, and from which each can be loaded.
"""

from __future__ import annotations

import itertools
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Callable, NamedTuple, Union
from xml.etree import ElementTree

import numpy as np
import openturns as ot

from .._arrays import Array
from .._compat import event_class
from .._openturns import limits
from .python_parts import filling_gaps, leaving_gaps

_PRIMITIVES = ("Interval", "LevelSet")
_OPERATIONS = {
    "DomainComplement": "not",
    "DomainUnion": "or",
    "DomainIntersection": "and",
    "DomainDifference": "and",
}


class Compound(NamedTuple):
    """`operation` is "not", "or" or "and"."""

    operation: str
    operands: list[Shape]


Shape = Union[Compound, ot.Interval, ot.LevelSet]


def shape_of(domain: ot.Domain) -> Shape:
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "domain.xml")
        with leaving_gaps() as parts:
            saved = _study(path)
            saved.add("domain", domain)
            saved.save()
        document = ElementTree.parse(path)
        objects = {element.attrib["id"]: element for element in document.getroot()}
        root = next(key for key, item in objects.items() if item.get("StudyLabel") == "domain")
        # Only an object with a label can be asked for.
        for key, element in objects.items():
            if element.get("class") in _PRIMITIVES:
                element.attrib.update(StudyLabel=key, StudyVisible="true")
        document.write(path, encoding="utf-8")
        with filling_gaps(parts):
            study = _study(path)
            study.load()
    return _shape(root, objects, study)


def _study(path: str) -> ot.Study:
    study = ot.Study()
    study.setStorageManager(ot.XMLStorageManager(path))
    return study


def _shape(key: str, objects: dict[str, ElementTree.Element], study: ot.Study) -> Shape:
    kind = objects[key].attrib["class"]
    if kind in _PRIMITIVES:
        primitive = getattr(ot, kind)()
        study.fillObject(key, primitive)
        return primitive
    if kind not in _OPERATIONS:
        raise TypeError(
            f"a DomainEvent on a {kind} is not supported: use an Interval or a LevelSet, or their "
            "DomainComplement, DomainUnion or DomainIntersection"
        )
    operands = [_shape(inner, objects, study) for inner in _operands(key, objects)]
    if kind == "DomainDifference":
        operands[1] = Compound("not", operands[1:])
    return Compound(_OPERATIONS[kind], operands)


def _operands(key: str, objects: dict[str, ElementTree.Element]) -> list[str]:
    """They are members of the object itself, or of a collection that it holds."""
    keys = []
    for reference in objects[key].findall("object"):
        inner = reference.attrib["id"]
        if objects[inner].attrib["class"].startswith("PersistentCollection"):
            keys += _operands(inner, objects)
        else:
            keys.append(inner)
    return keys


@dataclass
class Condition:
    """Holds where ``sign * (y - threshold)`` is negative, or also zero unless `strict`."""

    function: ot.Function
    sign: float
    threshold: float
    strict: bool
    output: int = 0
    #: In place of the output's own name.
    label: str = ""

    def margin(self, outputs: Array) -> Array:
        """At most zero just where the condition holds."""
        margin = self.sign * (outputs[:, self.output] - self.threshold)
        return np.where(margin == 0, 1e-200, margin) if self.strict else margin

    @property
    def comparison(self) -> str:
        return ("<" if self.sign > 0 else ">") + ("" if self.strict else "=")

    @property
    def name(self) -> str:
        return self.label or self.function.getOutputDescription()[self.output]

    def __str__(self) -> str:
        return f"{self.name} {self.comparison} {self.threshold:.12g}"


@dataclass
class System:
    union: bool
    members: list[Node]

    def __str__(self) -> str:
        return "(" + (" or " if self.union else " and ").join(map(str, self.members)) + ")"


Node = Union[Condition, System]


def conditions(node: Node) -> list[Condition]:
    if isinstance(node, Condition):
        return [node]
    return [leaf for member in node.members for leaf in conditions(member)]


def tell_apart(failure: Node, given: Node) -> None:
    """Where their models give an output one name, as OpenTURNS does by default, label each."""
    clashes = [
        pair
        for pair in itertools.product(conditions(failure), conditions(given))
        if pair[0].name == pair[1].name and pair[0].function.getId() != pair[1].function.getId()
    ]
    for pair in clashes:
        for own, whose in zip(pair, ("the model's", "the condition's")):
            text = str(own.function.getEvaluation()) * (own.function.getOutputDimension() == 1)
            formula = re.fullmatch(r"\[[^]]*\]->\[(.{1,40})\]", text)
            own.label = own.label or (formula[1] if formula else f"{whose} {own.name}")


#: The logic of a node: the position of a condition, or else [whether it is a union, its members].
Tree = Union[int, list]


def tree_of(node: Node, positions: Iterator[int] | None = None) -> Tree:
    positions = positions or itertools.count()
    if isinstance(node, Condition):
        return next(positions)
    return [node.union, [tree_of(member, positions) for member in node.members]]


def leaves(tree: Tree) -> list[int]:
    return [tree] if isinstance(tree, int) else [i for member in tree[1] for i in leaves(member)]


def intersected(tree: Tree) -> list[Tree]:
    """The parts that must all hold, however they are nested."""
    if isinstance(tree, int) or tree[0]:
        return [tree]
    return [part for member in tree[1] for part in intersected(member)]


def combined(tree: Tree, margin: Callable[[int], Array]) -> Array:
    """The margin of a tree, from that of each condition."""
    if isinstance(tree, int):
        return margin(tree)
    return (np.min if tree[0] else np.max)([combined(branch, margin) for branch in tree[1]], axis=0)


def parse(event: Any) -> Node:
    """OpenTURNS' own ``asComposedEvent`` calls a shared model once for each member."""
    if (
        not isinstance(event, (ot.RandomVector, ot.RandomVectorImplementation))
        or not event.isEvent()
    ):
        raise TypeError(
            f"event must be an event such as ot.ThresholdEvent, got {type(event).__name__}"
        )
    event = ot.RandomVector(event)
    kind = event_class(event)
    if kind in ("UnionEvent", "IntersectionEvent"):
        members = event.getImplementation().getEventCollection()
        return System(kind == "UnionEvent", [parse(member) for member in members])
    if kind == "DomainEvent":
        return _domain(_function(event), shape_of(event.getDomain()))
    if kind != "ThresholdEvent":
        raise TypeError(
            f"{kind} is not supported: use a ThresholdEvent, a DomainEvent, a UnionEvent or an "
            "IntersectionEvent"
        )
    return _threshold(_function(event), event.getOperator(), event.getThreshold())


def _function(event: ot.RandomVector) -> ot.Function:
    try:
        function, antecedent = event.getFunction(), event.getAntecedent()
    except RuntimeError as error:
        raise TypeError(
            "the event must be about ot.CompositeRandomVector(model, ot.RandomVector(inputs))"
        ) from error
    while antecedent.isComposite():
        function = ot.Function(ot.ComposedFunction(function, antecedent.getFunction()))
        antecedent = antecedent.getAntecedent()
    return function


def _threshold(function: ot.Function, operator: Any, threshold: float) -> Condition:
    below, above = operator(0.0, 1.0), operator(1.0, 0.0)
    if below == above:
        raise ValueError(
            "the event's operator must be an ordering, such as ot.Less(), not Equal: for a value "
            "within a tolerance, use a DomainEvent on an Interval"
        )
    if not np.isfinite(threshold):
        raise ValueError(f"the event's threshold must be finite, got {threshold}")
    return Condition(function, 1.0 if below else -1.0, threshold, not operator(0.0, 0.0))


def _domain(function: ot.Function, shape: Shape) -> Node:
    node = _within(function, shape)
    if isinstance(node, System) and not node.members:
        extent = "is empty" if node.union else "has no finite bound"
        raise ValueError(f"the event's domain {extent}, so the event does not depend on the model")
    return node


def _within(function: ot.Function, shape: Shape) -> Node:
    """That the outputs lie in a domain. An intersection of no members always holds, and a union
    of none never does."""
    if isinstance(shape, ot.LevelSet):
        composed = ot.Function(ot.ComposedFunction(shape.getFunction(), function))
        return _threshold(composed, shape.getOperator(), shape.getLevel())
    if isinstance(shape, ot.Interval):
        members: list[Node] = [
            Condition(function, sign, end, False, output)
            for sign, ends in zip((-1.0, 1.0), limits(shape))
            for output, end in enumerate(ends)
            if np.isfinite(end)
        ]
        return System(False, members)
    operands = [_within(function, operand) for operand in shape.operands]
    if shape.operation == "not":
        return _negated(operands[0])
    return _joined(shape.operation == "or", operands)


def _negated(node: Node) -> Node:
    if isinstance(node, Condition):
        return replace(node, sign=-node.sign, strict=not node.strict)
    return _joined(not node.union, [_negated(member) for member in node.members])


def _joined(union: bool, nodes: list[Node]) -> Node:
    """As flat a system as they allow; a single member stands for itself."""
    members: list[Node] = []
    for node in nodes:
        if isinstance(node, Condition):
            members.append(node)
        elif node.union == union or len(node.members) == 1:
            members += node.members
        elif node.members:
            members.append(node)
        else:
            return node  # It is certain in a union, or impossible in an intersection.
    return members[0] if len(members) == 1 else System(union, members)


def input_vector(event: Any) -> ot.RandomVector:
    """The event's own inputs, which give them names and a distribution."""
    source = ot.RandomVector(event).getAntecedent()
    while source.isComposite():
        source = source.getAntecedent()
    return source
