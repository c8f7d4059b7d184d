"""Numbers that are equal for equal imprecise laws, however those were written."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from .._compat import REFUSALS
from .._typing import Array
from ..parameters.space import ParameterSpace
from .structure import Structure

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
