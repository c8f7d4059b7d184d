"""Imprecise inputs as the package holds them, and comparisons between two sets of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._arrays import Array
from .._compat import REFUSALS
from .._openturns import class_name
from .decomposition import pieces_of
from .free_boxes import Cells
from .open_families import OpenSource, expanded, is_open
from .parametrisations import BuilderSource, NamedSource, Source
from .rival_families import Rivals
from .space import Constraint, ParameterSpace
from .structure import Structure


@dataclass(frozen=True)
class Inputs:
    """`data` are the measurements that some inputs were fitted to, at the confidence `level`.
    `censored` has their sides, for an input of which some are only limits."""

    structure: Structure
    constraint: Constraint | None = None
    data: Mapping[str, list[float]] = field(default_factory=dict)
    level: float | None = None
    censored: Mapping[str, list[int]] = field(default_factory=dict)

    @property
    def cells(self) -> Mapping[int, Cells]:
        return self.structure.source.cells

    @property
    def given(self) -> dict[str, Any]:
        return self.structure.source.given

    @property
    def dropped(self) -> dict[str, dict[str, str]]:
        """For each input, the families that its data ruled out, and why."""
        pairs = self.given.items()
        return {
            k: dict(value.dropped)
            for k, value in pairs
            if isinstance(value, Rivals) and value.dropped
        }

    @property
    def space(self) -> ParameterSpace:
        return self.structure.space

    @property
    def variables(self) -> list[str]:
        return self.structure.variables

    @property
    def level_set(self) -> ot.LevelSet | None:
        return None if self.constraint is None else ot.LevelSet(self.constraint.level_set)

    def notes(self) -> list[str]:
        """What θ does not say."""
        found = [
            f"{self.variables[i]} is a free probability box: {box}" for i, box in self.cells.items()
        ]
        for name, families in self.dropped.items():
            found += [f"{label} is dropped for {name}: {why}" for label, why in families.items()]
        return (
            found
            + self._lost_scatter()
            + [text.rstrip(".") for text in self.structure.source.warnings]
        )

    def _lost_scatter(self) -> list[str]:
        source = self.structure.source
        names = [
            self.variables[piece.variables[0]]
            for piece in source.pieces
            if piece.kind == "marginal" and piece.variables[0] in source.constants
            if class_name(piece.law) != "Dirac"
        ]
        if not names:
            return []
        return [
            f"Taken as constant, so the scatter of the given distribution was dropped: "
            f'{", ".join(names)}. To keep a scatter, write "{names[0]}.mean"'
        ]

    def refuse_cells(self, what: str, why: str) -> None:
        for index in self.cells:
            raise ValueError(
                f"{what} does not apply to the ProbabilityBox {self.variables[index]!r}, {why}"
            )

    def constrained(self, level_set: ot.LevelSet | None) -> Inputs:
        if level_set is not None and self.space.choices:
            raise ValueError(
                "a constraint cannot be combined with Alternatives: narrow each family's own box"
            )
        constraint = None if level_set is None else Constraint(level_set, self.space)
        return replace(self, constraint=constraint)

    def __reduce__(self) -> tuple:
        """Only what the user gave is pickled, so that all else may change."""
        return described_by, (
            self.structure.source.origin,
            self.given,
            self.level_set,
            self.data,
            self.level,
            self.censored,
        )


def described_by(
    origin: Any,
    parameters: Mapping[str, Any],
    level_set: ot.LevelSet | None = None,
    data: Mapping[str, list[float]] | None = None,
    level: float | None = None,
    censored: Mapping[str, list[int]] | None = None,
) -> Inputs:
    """From a builder or a distribution."""
    kind = BuilderSource if callable(origin) else NamedSource
    return replace(
        made(partial(kind, origin), parameters),
        data=data or {},
        level=level,
        censored=censored or {},
    ).constrained(level_set)


def made(plain: Callable[[ParameterSpace], Source], parameters: Mapping[str, Any]) -> Inputs:
    if isinstance(parameters, Mapping) and any(map(is_open, parameters.values())):
        return Inputs(Structure(OpenSource(plain, parameters, expanded(parameters))))
    return Inputs(Structure(plain(ParameterSpace(parameters))))


#: Distributions are compared at these normal scores.
_COMPARED_SCORES = np.array([-1.0, 0.0, 1.0])


def _ranges(inputs: Inputs, variable: int, thetas: Array) -> Array:
    """The least and the greatest of each quantile over the box, with a little room."""
    law = inputs.structure.marginal(variable)
    quantiles = np.array([law.from_score(_COMPARED_SCORES, theta[None])[0] for theta in thetas])
    room = 0.02 * np.ptp(quantiles, axis=1).max()
    return np.array([quantiles.min(axis=0) - room, quantiles.max(axis=0) + room])


def check_order_of_laws(law: ot.Distribution, inputs: Inputs) -> None:
    """An event's own distribution may be any. But if one of its inputs fits another place in the
    box than its own, and the input at that place does not, the two are in the wrong order."""
    ours = {
        piece.variables[0] for piece in inputs.structure.source.pieces if piece.kind == "marginal"
    }
    theirs = {piece.variables[0]: piece.law for piece in pieces_of(law) if piece.kind == "marginal"}
    places = sorted((ours & set(theirs)) - set(inputs.cells))
    if len(places) < 2 or law.getDimension() != len(inputs.variables):
        return
    levels = ndtr(_COMPARED_SCORES).tolist()
    quantiles = np.array([np.ravel(theirs[i].computeQuantile(levels)) for i in places])[:, None]
    thetas = inputs.space.probes(16)
    low, high = np.array([_ranges(inputs, i, thetas) for i in places]).transpose(1, 0, 2)
    fits = ((low <= quantiles) & (quantiles <= high)).all(axis=2)
    astray = ~np.diag(fits)
    for given, wanted in np.argwhere(fits & np.outer(astray, astray)):
        raise ValueError(
            f"input {places[given] + 1} of the event's distribution is the box's "
            f"{inputs.variables[places[wanted]]!r}, which comes at place {places[wanted] + 1} of "
            f"({', '.join(inputs.variables)}). Values pass by position, so put both in one order"
        )


#: The normal scores at which whole laws are compared: out to a probability of 1e-9.
_SCORES = np.linspace(-6, 6, 25)
#: A tabulated law is right to about this share of its spread, and its far tails less so.
_CENTRAL_SLACK, _TAIL_SLACK = 2e-4, 5e-3


def trials(space: ParameterSpace, size: int, count: int) -> tuple[Array, Array]:
    """Fixed normal values for `size` inputs, and fixed rows of θ."""
    roots = np.sqrt(np.arange(2, size + space.size + 2) + 0.5)
    uniform = 0.02 + 0.96 * ((np.arange(1, count + 1)[:, None] * roots) % 1)
    return ndtri(uniform[:, :size]), space.low + uniform[:, size:] * space.width


def fingerprint(structure: Structure, space: ParameterSpace | None = None, count: int = 4) -> Array:
    """A few central inputs, at a few θ of `space`; by default of its own."""
    return structure.from_normal(*trials(space or structure.space, len(structure.variables), count))


def same_fingerprint(first: Array, second: Array) -> bool:
    slack = _CENTRAL_SLACK * np.ptp(first, axis=0) + 1e-12 * abs(first).max(axis=0)
    return first.shape == second.shape and bool((abs(first - second) <= slack).all())


def _thetas(space: ParameterSpace) -> Array:
    """One θ inside the box, under each of a few choices of families."""
    choices, theta = list(space.choices), trials(space, 0, 1)[1]
    thetas = np.repeat(theta, len(corners := space.corners(choices, 8)), axis=0)
    thetas[:, choices] = corners[:, choices]
    return thetas


def tail_print(structure: Structure, space: ParameterSpace | None = None) -> Array:
    """Rows of inputs far into both tails of each, and last their log-density: a quantile shows
    where a law ends, and a density the probability of an atom."""
    size, tables = len(structure.variables), []
    u = _SCORES[(np.arange(len(_SCORES))[:, None] + 7 * np.arange(size)) % len(_SCORES)]
    for theta in _thetas(space or structure.space):
        x = structure.from_normal(u, theta[None])
        with np.errstate(invalid="ignore"):
            logs = structure.log_density(x, theta[None])[0] + structure.log_precise(x)
        tables.append(np.c_[x, np.nan_to_num(logs, nan=0, posinf=0, neginf=0)])
    return np.vstack(tables)


def same_tail_print(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    x = first[:, :-1]
    slack = _TAIL_SLACK * (abs(x - np.median(x, axis=0)) + np.ptp(x, axis=0) / len(_SCORES))
    slack = np.c_[slack + 1e-12 * abs(x), np.full(len(x), _TAIL_SLACK)]
    return bool((abs(first - second) <= slack).all())


def _same_parameters(first: Structure, second: Structure, theta: Array) -> bool:
    """Where both are written the same way, this shows what lies between any quantiles."""
    for pair in zip(first.groups, second.groups):
        for one, other in zip(*(group.members for group in pair)):
            try:
                a, b = one.at(theta), other.at(theta)
                alike = a.getParameterDescription() == b.getParameterDescription()
                if alike and not np.allclose(a.getParameter(), b.getParameter(), 1e-6, 0):
                    return False
            except REFUSALS:  # Not every law has parameters.
                continue
    return True


def same_laws(outer: Structure, inner: Structure) -> bool:
    """Whether both give the same law, tails and atoms included, at each θ of the inner box."""
    space, count = inner.space, 32 if inner.space.choices else 4
    return (
        same_fingerprint(fingerprint(outer, space, count), fingerprint(inner, space, count))
        and same_tail_print(tail_print(outer, space), tail_print(inner))
        and all(_same_parameters(outer, inner, theta) for theta in _thetas(space))
    )


def share_a_measure(first: Structure, second: Structure) -> bool:
    """Whether the ratio of their densities means anything: an atom needs an atom to weigh it."""

    def kinds(structure: Structure) -> list[tuple]:
        laws = map(structure.marginal, range(len(structure.variables)))
        return [
            (law.continuous, law.discrete or law.atoms is None or sorted(law.atoms.tolist()))
            for law in laws
        ]

    return kinds(first) == kinds(second)
