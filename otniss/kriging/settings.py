"""The user's choices for adaptive Kriging."""

from __future__ import annotations

from typing import Any

import openturns as ot

from .. import _checks
from .._typing import Array, Values
from ..inputs.order import check_order, described
from ..model.calls import as_sample

#: Each learning function, with the threshold at which it stops.
CRITERIA = {"mass": 0.04, "U": 2.0, "EFF": 1e-3, "eta": 0.985}
MOST_TRAINING_POINTS = 2000


class AdaptiveKriging:
    """A Gaussian process that learns the failure boundary in few model calls.

    Give it to an algorithm's ``setKriging``. The algorithm then runs on the surrogate, by
    default until its sampling error is about 2 %, and every error bar includes the surrogate's
    own uncertainty. Unless ``setMaximumCallsNumber`` says otherwise, learning ends after 200
    model calls, or 30 for each input if that is more.

    Parameters
    ----------
    covarianceModel : :class:`openturns.CovarianceModel`, optional
        By default the likelihood chooses, at every step, between a squared exponential and two
        Matérn kernels.
    basis : :class:`openturns.Basis`, optional
        The trend; a constant by default.

    Notes
    -----
    Both act on scaled inputs, of median 0 and spread about 1, and on a scaled output.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> from otniss.usecases import ToyCase
    >>> ot.RandomGenerator.SetSeed(0)
    >>> case = ToyCase(1)
    >>> algo = otniss.ImpreciseSubsetSimulation(case.event, case.box)
    >>> algo.setKriging(otniss.AdaptiveKriging())
    >>> algo.run()
    >>> algo.getResult().getCallsNumber() < 40
    True
    """

    def __init__(self, covarianceModel: Any = None, basis: Any = None) -> None:
        try:
            self._covariance = (
                None if covarianceModel is None else ot.CovarianceModel(covarianceModel)
            )
            self._basis = None if basis is None else ot.Basis(basis)
        except TypeError as error:
            raise TypeError(
                "AdaptiveKriging takes an ot.CovarianceModel and an ot.Basis"
            ) from error
        self._criterion, self._threshold, self._tolerance = "mass", CRITERIA["mass"], 0.01
        self._batch = 1
        self._initial: int | None = None
        self._training_names: list[str] = []
        self._scouts: int | None = None
        self._training: tuple[Array, Array] | None = None

    def getCovarianceModel(self) -> ot.CovarianceModel | None:
        """Return the given covariance model, or None."""
        return None if self._covariance is None else ot.CovarianceModel(self._covariance)

    def getBasis(self) -> ot.Basis | None:
        """Return the given basis, or None."""
        return None if self._basis is None else ot.Basis(self._basis)

    def setLearningFunction(self, name: str, threshold: float | None = None) -> None:
        """Select how points are chosen, and when learning stops.

        ========== ========= ================================================================
        Name       Threshold Stops when
        ========== ========= ================================================================
        ``"mass"`` 0.04      the probability that may be misclassified is below this share of
                             Pf all over the box, and further calls confirm it (the default)
        ``"U"``    2         every point of the simulation is this many deviations from its
                             threshold
        ``"EFF"``  0.001     the expected feasibility, on the scaled output, is below this
        ``"eta"``  0.985     at every root of line sampling, the scaled output is within the
                             tolerance of zero with this probability
        ========== ========= ================================================================
        """
        _checks.choice(name, "the learning function", CRITERIA)
        check = _checks.fraction if name == "eta" else _checks.positive
        self._threshold = CRITERIA[name] if threshold is None else check(threshold, "the threshold")
        self._criterion = name

    def getLearningFunction(self) -> str:
        """Return the name of the learning function."""
        return self._criterion

    def getThreshold(self) -> float:
        """Return its threshold."""
        return self._threshold

    def setTolerance(self, tolerance: float) -> None:
        """Set the tolerance ε of ``"eta"``, as a share of the output's typical size."""
        self._tolerance = _checks.positive(tolerance, "the tolerance")

    def getTolerance(self) -> float:
        """Return that tolerance, 0.01 by default."""
        return self._tolerance

    def setBatchSize(self, size: int) -> None:
        """Set how many distinct points go to the model at each step: one for each worker."""
        self._batch = _checks.count(size, "the batch size")

    def getBatchSize(self) -> int:
        """Return that number, 1 by default."""
        return self._batch

    def setInitialSize(self, size: int | None) -> None:
        """Set the size of the first design.

        None gives n + 3 points with n inputs, or 2 n + 4 under a published learning function.
        """
        self._initial = None if size is None else _checks.count(size, "the initial size", 3)

    def getInitialSize(self) -> int | None:
        """Return that size, or None."""
        return self._initial

    def setMaximumScoutsNumber(self, calls: int | None) -> None:
        """Set the most calls that look for failure where the surrogate expects none.

        Before learning stops, these *scouts* go in the directions that no call has seen, as far
        out as a failure region would still change a bound. None allows n + 4 with n inputs, and
        at most 20; 0 sends none. :meth:`ProbabilityResult.getScoutedShares` says what they saw.
        """
        self._scouts = None if calls is None else _checks.count(calls, "the number of scouts", 0)

    def getMaximumScoutsNumber(self) -> int | None:
        """Return that number, or None."""
        return self._scouts

    def setTrainingSample(self, inputSample: Values, outputSample: Values) -> None:
        """Start from runs that you have: a journal, an earlier result, or a FORM search.

        The outputs are those of the event's function. These runs count towards the first design,
        and not as model calls.
        """
        x, y = _checks.design(inputSample, outputSample)
        if len(x) > MOST_TRAINING_POINTS:
            raise ValueError(
                f"{len(x)} training points pass the limit of {MOST_TRAINING_POINTS}; keep those "
                "nearest to the threshold"
            )
        self._training, self._training_names = (x, y), described(inputSample)

    def getTrainingSample(self) -> tuple[ot.Sample, ot.Sample] | None:
        """Return those inputs and outputs, or None."""
        return (
            None
            if self._training is None
            else (as_sample(self._training[0]), as_sample(self._training[1]))
        )

    def _check(self, variables: list[str], published: tuple[str, ...], algorithm: str) -> None:
        inputs = len(variables)
        for message in check_order(self._training_names, variables, "the training sample", True):
            _checks.warn(message, 3)
        if self._criterion not in ("mass", *published):
            raise ValueError(
                f"the learning function {self._criterion!r} does not suit {algorithm.lower()}: "
                f"use {' or '.join(map(repr, ('mass', *published)))}"
            )
        dimensions = {
            "covariance model": None
            if self._covariance is None
            else self._covariance.getInputDimension(),
            "basis": self._basis.build(0).getInputDimension()
            if self._basis is not None and self._basis.getSize()
            else None,
            "training sample": None if self._training is None else self._training[0].shape[1],
        }
        for name, dimension in dimensions.items():
            if dimension not in (None, inputs):
                raise ValueError(
                    f"the Kriging {name} has {dimension} inputs, but the box has {inputs}"
                )
