"""Variants of a `Structure`: with parameters held fixed, or with some marginals replaced."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from .._arrays import Array
from .._compat import finite_discrete
from .free_boxes import FreeBox
from .marginals import Law, are_disjoint
from .source import Source
from .space import ParameterSpace
from .structure import Structure
from .univariate.families import Family, Form
from .univariate.forms import fast_form

#: For each structure, the results of `pinned` so far.
_PINNED: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _source_at(structure: Structure, indices: Sequence[int], values: Array) -> Source:
    parameters = {p.name: p.value for p in structure.space.parameters}
    parameters.update({structure.space.names[i]: (v, v) for i, v in zip(indices, values.tolist())})
    return structure.source.within(ParameterSpace(parameters))


def pinned(structure: Structure, indices: Sequence[int], values: Array) -> Structure:
    """The structure with the parameters at `indices` fixed at `values`. θ keeps its length."""
    known = _PINNED.setdefault(structure, {})
    key = (tuple(indices), values.tobytes())
    if key not in known:
        known[key] = Structure(_source_at(structure, indices, values))
    return known[key]


def spread(structure: Structure, indices: Sequence[int]) -> tuple[Structure, dict[int, Array]]:
    """A structure whose inputs cover what they take at all values of the parameters at `indices`.

    An input that those parameters move becomes uniform, and one that they only widen is taken at
    its widest. The ranges of the uniform inputs are returned too.
    """
    theta = structure.space.center.copy()
    ranges = {}
    for variable, law in structure.marginals_under(indices).items():
        corners = structure.space.corners([i for i in law.parameters if i in indices], 64)
        intervals = law.central_intervals(corners)
        if are_disjoint(intervals) or law.discrete:
            ranges[variable] = np.array([intervals.min(), intervals.max()])
        else:
            theta[law.parameters] = corners[np.ptp(intervals, axis=1).argmax(), law.parameters]
    source = _source_at(structure, indices, theta[list(indices)])
    forms = {variable: fast_form(ot.Uniform(*ends)) for variable, ends in ranges.items()}
    return Structure(_Replaced(source, forms)), ranges


def covering(structure: Structure, cells: Mapping[int, FreeBox]) -> Structure:
    """The structure in which each free box, instead of being a score, follows its `cover`."""
    forms: dict[int, Form] = {variable: (box.cover, []) for variable, box in cells.items()}
    return Structure(_Replaced(structure.source, forms))


def with_marginals(
    structure: Structure, marginals: Mapping[int, Family], indices: Sequence[int], values: Array
) -> Structure:
    """Some inputs follow these precise `marginals`. Their own parameters are fixed at `values`."""
    forms: dict[int, Form] = {variable: (family, []) for variable, family in marginals.items()}
    return Structure(_Replaced(_source_at(structure, indices, values), forms))


def time_probabilities(count: int) -> Array:
    """The probabilities with which the times of a service life are sampled.

    Under decay, whatever fails at all fails at the last time, so that gets 2/3. The rest is shared
    evenly, to allow for any other course.
    """
    weights = np.ones(count)
    weights[-1] += 2 * count
    return weights / (3 * count)


def at_random_times(
    structure: Structure, variable: int, times: Array, evenly: bool = False
) -> Structure:
    """One input is drawn among `times`: evenly, or by `time_probabilities`."""
    probabilities = (
        np.full(len(times), 1 / len(times)) if evenly else time_probabilities(len(times))
    )
    law = finite_discrete(ot.Sample(times[:, None]), probabilities.tolist())
    return Structure(_Replaced(structure.source, {variable: None}, law))


class _Replaced(Source):
    """Another source, in which the inputs that are keys of `forms` have precise marginals.

    Those are the continuous ones that the forms give; or `law`, where a form is None.
    """

    def __init__(self, source: Source, forms: Mapping[int, Form], law: Any = None) -> None:
        self._source = source
        self._forms = forms
        # Beside a form, the OpenTURNS object only serves to say that the input is continuous.
        self._law = ot.Distribution(ot.Normal()) if law is None else law
        self.space = source.space
        self.variables = source.variables
        self.pieces = source.pieces
        self.constants = source.constants

    def within(self, space: ParameterSpace) -> Source:
        return _Replaced(self._source.within(space), self._forms, self._law)

    def distribution(self, theta: Array) -> ot.Distribution:
        """It is only right for the inputs that were not replaced."""
        return self._source.distribution(theta)

    def varying(self, index: int) -> Any:
        piece = self.pieces[index]
        if piece.kind != "marginal" or piece.variables[0] not in self._forms:
            return self._source.varying(index)
        form = self._forms[piece.variables[0]]
        return Law(lambda theta: self._law, lambda theta: form, [], self.space.center[None])
