"""Reliability analysis under imprecise probability for OpenTURNS, from one simulation."""

from ._checks import TrustWarning
from ._version import __version__
from .algorithms.importance import ImpreciseImportanceSampling
from .algorithms.line_sampling import GlobalImpreciseLineSampling
from .algorithms.moment_simulation import ImpreciseMomentSimulation
from .algorithms.monte_carlo import ImpreciseMonteCarlo
from .algorithms.subset import ImpreciseSubsetSimulation
from .inputs.box import ImpreciseDistribution
from .inputs.kinds import EvidenceStructure, FuzzyNumber
from .kriging.settings import AdaptiveKriging
from .model.calls import ModelError
from .model.resumable import ResumableFunction
from .persalys import fromPersalys
from .results.bound import Bound
from .results.histories import ImportanceSamplingResult, LineSamplingResult, SubsetResult
from .results.learning import LearningTable
from .results.merging import merge
from .results.moments import MomentResult
from .results.parametric import ParametricResult
from .results.probability import ProbabilityResult
from .results.storage import load

__all__ = [
    "AdaptiveKriging",
    "Bound",
    "EvidenceStructure",
    "FuzzyNumber",
    "GlobalImpreciseLineSampling",
    "ImportanceSamplingResult",
    "ImpreciseDistribution",
    "ImpreciseImportanceSampling",
    "ImpreciseMomentSimulation",
    "ImpreciseMonteCarlo",
    "ImpreciseSubsetSimulation",
    "LearningTable",
    "LineSamplingResult",
    "ModelError",
    "MomentResult",
    "ParametricResult",
    "ProbabilityResult",
    "ResumableFunction",
    "SubsetResult",
    "TrustWarning",
    "__version__",
    "fromPersalys",
    "load",
    "merge",
]
