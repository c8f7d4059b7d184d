"""The surrogate as plain numbers, and back again as an OpenTURNS function."""

from __future__ import annotations

from typing import Any

import numpy as np
import openturns as ot

from .._compat import process_regression
from .._typing import Array
from .fitting import Surrogate
from .process import constant_basis, covariance_model
from .scaling import InputScaling


def _degree(basis: ot.Basis | None, size: int) -> int | None:
    """0, 1 or 2 for OpenTURNS' constant, linear and quadratic bases."""
    if basis is None:
        return 0
    point = (np.arange(size) * 0.37 + 0.61).tolist()

    def values(functions: ot.Basis) -> list[float]:
        return [functions.build(i)(point)[0] for i in range(functions.getSize())]

    return next((k for k in range(3) if values(_polynomials(k, size)) == values(basis)), None)


def _polynomials(degree: int, size: int) -> ot.Basis:
    factories = (ot.ConstantBasisFactory, ot.LinearBasisFactory, ot.QuadraticBasisFactory)
    return factories[degree](size).build()


def describe(surrogate: Surrogate) -> tuple[dict[str, Any], dict[str, Array]]:
    process, inputs = surrogate.process, surrogate.inputs
    facts = {
        "smoothness": None if process.smoothness is None else str(process.smoothness),
        "degree": _degree(process.basis, process.x.shape[1]),
        "nugget": float(process.nugget),
        "size": surrogate.output.size,
        "squashed": surrogate.output.squashed,
    }
    arrays = {
        "kriging_points": np.column_stack([process.x, process.y]),
        "kriging_scaling": np.array([inputs.centre, inputs.spread, inputs.origin]),
        "kriging_scales": process.scales,
    }
    return facts, arrays


def rebuild(
    facts: dict[str, Any],
    arrays: dict[str, Array],
    orientation: list[float],
    live: Surrogate | None,
) -> ot.Function:
    """OpenTURNS' metamodel, from physical inputs to the model's output."""
    z, y = arrays["kriging_points"][:, :-1], arrays["kriging_points"][:, -1:]
    if live is not None:
        covariance, basis = ot.CovarianceModel(live.process.covariance), live.process.basis
    elif facts["smoothness"] is None or facts["degree"] is None:
        raise ValueError(
            "a file does not hold this kind of covariance model or basis; fit it again to "
            "getTrainingInputSample() and getTrainingOutputSample()"
        )
    else:
        covariance = covariance_model(float(facts["smoothness"]), arrays["kriging_scales"])
        basis = _polynomials(facts["degree"], z.shape[1])
    covariance.setNuggetFactor(facts["nugget"])
    basis = constant_basis(z.shape[1]) if basis is None else basis
    scaled = process_regression(ot.Sample(z), ot.Sample(y), covariance, basis).getMetaModel()
    sign, threshold = map(float, orientation)
    margin = "sinh(y)" if facts["squashed"] else "y"
    output = ot.SymbolicFunction(
        ["y"], [f"{threshold!r} + ({sign * float(facts['size'])!r}) * {margin}"]
    )
    inputs = InputScaling(*arrays["kriging_scaling"]).function()
    return ot.Function(ot.ComposedFunction(output, ot.ComposedFunction(scaled, inputs)))
