"""Problems with exact answers, from the papers and from other tools' test suites."""

from __future__ import annotations

import openturns as ot

from .._checks import number
from ..inputs.distribution import ImpreciseDistribution
from ._base import UseCase, named_inputs


def _model(formula: str, box: ImpreciseDistribution) -> ot.Function:
    model = ot.SymbolicFunction(box.getDescription(), [formula])
    model.setOutputDescription(["g"])
    return model


def _two_normals(
    parameters: dict[str, tuple[float, float]], copula: object = None
) -> ImpreciseDistribution:
    inputs = named_inputs({"x1": ot.Normal(), "x2": ot.Normal()}, copula)
    return ImpreciseDistribution(inputs, parameters)


class ToyCase(UseCase):
    """g = 1 - (x1 - 1)²/a² - (x2 - 1)³/b² < 0, with imprecise means and deviations.

    From Wei et al., *Non-intrusive stochastic analysis with parameterized imprecise probability
    models: II*, section 6.1. Both cases have several failure regions. For case 1,
    ``exact`` also has ``"mean"`` and ``"second_moment"``, for those moments of g.

    Parameters
    ----------
    case : int
        1 for (a, b) = (3, 4), with Pf near 2e-2; 2 for (5, 6), with Pf near 1e-4.

    Examples
    --------
    >>> from otniss.usecases import ToyCase
    >>> print(ToyCase(2).box.getParameterDescription())
    [x1.mu,x2.mu,x1.sigma,x2.sigma]
    """

    def __init__(self, case: int = 1) -> None:
        if case not in (1, 2):
            raise ValueError(f"the toy case is 1 or 2, got {case!r}")
        a, b = (3, 4) if case == 1 else (5, 6)
        mean, deviation = (-0.2, 0.2), (0.8, 1.2)
        box = _two_normals(
            {"x1.mu": mean, "x2.mu": mean, "x1.sigma": deviation, "x2.sigma": deviation}
        )
        model = _model(f"1 - (x1-1)^2/{a * a} - (x2-1)^3/{b * b}", box)
        super().__init__(model, box, ot.Less(), 0.0, f"ToyCase({case})")


class Parabola(UseCase):
    """g = 3.5 - x1 + 0.2 x2² < 0, whose Pf spans eight decades over the box.

    From Song et al., *Adaptive reliability analysis for rare events evaluation with global
    imprecise line sampling*, section 5.1.

    Examples
    --------
    >>> from otniss.usecases import Parabola
    >>> print(Parabola().model([0.0, 0.0]))
    [3.5]
    """

    def __init__(self) -> None:
        mean = (-0.5, 0.5)
        box = _two_normals(
            {"x1.mu": mean, "x2.mu": mean, "x1.sigma": (0.6, 1), "x2.sigma": (0.8, 1)}
        )
        super().__init__(_model("3.5 - x1 + 0.2 * x2^2", box), box, ot.Less(), 0.0, "Parabola")


class ParallelSystem(UseCase):
    """The larger of two margins, with a kink at the design point: section 5.2 of Song et al.

    Examples
    --------
    >>> from otniss.usecases import ParallelSystem
    >>> print(ParallelSystem().model([0.0, 0.0]))
    [4.5]
    """

    def __init__(self) -> None:
        box = _two_normals({"x1.mu": (-0.5, 0.5), "x2.mu": (-0.5, 0.5)})
        model = _model("max(2 - x2 + exp(-0.1 * x1^2) + (0.2 * x1)^4, 4.5 - x1 * x2)", box)
        super().__init__(model, box, ot.Less(), 0.0, "ParallelSystem")


class Rivet(UseCase):
    """The squeeze stress of a headless rivet against its strength: section 5.3 of Song et al.

    Five normal inputs have imprecise deviations. The published formula has no value where the
    strain is negative, far in the safe tail; the strain is held at zero there.

    Examples
    --------
    >>> from otniss.usecases import Rivet
    >>> print(Rivet().box.getDescription())
    [d,h,D0,t,K]
    """

    def __init__(self) -> None:
        means = {"d": 4.45, "h": 18.0, "D0": 5.2, "t": 5.0, "K": 547.5}
        ranges = [(0.07, 0.09), (0.3, 0.36), (0.21, 0.26), (0.32, 0.4), (8.8, 11.0)]
        inputs = named_inputs({name: ot.Normal(mean, 1.0) for name, mean in means.items()})
        box = ImpreciseDistribution(inputs, {f"{name}.sigma": r for name, r in zip(means, ranges)})
        model = _model("580 - K * log(max((d^2 * h - D0^2 * t) / (4.4 * d^2), 1))^0.15", box)
        super().__init__(model, box, ot.Less(), 0.0, "Rivet")


def _normals_of_variances(theta: ot.Point) -> ot.Distribution:
    return named_inputs({f"x{i + 1}": ot.Normal(0.0, v**0.5) for i, v in enumerate(theta)})


class RatioExample(UseCase):
    """g = 4 - x1 - x2 - x1 x3 < 0, with the variances v1, v2 and v3 in [0.1, 1].

    From Wei, *Parametric reliability sensitivity analysis using failure probability ratio
    function*, section 4. ``exact`` has the ``"ratios"`` of Pf to its ``"probability"`` at unit
    variances, as one or two of them take the values in ``"variances"``.

    Examples
    --------
    >>> from otniss.usecases import RatioExample
    >>> print(RatioExample().box.getParameterDescription())
    [v1,v2,v3]
    """

    def __init__(self) -> None:
        variances = dict.fromkeys(["v1", "v2", "v3"], (0.1, 1.0))
        box = ImpreciseDistribution.FromFunction(_normals_of_variances, variances)
        super().__init__(_model("4 - x1 - x2 - x1 * x3", box), box, ot.Less(), 0.0, "RatioExample")


class NormalSum(UseCase):
    """9 + x1 + x2 < 0 with x1, x2 ~ N([-1, 1], [1, 2]), a case of UncertaintyQuantification.jl.

    Parameters
    ----------
    correlation : float
        Of a normal copula between the two.

    Examples
    --------
    >>> from otniss.usecases import NormalSum
    >>> NormalSum(0.71).distribution.hasIndependentCopula()
    False
    """

    def __init__(self, correlation: float = 0.0) -> None:
        matrix = ot.CorrelationMatrix(2)
        matrix[0, 1] = number(correlation, "correlation")
        ranges = {
            "x1.mu": (-1.0, 1.0),
            "x2.mu": (-1.0, 1.0),
            "x1.sigma": (1.0, 2.0),
            "x2.sigma": (1.0, 2.0),
        }
        box = _two_normals(ranges, ot.NormalCopula(matrix) if correlation else None)
        super().__init__(
            _model("9 + x1 + x2", box), box, ot.Less(), 0.0, f"NormalSum({correlation:g})"
        )


class InteriorMinimum(UseCase):
    """x1² + x2 > 7 with x1 ~ N([-1, 2], 1) and x2 ~ N([-2, 1], 2).

    The lower bound lies inside the box, at x1.mu = 0: the corners give six times too much.

    Examples
    --------
    >>> from otniss.usecases import InteriorMinimum
    >>> InteriorMinimum().event.getThreshold()
    7.0
    """

    def __init__(self) -> None:
        inputs = named_inputs({"x1": ot.Normal(), "x2": ot.Normal(0.0, 2.0)})
        box = ImpreciseDistribution(inputs, {"x1.mu": (-1, 2), "x2.mu": (-2, 1)})
        super().__init__(_model("x1^2 + x2", box), box, ot.Greater(), 7.0, "InteriorMinimum")


class FourBranch(UseCase):
    """A series system with four separate failure regions, and means in [-0.2, 0.2].

    With u = (x1 + x2)/√2 and v = (x1 - x2)/√2, it fails where abs(u) > 3 + 0.2 v², or where
    abs(v) > 3.5.

    Examples
    --------
    >>> from otniss.usecases import FourBranch
    >>> print(FourBranch().model([0.0, 0.0]))
    [3]
    """

    def __init__(self) -> None:
        box = _two_normals({"x1.mu": (-0.2, 0.2), "x2.mu": (-0.2, 0.2)})
        formula = "min(3 + 0.1 * (x1 - x2)^2 - abs(x1 + x2) / sqrt(2), 7 / sqrt(2) - abs(x1 - x2))"
        super().__init__(_model(formula, box), box, ot.Less(), 0.0, "FourBranch")
