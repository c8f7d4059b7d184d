"""The members of a system on its surrogate, from one importance sample that all of them share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import thinned
from ..densities.density import Density
from ..estimation.part import Part
from ..kriging.surrogate import Surrogate
from ..samplers.collector import part_of, resolution
from ..samplers.design_points.descent import FARTHEST
from .population import MOST_BRANCHES, design_points, drawn, linearised
from .surrogate_error import SurrogateError


def member_parts(
    surrogate: Surrogate, density: Density, size: int, error: float | None, rng: np.random.Generator
) -> list[Part]:
    """The likeliest members get equal shares of `size` points, about their design points. The
    others are seen as far as they fail there too. A relative `error` saves measuring each one's."""
    assert isinstance(surrogate.tree, list)
    members = surrogate.tree[1]
    betas, ways = linearised(surrogate.members, density)
    leading = np.argsort(betas)[:MOST_BRANCHES]
    likely = surrogate.of([True, [members[i] for i in leading]])
    # An output may fail on both sides, as an absolute value does.
    starts, own = (
        3 * np.vstack([ways[leading], -ways[leading]]),
        np.arange(2 * len(leading)) % len(leading),
    )
    centres, betas = design_points(likely.members, density, starts, own)
    nearest = betas.reshape(2, -1).min(axis=0)[own]
    shares = np.exp(-np.minimum((betas**2 - nearest**2) / 4, 9)) * (nearest < FARTHEST - 2) + 1e-9
    u, logs = drawn(centres, shares / shares.sum(), size, rng)
    rows = np.arange(size)
    sample = density.weigh(u, logs, rng.integers(32, size=size), 32, rows)
    logs, x = logs[sample.sources], sample.points
    # A member that does not lead is only looked at through a part of the sample.
    gaps, step = likely.members(x), max(len(members) * size // 2_000_000, 1)
    failed = np.zeros((len(members), len(x)), bool)
    failed[:, ::step] = (surrogate.members(x[::step]) <= 0).T
    failed[leading] = (gaps <= 0).T
    errors = np.full(len(members), error or 0.0)
    if error is None:
        for column, member in enumerate(leading):
            own = np.argsort(gaps[:, column])[: 2 * failed[member].sum() + 1]
            own = rng.permutation(own)[:1500]
            one, weights = surrogate.of(members[member]), np.exp(logs[own] - logs[own].max())
            errors[member] = SurrogateError(one, x[own], weights[None], one.predict(x[own])).errors[
                0
            ]
        errors[np.delete(np.arange(len(members)), leading)] = np.median(errors[leading])
    # Any of them might have failed at one more of the points at which one does.
    seen = np.asarray(failed.any(axis=0))
    unseen = resolution(density, sample.take(seen)) if seen.any() else 1.0
    parts = []
    for member, rows in enumerate(map(np.flatnonzero, failed)):
        most = (
            size // min(len(leading), 20) if member in leading else max(50_000 // len(members), 100)
        )
        failing = sample.take(rows).scaled(0.0 if member in leading else np.log(step))
        if len(rows) > most:
            kept, chances = thinned(np.exp((logs[rows] - logs[rows].max()) / 2), most, rng.random())
            failing = failing.take(kept).scaled(-np.log(chances))
        part = part_of(
            density, failing, resolution=min(unseen * (1 if member in leading else step), 1.0)
        )
        parts.append(replace(part, tolerance=float(min(errors[member], 2.0))))
    return parts
