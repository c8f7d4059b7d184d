"""Where the names in released pickles have gone.

A pickle names the module of each class that it holds. Those that still matter lead to their new
place. Any other was internal, and is read as a `Relic`, from which the public classes rebuild
themselves.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

#: For each released module that is gone, the module that took over these of its names.
MOVED: dict[str, tuple[str, ...]] = {
    "algorithms.given_design": ("algorithms.moments.given_design", "GivenDesign"),
    "algorithms.line_sampling": ("algorithms.lines.algorithm", "GlobalImpreciseLineSampling"),
    "algorithms.moment_simulation": ("algorithms.moments.algorithm", "ImpreciseMomentSimulation"),
    "inputs.kinds": ("parameters.kinds", "EvidenceStructure", "FuzzyNumber"),
    "kriging.settings": ("learning.adaptive_kriging", "AdaptiveKriging"),
    "results.histories": (
        "results.by_algorithm",
        "ImportanceSamplingResult",
        "LineSamplingResult",
        "SubsetResult",
    ),
    "results.learning": ("results.learning_table", "LearningTable"),
    "results.record": ("estimation.record", "Part", "Record"),
    "results.storage": ("results.loading", "load"),
    "sampling.designs": ("densities.designs", "_shifted", "latin_hypercube", "scrambled_sobol"),
    "sampling.weighted": ("densities.weighted", "WeightedSample"),
}
INTERNAL = [
    *(f"kriging.{name}" for name in ("cell_surrogate", "scaling", "stack", "system")),
    *(f"inputs.{name}" for name in ("constraint", "families", "groups", "law", "measure")),
    *(f"inputs.{name}" for name in ("sources", "space", "structure")),
    *(f"results.{name}" for name in ("anchors", "chaos", "diagnostics", "hdmr", "line_integrals")),
    *(f"results.{name}" for name in ("quantity", "totals", "weights")),
]


class Relic:
    """Holds the attributes of an old object, or the `fields` of an old named tuple."""

    fields: tuple = ()

    def __new__(cls, *fields: Any) -> Relic:
        relic = super().__new__(cls)
        relic.fields = fields
        return relic

    @property
    def least(self) -> float:
        """That of a quantity, which its class held."""
        return 0.0 if type(self).__name__ == "Variance" else float("-inf")

    # A law held these methods of its source.
    part = form = staticmethod(lambda *arguments: None)


def _module(old: str) -> ModuleType:
    home, *names = MOVED.get(old, ("",))

    def find(name: str) -> Any:
        if name in names:
            return getattr(importlib.import_module(f"otniss.{home}"), name)
        if not name.lstrip("_")[:1].isupper():
            raise AttributeError(f"module 'otniss.{old}' has no attribute {name!r}")
        return type(name, (Relic,), {})

    module = ModuleType(f"otniss.{old}")
    vars(module)["__getattr__"] = find
    return module


def register() -> None:
    sys.modules.update({f"otniss.{old}": _module(old) for old in [*MOVED, *INTERNAL]})
    # Version 0.1 had this class in a module that is still there.
    vars(importlib.import_module("otniss.kriging.fitting"))["Surrogate"] = Relic
