"""From a point that fails to the design point of its mode. Each search is one for `lockstep`.

On the safe side, the least of several margins may be that of another mode in smaller units. On the
failing side it is this mode's. So the descent goes from one failed point of the boundary to a
nearer one, and believes a slope only if that explains the change of sign there.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .._arrays import Array, reflect
from .design_points import STEP, DesignPoint, is_known, nearest

T = TypeVar("T")
Search = Generator[Array, Array, T]

#: A crossing is narrowed to this length, or to this share of its distance from the origin.
_GAP, _RELATIVE_GAP = 0.1, 0.025
#: A step aims this far inside the planes. If it is safe there, it tries so much further out.
_INSIDE, _FURTHER = 0.08, (0.3, 1.0, 2.5)
#: A descent has settled after a shorter step than the first; a plane that holds over a longer one
#: than the second is the boundary itself.
_SETTLED, _FLAT = 0.3, 2.0
_ITERATIONS, _MOST_PLANES = 10, 4
#: From signs alone: the gap between lines, and the steps that find their crossings.
_SPACING, _BISECTIONS = 0.3, 0.5 ** np.arange(7)


class Crossing(NamedTuple):
    """A point that fails and one that does not, with their margins."""

    failed: Array
    safe: Array
    below: float
    above: float


class Trail(NamedTuple):
    """`passed` are the planes on the way whose nearest point fails too. `end` is None if the
    descent came to a known design point. `cut` is a half-space of failure that holds its start."""

    cut: DesignPoint
    passed: list[DesignPoint]
    end: DesignPoint | None


def half_space(point: Array) -> DesignPoint:
    beta = max(float(np.linalg.norm(point)), 1e-300)
    return DesignPoint(point / beta, beta)


def narrowed(crossing: Crossing) -> Search[Crossing]:
    failed, safe, below, above = crossing
    while np.linalg.norm(failed - safe) > max(_GAP, _RELATIVE_GAP * np.linalg.norm(safe)):
        middle = (failed + safe) / 2
        if (margin := (yield middle[None])[0]) <= 0:
            failed, below = middle, margin
        else:
            safe, above = middle, margin
    return Crossing(failed, safe, below, above)


def _by_slope(here: Array, there: Array, margin: float) -> Search[DesignPoint | None]:
    """From differences on one side of the boundary, which must put `there` on the other."""
    if not abs(margin) < 1e290:
        return None
    steps = np.full(len(here), STEP)
    values = np.array((yield here + np.diag(steps)))
    if (crossed := (values <= 0) != (margin <= 0)).any():
        steps[crossed] *= -1
        values[crossed] = yield (here + np.diag(steps))[crossed]
    if not (abs(values) < 1e290).all() or not (scale := abs(values - margin).max()):
        return None
    slope, margin = (values - margin) / scale / steps, margin / scale
    if (margin + 2 * slope @ (there - here) <= 0) == (margin <= 0):
        return None
    size = float(np.linalg.norm(slope))
    return DesignPoint(-slope / size, (margin - slope @ here) / size)


def _by_switch(failed: Array, safe: Array) -> Search[DesignPoint | None]:
    """Where one input alone makes the margin jump, as the state of a discrete input does."""
    step, suspects = safe - failed, np.arange(len(failed))
    while len(suspects) > 1:
        first, second = np.array_split(suspects, 2)
        moved = failed + step * np.isin(np.arange(len(step)), first)
        suspects = second if (yield moved[None])[0] <= 0 else first
    along = step * (np.arange(len(step)) == suspects[0])
    across = 5 * (step - along)
    fails = (yield failed + np.array([across, -across, along + across, along - across])) <= 0
    if not along.any() or list(fails) != [True, True, False, False]:
        return None
    normal = -np.sign(along)
    return DesignPoint(normal, float(normal @ (failed + safe) / 2))


def _by_signs(failed: Array, safe: Array) -> Search[DesignPoint]:
    """From the crossings of parallel lines."""
    middle, inwards = (failed + safe) / 2, half_space(failed - safe).direction
    across = reflect(np.eye(len(middle)), inwards)[1:]
    origins, t = middle + _SPACING * np.vstack([0 * middle, across]), np.zeros(len(middle))
    for step in _BISECTIONS:
        t += np.where((yield origins + t[:, None] * inwards) <= 0, -step, step)
    normal = half_space(inwards - (t[1:] - t[0]) / _SPACING @ across).direction
    return DesignPoint(normal, float(normal @ middle))


def _tangent(crossing: Crossing, trust_slopes: bool) -> Search[DesignPoint]:
    failed, safe, below, above = crossing
    ways = [
        _by_slope(failed, safe, below),
        _by_switch(failed, safe),
        _by_slope(safe, failed, above),
    ]
    for way in ways if trust_slopes else []:
        if (plane := (yield from way)) is not None:
            return plane
    return (yield from _by_signs(failed, safe))


def _common(planes: list[DesignPoint], depth: float = 0.0) -> Array:
    """The nearest point that is so deep in all of them, or else in the last."""
    found = nearest([(-plane.direction, plane.beta + depth) for plane in planes])
    return planes[-1].direction * max(planes[-1].beta + depth, 0) if found is None else found


def _step(start: Crossing, aim: Array, origin: float) -> Search[tuple[Crossing, bool]]:
    """The boundary at or behind `aim`, or else on the way there; and whether `aim` fails."""
    (ray, beta), size = half_space(aim), np.linalg.norm(start.failed)
    if (margin := (yield aim[None])[0]) <= 0:
        deep = Crossing(aim, 0 * aim, margin, origin)
        if (short := (yield (inner := aim - 2 * _INSIDE * ray)[None])[0]) > 0:
            deep = Crossing(aim, inner, margin, short)
        return (yield from narrowed(deep)), True
    for further in (ray * (beta + extra) for extra in _FURTHER if beta + extra < size):
        if (below := (yield further[None])[0]) <= 0:
            return (yield from narrowed(Crossing(further, aim, below, margin))), False
    return (yield from narrowed(Crossing(start.failed, aim, start.below, margin))), False


def follow(lead: Crossing, known: Sequence[DesignPoint]) -> Search[Trail]:
    """`lead` runs from a failed point to the origin.

    Earlier planes are kept while no failure contradicts them, which finds a corner too.
    """
    crossing = yield from narrowed(lead)
    cut, best, trust_slopes = half_space(crossing.safe), crossing.failed, True
    planes: list[DesignPoint] = []
    passed: list[DesignPoint] = []
    for iteration in range(_ITERATIONS):
        here, plane = crossing.failed, (yield from _tangent(crossing, trust_slopes))
        planes = [p for p in planes if p.direction @ here > p.beta - _INSIDE / 2][-_MOST_PLANES:]
        planes.append(plane)
        found, first = half_space(target := _common(planes)), not iteration
        if is_known(found, known):
            return Trail(plane if first else cut, passed, None)
        if (move := np.linalg.norm(target - here)) < _SETTLED:
            return Trail(cut, passed, found)
        crossing, fails = yield from _step(crossing, _common(planes, _INSIDE), lead.above)
        if fails and move > _FLAT and np.linalg.norm(crossing.failed - target) < 2 * _INSIDE:
            return Trail(plane if first else cut, passed, found)
        if fails:
            cut, passed = plane if first else cut, [*passed, found]
        if np.linalg.norm(crossing.failed - here) < _GAP:
            if not trust_slopes:
                break
            planes, trust_slopes = planes[:-1], False
        best = min(best, crossing.failed, key=lambda point: point @ point)
    return Trail(cut, passed, half_space(best))
