"""What governs failure, as a table, a graph and lines of the summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from .. import _checks
from .._arrays import Array
from .._caveats import Kind, announce
from .._names import unknown_name
from ..drawing import plots, summary
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.governing import Governing, governing
from ..laws.imprecise_inputs import Inputs
from .tables import Table

#: The sign of a smaller effect may be noise.
_SLIGHT = 0.05
#: The summary names the inputs that hold this share of a mode, up to so many; and so many modes.
_NAMED_SHARE, _MOST_NAMED, _MOST_DRAWN, _MOST_REPORTED = 0.9, 6, 4, 30
_FACTORS = (
    "The characteristic values are those of the same unfavourable distributions. The partial "
    "factors are those that the structure has there, and may be below 1: they are not those of a "
    "code."
)


def _quantiles(inputs: Inputs, found: Governing, index: int, scores: Array) -> Array:
    """For each mode. Those of a free box lie on its unfavourable edge."""
    if (cells := inputs.cells.get(index)) is None:
        return inputs.structure.marginal(index).from_score(scores, found.theta[None])[0]
    return np.where(found.alphas[:, index] > 0, *cells.ends(scores))


def checked_fractiles(inputs: Inputs, characteristic: Any) -> dict[int, float]:
    if not isinstance(characteristic, Mapping):
        raise TypeError(
            'characteristic must map inputs to fractiles, such as {"R": 0.05, "Q": 0.98}, '
            f"got {characteristic!r}"
        )
    for name in set(characteristic) - set(inputs.variables):
        raise unknown_name(name, inputs.variables, "input")
    return {
        inputs.variables.index(name): _checks.fraction(value, f"the fractile of {name!r}")
        for name, value in characteristic.items()
    }


def _partial_factors(
    inputs: Inputs, found: Governing, values: Array, characteristic: Any
) -> dict[str, Array]:
    nominal, factors = np.full((2, *values.shape), np.nan)
    for i, fractile in checked_fractiles(inputs, characteristic).items():
        nominal[:, i] = _quantiles(inputs, found, i, np.full(len(values), ndtri(fractile)))
        # Both are of the input's size, whichever sign it is written with.
        signs = np.sign(nominal[:, i])
        cautiously_small = signs * (fractile - 0.5) < 0
        harmful = signs * found.effects[:, i] < -np.maximum(_SLIGHT, 2 * found.errors[:, i])
        resists = cautiously_small & ~harmful
        same_sign = values[:, i] * nominal[:, i] > 0
        ratios = np.divide(values[:, i], nominal[:, i], factors[:, i].copy(), where=same_sign)
        factors[:, i] = ratios ** np.where(resists, -1, 1)
    return {"characteristic_value": nominal, "partial_factor": factors}


def design_table(estimate: ProbabilityEstimate, found: Governing, characteristic: Any) -> Table:
    inputs, values, fractiles = estimate.record.inputs, found.values.copy(), ndtr(found.scores)
    for i in inputs.cells:
        monotonic = i not in (estimate.record.free_boxes.searched or ())
        values[:, i] = _quantiles(inputs, found, i, found.scores[:, i]) if monotonic else np.nan
    fractiles[:, inputs.structure.constants] = np.nan
    columns = {"alpha": found.alphas, "design_value": values, "fractile": fractiles}
    if estimate.condition:
        announce([Kind.OFF_THE_LIMIT_STATE()])
    if characteristic is not None:
        columns.update(_partial_factors(inputs, found, values, characteristic))
    columns.update(importance=found.alphas**2, alpha_error=found.errors)
    rows = inputs.variables
    if (count := len(found.shares)) > 1:
        columns["mode_share"] = found.shares[:, None] + 0 * values
        rows = [f"{name} in mode {mode + 1}" for mode in range(count) for name in rows]
    table = np.column_stack([column.ravel() for column in columns.values()])
    # Four digits would show a far fractile as 1.
    shown = {
        (row, 2): f"1 - {rest:.3g}"
        for row, rest in enumerate(ndtr(-found.scores).ravel())
        if rest < 1e-3
    }
    return Table("input", rows, list(columns), table, shown=shown)


def reported(table: Table) -> summary.Block:
    """The inputs that matter most, under headings in words."""
    (block,) = summary.blocks_of(table)
    header = ["input", "alpha", "design value", "its fractile"]
    header += ["characteristic value", "partial factor"] * ("partial_factor" in block.header)
    sizes = [-abs(float(row[1])) for row in block.rows]
    kept = sorted(np.argsort(sizes, kind="stable")[:_MOST_REPORTED])
    rows = [[name, f"{float(a):+.2f}", *rest][: len(header)] for name, a, *rest in block.rows]
    notes = ["Alpha is positive for a resistance, and negative for a load."]
    notes += [f"Only the {len(kept)} largest are listed."] * (len(kept) < len(rows))
    notes += [_FACTORS] * ("partial factor" in header)
    return summary.Block("Design values at the upper bound", header, [rows[i] for i in kept], notes)


def importance_graph(names: list[str], found: Governing) -> ot.Graph:
    order = np.argsort(-found.importance, kind="stable")
    sizes, reach = abs(found.alphas), 1.96 * found.errors
    columns = np.clip([sizes, sizes - reach, sizes + reach], 0, 1)[..., order] ** 2
    series = {
        f"mode {mode + 1}: {share:.0%} of Pf" * (len(found.shares) > 1): tuple(columns[:, mode])
        for mode, share in enumerate(found.shares[:_MOST_DRAWN])
    }
    title = "Importance factors, with 95 % intervals"
    return plots.bars(title, "α²", [names[i] for i in order], series)


def governing_blocks(estimate: ProbabilityEstimate) -> list[summary.Block]:
    """For the summary of a result that has seen failure at its upper bound."""
    if not estimate.bounds["upper"].value > 0 or "times" in estimate.record.subject:
        return []
    title = "What governs failure at the upper bound (importance factors)"
    try:
        found, names, notes = governing(estimate), estimate.record.inputs.variables, []
    except ValueError as obstacle:
        return [summary.Block(title, notes=[f"Not computed: {obstacle}."], role="governing")]
    for mode, (share, factors) in enumerate(zip(found.shares, found.alphas**2)):
        order = np.argsort(-factors, kind="stable")
        count = min(np.searchsorted(np.cumsum(factors[order]), _NAMED_SHARE) + 1, _MOST_NAMED)
        named = ", ".join(f"{names[i]} {factors[i]:.0%}" for i in order[:count])
        notes.append(f"mode {mode + 1}, with {share:.0%} of Pf: " * (len(found.shares) > 1) + named)
    notes += [
        f"{caveat.text[0].upper()}{caveat.text[1:]}"
        for caveat in found.caveats
        if caveat.kind != Kind.UNSUPPORTED
    ]
    return [summary.Block(title, notes=notes, role="governing")]
