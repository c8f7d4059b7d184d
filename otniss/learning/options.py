"""The choices for adaptive Kriging, as the learner takes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import openturns as ot

from .. import _checks
from .._names import check_order
from .._typing import Array
from ..kriging.kernels import NUGGET, GivenKernel

#: Each learning function, with the threshold at which it stops.
CRITERIA = {"mass": 0.04, "U": 2.0, "EFF": 1e-3, "eta": 0.985}
MOST_TRAINING_POINTS = 2000
#: Below this relative error, a surrogate knows its failure regions well enough to be checked.
NEARLY_LEARNED = 0.25


def default_budget(inputs: int, kinked: bool = False, modes: int = 0) -> int:
    """An output that is `kinked` is given up sooner, as its members would cost far fewer calls. But
    each mode that it has shown earns the calls to learn that mode."""
    if kinked:
        return 200 + 10 * inputs + min(3 * (inputs + 2) * modes, 500)
    return max(200, 30 * inputs)


@dataclass(frozen=True)
class Options:
    """None leaves a choice to the learner. `AdaptiveKriging` describes each."""

    covariance: ot.CovarianceModel | None = None
    basis: ot.Basis | None = None
    criterion: str = "mass"
    threshold: float = CRITERIA["mass"]
    tolerance: float = 0.01
    batch: int = 1
    initial: int | None = None
    scouts: int | None = None
    training: tuple[Array, Array] | None = None
    training_names: tuple[str, ...] = ()

    def kernel(self, inputs: int) -> GivenKernel | None:
        """The user's, if there is one."""
        if self.covariance is None and self.basis is None:
            return None
        covariance = self.covariance
        if covariance is None:
            covariance = ot.CovarianceModel(ot.MaternModel([6.0] * inputs, [1.0], 2.5))
            covariance.setNuggetFactor(NUGGET)
        return GivenKernel(covariance, self.basis)

    def allowed_error(self, calls: int) -> float:
        """The relative error at which the surrogate is put to its last tests. Each digit costs ever
        more calls, so it grows with them, up to threefold."""
        asked = min(self.threshold, NEARLY_LEARNED) if self.criterion == "mass" else 0.0
        return max(asked, CRITERIA["mass"] * float(np.clip((calls / 40) ** 0.75, 1, 3)))

    @property
    def strictest(self) -> float:
        """A threshold below the default is kept to, however many calls that takes."""
        strict = self.criterion == "mass" and self.threshold < CRITERIA["mass"]
        return self.threshold if strict else np.inf

    def check(self, variables: list[str], published: tuple[str, ...], algorithm: str) -> None:
        """Refuse what does not suit the inputs, or an algorithm with these published criteria."""
        for message in check_order(self.training_names, variables, "the training sample", True):
            _checks.warn(message)
        if self.criterion not in ("mass", *published):
            raise ValueError(
                f"the learning function {self.criterion!r} does not suit {algorithm.lower()}: "
                f"use {' or '.join(map(repr, ('mass', *published)))}"
            )
        for name, size in (
            ("initial size", self.initial or len(variables) + 3),
            ("batch size", self.batch),
        ):
            if size > MOST_TRAINING_POINTS:
                raise ValueError(
                    f"the {name} of {size} passes the limit of {MOST_TRAINING_POINTS} training "
                    "points"
                )
        dimensions = {}
        if self.covariance is not None:
            dimensions["covariance model"] = self.covariance.getInputDimension()
        if self.basis is not None and self.basis.getSize():
            dimensions["basis"] = self.basis.build(0).getInputDimension()
        if self.training is not None:
            dimensions["training sample"] = self.training[0].shape[1]
        for name, dimension in dimensions.items():
            if dimension != len(variables):
                raise ValueError(
                    f"the Kriging {name} has {dimension} inputs, but the box has {len(variables)}"
                )
