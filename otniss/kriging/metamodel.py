"""The surrogate as plain numbers, and back again as an OpenTURNS function."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import openturns as ot

from .._compat import process_regression
from .._typing import Array
from ..model.events import Tree
from .process import Process, Trend, covariance_model
from .scaling import InputScaling, OutputScaling
from .system import AnySurrogate, SystemSurrogate


def _degree(basis: Trend, size: int) -> int | None:
    """0, 1 or 2 for OpenTURNS' constant, linear and quadratic bases."""
    if not isinstance(basis, ot.Basis):
        return int(basis is not None)
    point = (np.arange(size) * 0.37 + 0.61).tolist()

    def values(functions: ot.Basis) -> list[float]:
        return [functions.build(i)(point)[0] for i in range(functions.getSize())]

    return next((k for k in range(3) if values(_polynomials(k, size)) == values(basis)), None)


def _polynomials(degree: int, size: int) -> ot.Basis:
    factories = (ot.ConstantBasisFactory, ot.LinearBasisFactory, ot.QuadraticBasisFactory)
    return factories[degree](size).build()


def _described(process: Process, prefix: str) -> tuple[dict[str, Any], dict[str, Array]]:
    facts = {
        "smoothness": None if process.smoothness is None else str(process.smoothness),
        "degree": _degree(process.basis, process.x.shape[1]),
        "nugget": float(process.nugget),
    }
    points = process.exact_points()
    return facts, {f"{prefix}_points": points, f"{prefix}_scales": process.scales}


def describe_all(
    surrogates: Iterable[AnySurrogate],
) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    members = [describe(surrogate) for surrogate in surrogates]
    arrays = {
        f"process_{i}_{k}": v
        for i, (_, process_arrays) in enumerate(members)
        for k, v in process_arrays.items()
    }
    return [facts for facts, _ in members], arrays


def describe(surrogate: AnySurrogate) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(surrogate, SystemSurrogate):
        members, arrays = describe_all(surrogate.members.values())
        return {
            "tree": surrogate.tree,
            "scales": list(surrogate.scales),
            "members": members,
        }, arrays
    (facts, arrays), inputs = _described(surrogate.process, "kriging"), surrogate.inputs
    facts.update(asdict(surrogate.output), regions=[])
    arrays["kriging_scaling"] = np.array([inputs.centre, inputs.spread, inputs.origin])
    arrays.update({} if inputs.axes is None else {"kriging_axes": inputs.axes})
    for index, (process, fails) in enumerate(surrogate.regions):
        own_facts, own_arrays = _described(process, f"region_{index}")
        facts["regions"].append({**own_facts, "fails": fails})
        arrays.update(own_arrays)
    return facts, arrays


def _mean(
    facts: dict[str, Any], arrays: dict[str, Array], prefix: str, live: Process | None = None
) -> ot.Function:
    z, y = arrays[f"{prefix}_points"][:, :-1], arrays[f"{prefix}_points"][:, -1:]
    if live is not None:
        covariance, basis = ot.CovarianceModel(live.covariance), live.basis
    elif facts["smoothness"] is None or facts["degree"] is None:
        raise ValueError(
            "a file does not hold this kind of covariance model or basis; fit it again to "
            "getTrainingInputSample() and getTrainingOutputSample()"
        )
    else:
        covariance = covariance_model(float(facts["smoothness"]), arrays[f"{prefix}_scales"])
        basis = _polynomials(facts["degree"], z.shape[1])
    covariance.setNuggetFactor(facts["nugget"])
    basis = basis if isinstance(basis, ot.Basis) else _polynomials(facts["degree"], z.shape[1])
    # Within 1.5e-8 scales of its points, OpenTURNS would add the nugget to the prediction.
    scales = np.array(covariance.getScale())
    z = z + 3e-8 * scales * (np.arange(len(scales)) == scales.argmin())
    return process_regression(ot.Sample(z), ot.Sample(y), covariance, basis).getMetaModel()


def _margin_formula(facts: dict[str, Any], scaled: str) -> str:
    size = float(facts["size"])
    if "squashed" in facts:  # Format 1 knew one warp.
        return f"{size!r} * sinh({scaled})" if facts["squashed"] else f"{size!r} * {scaled}"
    low, high = map(float, facts["ends"])
    return OutputScaling(size, facts["warp"], float(facts["bend"]), (low, high)).inverse_formula(
        scaled
    )


def _tree_formula(tree: Tree) -> str:
    if isinstance(tree, int):
        return f"g{tree}"
    # Some versions take no minimum of a single value.
    members = ", ".join(map(_tree_formula, [*tree[1], tree[1][0]]))
    return f"{'min' if tree[0] else 'max'}({members})"


def rebuild_all(
    facts: list[dict[str, Any]],
    arrays: dict[str, Array],
    orientations: list[list[float]],
    live: Any,
) -> ot.Function:
    """An output for each surrogate of `describe_all`."""
    members = []
    for index, (settings, orientation) in enumerate(zip(facts, orientations)):
        prefix = f"process_{index}_"
        named = {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}
        members.append(rebuild(settings, named, orientation, live and live[index]))
    return ot.Function(ot.AggregatedFunction(members))


def _system(
    facts: dict[str, Any], arrays: dict[str, Array], orientation: list[float], live: Any
) -> ot.Function:
    sign, threshold = map(float, orientation)
    orientations = [[1 / scale, 0.0] for scale in facts["scales"]]
    members = rebuild_all(facts["members"], arrays, orientations, live and live.members)
    names = [f"g{index}" for index in range(len(orientations))]
    joined = ot.SymbolicFunction(
        names, [f"{threshold!r} + ({sign!r}) * {_tree_formula(facts['tree'])}"]
    )
    return ot.Function(ot.ComposedFunction(joined, members))


def rebuild(
    facts: dict[str, Any],
    arrays: dict[str, Array],
    orientation: list[float],
    live: Any,
) -> ot.Function:
    """OpenTURNS' metamodel, from physical inputs to the model's output. `live` is the surrogate,
    unless the record comes from a file."""
    if "tree" in facts:
        return _system(facts, arrays, orientation, live)
    means, joined = [_mean(facts, arrays, "kriging", None if live is None else live.process)], "y0"
    for index, region in enumerate(facts.get("regions", [])):
        means.append(_mean(region, arrays, f"region_{index}"))
        joined = f"{'min' if region['fails'] else 'max'}({joined}, y{index + 1})"
    sign, threshold = map(float, orientation)
    output = ot.SymbolicFunction(
        [f"y{index}" for index in range(len(means))],
        [f"{threshold!r} + ({sign!r}) * {_margin_formula(facts, joined)}"],
    )
    inputs = replace(
        InputScaling(*arrays["kriging_scaling"]), axes=arrays.get("kriging_axes")
    ).function()
    scaled = ot.ComposedFunction(ot.AggregatedFunction(means), inputs)
    return ot.Function(ot.ComposedFunction(output, scaled))
