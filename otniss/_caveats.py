"""Caveats: the reasons not to trust a result. All of them are worded here.

Code decides by a caveat's kind and side, and never reads its text.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import Enum
from typing import Any, NamedTuple

from ._checks import warn


class Kind(Enum):
    """Calling a kind fills in its text and returns a `Caveat`. Files store the names."""

    STOPPED = "the run has not converged: it stopped early, as {reason}."
    TARGET_MISSED = (
        "the run has not converged: the target coefficient of variation was not reached."
    )
    NO_FAILURE = (
        "no failure was seen, which does not make Pf zero: its upper 95 % confidence limit is "
        "{limit:.2g}. {remedy}"
    )
    NO_MEMBER_FAILURE = "no failure of this member was seen, which does not make Pf zero."
    # The model and its inputs
    POINTS_LEFT_OUT = (
        "the model gave no value at {count} point(s) that are left out, so a failure region there "
        "may have been missed. Give them values, or say what they count as with setErrorPolicy."
    )
    POLICY_APPLIED = (
        "the model gave no value at {count} point(s), which count as {policy}. Such inputs carry a "
        "probability of {probability}."
    )
    CUT_TAIL = (
        "the bounds cannot be trusted: the distribution of {name} can only be evaluated out to a "
        "probability of {cut:.1g}, and its tail still matters there. Give it a family with a "
        "formula, such as those that the manual lists under Limits."
    )
    DESIGN_MISSES_SUPPORT = (
        "the design does not cover the box: at {where}, about {share:.2%} of the probability lies "
        "outside the support of its distribution, and is left out."
    )
    NOT_MONOTONIC = (
        "the bounds cannot be trusted: the margin proved not to be monotonic where each "
        "run assumed it was."
    )
    # Subset simulation
    LEVELS_ENDED = "the run has not converged: {obstacle}."
    FEW_CHAINS = (
        "a subset level grew from only {count} Markov chain(s), too few for the estimate or its "
        "error to be trusted. Use more samples."
    )
    STUCK_CHAINS = (
        "the Markov chains of a subset level accepted only {share:.1%} of their moves, so they "
        "hardly explored it. Use another sampler, or smaller steps."
    )
    MODE_LOST = (
        "the {side} bound of Pf cannot be trusted: at one level about {count:.0f} chain(s) held "
        "all its weight, so a failure mode that matters there may have been lost. Call "
        "setBoundRefinement(True), or use more samples."
    )
    # The search for failure modes
    POOR_SEARCH = (
        "the result may be too low: a further failure mode would have been found with a chance of "
        "only {chance:.0%}. {remedy}"
    )
    SCOUTS_UNANSWERED = (
        "the result may be too low: the model gave no value in a region that is likely enough to "
        "matter. Give it values there, or say what they count as with setErrorPolicy."
    )
    # Design points and lines
    MODES_MISSED = (
        "the result may be too low: {cause}. Use ImpreciseSubsetSimulation, which needs none."
    )
    NARROW_BAND = (
        "the result may be too low: only some lines show a narrow band of failure, which others "
        "may have stepped over. Check it with ImpreciseSubsetSimulation."
    )
    ROUGH_ROOTS = (
        "three-point interpolation misplaces the roots, by about {share:.0%} of Pf on the lines "
        'that were checked. Use setRootSearch("safeguarded").'
    )
    # Kriging
    SURROGATE_CONTRADICTED = "the surrogate and its error bars cannot be trusted: {fault}. {remedy}"
    SEVERAL_MODES = (
        "the output looks like the worst of several checks, and Kriging could not learn them all "
        "from it. Return each check as an output of its own, and join them in an ot.DomainEvent "
        "or an ot.UnionEvent: that takes far fewer calls."
    )
    NOISE_MATTERS = (
        "the model's output is noisy, and the bounds are those of its smooth mean. If that "
        "scatter is real, Pf is about {factor:.2g} times as large: make it an input."
    )
    CONSTANT_OUTPUT = (
        "{name} was the same at every call, so Kriging takes it for a constant, and would miss a "
        "rare other value."
    )
    # Refinement, and going on
    NOT_REFINED = (
        "the {side} bound could not be refined: the run there found no failure, or did not "
        "converge."
    )
    STILL_MOVING = "the {side} bound still moved after {rounds} refinements."
    STILL_NOISY = (
        "the {side} bound may be too low: it stayed noisy after {rounds} runs of its own, so a few "
        "points carry it. Use more samples, or another algorithm."
    )
    PREVIOUS_LEFT_OUT = "the previous result {cause}, and is left out: {explanation}."
    PREVIOUS_UNCHECKED = (
        "the previous result has kept no outputs of its model, so it could not be checked against "
        "the present one. Go on from it only if the model has not changed."
    )
    # What the sample supports
    UNSUPPORTED = "{what} of {name} cannot be trusted: {fault}. {remedy}"
    BOX_UNCOVERED = (
        "the bounds of {name} cannot be trusted, as the sample does not cover the box: at {where}, "
        "{fault}. Use the default predictive sampling, or narrow the box."
    )
    # A condition, and a lifetime
    CONDITION_UNSEEN = (
        "the condition was never met, so nothing is known of Pf given it. Check its event; for a "
        "rare one, use ImpreciseSubsetSimulation."
    )
    AGAINST_PARAMETERS = (
        "the condition is nearly impossible in a part of the box: its probability falls from "
        "{most:.2g} to {least:.2g} at {where}. The observation speaks against those parameters, "
        "but the bounds still include them: narrow the box to leave them out."
    )
    # Importance factors and design values
    NOT_FLAT = (
        "the failure region is far from flat, so no one point stands for it: the importance "
        "factors and design values are only a rough guide."
    )
    NOISY_FACTORS = (
        "the importance factors are noisy: an alpha has a standard error of {error:.2f}. Use more "
        "samples."
    )
    OTHER_STATION = (
        "the importance factors are those of the nearest run, at {where}. For this theta's own, "
        "run there, or use the algorithm's computeDesign."
    )
    OFF_THE_LIMIT_STATE = (
        "given a condition, the design values are a typical failure of a structure that meets it. "
        "They may lie off the limit state, so derive no partial factors from them."
    )
    #: A text from elsewhere: from a check of the user's names, or from an old file.
    OTHER = "{text}"

    def __call__(self, side: str | None = None, **values: Any) -> Caveat:
        return Caveat(self, self.value.format(side=side, **values), side)


class Caveat(NamedTuple):
    """A warning. `side` is "lower" or "upper" if it only concerns that bound."""

    kind: Kind
    text: str
    side: str | None = None

    @property
    def is_depth_limit(self) -> bool:
        """Whether it only says that the lower bound lies beyond the last subset level."""
        return self.kind == Kind.LEVELS_ENDED and self.side == "lower"


#: The kinds that say that a simulation went wrong. STOPPED and TARGET_MISSED are not among them:
#: such a sample is sound, so later stages may use it, and they only count at the end of a run.
_UNCONVERGED = {
    Kind.LEVELS_ENDED,
    Kind.MODES_MISSED,
    Kind.POOR_SEARCH,
    Kind.NOT_MONOTONIC,
    Kind.SURROGATE_CONTRADICTED,
    Kind.CONDITION_UNSEEN,
}
#: The kinds that are about the box as a whole.
_ABOUT_THE_BOX = {Kind.MODE_LOST, Kind.TARGET_MISSED}


def allow_convergence(caveats: Sequence[Caveat]) -> bool:
    """Whether a simulation with these caveats counts as converged."""
    if all(caveat.is_depth_limit for caveat in caveats):
        return True
    return not any(caveat.kind in _UNCONVERGED for caveat in caveats)


def of_auxiliary_run(caveats: Iterable[Caveat]) -> list[Caveat]:
    """Those that matter for a run that only serves one θ, or a condition."""
    return [caveat for caveat in caveats if caveat.kind not in _ABOUT_THE_BOX]


def located(where: str, caveats: Iterable[Caveat]) -> list[Caveat]:
    """The same caveats, each with a prefix that says which run it is about."""
    return [caveat._replace(text=f"{where}, {caveat.text}") for caveat in caveats]


def concerning(sides: Iterable[str], caveats: Iterable[Caveat]) -> list[Caveat]:
    """Those that concern one of these bounds, or the whole result."""
    wanted = {None, *sides}
    return [caveat for caveat in caveats if caveat.side in wanted]


def texts(caveats: Iterable[Caveat]) -> list[str]:
    """Their texts in order, each once."""
    return list(dict.fromkeys(caveat.text for caveat in caveats))


def announce(caveats: Iterable[Caveat]) -> None:
    """Raise each as a `TrustWarning`."""
    for text in texts(caveats):
        warn(text)
