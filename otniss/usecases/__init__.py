"""Ready-made problems. Each has a ``model``, ``distribution``, ``event`` and ``box``."""

from .analytic import (
    FourBranch,
    InteriorMinimum,
    NormalSum,
    Parabola,
    ParallelSystem,
    RatioExample,
    Rivet,
    ToyCase,
)
from .dam import Dam
from .flutter import FlutterWing
from .ten_bar import TenBar
from .wing_box import WingBox

__all__ = [
    "Dam",
    "FlutterWing",
    "FourBranch",
    "InteriorMinimum",
    "NormalSum",
    "Parabola",
    "ParallelSystem",
    "RatioExample",
    "Rivet",
    "TenBar",
    "ToyCase",
    "WingBox",
]
