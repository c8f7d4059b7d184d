"""Reliability analysis under imprecise probability for OpenTURNS, from one simulation."""

from ._checks import TrustWarning
from ._version import __version__
from .algorithms.importance import ImpreciseImportanceSampling
from .algorithms.lines.algorithm import GlobalImpreciseLineSampling
from .algorithms.moments import ImpreciseMomentSimulation
from .algorithms.monte_carlo import ImpreciseMonteCarlo
from .algorithms.subset import ImpreciseSubsetSimulation
from .estimation.targets import ReliabilityIndex
from .inputs.distribution import ImpreciseDistribution
from .inputs.unknown_families import Alternatives, ProbabilityBox
from .laws.parameters import EvidenceStructure, FuzzyNumber
from .learning.settings import AdaptiveKriging
from .model.calls import ModelError
from .model.external import ExternalFunction, PendingCalls
from .model.lifetime import LifetimeEvent
from .model.resumable import ResumableFunction
from .persalys import fromPersalys
from .results.bounds import Bound
from .results.free_box_result import ProbabilityBoxResult
from .results.loading import _unpickle, load, register_pickling  # noqa: F401
from .results.merging import merge
from .results.moment_result import MomentResult
from .results.parametric_result import ParametricResult
from .results.probability_result import (
    ImportanceSamplingResult,
    LineSamplingResult,
    ProbabilityResult,
    SubsetResult,
)
from .results.tables import LearningTable, Table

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

register_pickling()
