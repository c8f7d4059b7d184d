"""The search for design points in a standard normal space, as in FORM.

A design point is the likeliest point of a failure region. The search takes a tangent plane from
finite differences, moves to the nearest point beyond its recent planes, and repeats. It has two
entries, which share those steps:

- `descend` starts anywhere, and goes wherever the slope leads. It is the cheaper one.
- `follow` starts from a failed point, and stays on the boundary of that point's own mode. It pays
  for bisections, and in return copes with jumps and with a model that only gives pass or fail.

`descend` cannot do the work of `follow`. The margin of a system is the least of several, so on the
safe side its slope may be that of another mode in smaller units, and lead back to that mode.

Each search is a generator: it yields the points that it needs, is sent their margins, and returns
what it found. `lockstep` runs many side by side, so that the model gets whole batches.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any, Callable, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import nnls

from .._arrays import Array, reflect

# All lengths are in standard deviations.

#: The radius beyond which no probability is left that could matter.
MAX_RADIUS = 12.0
#: The step of finite differences. It is wide, to suit a model with numerical noise.
STEP = 0.02
#: Two design points count as one within this distance across their direction.
_SAME_ACROSS = 1.25
#: A design point whose β is smaller by this much is new, even in a known direction.
_SAME_BETA = 0.3

#: The most iterations of `descend`.
_DESCENT_ITERATIONS = 15
#: The longest move of `descend`.
_MAX_MOVE = 3.0
#: `descend` has converged after a shorter move.
_DESCENT_TOLERANCE = 0.1
#: At its last iteration, `descend` accepts a point this near to the boundary.
_LAST_TOLERANCE = 0.3
#: The distance from the margin within which an earlier tangent plane still agrees with it.
_PLANE_TOLERANCE = 0.03
#: The cosine above which two tangent planes count as parallel.
_PARALLEL = 0.98

#: The most iterations of `follow`.
_FOLLOW_ITERATIONS = 10
#: `follow` has converged after a shorter move.
_FOLLOW_TOLERANCE = 0.3
#: The most earlier planes that `follow` keeps.
_MAX_PLANES = 4
#: How far inside its planes `follow` aims, so that the point fails.
_INSIDE = 0.08
#: If that point is safe, how much further out it tries.
_FURTHER = (0.3, 1.0, 2.5)
#: A plane that holds over a longer move is taken for the boundary itself.
_FLAT_MOVE = 2.0
#: The length to which a bracket is narrowed.
_BRACKET_LENGTH = 0.1
#: The same as a share of the distance from the origin, if that is longer.
_RELATIVE_BRACKET_LENGTH = 0.025

T = TypeVar("T")
Search = Generator[Array, Array, T]


def lockstep(
    searches: Sequence[Generator[Any, Array, Any]], evaluate: Callable[[Array, Array], Array]
) -> list[Any]:
    """Run the searches side by side, and return the result of each.

    `evaluate` takes the index of the search that each requested point comes from, and the points.
    """
    found: list[Any] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while True:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = searches[index].send(answer)
            except StopIteration as end:
                found[index] = end.value
        if not requests:
            return found
        sizes = [len(request) for request in requests.values()]
        values = evaluate(np.repeat(list(requests), sizes), np.concatenate(list(requests.values())))
        answers = dict(zip(requests, np.split(values, np.cumsum(sizes)[:-1])))


class DesignPoint(NamedTuple):
    """The point beta * direction. It stands for the half-space of failure direction · u >= beta."""

    direction: Array
    beta: float

    @classmethod
    def at(cls, u: Array) -> DesignPoint:
        beta = max(float(np.linalg.norm(u)), 1e-300)
        return cls(u / beta, beta)


def distances_across(cosines: Array, betas: Array | float) -> Array:
    """The distance from design points to other directions, on the sphere of radius β.

    The radius is at least 3, since the samples about a nearer point cover a wider angle.
    """
    return np.sqrt(2 * np.maximum(1 - cosines, 0)) * np.maximum(betas, 3)


def is_known(new: DesignPoint, known: Sequence[DesignPoint], across: float = _SAME_ACROSS) -> bool:
    """Whether a known design point lies in about the same direction, and not much further out."""
    return any(
        new.beta > point.beta - _SAME_BETA
        and distances_across(new.direction @ point.direction, point.beta) < across
        for point in known
    )


def with_point(known: Sequence[DesignPoint], new: DesignPoint) -> list[DesignPoint]:
    """The known design points with a new one, which replaces those that lie behind it."""
    if is_known(new, known):
        return list(known)
    return [*(point for point in known if not is_known(point, [new])), new]


class Plane(NamedTuple):
    """The linear margin slope · u + constant."""

    slope: Array
    constant: float

    @property
    def steepness(self) -> float:
        return float(np.linalg.norm(self.slope))

    def margin(self, u: Array) -> float:
        return self.slope @ u + self.constant

    def design_point(self) -> DesignPoint:
        return DesignPoint(-self.slope / self.steepness, self.constant / self.steepness)


def stencil(u: Array, step: float | Array = STEP) -> Array:
    """The point `u`, then a step from it along each axis. Rows of `u` get a stencil each."""
    size = u.shape[-1]
    return u[..., None, :] + step * np.eye(size + 1, size, -1)


def tangent_plane(u: Array, margins: Array, step: float | Array = STEP) -> Plane:
    """The plane through the margins at ``stencil(u, step)``."""
    slope = (margins[1:] - margins[0]) / step
    return Plane(slope, margins[0] - slope @ u)


def nearest_point(half_spaces: Sequence[DesignPoint], depth: float = 0.0) -> Array | None:
    """The point nearest the origin that lies `depth` inside all the half-spaces, if there is one.

    The dual of this least-distance problem is a non-negative least squares; see Lawson and Hanson,
    *Solving least squares problems*.
    """
    columns = np.array([np.r_[direction, beta + depth] for direction, beta in half_spaces]).T
    target = np.eye(len(columns))[-1]
    residual = columns @ nnls(columns, target)[0] - target
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-6 else None


class Bracket(NamedTuple):
    """Two points on either side of the boundary, with their margins."""

    failed: Array
    safe: Array
    failed_margin: float
    safe_margin: float


def bisect(bracket: Bracket, undefined_fails: bool = False) -> Search[Bracket]:
    """The half of the bracket that holds the boundary, for one call."""
    middle = (bracket.failed + bracket.safe) / 2
    margin = (yield middle[None])[0]
    if margin <= 0 or (undefined_fails and np.isnan(margin)):
        return bracket._replace(failed=middle, failed_margin=margin)
    return bracket._replace(safe=middle, safe_margin=margin)


def narrow(bracket: Bracket) -> Search[Bracket]:
    """Bisect until the bracket is short."""
    while np.linalg.norm(bracket.failed - bracket.safe) > max(
        _BRACKET_LENGTH, _RELATIVE_BRACKET_LENGTH * np.linalg.norm(bracket.safe)
    ):
        bracket = yield from bisect(bracket)
    return bracket


def descend(
    start: Array, margin: float | None = None, origin_fails: bool = False
) -> Search[DesignPoint | None]:
    """A design point by Hasofer-Lind-Rackwitz-Fiessler steps; None if they find none.

    `margin` is that at `start`, if it is known already. For an intersection, send a column of
    margins for each member: in their maximum, one member would hide the slopes of the others.

    The plain method zigzags across a corner or a convex boundary. For a single margin, earlier
    tangent planes end that: they stand in for the members that it hides. For columns, a step that
    turns back is halved. Each remedy, used in the other case, sometimes stops at a false corner.
    """
    sign = -1.0 if origin_fails else 1.0
    u = start
    last_step = np.zeros(len(u))
    max_move = _MAX_MOVE
    planes: list[Plane] = []
    for iteration in range(_DESCENT_ITERATIONS):
        if iteration == 0 and margin is not None:
            margins = np.r_[margin, (yield stencil(u)[1:])]
        else:
            margins = yield stencil(u)
        newest = _member_planes(u, sign * margins)
        if not newest:
            return None
        single = margins.ndim == 1
        planes = _still_useful(planes, newest[0], u) + newest if single else newest
        tangent = planes[-1].design_point()
        target = None
        if len(planes) > 1:
            target = nearest_point([plane.design_point() for plane in planes])
        if target is None:
            if len(newest) > 1:  # The members exclude each other.
                return None
            target = tangent.beta * tangent.direction
        move = np.linalg.norm(target - u)
        beta = float(np.linalg.norm(target))
        converged = move < _DESCENT_TOLERANCE
        if single and iteration == _DESCENT_ITERATIONS - 1:
            converged |= abs(tangent.beta - tangent.direction @ u) < _LAST_TOLERANCE
        if converged and beta < MAX_RADIUS:
            if beta > 1e-6:
                return DesignPoint(sign * target / beta, sign * beta)
            return DesignPoint(sign * tangent.direction, sign * beta) if single else None
        step = (target - u) * min(1, max_move / move)
        if not single and np.linalg.norm(step + last_step) < np.linalg.norm(step) / 2:
            step /= 2
            max_move = float(np.linalg.norm(step))
        u = u + step
        last_step = step
        if np.linalg.norm(u) > MAX_RADIUS:
            return None
    return None


def _member_planes(u: Array, margins: Array) -> list[Plane]:
    """The tangent plane of each column of margins at ``stencil(u)``, but for flat ones that fail.

    There are none if a margin has no finite value, or is flat and safe.
    """
    if not (abs(margins) < 1e299).all():
        return []
    planes = []
    for column in margins.reshape(len(margins), -1).T:
        plane = tangent_plane(u, column)
        if plane.steepness > 1e-12 * abs(column[0]):
            planes.append(plane)
        elif column[0] > 0:
            return []
    return planes


def _still_useful(earlier: list[Plane], new: Plane, u: Array) -> list[Plane]:
    """Of the last two planes, those that add something to the `new` tangent plane at `u`.

    The last one must have proved too low at `u`. The one before must only not be too high.
    """
    useful: list[Plane] = []
    for plane, min_gap in zip(earlier[::-1], (_PLANE_TOLERANCE, -_PLANE_TOLERANCE)):
        gap = (new.margin(u) - plane.margin(u)) / new.steepness
        if gap > min_gap and plane.slope @ new.slope < _PARALLEL * new.steepness * plane.steepness:
            useful.insert(0, plane)
    return useful


class Path(NamedTuple):
    """What `follow` has found."""

    #: A half-space of failure that holds the starting point.
    start: DesignPoint
    #: The design points of the planes on the way, where those points fail too.
    passed: list[DesignPoint]
    #: The design point of the mode; None if it was known already.
    end: DesignPoint | None


def follow(ray: Bracket, known: Sequence[DesignPoint]) -> Search[Path]:
    """From a failed point to the design point of its mode. The safe end of `ray` is the origin.

    It goes from one failed point of the boundary to a nearer one. Earlier planes are kept while no
    failure contradicts them, which finds a corner too.
    """
    bracket = yield from narrow(ray)
    start = DesignPoint.at(bracket.safe)
    best = bracket.failed
    trust_slopes = True
    planes: list[DesignPoint] = []
    passed: list[DesignPoint] = []
    for iteration in range(_FOLLOW_ITERATIONS):
        here = bracket.failed
        plane = yield from _boundary_plane(bracket, trust_slopes)
        planes = [old for old in planes if old.direction @ here > old.beta - _INSIDE / 2]
        planes = [*planes[-_MAX_PLANES:], plane]
        target = _target(planes)
        found = DesignPoint.at(target)
        # The first tangent plane describes the start better, once something bears it out.
        confirmed_start = plane if iteration == 0 else start
        if is_known(found, known):
            return Path(confirmed_start, passed, None)
        move = np.linalg.norm(target - here)
        if move < _FOLLOW_TOLERANCE:
            return Path(start, passed, found)
        bracket, aim_fails = yield from _step(bracket, _target(planes, _INSIDE), ray.safe_margin)
        if aim_fails:
            start = confirmed_start
            if move > _FLAT_MOVE and np.linalg.norm(bracket.failed - target) < 2 * _INSIDE:
                return Path(start, passed, found)
            passed.append(found)
        if np.linalg.norm(bracket.failed - here) < _BRACKET_LENGTH:  # The plane led nowhere.
            if not trust_slopes:
                break
            planes.pop()
            trust_slopes = False
        best = min(best, bracket.failed, key=lambda point: point @ point)
    return Path(start, passed, DesignPoint.at(best))


def _target(planes: list[DesignPoint], depth: float = 0.0) -> Array:
    """The nearest point that lies `depth` inside all the half-spaces, or else inside the last."""
    found = nearest_point(planes, depth)
    return planes[-1].direction * max(planes[-1].beta + depth, 0) if found is None else found


def _step(start: Bracket, aim: Array, origin_margin: float) -> Search[tuple[Bracket, bool]]:
    """The boundary on the ray through `aim`, or else on the way to it; and whether `aim` fails."""
    direction, beta = DesignPoint.at(aim)
    margin = (yield aim[None])[0]
    if margin <= 0:
        inner = aim - 2 * _INSIDE * direction
        inner_margin = (yield inner[None])[0]
        if inner_margin > 0:
            return (yield from narrow(Bracket(aim, inner, margin, inner_margin))), True
        return (yield from narrow(Bracket(aim, 0 * aim, margin, origin_margin))), True
    for extra in _FURTHER:
        if beta + extra < np.linalg.norm(start.failed):
            outer = direction * (beta + extra)
            outer_margin = (yield outer[None])[0]
            if outer_margin <= 0:
                return (yield from narrow(Bracket(outer, aim, outer_margin, margin))), False
    return (yield from narrow(start._replace(safe=aim, safe_margin=margin))), False


def _boundary_plane(bracket: Bracket, trust_slopes: bool) -> Search[DesignPoint]:
    """The boundary's tangent plane in a short bracket, by the cheapest method that works."""
    failed, safe, failed_margin, safe_margin = bracket
    if trust_slopes:
        for method in (
            _plane_from_slope(failed, safe, failed_margin),
            _plane_from_switch(failed, safe),
            _plane_from_slope(safe, failed, safe_margin),
        ):
            if (plane := (yield from method)) is not None:
                return plane
    return (yield from _plane_from_signs(failed, safe))


def _plane_from_slope(here: Array, there: Array, margin: float) -> Search[DesignPoint | None]:
    """From differences on one side of the boundary; None unless they put `there` on the other."""
    if not abs(margin) < 1e290:
        return None
    steps = np.full(len(here), STEP)
    neighbours = np.array((yield stencil(here)[1:]))
    crossed = (neighbours <= 0) != (margin <= 0)
    if crossed.any():
        steps[crossed] *= -1
        neighbours[crossed] = yield stencil(here, steps)[1:][crossed]
    if not (abs(neighbours) < 1e290).all() or (neighbours == margin).all():
        return None
    # In units of the largest difference, so that no square overflows.
    plane = tangent_plane(here, np.r_[margin, neighbours] / abs(neighbours - margin).max(), steps)
    # The plane may take twice the length of the bracket to change sign.
    if (plane.margin(2 * there - here) <= 0) == (margin <= 0):
        return None
    return plane.design_point()


def _plane_from_switch(failed: Array, safe: Array) -> Search[DesignPoint | None]:
    """Where one input alone makes the margin jump, as the state of a discrete input does."""
    step = safe - failed
    suspects = axes = np.arange(len(step))
    while len(suspects) > 1:
        first, second = np.array_split(suspects, 2)
        moved = failed + step * np.isin(axes, first)
        suspects = second if (yield moved[None])[0] <= 0 else first
    along = step * (axes == suspects[0])
    across = 5 * (step - along)
    fails = (yield failed + np.array([across, -across, along + across, along - across])) <= 0
    if not along.any() or list(fails) != [True, True, False, False]:
        return None
    normal = -np.sign(along)
    return DesignPoint(normal, float(normal @ (failed + safe) / 2))


def _plane_from_signs(failed: Array, safe: Array) -> Search[DesignPoint]:
    """From where parallel lines cross the boundary, which bisection finds from signs alone."""
    middle = (failed + safe) / 2
    inwards = DesignPoint.at(failed - safe).direction
    across = reflect(np.eye(len(middle)), inwards)[1:]
    spacing = 0.3
    origins = middle + spacing * np.vstack([0 * middle, across])
    t = np.zeros(len(middle))
    for step in 0.5 ** np.arange(7):
        t += np.where((yield origins + t[:, None] * inwards) <= 0, -step, step)
    normal = DesignPoint.at(inwards - (t[1:] - t[0]) / spacing @ across).direction
    return DesignPoint(normal, float(normal @ middle))
