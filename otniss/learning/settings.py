"""The user's choices for adaptive Kriging."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array, Values
from .._names import check_order, described
from .._openturns import as_sample
from ..kriging.gaussian_process import NUGGET, GivenKernel

#: Each learning function, with the threshold at which it stops.
CRITERIA = {"mass": 0.04, "U": 2.0, "EFF": 1e-3, "eta": 0.985}
#: Largest number of calls that a surrogate is fitted to.
MOST_TRAINING_POINTS = 2000
#: Below this relative error, a surrogate knows its failure regions well enough to be checked.
NEARLY_LEARNED = 0.25


def default_budget(inputs: int, kinked: bool = False, modes: int = 0) -> int:
    """The default limit on the calls. An output that is `kinked` is given up sooner, as its members
    would cost far fewer calls. But each mode that it has shown earns the calls to learn it."""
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
        """The user's kernel, if there is one."""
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
    def strict_threshold(self) -> float:
        """A threshold below the default, which is met however many calls that takes; else inf."""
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
        sizes = {"initial size": self.initial or len(variables) + 3, "batch size": self.batch}
        for name, size in sizes.items():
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


class AdaptiveKriging:
    """A Gaussian process that learns the failure boundary in few model calls.

    Give it to an algorithm's ``setKriging``. The algorithm then runs on the surrogate, by
    default until its sampling error is about 2 %, and every error bar includes the surrogate's
    own uncertainty. Unless ``setMaximumCallsNumber`` says otherwise, learning ends after 200
    model calls, or 30 for each input if that is more; an output that is the worst of several
    checks gets 200, 10 for each input, and up to 500 more for the failure modes that it shows. A
    lifetime adds a call for each period. All the outputs of a model share one process, so give it
    every check and not just the worst.

    Parameters
    ----------
    covarianceModel : :class:`openturns.CovarianceModel`, optional
        By default a plane plus a mixture of a squared exponential and a Matérn kernel, in the
        inputs and their logarithms.
    basis : :class:`openturns.Basis`, optional
        The trend; with a covariance model, a constant by default.

    Notes
    -----
    Both act on scaled inputs, of median 0 and spread about 1, and on a scaled output. With either,
    an output is taken as one smooth margin, and never as several modes.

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
            self._options = Options(
                None if covarianceModel is None else ot.CovarianceModel(covarianceModel),
                None if basis is None else ot.Basis(basis),
            )
        except TypeError as error:
            raise TypeError(
                "AdaptiveKriging takes an ot.CovarianceModel and an ot.Basis"
            ) from error

    def __repr__(self) -> str:
        options = self._options
        shown = {
            "initial size": options.initial,
            "scouts": options.scouts,
            "given runs": None if options.training is None else len(options.training[0]),
        }
        rest = "".join(f", {name} {value}" for name, value in shown.items() if value is not None)
        stop = f"{options.criterion} to {options.threshold:g}"
        return f"AdaptiveKriging({stop}, batches of {options.batch}{rest})"

    def _set(self, **changes: Any) -> None:
        self._options = replace(self._options, **changes)

    def getCovarianceModel(self) -> ot.CovarianceModel | None:
        """Return the given covariance model, or None."""
        covariance = self._options.covariance
        return None if covariance is None else ot.CovarianceModel(covariance)

    def getBasis(self) -> ot.Basis | None:
        """Return the given basis, or None."""
        return None if self._options.basis is None else ot.Basis(self._options.basis)

    def setLearningFunction(self, name: str, threshold: float | None = None) -> None:
        """Select how points are chosen, and when learning stops.

        ========== ========= ================================================================
        Name       Threshold Stops when
        ========== ========= ================================================================
        ``"mass"`` 0.04      the surrogate's standard error is below this share of Pf all
                             over the box, and further calls confirm it (the default)
        ``"U"``    2         every point of the simulation is this many standard deviations
                             from its threshold
        ``"EFF"``  0.001     the expected feasibility, on the scaled output, is below this
        ``"eta"``  0.985     at every root of line sampling, the scaled output is within the
                             tolerance of zero with this probability
        ========== ========= ================================================================

        From 40 calls on, the default of ``"mass"`` grows with the calls, up to 0.12. A threshold
        below 0.04 is kept to and never stops sooner, and one over 0.25 counts as 0.25. Under a
        published function, learning also goes on until ``"mass"`` is met at its default.
        """
        _checks.choice(name, "the learning function", CRITERIA)
        check = _checks.fraction if name == "eta" else _checks.positive
        value = CRITERIA[name] if threshold is None else check(threshold, "the threshold")
        self._set(criterion=name, threshold=value)

    def getLearningFunction(self) -> str:
        """Return the name of the learning function."""
        return self._options.criterion

    def getThreshold(self) -> float:
        """Return the threshold at which the learning function stops."""
        return self._options.threshold

    def setTolerance(self, tolerance: float) -> None:
        """Set the tolerance ε of ``"eta"``, as a share of the output's typical size."""
        self._set(tolerance=_checks.positive(tolerance, "the tolerance"))

    def getTolerance(self) -> float:
        """Return the tolerance of the learning function ``"eta"``, 0.01 by default."""
        return self._options.tolerance

    def setBatchSize(self, size: int) -> None:
        """Set how many distinct points go to the model at each step: one for each worker."""
        self._set(batch=_checks.count(size, "the batch size"))

    def getBatchSize(self) -> int:
        """Return the number of points that go to the model at each step, 1 by default."""
        return self._options.batch

    def setInitialSize(self, size: int | None) -> None:
        """Set the size of the first design.

        None gives n + 3 points with n inputs, or 2 n + 4 for moments.
        """
        self._set(initial=None if size is None else _checks.count(size, "the initial size", 3))

    def getInitialSize(self) -> int | None:
        """Return the size of the first design, or None for the default."""
        return self._options.initial

    def setMaximumScoutsNumber(self, calls: int | None) -> None:
        """Set the most calls that look for failure where the surrogate expects none.

        Before learning stops, these *scouts* go in the directions that no call has seen, as far
        out as a failure region would still change a bound. They stop once the chance of finding a
        flat one is about 99.5 %; more go if the model is curved. None allows 60, and 0 sends none.
        :meth:`ProbabilityResult.getScoutedShares` gives that chance.
        """
        self._set(scouts=None if calls is None else _checks.count(calls, "the number of scouts", 0))

    def getMaximumScoutsNumber(self) -> int | None:
        """Return the most calls that look for unseen failure regions, or None for the default."""
        return self._options.scouts

    def setTrainingSample(self, inputSample: Values, outputSample: Values) -> None:
        """Start from runs that you have: a journal, an earlier result, or a FORM search.

        The outputs are those of the event's function. These runs count towards the first design,
        and not as model calls.
        """
        x, y = _checks.design(inputSample, outputSample, finite=False)
        if np.isnan(y).any():
            raise ValueError("the output sample holds NaN, from which Kriging learns nothing")
        if len(x) > MOST_TRAINING_POINTS:
            raise ValueError(
                f"{len(x)} training points pass the limit of {MOST_TRAINING_POINTS}; keep those "
                "nearest to the threshold"
            )
        self._set(training=(x, y), training_names=tuple(described(inputSample)))

    def getTrainingSample(self) -> tuple[ot.Sample, ot.Sample] | None:
        """Return the inputs and outputs that learning starts from, or None."""
        training = self._options.training
        return None if training is None else (as_sample(training[0]), as_sample(training[1]))


def options_of(kriging: AdaptiveKriging) -> Options:
    return kriging._options  # noqa: SLF001
