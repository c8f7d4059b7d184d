"""The parameters that reweighting cannot reach, and the laws with those held still."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._arrays import Array, placed
from .._openturns import naming
from .free_boxes import Cells
from .groups import Block, Single
from .marginals import Law
from .parametrisations import Source
from .space import ParameterSpace
from .structure import Structure
from .univariate.families import Form
from .univariate.forms import fast_form

MOST_STATIONED = 50
#: A law is narrow if its values within this score, at the two ends of a parameter's range, do not
#: overlap: a normal mean moves by 6 deviations. So it is if their spans differ by this factor.
_CENTRAL, _WIDENING = 3.0, 30.0
#: A joint law is judged on so many points, if its inputs times its parameters are fewer than this.
_POINTS, _LARGEST = 1024, 2000
_PINNED: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _laws(structure: Structure, indices: Sequence[int]) -> Iterator[tuple[int, Law]]:
    """The inputs that these parameters act on."""
    for group in structure.groups:
        for variable, law in zip(group.variables, group.members):
            if isinstance(law, Law) and not set(law.parameters).isdisjoint(indices):
                yield variable, law


def _spans(law: Law, thetas: Array) -> Array:
    return np.array([law.from_score(np.array([-_CENTRAL, _CENTRAL]), t[None])[0] for t in thetas])


def _apart(spans: Array) -> bool:
    return bool(spans[:, 0].max() > spans[:, 1].min())


def unreachable(structure: Structure) -> list[int]:
    """Constants, and the parameters of laws that are narrow beside their range: of one input's
    law, or of several inputs' together."""
    space, found = structure.space, set(structure.moving)
    for variable, whole in _laws(structure, space.imprecise):
        for law in [] if whole.discrete else whole.variants:
            for i in law.parameters:
                with naming(repr(structure.variables[variable])):
                    spans = _spans(law, space.corners([i], 2))
                widths = np.ptp(spans, axis=1)
                if _apart(spans) or (law.continuous and widths.max() > _WIDENING * widths.min()):
                    found.add(i)
    for block in structure.blocks:
        joint = len(block.groups) > 1 or not isinstance(block.groups[0], Single)
        if (
            joint
            and sum(len(group.variables) for group in block.groups) * len(block.parameters)
            < _LARGEST
        ):
            others = set(block.parameters) & set(space.imprecise) - found - set(space.choices)
            found.update(i for i in others if _told_apart(structure, block, i))
    return sorted(found)


def _told_apart(structure: Structure, block: Block, index: int) -> bool:
    """Whether nearly every point shows at which end of a parameter's range it was drawn."""
    space = structure.space
    thetas = placed(space.picking(index), [index], np.c_[space.parameters[index].grid(2)])
    u = np.random.default_rng(0).standard_normal((_POINTS, len(structure.variables)))
    logs = [block.log_density(structure.from_normal(u, theta[None]), thetas) for theta in thetas]
    return (logs[0][1] >= logs[0][0]).mean() + (logs[1][0] >= logs[1][1]).mean() < 2 * ndtr(
        -_CENTRAL
    )


def _source_at(structure: Structure, indices: Sequence[int], values: Array) -> Source:
    parameters = {p.name: p.value for p in structure.space.parameters}
    parameters.update({structure.space.names[i]: (v, v) for i, v in zip(indices, values.tolist())})
    return structure.source.within(ParameterSpace(parameters))


def pinned(structure: Structure, indices: Sequence[int], values: Array) -> Structure:
    """The laws at one station. θ keeps its length, with no width at `indices`."""
    known, key = _PINNED.setdefault(structure, {}), (tuple(indices), values.tobytes())
    if key not in known:
        known[key] = Structure(_source_at(structure, indices, values))
    return known[key]


def spread(structure: Structure, indices: Sequence[int]) -> tuple[Structure, dict[int, Array]]:
    """Laws that reach every station: an input that moves is uniform on its range, which comes
    second; one that only widens is at its widest."""
    space, ranges = structure.space, {}
    theta = space.center.copy()
    for variable, law in _laws(structure, indices):
        corners = space.corners([i for i in law.parameters if i in indices], 64)
        if _apart(spans := _spans(law, corners)) or law.discrete:
            ranges[variable] = np.array([spans.min(), spans.max()])
        else:
            theta[law.parameters] = corners[np.ptp(spans, axis=1).argmax(), law.parameters]
    source = _source_at(structure, indices, theta[list(indices)])
    forms = {variable: fast_form(ot.Uniform(*ends)) for variable, ends in ranges.items()}
    return Structure(_Replaced(source, forms)), ranges


def covering(structure: Structure, cells: Mapping[int, Cells]) -> Structure:
    """Laws of physical values, in place of the scores of free boxes, that reach all their cells."""
    forms: dict[int, Form] = {variable: (box.cover, []) for variable, box in cells.items()}
    return Structure(_Replaced(structure.source, forms))


def chances_of_times(count: int) -> Array:
    """Under decay, all that ever fails does so at the last time; the others allow for any other
    course."""
    return (1 + 2 * count * (np.arange(count) == count - 1)) / (3 * count)


def at_times(structure: Structure, variable: int, times: Array, evenly: bool = False) -> Structure:
    """That input is drawn among these times: `evenly`, or with their `chances_of_times`."""
    discrete = getattr(ot, "FiniteDiscreteDistribution", None) or ot.UserDefined
    chances = np.full(len(times), 1 / len(times)) if evenly else chances_of_times(len(times))
    law = ot.Distribution(discrete(ot.Sample(times[:, None]), chances.tolist()))
    return Structure(_Replaced(structure.source, {variable: None}, law))


class _Replaced(Source):
    """Another source, with precise laws for some of its inputs: continuous ones that their forms
    give, or else `law`."""

    def __init__(self, source: Source, forms: Mapping[int, Form], law: Any = None) -> None:
        self._source, self._forms, self.space = source, forms, source.space
        self._law = ot.Distribution(ot.Normal()) if law is None else law
        self.variables, self.pieces = source.variables, source.pieces
        self.constants = source.constants

    def within(self, space: ParameterSpace) -> Source:
        return _Replaced(self._source.within(space), self._forms, self._law)

    def distribution(self, theta: Array) -> ot.Distribution:
        """Only for the other inputs."""
        return self._source.distribution(theta)

    def varying(self, index: int) -> Any:
        piece = self.pieces[index]
        if piece.kind != "marginal" or piece.variables[0] not in self._forms:
            return self._source.varying(index)
        # A form gives every value; the OpenTURNS law then only says that it is continuous.
        form = self._forms[piece.variables[0]]
        return Law(lambda theta: self._law, lambda theta: form, [], self.space.center[None])
