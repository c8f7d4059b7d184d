"""The tables of bounds and of indices."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .. import _checks
from ..estimation.estimate import Estimate
from ..estimation.hdmr.sensitivity import Sensitivity
from ..parameters.space import ParameterSpace
from .table import Table

_OF_A_BOUND = ["value", "standard_deviation", "confidence_low", "confidence_high"]


def bounds_table(space: ParameterSpace, bounds: Mapping[str, Estimate], level: float) -> Table:
    level, listed = _checks.fraction(level, "level"), list(bounds.values())
    rows = [[b.value, b.error, *b.interval(level), *b.theta] for b in listed]
    words = {
        (row, len(_OF_A_BOUND) + i): label
        for row, bound in enumerate(listed)
        for i, label in space.families(bound.theta).items()
    }
    return Table("bound", list(bounds), _OF_A_BOUND + space.names, np.array(rows), words)


def indices_table(space: ParameterSpace, sensitivity: Sensitivity, level: float) -> Table:
    level = _checks.fraction(level, "level")
    values = [*sensitivity.indices("first", level), *sensitivity.indices("total", level)]
    columns = [kind + end for kind in ("first_order", "total") for end in ("", "_low", "_high")]
    return Table("parameter", space.names, columns, np.transpose(values))
