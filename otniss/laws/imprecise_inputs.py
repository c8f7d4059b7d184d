"""Imprecise inputs as the package holds them, and comparisons between two sets of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .._arrays import Array, placed
from .._compat import REFUSALS
from .._openturns import class_name
from .builder import BuilderSource
from .decomposition import pieces_of
from .free_boxes import FreeBox
from .named_parameters import NamedSource
from .open_families import OpenSource, is_open, open_space
from .rival_families import Rivals
from .source import Source
from .space import Constraint, ParameterSpace
from .structure import Structure

#: The normal scores at which the marginals of an event are matched with those of the box.
_CENTRAL_SCORES = np.array([-1.0, 0.0, 1.0])
#: The normal scores at which tails are compared: out to a probability of 1e-9.
_TAIL_SCORES = np.linspace(-6, 6, 25)
#: Difference allowed between central quantiles, relative to their spread: the error of a table.
_CENTRAL_TOLERANCE = 2e-4
#: The same for quantiles in the tails, and the difference allowed between log-densities.
_TAIL_TOLERANCE = 5e-3


@dataclass(frozen=True)
class Inputs:
    """All that an `ImpreciseDistribution` holds."""

    structure: Structure
    constraint: Constraint | None = None
    #: The measurements that some inputs were fitted to.
    data: Mapping[str, list[float]] = field(default_factory=dict)
    #: The confidence level of that fit.
    level: float | None = None
    #: For an input with censored measurements, the side on which each one is censored.
    censored: Mapping[str, list[int]] = field(default_factory=dict)

    @property
    def cells(self) -> Mapping[int, FreeBox]:
        """The free probability boxes, by the position of their input."""
        return self.structure.source.cells

    @property
    def given(self) -> dict[str, Any]:
        return self.structure.source.given

    @property
    def dropped(self) -> dict[str, dict[str, str]]:
        """For each input, the families that its data ruled out, and why."""
        rivals = {key: value for key, value in self.given.items() if isinstance(value, Rivals)}
        return {key: dict(value.dropped) for key, value in rivals.items() if value.dropped}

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
        """Remarks for a summary, on what the list of parameters does not show."""
        source = self.structure.source
        notes = [
            f"{self.variables[i]} is a free probability box: {box}" for i, box in self.cells.items()
        ]
        for name, families in self.dropped.items():
            notes += [f"{label} is dropped for {name}: {why}" for label, why in families.items()]
        were_random = [
            self.variables[piece.variables[0]]
            for piece in source.pieces
            if piece.kind == "marginal" and piece.variables[0] in source.constants
            if class_name(piece.law) != "Dirac"
        ]
        if were_random:
            notes.append(
                "Taken as constant, so the scatter of the given distribution was dropped: "
                f'{", ".join(were_random)}. To keep a scatter, write "{were_random[0]}.mean"'
            )
        return notes + [text.rstrip(".") for text in source.warnings]

    def refuse_free_boxes(self, what: str, why: str) -> None:
        """Refuse `what` if any input is a free probability box."""
        if self.cells:
            name = self.variables[next(iter(self.cells))]
            raise ValueError(f"{what} does not apply to the ProbabilityBox {name!r}, {why}")

    def constrained(self, level_set: ot.LevelSet | None) -> Inputs:
        if level_set is not None and self.space.choices:
            raise ValueError(
                "a constraint cannot be combined with Alternatives: narrow each family's own box"
            )
        constraint = None if level_set is None else Constraint(level_set, self.space)
        return replace(self, constraint=constraint)

    def __reduce__(self) -> tuple:
        """Only what the user gave is pickled, so that all else may change."""
        box = self.structure.source.origin, self.given, self.level_set
        return described_by, (*box, self.data, self.level, self.censored)


def described_by(
    origin: Any,
    parameters: Mapping[str, Any],
    level_set: ot.LevelSet | None = None,
    data: Mapping[str, list[float]] | None = None,
    level: float | None = None,
    censored: Mapping[str, list[int]] | None = None,
) -> Inputs:
    """The inputs from what the user gave. `origin` is a distribution or a builder function."""
    kind = BuilderSource if callable(origin) else NamedSource
    inputs = made(partial(kind, origin), parameters)
    inputs = replace(inputs, data=data or {}, level=level, censored=censored or {})
    return inputs.constrained(level_set)


def made(plain: Callable[[ParameterSpace], Source], parameters: Mapping[str, Any]) -> Inputs:
    """The inputs with these parameters. `plain` makes the source of all but open families."""
    if isinstance(parameters, Mapping) and any(map(is_open, parameters.values())):
        return Inputs(Structure(OpenSource(plain, parameters, open_space(parameters))))
    return Inputs(Structure(plain(ParameterSpace(parameters))))


def _quantile_ranges(inputs: Inputs, variable: int, thetas: Array) -> Array:
    """The least and the greatest of each quantile over the box, with a little room."""
    law = inputs.structure.marginal(variable)
    quantiles = np.array([law.from_score(_CENTRAL_SCORES, theta[None])[0] for theta in thetas])
    room = 0.02 * np.ptp(quantiles, axis=1).max()
    return np.array([quantiles.min(axis=0) - room, quantiles.max(axis=0) + room])


def check_marginal_order(law: ot.Distribution, inputs: Inputs) -> None:
    """Refuse an event whose distribution has its marginals in another order than the box.

    That distribution need not lie in the box. But the order is wrong if a marginal fits another
    place and not its own, and the marginal at that place does not fit either.
    """
    pieces = inputs.structure.source.pieces
    ours = {piece.variables[0] for piece in pieces if piece.kind == "marginal"}
    theirs = {piece.variables[0]: piece.law for piece in pieces_of(law) if piece.kind == "marginal"}
    places = sorted((ours & set(theirs)) - set(inputs.cells))
    if len(places) < 2 or law.getDimension() != len(inputs.variables):
        return
    levels = ndtr(_CENTRAL_SCORES).tolist()
    quantiles = np.array([np.ravel(theirs[i].computeQuantile(levels)) for i in places])[:, None]
    thetas = inputs.space.probes(16)
    low, high = np.array([_quantile_ranges(inputs, i, thetas) for i in places]).transpose(1, 0, 2)
    fits = ((low <= quantiles) & (quantiles <= high)).all(axis=2)
    misplaced = ~np.diag(fits)
    swaps = np.argwhere(fits & np.outer(misplaced, misplaced))
    if len(swaps):
        given, wanted = swaps[0]
        raise ValueError(
            f"input {places[given] + 1} of the event's distribution is the box's "
            f"{inputs.variables[places[wanted]]!r}, which comes at place {places[wanted] + 1} of "
            f"({', '.join(inputs.variables)}). Values pass by position, so put both in one order"
        )


def trial_points(space: ParameterSpace, size: int, count: int) -> tuple[Array, Array]:
    """`count` fixed rows of normal values for `size` inputs, and of θ (a Kronecker sequence)."""
    roots = np.sqrt(np.arange(2, size + space.size + 2) + 0.5)
    uniform = 0.02 + 0.96 * ((np.arange(1, count + 1)[:, None] * roots) % 1)
    return ndtri(uniform[:, :size]), space.low + uniform[:, size:] * space.width


def fingerprint(structure: Structure, space: ParameterSpace | None = None, count: int = 4) -> Array:
    """Central values of the inputs at a few θ of `space`, which tell two structures apart."""
    return structure.from_normal(
        *trial_points(space or structure.space, len(structure.variables), count)
    )


def same_fingerprint(first: Array, second: Array) -> bool:
    slack = _CENTRAL_TOLERANCE * np.ptp(first, axis=0) + 1e-12 * abs(first).max(axis=0)
    return first.shape == second.shape and bool((abs(first - second) <= slack).all())


def _theta_per_family(space: ParameterSpace) -> Array:
    """One θ inside the box, under each of a few choices of families."""
    choices = list(space.choices)
    theta = trial_points(space, 0, 1)[1][0]
    return placed(theta, choices, space.corners(choices, 8)[:, choices])


def tail_fingerprint(structure: Structure, space: ParameterSpace | None = None) -> Array:
    """Like `fingerprint`, far into both tails, and with the log-density as a last column.

    The quantiles show where a support ends, and the density the probability of an atom.
    """
    # Each input goes through all the scores, from another start.
    steps = np.arange(len(_TAIL_SCORES))[:, None] + 7 * np.arange(len(structure.variables))
    u = _TAIL_SCORES[steps % len(_TAIL_SCORES)]
    tables = []
    for theta in _theta_per_family(space or structure.space):
        x = structure.from_normal(u, theta[None])
        with np.errstate(invalid="ignore"):
            logs = structure.log_density(x, theta[None])[0] + structure.log_precise_density(x)
        tables.append(np.c_[x, np.nan_to_num(logs, nan=0, posinf=0, neginf=0)])
    return np.vstack(tables)


def same_tail_fingerprint(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    x = first[:, :-1]
    scale = abs(x - np.median(x, axis=0)) + np.ptp(x, axis=0) / len(_TAIL_SCORES)
    slack = np.c_[_TAIL_TOLERANCE * scale + 1e-12 * abs(x), np.full(len(x), _TAIL_TOLERANCE)]
    return bool((abs(first - second) <= slack).all())


def _same_parameters(first: Structure, second: Structure, theta: Array) -> bool:
    """Whether members that name their parameters alike agree in them, which quantiles may miss."""
    for pair in zip(first.groups, second.groups):
        for one, other in zip(*(group.members for group in pair)):
            try:
                a, b = one.at(theta), other.at(theta)
                alike = a.getParameterDescription() == b.getParameterDescription()
                if alike and not np.allclose(a.getParameter(), b.getParameter(), 1e-6, 0):
                    return False
            except REFUSALS:  # Not every distribution has parameters.
                continue
    return True


def same_distributions(outer: Structure, inner: Structure) -> bool:
    """Whether both give the same distribution, tails and atoms too, throughout the inner box."""
    space = inner.space
    count = 32 if space.choices else 4
    return (
        same_fingerprint(fingerprint(outer, space, count), fingerprint(inner, space, count))
        and same_tail_fingerprint(tail_fingerprint(outer, space), tail_fingerprint(inner))
        and all(_same_parameters(outer, inner, theta) for theta in _theta_per_family(space))
    )


def have_same_atoms(first: Structure, second: Structure) -> bool:
    """Whether their densities can be divided: each input has atoms in both or in neither."""

    def kinds(structure: Structure) -> list[tuple]:
        laws = map(structure.marginal, range(len(structure.variables)))
        return [
            (law.continuous, law.discrete or law.atoms is None or sorted(law.atoms.tolist()))
            for law in laws
        ]

    return kinds(first) == kinds(second)
