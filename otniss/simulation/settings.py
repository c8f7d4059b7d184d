"""The settings that every algorithm shares, with their setters and getters."""

from __future__ import annotations

import math
from typing import Any, Callable

import openturns as ot

from .. import _checks
from .._arrays import Array, Values
from ..densities.density import Scheme, scheme_of, scrambled_sobol
from ..inputs.distribution import ImpreciseDistribution, inputs_of
from ..laws.imprecise_inputs import Inputs
from ..learning.settings import AdaptiveKriging
from ..model.control import is_interactive
from ..model.limit_state import POLICIES
from ..results.base import RecordedResult
from ..sampling.collector import MIN_SAMPLE_SIZE


def _checked_callback(callback: Any, name: str) -> Any:
    if callback is not None and not callable(callback):
        raise TypeError(f"the {name} callback must be callable, got {type(callback).__name__}")
    return callback


class Settings:
    """Each setter checks its own value. `Simulation._check` checks them together, at the run."""

    #: The name of the method, for summaries and files.
    _NAME = ""
    _DEFAULT_SIZE = 10_000
    #: The settings that the algorithm cannot honour, each with the reason.
    _REFUSED: dict[str, str] = {}

    _previous: RecordedResult | None = None

    def __init__(self, box: ImpreciseDistribution) -> None:
        inputs_of(box)  # It refuses any other type.
        self._box = box
        self._outer: int | None = None
        self._block: int | None = None
        self._variation: float | None = None
        self._calls: int | None = None
        self._duration = math.inf
        self._progress: Callable[[float], Any] | None = None
        self._stop: Callable[[], Any] | None = None
        self._bar: bool | None = None
        self._refinement = False
        self._expansion: Array | None = None
        self._sampling = "predictive"
        self._relaxation = 0.0
        self._policy = "raise"
        self._experiment: Any = None
        self._scheme: Scheme | None = scrambled_sobol
        self._kriging: AdaptiveKriging | None = None

    @property
    def _inputs(self) -> Inputs:
        """Read afresh each time, as the user may constrain the box until the run."""
        return inputs_of(self._box)

    def _accept(self, setting: str, wanted: bool) -> None:
        """Raise if the setting is wanted, and this algorithm refuses it."""
        if wanted and setting in self._REFUSED:
            raise ValueError(
                f"{type(self).__name__} cannot honour {setting}: {self._REFUSED[setting]}"
            )

    def setMaximumOuterSampling(self, size: int) -> None:
        """Set the number of blocks.

        Times the block size, it is the number of samples, of samples a level, or of lines.
        """
        self._outer = _checks.count(size, "the maximum outer sampling")

    def getMaximumOuterSampling(self) -> int:
        """Return the number of blocks; by default, enough for the algorithm's default size."""
        return self._outer or math.ceil(self._DEFAULT_SIZE / self.getBlockSize())

    def setBlockSize(self, size: int) -> None:
        """Set the most points that the model gets at once; until then it gets whole steps."""
        self._block = _checks.count(size, "the block size")

    def getBlockSize(self) -> int:
        """Return the block size, 1 by default."""
        return self._block or 1

    def setMaximumCoefficientOfVariation(self, variation: float | None) -> None:
        """Set a target for the coefficient of variation; None for a fixed size.

        It holds for the constant, and under the default sampling for the upper bound of a Pf too.
        Subset simulation then adds runs until it is met. The others stop as soon as it is.
        """
        name = "the coefficient of variation"
        self._variation = None if variation is None else _checks.positive(variation, name)

    def getMaximumCoefficientOfVariation(self) -> float | None:
        """Return the target for the coefficient of variation, or None."""
        return self._variation

    def setMaximumCallsNumber(self, calls: int | None) -> None:
        """Set the budget of true model calls. A run that it cuts short is marked not converged."""
        self._calls = (
            None if calls is None else _checks.count(calls, "the call budget", MIN_SAMPLE_SIZE)
        )

    def getMaximumCallsNumber(self) -> int | None:
        """Return the budget of model calls, or None."""
        return self._calls

    def setMaximumTimeDuration(self, seconds: float) -> None:
        """Set the time after which no further batch goes to the model."""
        self._duration = _checks.positive(seconds, "the maximum time duration")

    def getMaximumTimeDuration(self) -> float:
        """Return the time limit in seconds; infinite by default."""
        return self._duration

    def setProgressCallback(self, callback: Callable[[float], Any] | None) -> None:
        """Set a function that is called with the percentage done."""
        self._progress = _checked_callback(callback, "progress")

    def getProgressCallback(self) -> Callable[[float], Any] | None:
        """Return the function that gets the percentage done, or None."""
        return self._progress

    def setStopCallback(self, callback: Callable[[], Any] | None) -> None:
        """Set a function that is asked between batches, and stops the run by returning true."""
        self._stop = _checked_callback(callback, "stop")

    def getStopCallback(self) -> Callable[[], Any] | None:
        """Return the function that can stop the run, or None."""
        return self._stop

    def setProgressBar(self, shown: bool | None) -> None:
        """Show a line with the progress, the calls and the present bounds.

        None, the default, shows it in a terminal or a notebook once a run has taken two seconds.
        For its sake, batches of over 256 points go to the model in pieces; the result is the same.
        """
        self._bar = None if shown is None else _checks.flag(shown, "the progress bar")

    def getProgressBar(self) -> bool:
        """Return whether a long run would show a line of progress here."""
        return is_interactive() if self._bar is None else self._bar

    def setExpansionPoint(self, theta: Values) -> None:
        """Select local sampling at θ, with the cut-HDMR about it; None goes back."""
        space = self._inputs.space
        self._expansion = None if theta is None else space.point(theta, "the expansion point")

    def getExpansionPoint(self) -> ot.Point | None:
        """Return the θ of local sampling, or None."""
        return None if self._expansion is None else ot.Point(self._expansion.tolist())

    def setSampling(self, sampling: str) -> None:
        """Select ``"predictive"`` sampling, the default, or the papers' ``"joint"`` sampling."""
        if sampling == "local":
            raise ValueError("local sampling is selected by setExpansionPoint")
        self._sampling = _checks.choice(sampling, "the sampling", ("predictive", "joint"))

    def getSampling(self) -> str:
        """Return ``"predictive"``, ``"joint"`` or ``"local"``."""
        return self._sampling if self._expansion is None else "local"

    def setSupportRelaxation(self, share: float) -> None:
        """Widen each interval of joint sampling by this share of its width at both ends.

        Song et al. suggest 0.03 to 0.05. The result still refers to the box as given.
        """
        self._relaxation = _checks.share(share, "the relaxation")

    def getSupportRelaxation(self) -> float:
        """Return the share by which joint sampling widens each interval, 0 by default."""
        return self._relaxation

    def setExperiment(self, experiment: ot.WeightedExperiment) -> None:
        """Select random, Latin hypercube or low-discrepancy points, by an OpenTURNS experiment.

        Only its kind and its sequence count: the box gives the distribution, and the settings the
        size. Stratified points are randomised in independent replicates, so that errors stay valid.
        """
        self._scheme = scheme_of(experiment)
        self._experiment = ot.WeightedExperiment(experiment)

    def getExperiment(self) -> ot.WeightedExperiment:
        """Return the experiment; Sobol' points by default."""
        default = ot.LowDiscrepancyExperiment(ot.SobolSequence(), 1, False)
        return ot.WeightedExperiment(default if self._experiment is None else self._experiment)

    def setKriging(self, kriging: AdaptiveKriging | None) -> None:
        """Let an :class:`AdaptiveKriging` answer for the model; None for the model itself."""
        if kriging is not None and not isinstance(kriging, AdaptiveKriging):
            raise TypeError(f"expected an otniss.AdaptiveKriging, got {type(kriging).__name__}")
        self._accept("setKriging", kriging is not None)
        self._kriging = kriging

    def getKriging(self) -> AdaptiveKriging | None:
        """Return the :class:`AdaptiveKriging` that answers for the model, or None."""
        return self._kriging

    def setBoundRefinement(self, refined: bool) -> None:
        """Run a fresh local simulation at each bound, and again if the bound then moves."""
        self._accept("setBoundRefinement", _checks.flag(refined, "the bound refinement"))
        self._refinement = bool(refined)

    def getBoundRefinement(self) -> bool:
        """Return whether the bounds are refined."""
        return self._refinement

    def setErrorPolicy(self, policy: str) -> None:
        """Say what to do where the model raises an exception or returns NaN.

        ``"raise"``, the default, stops with a :class:`ModelError`. ``"failed"`` and ``"safe"``
        count such points as that, and the result reports the probability that they carry.
        """
        self._accept("setErrorPolicy", _checks.choice(policy, "the policy", POLICIES) != "raise")
        self._policy = policy

    def getErrorPolicy(self) -> str:
        """Return what a call without a value counts as: ``"raise"``, ``"failed"`` or ``"safe"``."""
        return self._policy

    def setPreviousResult(self, result: RecordedResult | None) -> None:
        """Build on the calls of an earlier run of the same event or model; None starts afresh.

        The box may be another one. Kriging starts from the earlier calls. Without it, the earlier
        sample is pooled with the new one and counts towards the size, as far as it suits the box:
        to double the samples, set twice the size. The new result counts the calls of both.

        Unless the model is a formula, it is first called again at four of the earlier points. If
        it has changed, the earlier result is left out, with a warning.
        """
        if result is not None and not isinstance(result, RecordedResult):
            raise TypeError(f"expected the result of a run, got {type(result).__name__}")
        self._previous = result

    def getPreviousResult(self) -> RecordedResult | None:
        """Return the result that the run builds on, or None."""
        return self._previous
