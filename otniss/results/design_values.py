"""Importance factors, design values and partial factors, as tables and graphs.

Signs and terms are those of EN 1990, Annex C. `estimation.governing` computes the design points.
"""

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
from ..drawing import plots
from ..drawing.summary import Block
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.governing import Governing, governing
from ..laws.imprecise_inputs import Inputs
from .tables import Table, report_block

#: The sign of an input's effect on the margin is not trusted if the effect is smaller than this.
_MIN_EFFECT = 0.05
#: The summary names the leading inputs of a mode until their factors add up to this.
_NAMED_SHARE = 0.9
#: The most inputs that the summary names for a mode.
_MAX_NAMED_INPUTS = 6
#: The most failure modes in the graph.
_MAX_DRAWN_MODES = 4
#: The most rows of design values in a report.
_MAX_REPORTED_ROWS = 30


def _quantiles(inputs: Inputs, found: Governing, index: int, scores: Array) -> Array:
    """An input's value at a normal score for each mode; for a free box, on its worse edge."""
    if (cells := inputs.cells.get(index)) is None:
        return inputs.structure.marginal(index).from_score(scores, found.theta[None])[0]
    return np.where(found.alphas[:, index] > 0, *cells.ends(scores))


def _checked_fractiles(inputs: Inputs, characteristic: Any) -> dict[int, float]:
    """The fractile of each characteristic value, by the position of its input."""
    if not isinstance(characteristic, Mapping):
        raise TypeError(
            'characteristic must map inputs to fractiles, such as {"R": 0.05, "Q": 0.98}, '
            f"got {characteristic!r}"
        )
    for name in characteristic:
        if name not in inputs.variables:
            raise unknown_name(name, inputs.variables, "input")
    return {
        inputs.variables.index(name): _checks.fraction(value, f"the fractile of {name!r}")
        for name, value in characteristic.items()
    }


def _partial_factors(
    inputs: Inputs, found: Governing, values: Array, characteristic: Any
) -> dict[str, Array]:
    """The columns of characteristic values and partial factors, as (modes, inputs)."""
    nominal = np.full(values.shape, np.nan)
    factors = np.full(values.shape, np.nan)
    for i, fractile in _checked_fractiles(inputs, characteristic).items():
        nominal[:, i] = _quantiles(inputs, found, i, np.full(len(values), ndtri(fractile)))
        # Both tests are about the input's magnitude, whichever sign it is written with.
        signs = np.sign(nominal[:, i])
        below_median = signs * (fractile - 0.5) < 0
        harmful = signs * found.effects[:, i] < -np.maximum(_MIN_EFFECT, 2 * found.errors[:, i])
        is_resistance = below_median & ~harmful
        same_sign = values[:, i] * nominal[:, i] > 0
        ratios = np.divide(values[:, i], nominal[:, i], factors[:, i].copy(), where=same_sign)
        factors[:, i] = ratios ** np.where(is_resistance, -1, 1)
    return {"characteristic_value": nominal, "partial_factor": factors}


def design_table(estimate: ProbabilityEstimate, found: Governing, characteristic: Any) -> Table:
    """The table of `getDesignValues`."""
    inputs = estimate.record.inputs
    values = found.values.copy()
    for i in inputs.cells:
        monotonic = i not in (estimate.record.free_boxes.searched or ())
        values[:, i] = _quantiles(inputs, found, i, found.scores[:, i]) if monotonic else np.nan
    fractiles = ndtr(found.scores)
    fractiles[:, inputs.structure.constants] = np.nan
    columns = {"alpha": found.alphas, "design_value": values, "fractile": fractiles}
    if estimate.condition:
        announce([Kind.OFF_THE_LIMIT_STATE()])
    if characteristic is not None:
        columns.update(_partial_factors(inputs, found, values, characteristic))
    columns.update(importance=found.alphas**2, alpha_error=found.errors)
    rows = inputs.variables
    if (modes := len(found.shares)) > 1:
        columns["mode_share"] = np.repeat(found.shares, len(rows))
        rows = [f"{name} in mode {mode + 1}" for mode in range(modes) for name in rows]
    table = np.column_stack([column.ravel() for column in columns.values()])
    # Four digits would show a far fractile as 1.
    tails = ndtr(-found.scores).ravel()
    shown = {(row, 2): f"1 - {tail:.3g}" for row, tail in enumerate(tails) if tail < 1e-3}
    return Table("input", rows, list(columns), table, shown=shown)


def design_block(table: Table, with_factors: bool) -> Block:
    """For a report: the rows of a `design_table` that matter most, and its first columns."""
    header = ["input", "alpha", "design value", "its fractile"]
    if with_factors:
        header += ["characteristic value", "partial factor"]
    alphas = np.array(table.getSample())[:, 0]
    kept = sorted(np.argsort(-abs(alphas), kind="stable")[:_MAX_REPORTED_ROWS])
    cells = report_block(table).rows
    rows = [[cells[i][0], f"{alphas[i]:+.2f}", *cells[i][2 : len(header)]] for i in kept]
    notes = ["Alpha is positive for a resistance, and negative for a load."]
    if len(kept) < len(alphas):
        notes.append(f"Only the {len(kept)} largest are listed.")
    if with_factors:
        notes.append(
            "The characteristic values are those of the same unfavourable distributions. The "
            "partial factors are those that the structure has there, and may be below 1: they are "
            "not those of a code."
        )
    return Block("Design values at the upper bound", header, rows, notes)


def importance_graph(names: list[str], found: Governing) -> ot.Graph:
    order = np.argsort(-found.importance, kind="stable")
    series = {}
    for mode, share in enumerate(found.shares[:_MAX_DRAWN_MODES]):
        sizes = abs(found.alphas[mode, order])
        margins = 1.96 * found.errors[mode, order]
        legend = f"mode {mode + 1}: {share:.0%} of Pf" if len(found.shares) > 1 else ""
        series[legend] = tuple(np.clip([sizes, sizes - margins, sizes + margins], 0, 1) ** 2)
    title = "Importance factors, with 95 % intervals"
    return plots.bars(title, "α²", [names[i] for i in order], series)


def governing_blocks(estimate: ProbabilityEstimate) -> list[Block]:
    """For the summary: the leading inputs of each failure mode at the upper bound."""
    if not estimate.bounds["upper"].value > 0 or "times" in estimate.record.subject:
        return []
    title = "What governs failure at the upper bound (importance factors)"
    try:
        found = governing(estimate)
    except ValueError as reason:
        return [Block(title, notes=[f"Not computed: {reason}."])]
    names = estimate.record.inputs.variables
    notes = []
    for mode, (share, factors) in enumerate(zip(found.shares, found.alphas**2)):
        order = np.argsort(-factors, kind="stable")
        count = min(np.searchsorted(np.cumsum(factors[order]), _NAMED_SHARE) + 1, _MAX_NAMED_INPUTS)
        note = ", ".join(f"{names[i]} {factors[i]:.0%}" for i in order[:count])
        if len(found.shares) > 1:
            note = f"mode {mode + 1}, with {share:.0%} of Pf: {note}"
        notes.append(note)
    # If the sample does not support the upper bound, the summary's warnings already say so.
    warnings = [caveat.text for caveat in found.caveats if caveat.kind != Kind.UNSUPPORTED]
    return [Block(title, notes=notes, warnings=warnings)]
