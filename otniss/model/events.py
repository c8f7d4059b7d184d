"""An OpenTURNS event as a tree of conditions on functions of the inputs.

`parse` gives a `Node`: a `Condition`, or a `System` that is a union or an intersection of nodes.
A `Tree` is the logic of a node without its functions, in a form that a result can store.
"""

from __future__ import annotations

import itertools
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Callable, Union
from xml.etree import ElementTree

import numpy as np
import openturns as ot

from .._arrays import Array
from .._compat import event_class
from .._openturns import limits
from .python_parts import load_with_parts, save_without_parts

#: The index of a condition, or a list [whether it is a union, the trees of its members].
Tree = Union[int, list]


@dataclass
class Condition:
    """Holds where ``sign * (y - threshold)`` is negative, or also zero unless `strict`."""

    function: ot.Function
    sign: float
    threshold: float
    strict: bool
    output: int = 0
    #: Replaces the output's own name, if that is ambiguous.
    label: str = ""

    def margin(self, outputs: Array) -> Array:
        """A value for each row, which is at most zero exactly where the condition holds."""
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
    """A union of its members, or else their intersection."""

    union: bool
    members: list[Node]

    def __str__(self) -> str:
        return "(" + (" or " if self.union else " and ").join(map(str, self.members)) + ")"


Node = Union[Condition, System]


def conditions(node: Node) -> list[Condition]:
    """The conditions of a node, in the order in which its `Tree` numbers them."""
    if isinstance(node, Condition):
        return [node]
    return [leaf for member in node.members for leaf in conditions(member)]


def label_ambiguous_outputs(failure: Node, given: Node) -> None:
    """Label the conditions of two events whose models give their outputs the same name.

    OpenTURNS does so by default. The label is the formula, if that is short.
    """
    clashes = [
        (one, other)
        for one, other in itertools.product(conditions(failure), conditions(given))
        if one.name == other.name and one.function.getId() != other.function.getId()
    ]
    for pair in clashes:
        for leaf, owner in zip(pair, ("the model's", "the condition's")):
            leaf.label = leaf.label or _short_formula(leaf.function) or f"{owner} {leaf.name}"


def _short_formula(function: ot.Function) -> str:
    """The formula of a symbolic function with one output, if it has up to 40 characters."""
    if function.getOutputDimension() != 1:
        return ""
    match = re.fullmatch(r"\[[^]]*\]->\[(.{1,40})\]", str(function.getEvaluation()))
    return match[1] if match else ""


def tree_of(node: Node, positions: Iterator[int] | None = None) -> Tree:
    positions = positions or itertools.count()
    if isinstance(node, Condition):
        return next(positions)
    return [node.union, [tree_of(member, positions) for member in node.members]]


def leaves(tree: Tree) -> list[int]:
    """The indices of the conditions in a tree."""
    return [tree] if isinstance(tree, int) else [i for member in tree[1] for i in leaves(member)]


def intersected(tree: Tree) -> list[Tree]:
    """The members of an intersection, however it is nested. Any other tree is its only member."""
    if isinstance(tree, int) or tree[0]:
        return [tree]
    return [part for member in tree[1] for part in intersected(member)]


def combined(tree: Tree, margin: Callable[[int], Array]) -> Array:
    """The margin of a tree, from that of each condition."""
    if isinstance(tree, int):
        return margin(tree)
    union, members = tree
    margins = [combined(member, margin) for member in members]
    return np.min(margins, axis=0) if union else np.max(margins, axis=0)


def parse(event: Any) -> Node:
    """The node of an event. OpenTURNS' ``asComposedEvent`` would call a model once a member."""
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
        return _domain(_function(event), event.getDomain())
    if kind != "ThresholdEvent":
        raise TypeError(
            f"{kind} is not supported: use a ThresholdEvent, a DomainEvent, a UnionEvent or an "
            "IntersectionEvent"
        )
    return _threshold(_function(event), event.getOperator(), event.getThreshold())


def _function(event: ot.RandomVector) -> ot.Function:
    """The function from the event's random inputs to the output that it is about."""
    try:
        function = event.getFunction()
        antecedent = event.getAntecedent()
    except RuntimeError as error:
        raise TypeError(
            "the event must be about ot.CompositeRandomVector(model, ot.RandomVector(inputs))"
        ) from error
    while antecedent.isComposite():
        function = ot.Function(ot.ComposedFunction(function, antecedent.getFunction()))
        antecedent = antecedent.getAntecedent()
    return function


def _threshold(function: ot.Function, operator: Any, threshold: float) -> Condition:
    below = operator(0.0, 1.0)
    if below == operator(1.0, 0.0):
        raise ValueError(
            "the event's operator must be an ordering, such as ot.Less(), not Equal: for a value "
            "within a tolerance, use a DomainEvent on an Interval"
        )
    if not np.isfinite(threshold):
        raise ValueError(f"the event's threshold must be finite, got {threshold}")
    return Condition(function, 1.0 if below else -1.0, threshold, not operator(0.0, 0.0))


def _domain(function: ot.Function, domain: ot.Domain) -> Node:
    """The node for the outputs of `function` lying in a domain."""
    saved = _SavedDomain(domain)
    node = _within(function, saved, saved.root)
    if isinstance(node, System) and not node.members:
        extent = "is empty" if node.union else "has no finite bound"
        raise ValueError(f"the event's domain {extent}, so the event does not depend on the model")
    return node


class _SavedDomain:
    """A domain and those that it is made of, each under a key.

    A union, an intersection or a complement has no getter for its operands. So the domain is saved
    as a study, whose XML shows how they are nested, and from which each can be loaded.
    """

    def __init__(self, domain: ot.Domain) -> None:
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "domain.xml")
            study = _study(path)
            study.add("domain", domain)
            _, parts = save_without_parts(study.save)
            document = ElementTree.parse(path)
            self._elements = {element.attrib["id"]: element for element in document.getroot()}
            for key, element in self._elements.items():
                if element.get("StudyLabel") == "domain":
                    self.root = key
                if element.get("class") in ("Interval", "LevelSet"):
                    # Only an object with a label can be loaded by itself.
                    element.attrib.update(StudyLabel=key, StudyVisible="true")
            document.write(path, encoding="utf-8")
            self._study = _study(path)
            load_with_parts(self._study.load, parts)

    def class_name(self, key: str) -> str:
        return self._elements[key].attrib["class"]

    def load(self, key: str) -> Any:
        """An Interval or a LevelSet."""
        domain = getattr(ot, self.class_name(key))()
        self._study.fillObject(key, domain)
        return domain

    def operands(self, key: str) -> list[str]:
        """The keys of the domains that this one holds, itself or in a collection."""
        keys = []
        for reference in self._elements[key].findall("object"):
            inner = reference.attrib["id"]
            if self.class_name(inner).startswith("PersistentCollection"):
                keys += self.operands(inner)
            else:
                keys.append(inner)
        return keys


def _study(path: str) -> ot.Study:
    study = ot.Study()
    study.setStorageManager(ot.XMLStorageManager(path))
    return study


def _within(function: ot.Function, saved: _SavedDomain, key: str) -> Node:
    """The node for the outputs lying in one of the saved domains.

    An intersection of no members always holds, and a union of none never does.
    """
    kind = saved.class_name(key)
    if kind == "LevelSet":
        level_set = saved.load(key)
        composed = ot.Function(ot.ComposedFunction(level_set.getFunction(), function))
        return _threshold(composed, level_set.getOperator(), level_set.getLevel())
    if kind == "Interval":
        members: list[Node] = [
            Condition(function, sign, end, False, output)
            for sign, ends in zip((-1.0, 1.0), limits(saved.load(key)))
            for output, end in enumerate(ends)
            if np.isfinite(end)
        ]
        return System(False, members)
    if kind not in ("DomainComplement", "DomainDifference", "DomainUnion", "DomainIntersection"):
        raise TypeError(
            f"a DomainEvent on a {kind} is not supported: use an Interval or a LevelSet, or their "
            "DomainComplement, DomainUnion or DomainIntersection"
        )
    operands = [_within(function, saved, operand) for operand in saved.operands(key)]
    if kind == "DomainComplement":
        return _negated(operands[0])
    if kind == "DomainDifference":
        operands[1] = _negated(operands[1])
    return _joined(kind == "DomainUnion", operands)


def _negated(node: Node) -> Node:
    if isinstance(node, Condition):
        return replace(node, sign=-node.sign, strict=not node.strict)
    return _joined(not node.union, [_negated(member) for member in node.members])


def _joined(union: bool, nodes: list[Node]) -> Node:
    """The union or intersection of nodes, with as little nesting as they allow."""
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
    """The random vector at the root of an event, which has the inputs' names and distribution."""
    source = ot.RandomVector(event).getAntecedent()
    while source.isComposite():
        source = source.getAntecedent()
    return source
