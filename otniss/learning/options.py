"""The choices for adaptive Kriging, as the learner takes them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import openturns as ot

from .. import _checks
from .._names import check_order
from .._typing import Array

#: Each learning function, with the threshold at which it stops.
CRITERIA = {"mass": 0.04, "U": 2.0, "EFF": 1e-3, "eta": 0.985}
MOST_TRAINING_POINTS = 2000
#: The default budget of calls: at least so many, and so many for each input.
_LEAST_BUDGET, _BUDGET_AN_INPUT = 200, 30
#: One more call changes little among many, so a step takes one more for each so many. From
#: three times that on, when fits grow slow, its size rises three times as fast.
_CALLS_A_STEP = 20


def default_budget(inputs: int, kinked: bool = False) -> int:
    """An output that is `kinked` is given up sooner, as its members would cost far fewer calls."""
    most = _LEAST_BUDGET + _BUDGET_AN_INPUT // 3 * inputs if kinked else np.inf
    return int(min(max(_LEAST_BUDGET, _BUDGET_AN_INPUT * inputs), most))


def step_size(spare: int, batch: int) -> int:
    """`spare` is the number of calls so far, beyond the number of inputs."""
    size = max(spare, 3 * (spare - 2 * _CALLS_A_STEP)) // _CALLS_A_STEP
    return batch * max(size // batch, 1)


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

    @property
    def process(self) -> tuple[ot.CovarianceModel | None, ot.Basis | None]:
        return self.covariance, self.basis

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
