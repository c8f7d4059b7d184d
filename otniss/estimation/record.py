"""All that a result is made from, and so all that is stored."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._typing import Array
from ..laws.inputs import Inputs
from .part import Part


@dataclass(frozen=True)
class Record:
    """One result.

    Attributes
    ----------
    kind
        Names the class of the result.
    parts
        Independent simulations, which are pooled.
    expansion
        The point of the cut-HDMR; None selects the RS-HDMR.
    subject
        What was simulated: results merge only if theirs are equal.
    streams
        Names the random stream, or the given design, of each run: no two may be merged twice.
    facts
        Plain JSON values that describe the run.
    history
        The algorithm's own arrays.
    refined
        For "lower" and "upper", the part that was run at that bound.
    surrogate
        The fitted Kriging model. A file holds its numbers, in `facts` and `history`, instead.
    members
        For a union or an intersection, each member's own record; none if the run cannot give them.
    """

    kind: str
    inputs: Inputs
    parts: list[Part]
    expansion: Array | None
    subject: dict[str, Any]
    method: str
    calls: int
    streams: list[str]
    converged: bool = True
    warnings: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)
    history: dict[str, np.ndarray] = field(default_factory=dict)
    refined: dict[str, int] = field(default_factory=dict)
    surrogate: Any = None
    members: tuple[Record, ...] = ()

    @property
    def stationed(self) -> list[int]:
        """The parameters that each part holds still."""
        return self.facts.get("stationed", [])

    @property
    def covers_box(self) -> bool:
        """Whether some part has the bounded weights of predictive sampling."""
        return "design" not in self.facts and any(
            part.expansion is None and part.sample.parameters is None for part in self.parts
        )

    def outputs(self, margins: Array) -> Array:
        sign, threshold = self.facts["orientation"]
        return threshold + sign * margins

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "box" in state:  # Version 0.1 held the public class.
            state["inputs"] = vars(state.pop("box"))["_inputs"]
        vars(self).update(state)
