"""The law of one input as θ varies."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr

from .._openturns import limits
from .._typing import Array
from .decomposition import fast_form
from .families import Form, score_of

_KEPT_AT_MOST = 4096


class Varying:
    """A distribution that depends on some coordinates of θ, and remembers those it built."""

    def __init__(
        self, build: Callable[[Array], ot.Distribution], parameters: list[int], center: Array
    ) -> None:
        self.parameters = parameters
        self._build = build
        self._built: dict[bytes, ot.Distribution] = {}
        self.central = self.at(center)

    def at(self, theta: Array) -> ot.Distribution:
        key = theta[self.parameters].tobytes()
        if key not in self._built:
            if len(self._built) >= _KEPT_AT_MOST:
                self._built.clear()
            self._built[key] = self._build(theta)
        return self._built[key]

    def distinct(self, thetas: Array) -> tuple[Array, Array]:
        """The first row of each different law among `thetas`, and the law of every row."""
        if len(thetas) == 1 or not self.parameters:
            return np.zeros(1, int), np.zeros(len(thetas), int)
        own = thetas[:, self.parameters]
        _, first, inverse = np.unique(own, axis=0, return_index=True, return_inverse=True)
        return first, inverse.ravel()

    def shares(self, thetas: Array) -> Iterator[tuple[ot.Distribution, Array]]:
        """Each different law, with the rows of `thetas` that give it."""
        first, inverse = self.distinct(thetas)
        members = np.split(np.argsort(inverse, kind="stable"), np.cumsum(np.bincount(inverse))[:-1])
        return ((self.at(thetas[row]), rows) for row, rows in zip(first, members))

    def apply(
        self,
        method: Callable[[ot.Distribution, Array], Array],
        x: Array,
        thetas: Array,
        paired: bool,
    ) -> Array:
        """The general path: OpenTURNS evaluates each different law in turn."""
        if not paired:
            result = np.empty((len(thetas), len(x)))
            for law, rows in self.shares(thetas):
                result[rows] = method(law, x)
            return result
        if len(thetas) == 1:
            return method(self.at(thetas[0]), x)
        pieces = [(rows, method(law, x[rows])) for law, rows in self.shares(thetas)]
        order = np.argsort(np.concatenate([rows for rows, _ in pieces]))
        return np.concatenate([values for _, values in pieces])[order]

    def support(self, theta: Array) -> tuple[Array, Array]:
        return limits(self.at(theta).getRange())


def log_pdf_of(law: ot.Distribution, x: Array) -> Array:
    values = np.array(law.computeLogPDF(ot.Sample(x.reshape(len(x), -1))))[:, 0]
    # Outside the support, OpenTURNS gives the lowest float instead of minus infinity.
    return np.where(values > -1e300, values, -np.inf)


def _tail(law: ot.Distribution, x: Array, upper: bool) -> Array:
    method = law.computeComplementaryCDF if upper else law.computeCDF
    return np.array(method(ot.Sample(x[:, None])))[:, 0]


def _score_of(law: ot.Distribution, x: Array) -> Array:
    return score_of(_tail(law, x, False), _tail(law, x, True))


def step_edges(chances: Array) -> Array:
    """The scores at which a discrete law steps from one value to the next."""
    return score_of(np.cumsum(chances)[:-1], np.cumsum(chances[::-1])[::-1][1:])


def _from_score_of(law: ot.Distribution, z: Array) -> Array:
    if law.isDiscrete():
        # OpenTURNS' tail quantile of a discrete law can be off by one value.
        values = np.unique(law.getSupport())
        return values[np.searchsorted(step_edges(np.exp(log_pdf_of(law, values))), z)]
    x = np.empty(len(z))
    for upper, side in ((False, z <= 0), (True, z > 0)):
        if side.any():
            x[side] = np.array(law.computeQuantile(ndtr(-abs(z[side])).tolist(), upper))[:, 0]
    return x


class Law(Varying):
    """A one-dimensional law.

    Its methods take points (k,) and full parameter rows (m, d), and return every combination
    (m, k). With ``paired``, point i goes with row i, or all with a single row, giving (k,).

    `slots` says where each parameter stands among the law's native ones, if it simply does;
    then no OpenTURNS object is built. `probes` are rows on which the family must stay the same.
    """

    def __init__(
        self,
        build: Callable[[Array], ot.Distribution],
        form_at: Callable[[Array], Form],
        parameters: list[int],
        center: Array,
        probes: Array,
        slots: list[int] | None = None,
    ) -> None:
        super().__init__(build, parameters, center)
        self.continuous = bool(self.central.isContinuous())
        form = fast_form(self.central)
        self.family = None if form is None else form[0]
        self._native = np.array([] if form is None else form[1])
        self._form_at = form_at
        self._slots = slots if parameters else []
        self._natives: dict[bytes, list[float]] = {}
        if self._slots is None and self.family is not None:
            forms = [fast_form(law) for law, _ in self.shares(probes)]
            if any(other is None or other[0] != self.family for other in forms):
                self.family = None

    def _native_at(self, theta: Array) -> list[float]:
        key = theta[self.parameters].tobytes()
        if key not in self._natives:
            if len(self._natives) >= _KEPT_AT_MOST:
                self._natives.clear()
            form = self._form_at(theta)
            if form is None or form[0] != self.family:
                raise ValueError(f"the builder changes the family of an input at {theta.tolist()}")
            self._natives[key] = form[1]
        return self._natives[key]

    def native(self, thetas: Array, paired: bool) -> list[Array]:
        """The family's parameters, shaped to broadcast against the points."""
        if self._slots is None:
            first, inverse = self.distinct(thetas)
            columns = list(np.array([self._native_at(thetas[row]) for row in first])[inverse].T)
        else:
            columns = list(self._native[:, None])
            for slot, index in zip(self._slots, self.parameters):
                columns[slot] = thetas[:, index]
        return columns if paired else [column[:, None] for column in columns]

    def _evaluate(
        self, name: str, general: Callable, x: Array, thetas: Array, paired: bool
    ) -> Array:
        if self.family is None:
            return self.apply(general, x, thetas, paired)
        with np.errstate(all="ignore"):
            values = getattr(self.family, name)(x, *self.native(thetas, paired))
        if paired or len(values) == len(thetas):
            return values
        return np.repeat(values, len(thetas), axis=0)

    def log_pdf(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return self._evaluate("log_pdf", log_pdf_of, x, thetas, paired)

    def score(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        """The standard normal value with the same CDF."""
        return self._evaluate("score", _score_of, x, thetas, paired)

    def from_score(self, z: Array, thetas: Array, paired: bool = False) -> Array:
        return self._evaluate("from_score", _from_score_of, z, thetas, paired)
