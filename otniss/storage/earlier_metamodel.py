"""The Kriging metamodel of a result of format 1 to 3, which has a process for each output.

`live` has the kernel of each process, nested as they are, if the result comes from a pickle.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot

from .._typing import Array
from ..kriging.metamodel import linear, regression, tree_formula
from ..kriging.warps import Warps

_WARPS = ["", "log", "reciprocal", "asinh"]


def _mean(facts: dict, arrays: dict[str, Array], prefix: str, live: Any = None) -> ot.Function:
    points = arrays[f"{prefix}_points"]
    given = live if facts["smoothness"] is None or facts["degree"] is None else None
    return regression(facts, points[:, :-1], points[:, -1], arrays[f"{prefix}_scales"], given)


def _margin_formula(facts: dict[str, Any], scaled: str) -> str:
    size = float(facts["size"])
    if "squashed" in facts:  # Format 1 knew one warp.
        return f"{size!r} * sinh({scaled})" if facts["squashed"] else f"{size!r} * {scaled}"
    numbers = size, _WARPS.index(facts["warp"]), float(facts["bend"]), *map(float, facts["ends"])
    return Warps._make(np.array([number]) for number in numbers).inverse_formula(0, scaled)


def _scaled_inputs(arrays: dict[str, Array]) -> ot.Function:
    """An input with a finite origin is taken as the logarithm of its distance from that."""
    centre, spread, origin = arrays["kriging_scaling"].tolist()
    names = [f"x{i}" for i in range(len(centre))]
    warped = [x if np.isnan(o) else f"log({x} - ({o!r}))" for x, o in zip(names, origin)]
    formulas = [f"({w} - ({c!r})) / {s!r}" for w, c, s in zip(warped, centre, spread)]
    axes = arrays.get("kriging_axes", np.eye(len(names)))
    return ot.ComposedFunction(linear(axes), ot.SymbolicFunction(names, formulas))


def rebuild_all(
    facts: list[dict], arrays: dict[str, Array], orientations: list[list[float]], live: Any
) -> ot.Function:
    """An output for each of several processes."""
    members = []
    for index, (settings, orientation) in enumerate(zip(facts, orientations)):
        prefix = f"process_{index}_"
        named = {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}
        members.append(rebuild(settings, named, orientation, live and live[index]))
    return ot.Function(ot.AggregatedFunction(members))


def rebuild(
    facts: dict[str, Any], arrays: dict[str, Array], orientation: list[float], live: Any
) -> ot.Function:
    """From physical inputs to the model's output."""
    if "tree" in facts:
        orientations = [[1 / scale, 0.0] for scale in facts["scales"]]
        inner = rebuild_all(facts["members"], arrays, orientations, live)
        margin = tree_formula(facts["tree"], "y{}".format)
    else:
        means, joined = [_mean(facts, arrays, "kriging", live)], "y0"
        for index, region in enumerate(facts.get("regions", [])):
            means.append(_mean(region, arrays, f"region_{index}"))
            joined = f"{'min' if region['fails'] else 'max'}({joined}, y{index + 1})"
        inner = ot.ComposedFunction(ot.AggregatedFunction(means), _scaled_inputs(arrays))
        margin = _margin_formula(facts, joined)
    sign, threshold = map(float, orientation)
    names = [f"y{index}" for index in range(inner.getOutputDimension())]
    output = ot.SymbolicFunction(names, [f"{threshold!r} + ({sign!r}) * {margin}"])
    return ot.Function(ot.ComposedFunction(output, inner))
