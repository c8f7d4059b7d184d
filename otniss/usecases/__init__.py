"""Ready-made problems.

Each has a ``model``, a ``box``, the ``distribution`` at its centre, and an ``event``. Its
``exact`` holds answers by quadrature where they are known: ``"lower"``, ``"upper"``,
``"constant"``, and the indices ``"first"``, ``"second"`` and ``"total"``. With ``"cut_"`` in
front, a key is that of the cut-HDMR about the centre.
"""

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
from .industrial import DampedOscillator, TwentyThreeBar
from .ten_bar import TenBar
from .wing_box import WingBox

__all__ = [
    "Dam",
    "DampedOscillator",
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
    "TwentyThreeBar",
    "WingBox",
]
