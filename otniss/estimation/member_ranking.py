"""The members of a system that matter, found without an estimate of each of them."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._arrays import Array, placed
from ..densities.weighted_sample import WeightedSample
from ..laws.replaced import pinned
from ..laws.structure import Structure
from .bounds import ProbabilityEstimate
from .estimates import Estimate, estimate_at
from .records import Record
from .weights import Weights

#: The most members that get an estimate. Some are chosen by their Pf at the event's upper bound,
#: and the rest by their greatest Pf at a few corners of the box.
_MOST_LEADING, _MOST_AT_THE_BOUND, _CORNERS = 20, 12, 8


class Leading(NamedTuple):
    """`position` is the member's in the event. At the θ of the event's upper bound, `there` is its
    Pf, and `share` the part of the event's failures in which it fails."""

    position: int
    estimate: ProbabilityEstimate
    there: Estimate
    share: float


def member_estimate(whole: ProbabilityEstimate, position: int) -> ProbabilityEstimate:
    key = "member", position
    if key not in whole.memory:
        whole.memory[key] = whole.of(whole.record.member(position))
    return whole.memory[key]


def leading_members(whole: ProbabilityEstimate) -> list[Leading]:
    """The governing one first: the likeliest of a union, or the rarest of an intersection.

    A member of which no failure was seen is left out.
    """
    record, theta = whole.record, whole.bounds["upper"].theta
    seen = [i for i, member in enumerate(record.members) if member.has_sample]
    if len(seen) > _MOST_LEADING:
        seen = _shortlist(whole, seen, theta)
    total, found = estimate_at(whole.quantity, theta).value, []
    for position in seen:
        estimate = member_estimate(whole, position)
        there = estimate_at(estimate.quantity, theta)
        share = 1.0  # An intersection only fails if every member does.
        if record.event.union:
            share = min(there.value / total, 1.0) if total > 0 else np.nan
        found.append(Leading(position, estimate, there, share))
    return sorted(found, key=lambda member: member.there.value, reverse=bool(record.event.union))


def _shortlist(whole: ProbabilityEstimate, positions: list[int], theta: Array) -> list[int]:
    probes = whole.space.probes(_CORNERS)
    thetas = np.vstack([theta, probes[whole.allowed(probes)]])
    there, greatest = _rough_probabilities(whole.record, positions, thetas)
    sign = -1 if whole.record.event.union else 1
    first = np.argsort(sign * there, kind="stable")[:_MOST_AT_THE_BOUND]
    ranked = dict.fromkeys([*first, *np.argsort(sign * greatest, kind="stable")])
    return sorted(positions[i] for i in list(ranked)[:_MOST_LEADING])


def _rough_probabilities(
    record: Record, positions: list[int], thetas: Array
) -> tuple[Array, Array]:
    """For each of these members: Pf at the first θ, from its nearest station; and the greatest Pf
    at any θ and station."""
    stations: dict[bytes, list[tuple[int, WeightedSample]]] = defaultdict(list)
    for row, position in enumerate(positions):
        for part in record.members[position].parts:
            key = b"" if part.station is None else part.station.tobytes()
            stations[key].append((row, part.sample))
    indices, widths = record.stations.indices, record.inputs.space.width
    there, greatest = np.zeros((2, len(positions)))
    nearest = np.full(len(positions), np.inf)
    for key, samples in stations.items():
        structure, at, distance = record.inputs.structure, thetas, 0.0
        if indices:
            point = np.frombuffer(key)
            structure = pinned(structure, indices, point)
            at = np.vstack([placed(theta, indices, point[None]) for theta in thetas])
            distance = float(np.linalg.norm((point - thetas[0, indices]) / widths[indices]))
        runs = np.bincount([row for row, _ in samples], minlength=len(positions))
        values = _sums(structure, samples, at, len(positions)) / np.maximum(runs, 1)
        nearer = (runs > 0) & (distance < nearest)
        there[nearer], nearest[nearer] = values[0, nearer], distance
        greatest = np.maximum(greatest, values.max(axis=0))
    return there, greatest


def _sums(
    structure: Structure, samples: list[tuple[int, WeightedSample]], thetas: Array, count: int
) -> Array:
    """The weight of each owner's samples, as (θ, owners). They are all weighed at once."""
    owners = np.concatenate([np.full(len(sample), owner) for owner, sample in samples])
    points, log_weights, factors = (
        np.concatenate([getattr(sample, name) for _, sample in samples])
        for name in ("points", "log_weights", "factors")
    )

    def by_owner(table: Array) -> Array:
        return np.array([np.bincount(owners, np.exp(row) * factors, count) for row in table])

    together = WeightedSample(points, log_weights, owners, count, owners)
    return Weights(structure.blocks, together).evaluate(by_owner, thetas)
