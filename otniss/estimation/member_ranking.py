"""The members of a system event that matter most, found without a full estimate of each."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from ..densities.weighted_sample import WeightedSample
from ..laws.structure import Structure
from .bounds import ProbabilityEstimate
from .estimates import Estimate, estimate_at
from .records import Record
from .weights import Weights

#: The largest number of members that get a full estimate.
_MAX_LEADING = 20
#: Of those, the number chosen by their Pf at the θ of the event's upper bound.
_CHOSEN_AT_BOUND = 12
#: The rest are chosen by their greatest Pf at this number of corners of the box.
_CORNERS = 8


class RankedMember(NamedTuple):
    """A member that has a full estimate."""

    #: Its position in the event.
    position: int
    estimate: ProbabilityEstimate
    #: Its Pf at the θ of the event's upper bound.
    there: Estimate
    #: At that θ, the share of the event's failures in which it fails.
    share: float


def member_estimate(whole: ProbabilityEstimate, position: int) -> ProbabilityEstimate:
    return whole.cached(lambda: whole.of(whole.record.member(position)), "member", position)


def ranked_members(whole: ProbabilityEstimate) -> list[RankedMember]:
    """The governing member first: the likeliest of a union, or the rarest of an intersection.

    A member of which no failure was seen is left out.
    """
    record = whole.record
    theta = whole.bounds["upper"].theta
    positions = [i for i, member in enumerate(record.members) if member.has_sample]
    if len(positions) > _MAX_LEADING:
        positions = _shortlist(whole, positions, theta)
    total = estimate_at(whole.quantity, theta).value
    found = []
    for position in positions:
        estimate = member_estimate(whole, position)
        there = estimate_at(estimate.quantity, theta)
        share = 1.0  # An intersection only fails if every member does.
        if record.event.union:
            share = min(there.value / total, 1.0) if total > 0 else np.nan
        found.append(RankedMember(position, estimate, there, share))
    return sorted(found, key=lambda member: member.there.value, reverse=bool(record.event.union))


def _shortlist(whole: ProbabilityEstimate, positions: list[int], theta: Array) -> list[int]:
    probes = whole.space.probes(_CORNERS)
    thetas = np.vstack([theta, probes[whole.allowed(probes)]])
    at_bound, greatest = _rough_probabilities(whole.record, positions, thetas)
    sign = -1 if whole.record.event.union else 1
    first = np.argsort(sign * at_bound, kind="stable")[:_CHOSEN_AT_BOUND]
    ranked = dict.fromkeys([*first, *np.argsort(sign * greatest, kind="stable")])
    return sorted(positions[i] for i in list(ranked)[:_MAX_LEADING])


def _rough_probabilities(
    record: Record, positions: list[int], thetas: Array
) -> tuple[Array, Array]:
    """For each of these members, Pf at the first θ and the greatest Pf at any θ.

    A run may hold some parameters fixed. It then answers for the nearest θ that it covers, and
    Pf at the first θ comes from the nearest run.
    """
    by_structure: dict[Structure, list[tuple[int, WeightedSample]]] = defaultdict(list)
    for row, position in enumerate(positions):
        for part in record.members[position].parts:
            by_structure[record.structure_of(part)].append((row, part.sample))
    space = record.inputs.space
    at_first, greatest = np.zeros((2, len(positions)))
    nearest = np.full(len(positions), np.inf)
    for structure, samples in by_structure.items():
        covered = np.clip(thetas, structure.space.low, structure.space.high)
        gap = (covered[0] - thetas[0])[space.imprecise]
        distance = np.linalg.norm(gap / space.width[space.imprecise])
        runs = np.bincount([row for row, _ in samples], minlength=len(positions))
        values = _member_sums(structure, samples, covered, len(positions)) / np.maximum(runs, 1)
        nearer = (runs > 0) & (distance < nearest)
        at_first[nearer] = values[0, nearer]
        nearest[nearer] = distance
        greatest = np.maximum(greatest, values.max(axis=0))
    return at_first, greatest


def _member_sums(
    structure: Structure, samples: list[tuple[int, WeightedSample]], thetas: Array, count: int
) -> Array:
    """The total weight of each member's samples, as (θ, members), in one pass over them all."""
    members = np.concatenate([np.full(len(sample), row) for row, sample in samples])
    points = np.concatenate([sample.points for _, sample in samples])
    log_weights = np.concatenate([sample.log_weights for _, sample in samples])
    factors = np.concatenate([sample.factors for _, sample in samples])

    def by_member(table: Array) -> Array:
        return np.array([np.bincount(members, np.exp(row) * factors, count) for row in table])

    together = WeightedSample(points, log_weights, members, count, members)
    return Weights(structure.blocks, together).evaluate(by_member, thetas)
