"""The set in which θ lies: a box, and any constraint."""

from __future__ import annotations

import copy
import itertools
import math
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy.optimize import minimize

from .. import _checks
from .._arrays import Array, Values, placed
from .._names import check_order, unknown_name
from .parameters import Measure, Parameter

#: Maximum number of parameters.
_MAX_PARAMETERS = 1000
#: Distance by which a point may lie outside the box, relative to its width.
_ROUNDING = 1e-9
#: Amount by which a point may violate a constraint, in the units of `Constraint.slack`.
_SLACK_TOLERANCE = 1e-7
#: Number of random points from whose best the search for a feasible point starts.
_TRIALS = 512
#: Number of bisection steps for the extent of a constraint.
_BISECTIONS = 10


class ParameterSpace:
    """The box of θ. A parameter is *imprecise* if its range has some width."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
            raise TypeError(
                'parameters must map names to values, such as {"x1.mu": (-0.2, 0.2)}, '
                f"got {parameters!r}"
            )
        if len(parameters) > _MAX_PARAMETERS:
            raise ValueError(
                f"{len(parameters)} imprecise parameters pass the limit of {_MAX_PARAMETERS}"
            )
        self.names = list(parameters)
        self.size = len(self.names)
        self._positions = {name: i for i, name in enumerate(self.names)}
        self._set_parameters([Parameter(name, value) for name, value in parameters.items()])

    def _set_parameters(self, parameters: list[Parameter]) -> None:
        self.parameters = parameters
        self.low = np.array([p.low for p in parameters])
        self.high = np.array([p.high for p in parameters])
        self.center = np.array([p.center for p in parameters])
        self.width = self.high - self.low
        self.imprecise = np.flatnonzero(self.width > 0).tolist()
        #: Whether each parameter has a continuous uniform measure.
        self.flat = np.array([p.kind not in ("distribution", "choice") for p in parameters], bool)
        #: For each coordinate that is a `Choice`, the coordinates of each family's parameters.
        self.choices: dict[int, list[list[int]]] = {}
        for i, parameter in enumerate(parameters):
            if parameter.kind == "choice":
                starts = np.cumsum([i + 1, *parameter.value.sizes])
                self.choices[i] = [list(range(a, b)) for a, b in zip(starts, starts[1:])]

    @property
    def all_random(self) -> bool:
        """Whether each imprecise parameter has a distribution, so that a mean over θ is a Pf."""
        return all(self.parameters[i].kind == "distribution" for i in self.imprecise)

    @cached_property
    def measures(self) -> dict[int, Measure]:
        return {i: Measure(self.parameters[i]) for i in self.imprecise}

    def index(self, name: str | int) -> int:
        """The position of a parameter that is given by its name or its position."""
        if isinstance(name, numbers.Integral) and 0 <= int(name) < self.size:
            return int(name)
        if not isinstance(name, str) or name not in self._positions:
            raise unknown_name(name, self.names)
        return self._positions[name]

    def indices(self, names: str | int | Sequence[str | int] | None) -> list[int]:
        """Positions of one name, of several, or of all."""
        if names is None:
            return list(range(self.size))
        several = [names] if isinstance(names, (str, int, np.integer)) else list(names)
        found = [self.index(name) for name in several]
        if len(set(found)) < len(found):
            raise ValueError(f"a parameter is named twice in {several}")
        return found

    def idle(self, theta: Array) -> list[int]:
        """The parameters of the families that θ does not pick."""
        return [
            i
            for choice, families in self.choices.items()
            for pick, family in enumerate(families)
            if pick != round(theta[choice])
            for i in family
        ]

    def active(self, theta: Array) -> list[int]:
        """The parameters that are not `idle`."""
        return sorted(set(range(self.size)) - set(self.idle(theta)))

    def picking(self, index: int) -> Array:
        """The centre, but with the family picked to which this parameter belongs."""
        theta = self.center.copy()
        for choice, families in self.choices.items():
            for pick, family in enumerate(families):
                if index in family:
                    theta[choice] = pick
        return theta

    def families(self, theta: Array) -> dict[int, str]:
        """The name of the family that θ picks at each choice, where its value is a valid one."""
        picks = {i: round(theta[i]) for i in self.choices if theta[i] in self.parameters[i].grid(0)}
        return {i: self.parameters[i].value.labels[pick] for i, pick in picks.items()}

    def named_families(self, theta: Array) -> dict[str, str]:
        return {self.names[i]: label for i, label in self.families(theta).items()}

    def continuous(self, indices: list[int], query: str) -> list[int]:
        """Return `indices`, after refusing any choice among them in the name of `query`."""
        for i in indices:
            if i in self.choices:
                raise ValueError(
                    f"{query} cannot move {self.names[i]!r}: nothing lies between families"
                )
        return indices

    def outside(self, thetas: Array) -> Array:
        """For each coordinate, whether it lies outside the box by more than rounding."""
        slack = _ROUNDING * self.width + 1e-14 * np.maximum(abs(self.low), abs(self.high))
        return (thetas < self.low - slack) | (thetas > self.high + slack)

    def vector(self, theta: Values, what: str = "theta") -> Array:
        """θ from a sequence, or from a mapping whose missing names stay at the centre."""
        if isinstance(theta, Mapping):
            indices = self.indices(list(theta))
            values = [self.parameters[i].numbered(v) for i, v in zip(indices, theta.values())]
            vector = placed(self.center, indices, _checks.rows(values, what, len(theta)))[0]
        else:
            given = _checks.rows(theta, f"{what} ({', '.join(self.names[:8])})", self.size)
            if len(given) != 1:
                raise ValueError(f"{what} must be one point, got {len(given)}")
            vector = given[0]
        valid = self.families(vector)
        for i in self.choices:
            if i not in valid:
                labels = enumerate(self.parameters[i].value.labels)
                options = ", ".join(f"{k} or {label!r}" for k, label in labels)
                raise ValueError(f"{self.names[i]} = {vector[i]:g} is no family: use {options}")
        return vector

    def point(self, theta: Values, what: str = "theta") -> Array:
        """Like `vector`, for a point that must lie in the box."""
        vector = self.vector(theta, what)
        if (outside := self.outside(vector)).any():
            i = int(outside.argmax())
            raise ValueError(
                f"{what} lies outside the box: {self.names[i]} = {vector[i]:g} is not in "
                f"[{self.low[i]:g}, {self.high[i]:g}]"
            )
        return np.clip(vector, self.low, self.high)

    def sub_box(self, within: Mapping[str, Any] | ot.Interval | None) -> tuple[Array, Array]:
        """The ends of a part of the box: narrower values for some parameters, or an interval."""
        low, high = self.low.copy(), self.high.copy()
        if isinstance(within, ot.Interval):
            ends = zip(self.vector(within.getLowerBound()), self.vector(within.getUpperBound()))
            within = dict(zip(self.names, ends))
        if not isinstance(within, (Mapping, type(None))):
            raise TypeError("within must map names to (low, high), or be an ot.Interval")
        for name, value in (within or {}).items():
            i = self.index(name)
            value = self.parameters[i].numbered(value)
            narrower = Parameter(name, (value, value) if np.isscalar(value) else value)
            low[i], high[i] = narrower.low, narrower.high
        return self.point(low, "the sub-box"), self.point(high, "the sub-box")

    def narrowed(self, ends: Mapping[str, Sequence[float]]) -> ParameterSpace:
        """A copy with these ends. Parameters of a family that they leave out become fixed."""
        ends = dict(ends)
        for choice, families in self.choices.items():
            low, high = ends.get(self.names[choice], (0, np.inf))
            for pick, family in enumerate(families):
                if not low <= pick <= high:
                    ends.update({self.names[i]: [self.center[i]] * 2 for i in family})
        parameters = [p.narrowed(*ends[p.name]) if p.name in ends else p for p in self.parameters]
        space = copy.copy(self)
        vars(space).pop("measures", None)
        space._set_parameters(parameters)  # noqa: SLF001
        return space

    def held(self, indices: Sequence[int], values: Array) -> tuple[Array, Array]:
        """The ends of the box with some parameters held at these values."""
        low, high = (placed(end, indices, values[None])[0] for end in (self.low, self.high))
        return low, high

    def quantiles(self, probabilities: Array) -> Array:
        """Full rows of θ from one column of probabilities for each imprecise parameter."""
        thetas = np.repeat(self.center[None], len(probabilities), axis=0)
        for i, column in zip(self.imprecise, probabilities.T):
            thetas[:, i] = self.parameters[i].quantile(column)
        return thetas

    def corners(self, indices: Sequence[int], most: int) -> Array:
        """Rows of θ at the corners in some parameters, with the others at the centre.

        A choice takes all its values. Of more than `most` corners, a fixed random set is returned,
        which includes the lowest and the highest.
        """
        indices = list(indices)
        counts = [len(self.parameters[i].grid(2)) for i in indices]
        if math.prod(counts) <= most:
            sides = np.array(list(itertools.product(*map(range, counts))))
        else:
            sides = np.random.default_rng(0).integers(2, size=(most, len(indices)))
            sides[0], sides[1] = 0, 1
            for column, count in zip(sides.T, counts):
                if count > 2:  # Every family takes its turn.
                    rng = np.random.default_rng(int(column @ np.arange(most)))
                    column[:] = rng.permutation(most) % count
        low, high = self.low[indices], self.high[indices]
        is_choice = [i in self.choices for i in indices]
        values = np.where(is_choice, low + sides, np.where(sides, high, low))
        return placed(self.center, indices, values)

    def probes(self, most: int = 32) -> Array:
        """The centre and some corners: where a check of the whole box looks."""
        return np.vstack([self.center, self.corners(self.imprecise, most)])

    def describe(self, theta: Array, indices: Sequence[int] | None = None) -> str:
        """A text such as "a = 1, b = 2" for these parameters; by default for the `active` ones."""
        families = self.families(theta)
        shown = self.active(theta) if indices is None else indices
        return ", ".join(f"{self.names[i]} = {families.get(i) or f'{theta[i]:.4g}'}" for i in shown)


class Constraint:
    """An inequality that θ must satisfy within its box. `inner` is a point that does."""

    def __init__(self, level_set: ot.LevelSet, space: ParameterSpace) -> None:
        if not isinstance(level_set, ot.LevelSet):
            raise TypeError(
                f"the constraint must be an ot.LevelSet, got {type(level_set).__name__}"
            )
        if level_set.getDimension() != space.size:
            raise ValueError(
                f"the constraint has dimension {level_set.getDimension()}, but theta has "
                f"{space.size}: {', '.join(space.names)}"
            )
        names = list(level_set.getFunction().getInputDescription())
        for message in check_order(names, space.names, "the constraint", True):
            _checks.warn(message)
        self.level_set = ot.LevelSet(level_set)
        operator = level_set.getOperator()
        if operator(0.0, 1.0) == operator(1.0, 0.0):
            raise ValueError("the constraint must be an inequality")
        self._sign = 1.0 if operator(0.0, 1.0) else -1.0
        self._scale = 1.0  # For the call of `slack` that measures it.
        self._scale = float(np.abs(self.slack(space.probes())).mean()) or 1.0
        if (inner := self.inner_point(space.low, space.high)) is None:
            raise ValueError("no point of the box satisfies the constraint")
        self.inner = inner

    def slack(self, thetas: Array) -> Array:
        """Positive inside the set, and of order 1 across the box."""
        values = np.array(self.level_set.getFunction()(ot.Sample(thetas)))[:, 0]
        return self._sign * (self.level_set.getLevel() - values) / self._scale

    def holds(self, thetas: Array) -> Array:
        return self.slack(thetas) >= -_SLACK_TOLERANCE

    def inner_point(self, low: Array, high: Array) -> Array | None:
        """A point well inside both the set and a box, if they meet."""
        trials = np.random.default_rng(0).random((_TRIALS, len(low)))
        trials[0] = 0.5

        def shortfall(unit: Array) -> float:
            return -self.slack((low + unit * (high - low))[None])[0]

        start = trials[np.argmax(self.slack(low + trials * (high - low)))]
        unit = minimize(shortfall, start, method="L-BFGS-B", bounds=[(0, 1)] * len(low)).x
        best = low + unit * (high - low)
        return best if self.holds(best[None])[0] else None

    def extent(self, index: int, low: Array, high: Array) -> Array:
        """The least and the greatest value of one parameter in the set, by bisection."""
        ends = []
        for end in (low[index], high[index]):
            inside = self.inner[index]
            outside = trial = end
            for _ in range(_BISECTIONS):
                held = (np.where(np.arange(len(low)) == index, trial, x) for x in (low, high))
                if self.inner_point(*held) is None:
                    outside = trial
                else:
                    inside = trial
                trial = (inside + outside) / 2
                if trial == end:
                    break
            ends.append(inside)
        return np.array(ends)
