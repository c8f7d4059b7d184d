"""Reliability analysis under imprecise probability for OpenTURNS, from one simulation."""

from . import _moved
from ._checks import TrustWarning
from ._version import __version__
from .algorithms.importance import ImpreciseImportanceSampling
from .algorithms.lines.algorithm import GlobalImpreciseLineSampling
from .algorithms.moments.algorithm import ImpreciseMomentSimulation
from .algorithms.monte_carlo import ImpreciseMonteCarlo
from .algorithms.subset import ImpreciseSubsetSimulation
from .estimation.targets import ReliabilityIndex
from .inputs.alternatives import Alternatives
from .inputs.box import ImpreciseDistribution
from .inputs.probability_box import ProbabilityBox
from .learning.adaptive_kriging import AdaptiveKriging
from .model.calls import ModelError
from .model.external import ExternalFunction, PendingCalls
from .model.lifetime import LifetimeEvent
from .model.resumable import ResumableFunction
from .parameters.kinds import EvidenceStructure, FuzzyNumber
from .persalys import fromPersalys
from .results.bound import Bound
from .results.by_algorithm import ImportanceSamplingResult, LineSamplingResult, SubsetResult
from .results.learning_table import LearningTable
from .results.loading import load
from .results.merging import merge
from .results.moments import MomentResult
from .results.parametric import ParametricResult
from .results.probability import ProbabilityResult
from .results.probability_box import ProbabilityBoxResult
from .results.table import Table

__all__ = [
    "AdaptiveKriging",
    "Alternatives",
    "Bound",
    "EvidenceStructure",
    "ExternalFunction",
    "FuzzyNumber",
    "GlobalImpreciseLineSampling",
    "ImportanceSamplingResult",
    "ImpreciseDistribution",
    "ImpreciseImportanceSampling",
    "ImpreciseMomentSimulation",
    "ImpreciseMonteCarlo",
    "ImpreciseSubsetSimulation",
    "LearningTable",
    "LifetimeEvent",
    "LineSamplingResult",
    "ModelError",
    "MomentResult",
    "ParametricResult",
    "PendingCalls",
    "ProbabilityBox",
    "ProbabilityBoxResult",
    "ProbabilityResult",
    "ReliabilityIndex",
    "ResumableFunction",
    "SubsetResult",
    "Table",
    "TrustWarning",
    "__version__",
    "fromPersalys",
    "load",
    "merge",
]

_moved.register()
