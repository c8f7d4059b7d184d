"""Stores a surrogate as plain numbers, and rebuilds it as a function of OpenTURNS' own classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array
from .._compat import process_regression
from ..model.events import Tree
from .coordinates import Warps
from .fit import Fit
from .gaussian_process import GivenKernel


def _polynomials(degree: int, size: int) -> ot.Basis:
    factories = (ot.ConstantBasisFactory, ot.LinearBasisFactory, ot.QuadraticBasisFactory)
    return factories[degree](size).build()


def _degree(kernel: GivenKernel, size: int) -> int | None:
    """0, 1 or 2 for OpenTURNS' constant, linear and quadratic bases."""
    point = np.arange(size)[None] * 0.37 + 0.61
    for degree in range(3):
        terms = GivenKernel(kernel.covariance, _polynomials(degree, size)).terms(point)
        if np.array_equal(terms, kernel.terms(point)):
            return degree
    return None


def describe(fits: Sequence[Fit]) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    """What a file keeps: the JSON values of each fit, and the named arrays of all."""
    facts: list[dict[str, Any]] = []
    arrays = {}
    for index, fit in enumerate(fits):
        process, kernel, features = fit.process, fit.process.kernel, fit.features
        own: dict[str, Any] = {
            "scaling": [features.centre, features.spread],
            "warps": fit.warps,
            "logarithms": features.logarithms,
            "profiles": features.profiles,
            "points": process.x,
        }
        if isinstance(kernel, GivenKernel):
            nugget = float(process.factored.nugget)
            smoothness = None if kernel.smoothness is None else str(kernel.smoothness)
            degree = _degree(kernel, process.x.shape[1])
            facts.append({"smoothness": smoothness, "degree": degree, "nugget": nugget})
            # These values give the same mean, with the nugget as their only noise.
            values = process.mean(process.x) + nugget * process.dual
            own.update(scales=kernel.covariance.getScale(), values=values)
        else:
            facts.append({"roughness": float(kernel.roughness), "time": int(features.time)})
            own.update(axes=kernel.axes, weights=process.dual, trend=process.coefficients)
        arrays.update({f"fit_{index}_{name}": np.array(a, float) for name, a in own.items()})
    return facts, arrays


def linear(matrix: Array, constant: Array | float = 0.0) -> ot.Function:
    """x @ matrix + constant."""
    constants = (constant + np.zeros(matrix.shape[1])).tolist()
    columns = ot.Matrix(matrix.shape[1], len(matrix), matrix.ravel().tolist())
    return ot.Function(ot.LinearFunction([0.0] * len(matrix), constants, columns))


def _symbolic(size: int, formulas: list[str]) -> ot.Function:
    return ot.SymbolicFunction([f"x{i}" for i in range(size)], formulas)


def _chain(*functions: ot.Function) -> ot.Function:
    """The composition of these functions, from the innermost to the outermost."""
    inner = functions[0]
    for outer in functions[1:]:
        inner = ot.ComposedFunction(outer, inner)
    return ot.Function(inner)


def regression(
    facts: dict[str, Any], z: Array, y: Array, scales: Array, given: GivenKernel | None
) -> ot.Function:
    """OpenTURNS' own Kriging of one output, with the `given` kernel or else that of `facts`."""
    if given is not None:
        covariance = ot.CovarianceModel(given.covariance)
        basis = given.basis if isinstance(given.basis, ot.Basis) else _polynomials(0, z.shape[1])
    elif facts["smoothness"] is None or facts["degree"] is None:
        raise ValueError(
            "a file does not hold this kind of covariance model or basis; fit it again to "
            "getTrainingInputSample() and getTrainingOutputSample()"
        )
    else:
        basis = _polynomials(facts["degree"], z.shape[1])
        order = float(facts["smoothness"])
        covariance = ot.SquaredExponential(scales.tolist(), [1.0])
        if np.isfinite(order):
            covariance = ot.MaternModel(scales.tolist(), [1.0], order)
    covariance.setNuggetFactor(facts["nugget"])
    # Within 1.5e-8 scales of its points, OpenTURNS would add the nugget to the prediction.
    z = z + 3e-8 * scales * (np.arange(len(scales)) == scales.argmin())
    return process_regression(ot.Sample(z), ot.Sample(y[:, None]), covariance, basis).getMetaModel()


def _features(arrays: dict[str, Array], time: int) -> ot.Function:
    """The same map as `Features`."""
    centre, spread = arrays["scaling"].tolist()
    formulas = [f"(x{i} - ({c!r})) / {s!r}" for i, (c, s) in enumerate(zip(centre, spread))]
    for i, origin, least, middle, width in arrays["logarithms"].T.tolist():
        formulas.append(
            f"(log(max(x{i:.0f} - ({origin!r}), {least!r})) - ({middle!r})) / {width!r}"
        )
    functions = [_symbolic(len(centre), formulas)]
    if len(profiles := arrays["profiles"]):
        course = ot.PiecewiseLinearEvaluation(profiles[:, 0].tolist(), ot.Sample(profiles[:, 1:]))
        functions.append(_chain(_symbolic(len(centre), [f"x{time}"]), ot.Function(course)))
    return ot.Function(ot.AggregatedFunction(functions))


def _learned_means(arrays: dict[str, Array], roughness: float) -> ot.Function:
    """The posterior means under a `LearnedKernel`, as a function of the features."""
    axes, trend = arrays["axes"], arrays["trend"]
    points = arrays["points"] @ axes
    count = axes.shape[1]
    names = [f"x{i}" for i in range(count)]
    with_norm = _symbolic(count, [*names, " + ".join(f"{x}^2" for x in names)])
    squares = linear(np.vstack([-2 * points.T, np.ones(len(points))]), (points**2).sum(axis=1))
    r = "sqrt(3 * max(x{0}, 1e-30))"
    formula = f"{1 - roughness!r} * exp(-x{{0}} / 2) + {roughness!r} * (1 + {r}) * exp(-{r})"
    correlations = _symbolic(len(points), [formula.format(i) for i in range(len(points))])
    terms = [_chain(linear(axes), with_norm, squares, correlations)]
    if len(trend) > 1:
        terms.append(linear(np.eye(len(axes))))
    weights = linear(np.vstack([arrays["weights"], trend[1:]]), trend[0])
    return _chain(ot.AggregatedFunction(terms), weights)


def tree_formula(tree: Tree, leaf: Callable[[int], str]) -> str:
    """The margin of a system as a formula. `leaf` gives that of each member."""
    if isinstance(tree, int):
        return leaf(tree)
    # Some versions take no minimum of a single value.
    members = ", ".join(tree_formula(member, leaf) for member in [*tree[1], tree[1][0]])
    return f"{'min' if tree[0] else 'max'}({members})"


def rebuild(
    facts: dict[str, Any], history: dict[str, Array], given: Sequence[GivenKernel | None] | None
) -> ot.Function:
    """The function from physical inputs to the outputs, from what `describe` gave.

    Each of `facts["outputs"]` is (tree, sign, offset), and stands for offset + sign * the margin of
    that tree of columns. `given` has any kernel of the user's for each fit; a file holds none.
    """
    columns = []
    for index, own in enumerate(facts["fits"]):
        prefix = f"fit_{index}_"
        arrays = {k[len(prefix) :]: a for k, a in history.items() if k.startswith(prefix)}
        if "roughness" in own:
            means = _learned_means(arrays, own["roughness"])
        else:
            kernel = given[index] if given else None
            z, scales = arrays["points"], arrays["scales"]
            means = ot.AggregatedFunction(
                [regression(own, z, y, scales, kernel) for y in arrays["values"].T]
            )
        size, kind, *others = arrays["warps"]
        warps = Warps(size, kind.astype(int), *others)
        margins = _symbolic(
            len(size), [warps.inverse_formula(i, f"x{i}") for i in range(len(size))]
        )
        columns.append(_chain(_features(arrays, own.get("time", 0)), means, margins))
    scaled = [f"x{i} / {scale!r}" for i, scale in enumerate(facts["scales"])]
    formulas = [
        f"{offset!r} + ({sign!r}) * {tree_formula(tree, scaled.__getitem__)}"
        for tree, sign, offset in facts["outputs"]
    ]
    return _chain(ot.AggregatedFunction(columns), _symbolic(len(scaled), formulas))
