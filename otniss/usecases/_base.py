"""What every use case offers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import openturns as ot

from .._compat import joint_distribution
from ..inputs.box import ImpreciseDistribution


class UseCase:
    """A reliability problem with imprecise inputs.

    Attributes
    ----------
    model : :class:`openturns.Function`
    box : :class:`~otniss.ImpreciseDistribution`
    distribution : :class:`openturns.Distribution`
        The inputs at the centre of the box.
    event : :class:`openturns.ThresholdEvent`
    """

    def __init__(
        self,
        model: ot.Function,
        box: ImpreciseDistribution,
        operator: Any,
        threshold: float,
    ) -> None:
        self.model = model
        self.box = box
        self.distribution = box.getDistribution(box.getCenter())
        output = ot.CompositeRandomVector(model, ot.RandomVector(self.distribution))
        self.event = ot.ThresholdEvent(output, operator, threshold)


def named_inputs(marginals: Mapping[str, Any], copula: Any = None) -> ot.Distribution:
    distribution = joint_distribution(list(marginals.values()), copula)
    distribution.setDescription(list(marginals))
    return distribution


def normal_inputs_with_imprecise_variation(
    means: Mapping[str, float], ranges: Sequence[tuple[float, float]]
) -> ImpreciseDistribution:
    """Normal inputs of known means, whose coefficients of variation lie in intervals."""
    parameters = {f"{name}.cov": interval for name, interval in zip(means, ranges)}
    return ImpreciseDistribution.FromFunction(_NormalVariations(means), parameters)


class _NormalVariations:
    """A builder that pickles, which a closure does not."""

    def __init__(self, means: Mapping[str, float]) -> None:
        self.means = dict(means)

    def __call__(self, theta: Sequence[float]) -> ot.Distribution:
        pairs = zip(self.means.items(), theta)
        return named_inputs({name: ot.Normal(m, abs(m) * cov) for (name, m), cov in pairs})
