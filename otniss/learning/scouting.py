"""The search for failure modes, with a surrogate for what is known of failure."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..estimation.record import Scouting
from ..kriging.process import FLAT
from ..kriging.system import AnySurrogate, SystemSurrogate
from ..samplers.modes.scouts import Scouts
from .misclassification import Misclassification
from .population import SMALLEST_PROBABILITY
from .training import TrainingSet

#: The share of the directions that may stay unseen, and the most scouts by default.
_UNSEEN, _MOST = 0.005, 60
#: A mode that bends away needs more scouts than a flat one. Unless the model has shown only planes,
#: so many go for each further input, but no more than all other calls.
_FOR_CURVES = 5
#: An output that has shown several curved modes is likely to hide more, and gets so many an input.
_AMONG_MODES = 12
#: Up to so many inputs, corners are too few, and scouts first try each input alone.
_FEW_INPUTS = 4
#: Later scouts go this share of the way towards one that got no value.
_SHORT = 0.8
#: The shares of its length at which the surrogate is asked about a ray.
_STEPS = np.arange(0.4, 1.2, 0.075)


class SurrogateScouts:
    """Every safe call counts for what it sees. `sent` may include scouts of an earlier attempt."""

    def __init__(self, training: TrainingSet, most: int | None, rng: np.random.Generator) -> None:
        self._training, self._most = training, _MOST if most is None else most
        self._scouts, self._counted = Scouts(training.density, rng), 0
        self._undefined = np.empty((0, training.density.inputs))
        self.sent, self._rng = 0, rng
        #: Where they went, in the standard space; kept only if an input is discrete, as its value
        #: does not tell how far out a scout went.
        self.paths = np.empty((0, training.density.inputs))

    def resume(self, paths: Array) -> None:
        self.paths = paths.reshape(-1, self.paths.shape[1])

    def recall(self) -> None:
        """What the scouts of an earlier attempt saw, once its calls are in the training set."""
        training = self._training
        if len(self.paths) and len(safe := training.x[training.margins > 0]):
            gaps = cdist(training.scaled(training.physical(self.paths)), training.scaled(safe))
            self._scouts.saw_safe(self.paths[gaps.min(axis=1) < 1e-6])

    def _aim(self, risk: Misclassification | None) -> None:
        training, start, self._counted = self._training, self._counted, len(self._training)
        if len(safe := training.x[start:][training.margins[start:] > 0]):
            self._scouts.saw_safe(training.density.standard(safe))
        if risk is not None and risk.bounds[1] > 0:
            self._scouts.aim(risk.thetas, risk.probabilities)
        else:
            centre = training.density.structure.space.center
            self._scouts.aim(centre[None], np.array([SMALLEST_PROBABILITY]))

    def _clear(self, surrogate: AnySurrogate, z: Array) -> Array:
        """For each ray, the steps up to which the surrogate is safe."""
        rays = (z[:, None] * _STEPS[:, None]).reshape(-1, z.shape[1])
        safe = surrogate.mean(self._training.physical(rays)) > 0
        return np.cumprod(safe.reshape(len(z), -1), axis=1).sum(axis=1)

    def _account_for(self, surrogate: AnySurrogate, directions: Array, reach: Array) -> Array:
        return self._clear(surrogate, directions * reach[:, None]) < len(_STEPS)

    def _avoided(self, surrogate: AnySurrogate, z: Array, box: Array) -> Array:
        beyond = z @ self._undefined.T / (_SHORT * (self._undefined**2).sum(axis=1))
        z = z / beyond.max(axis=1, initial=1)[:, None]
        clear = self._clear(surrogate, z)
        z = (z * np.minimum(_STEPS[clear - 1] / _STEPS[-2], 1)[:, None])[clear > 0]
        return z[self._training.is_new(self._training.physical(z))] if len(z) else z

    def plan(self, surrogate: AnySurrogate, risk: Misclassification | None, count: int) -> Array:
        """Up to `count` scouts that are due, in the standard space. No two share an input's value,
        or a model that ignores the others would repeat itself, as a sentinel does."""
        z = self._due(surrogate, risk, count)
        return z + 0.01 * np.where(z < 0, -1, 1) * self._rng.random(z.shape)

    def _due(self, surrogate: AnySurrogate, risk: Misclassification | None, count: int) -> Array:
        none = np.empty((0, self._training.density.inputs))
        if self.sent >= self._most:
            return none
        self._aim(risk)
        count = min(count, self._most - self.sent)
        if self._training.density.inputs <= _FEW_INPUTS and len(
            ends := self._scouts.untried_axes()
        ):
            # One that has to stop short of its end is near a failure that is known.
            clear = self._avoided(surrogate, ends, none)
            if len(whole := clear[(clear[:, None] == ends).all(axis=2).any(axis=1)]):
                return whole[:count]
        unseen, shares = self._scouts.unseen(partial(self._account_for, surrogate), none)
        inputs, others = self._training.density.inputs, len(self._training.asked) - self.sent
        curved = any(piece.process.amplitude > FLAT for piece in surrogate.pieces)
        due = curved * min(_FOR_CURVES * (inputs - 1), others) - self.sent
        if curved and isinstance(surrogate, SystemSurrogate) and surrogate.veiled:
            due = _AMONG_MODES * inputs - self.sent
        if shares.max() <= _UNSEEN and due <= 0:
            return none
        z, useful = self._scouts.plan(unseen, count, partial(self._avoided, surrogate))
        return z[: max(useful, due)]

    def send(self, z: Array, batch: Array) -> bool:
        """Call the model on a `batch` that the scouts `z` lead; whether one of them failed."""
        self.sent += len(z)
        before = len(self._training)
        if discrete := self._training.density.structure.discrete_variables():
            self.paths = np.vstack([self.paths, z])
        with self._training.control.scouting():
            failed = self._training.add(batch, tolerant=True)[: len(z)]
        answered = {row.tobytes() for row in self._training.x[before:]}
        self._training.scouts |= {row.tobytes() for row in batch[: len(z)]}
        lost = [row.tobytes() not in answered for row in batch[: len(z)]]
        if discrete:
            self._scouts.saw_safe(z[~failed & ~np.array(lost, bool)])
        self._undefined = np.vstack([self._undefined, z[lost]])
        self._scouts.unanswered += sum(lost)
        return bool(failed.any())

    def report(self, surrogate: AnySurrogate, risk: Misclassification | None) -> Scouting:
        self._aim(risk)
        return {**self._scouts.report(partial(self._account_for, surrogate)), "calls": self.sent}
