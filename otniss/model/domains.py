"""The intervals and level sets that an OpenTURNS domain is made of.

A union, an intersection or a complement has no getter for its parts. So the domain is saved as a
study, whose XML shows how they are nested, and from which each can be loaded.
"""

from __future__ import annotations

import os
import tempfile
from typing import NamedTuple, Union
from xml.etree import ElementTree

import openturns as ot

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
