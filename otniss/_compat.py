"""The only module that knows how OpenTURNS versions differ (1.20 and later)."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

import openturns as ot

# Classes that were renamed: the new name, then the old one.
JOINT_CLASSES = ("JointDistribution", "ComposedDistribution")
BLOCK_COPULA_CLASSES = ("BlockIndependentCopula", "ComposedCopula")
SUM_CLASSES = ("LinearCombinationDistribution", "RandomMixture")
#: The older BayesDistribution is treated like any other multivariate distribution.
CONDITIONAL_CLASS = "JointByConditioningDistribution"
#: What OpenTURNS' own exceptions become in Python.
REFUSALS = (TypeError, ValueError, RuntimeError, IndexError)
#: Whether OpenTURNS loses an exception raised in a Python model, keeping at most its text.
DROPS_EXCEPTIONS = tuple(map(int, re.findall(r"\d+", ot.__version__)[:2])) < (1, 28)
_HAS_GAUSSIAN_PROCESS_FITTER = hasattr(ot, "GaussianProcessFitter")


def joint_distribution(marginals: Sequence[Any], copula: Any = None) -> ot.Distribution:
    joint = getattr(ot, "JointDistribution", None) or ot.ComposedDistribution
    return joint(list(marginals)) if copula is None else joint(list(marginals), copula)


def block_copula(blocks: Sequence[Any]) -> ot.Distribution:
    return (getattr(ot, "BlockIndependentCopula", None) or ot.ComposedCopula)(list(blocks))


def finite_discrete(points: ot.Sample, probabilities: Sequence[float]) -> ot.Distribution:
    kind = getattr(ot, "FiniteDiscreteDistribution", None) or ot.UserDefined
    return ot.Distribution(kind(points, probabilities))


def parameter_names(distribution: ot.Distribution) -> list[str]:
    """The names as in recent versions; 1.20 has others for a normal, and none for some copulas."""
    try:
        names = distribution.getParameterDescription()
    except RuntimeError:
        return []
    return [re.sub("^standard_deviation_", "sigma_", re.sub("^mean_", "mu_", n)) for n in names]


@cache
def _systems_have_operators() -> bool:
    """In version 1.20 a union also passes for a threshold event."""
    function = ot.SymbolicFunction(["x"], ["x"])
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal()))
    return _has_operator(ot.UnionEvent([ot.ThresholdEvent(output, ot.Less(), 0.0)]))


def _has_operator(event: Any) -> bool:
    try:
        event.getOperator()
    except RuntimeError:
        return False
    return True


def event_class(event: ot.RandomVector) -> str:
    """The class name of an event, such as "UnionEvent"."""
    if not _systems_have_operators():
        # Asking a threshold event for its implementation leaks memory, with a message.
        if _has_operator(event):
            return "ThresholdEvent"
        implementation = event.getImplementation()
        if hasattr(implementation, "getClassName"):
            return implementation.getClassName()
    # The last resort, as `repr` spells out every model and every member.
    name = re.findall(r"implementation=class=(\w+)", repr(event)[:200])[0]
    return name.removesuffix("Implementation")


def is_python_marginal(evaluation: ot.Evaluation) -> bool:
    """Whether this is what ``getMarginal`` returns for a Python function."""
    text = str(evaluation)
    if text == "EvaluationImplementation":  # Older versions only tell in `repr`, which is slow.
        text = repr(evaluation).removeprefix("class=")
    return text.startswith("MarginalEvaluation evaluation=class=PythonEvaluation ")


def process_regression(inputs: ot.Sample, outputs: ot.Sample, covariance: Any, basis: Any) -> Any:
    """OpenTURNS' result of conditioning a Gaussian process whose hyperparameters are known."""
    covariance = ot.CovarianceModel(covariance)
    covariance.setActiveParameter([])
    if _HAS_GAUSSIAN_PROCESS_FITTER:
        fitter = ot.GaussianProcessFitter(inputs, outputs, covariance, basis)
        fitter.setOptimizeParameters(False)
        fitter.run()
        algorithm = ot.GaussianProcessRegression(fitter.getResult())
    else:
        algorithm = ot.KrigingAlgorithm(inputs, outputs, covariance, basis)
        algorithm.setOptimizeParameters(False)
    algorithm.run()
    return algorithm.getResult()


def process_marginal_variance(regression: Any, points: ot.Sample) -> Any:
    if _HAS_GAUSSIAN_PROCESS_FITTER:
        regression = ot.GaussianProcessConditionalCovariance(regression)
    return regression.getConditionalMarginalVariance(points)


def contour(x: ot.Sample, y: ot.Sample, values: ot.Sample, levels: Sequence[float]) -> ot.Contour:
    if hasattr(ot.Contour, "setIsFilled"):
        drawable = ot.Contour(x, y, values)
        drawable.setLevels(levels)
        drawable.setColorBarPosition("")
    else:
        drawable = ot.Contour(x, y, values, levels, [""] * len(levels))
    drawable.setLabels([f"{level:.3g}" for level in levels])
    return drawable


def count_along_x(graph: ot.Graph) -> None:
    """Ticks at whole numbers only, where OpenTURNS offers that."""
    if hasattr(graph, "setIntegerXTick"):
        graph.setIntegerXTick(True)
