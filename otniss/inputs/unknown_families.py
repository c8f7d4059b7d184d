"""The public descriptions of an input whose family is not known."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .. import _checks
from .._names import numbered
from .._openturns import as_distribution, as_interval
from ..laws.free_boxes import Band, Envelope, FreeBox, Moments
from ..laws.imprecise_inputs import Inputs, described_by
from ..laws.parameters import Parameter
from ..spreadsheets.reading import Dialect, read_only_column
from .distribution import ImpreciseDistribution, inputs_of
from .measurements import Measurements, from_table, from_values, is_table
from .members import Wrapped, check_single, family_name, is_copula, rival_copulas, rivals_of


def _as_inputs(given: Any, what: str) -> Inputs:
    if isinstance(given, ImpreciseDistribution):
        return inputs_of(given)
    if hasattr(given, "build"):
        raise TypeError(f"{what} is a factory: give factories to ImpreciseDistribution.FromSample")
    return described_by(as_distribution(given, what), {})


def _one_input(given: Any, what: str) -> Inputs:
    return check_single(_as_inputs(given, what), what)


class Alternatives(Wrapped):
    """An input that follows one of several distributions, of which it is not known which.

    Give it as the value of the input's own name in an :class:`ImpreciseDistribution`. For an input
    S, θ gains ``"S.family"``, which is 0, 1, 2 and so on or a family's name, and then each family's
    own parameters, such as ``"S.Gumbel.beta"``. Those only act under their family.

    Rival copulas go under the key ``"copula"``, or ``"copula(c, phi)"`` to name their inputs. With
    ``"copula.tau"`` beside it, they all share that Kendall's τ.

    Parameters
    ----------
    laws : sequence, or mapping from names
        Each is a continuous :class:`openturns.Distribution`, or an :class:`ImpreciseDistribution`
        of one input; or else each is a copula. In a sequence, each is named after its class.

    Notes
    -----
    Sobol' indices take the families as equally likely. The centre of the box has the first.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> gumbel = otniss.ImpreciseDistribution(ot.Gumbel(0.8, 4.5), {"X0.beta": (0.7, 0.9)})
    >>> load = otniss.Alternatives([ot.Normal(5.0, 1.0), gumbel])
    >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0": load})
    >>> print(box.getParameterDescription())
    [X0.family,X0.Gumbel.beta]
    """

    def __init__(self, laws: Iterable[Any] | Mapping[str, Any]) -> None:
        if not isinstance(laws, Iterable) or hasattr(laws, "computeCDF"):
            raise TypeError(
                f"Alternatives takes a list of distributions, got {type(laws).__name__}"
            )
        given = list(laws.values() if isinstance(laws, Mapping) else laws)
        if not given:
            raise ValueError("Alternatives needs at least one distribution")
        members = [_as_inputs(law, f"the alternative {i}") for i, law in enumerate(given)]
        copulas = any(map(is_copula, members))
        if not copulas:
            for i, member in enumerate(members):
                check_single(member, f"the alternative {i}")
        names = list(laws) if isinstance(laws, Mapping) else numbered([*map(family_name, members)])
        if not all(isinstance(name, str) and name for name in names):
            raise TypeError(f"the names of alternatives must be text, got {names}")
        named = dict(zip(names, members))
        self._core = rival_copulas(named) if copulas else rivals_of(named, {})

    def getDescription(self) -> ot.Description:
        """Return the names of the families, in the order of their numbers."""
        return ot.Description(list(self._core.labels))

    def __repr__(self) -> str:
        return f"Alternatives({', '.join(self._core.labels)})"


def _range(value: Any, name: str) -> tuple[float, float]:
    ends = Parameter(name, value)
    if ends.kind != "interval" or not ends.width:
        raise ValueError(f"the {name} must be (low, high) with low < high, got {value!r}")
    return ends.low, ends.high


def _not_a_point(cells: FreeBox) -> FreeBox:
    if len(cells.cover.values) < 2:
        raise ValueError("this box holds a single value: give the input an ot.Dirac distribution")
    return cells


class ProbabilityBox(Wrapped):
    """An input of no known family: any CDF between those of two distributions.

    Give it as the value of the input's own name in an :class:`ImpreciseDistribution`. A run then
    gives a :class:`ProbabilityBoxResult`.

    Parameters
    ----------
    left, right : :class:`openturns.Distribution`
        They may cross, and may have atoms.

    Notes
    -----
    At each level of probability, the input may be any value between the two quantiles, and the
    bounds let it be the worst or the best one for each value of the other inputs. The levels are
    independent, or follow the copula of the inputs. This is *random-set independence*. Where the
    margin is monotonic in the input, the bounds are those of independent distributions within the
    boxes; elsewhere they are wider.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> load = otniss.ProbabilityBox(ot.Normal(4.0, 1.0), ot.Normal(5.0, 1.0))
    >>> print(load.getQuantileBounds(0.5))
    [4, 5]
    >>> box = otniss.ImpreciseDistribution(ot.Normal(), {"X0": load})
    """

    def __init__(self, left: Any, right: Any) -> None:
        edges = _one_input(left, "left"), _one_input(right, "right")
        self._core = _not_a_point(Envelope(edges))

    @classmethod
    def _of(cls, cells: FreeBox) -> ProbabilityBox:
        box = object.__new__(cls)
        box._core = _not_a_point(cells)
        return box

    @classmethod
    def FromEnvelope(cls, box: ImpreciseDistribution) -> ProbabilityBox:
        """Take every CDF within the envelope of a box of one input, and forget its family."""
        return cls._of(Envelope((check_single(inputs_of(box), "the box of an envelope"),)))

    @classmethod
    def FromSample(
        cls,
        sample: Any,
        support: Any,
        level: float = 0.95,
        column: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> ProbabilityBox:
        """Take the Kolmogorov-Smirnov band, which holds the true CDF whatever its family.

        Parameters
        ----------
        sample : sequence, path or data frame
            Independent measurements. A censored one, such as ``"<0.5"``, widens the band.
        support : (low, high) or :class:`openturns.Interval`
            What the input cannot leave. With n points, the band lets a probability of about
            1.36 / √n lie at either end, so the upper bound of a rare event depends on it.
        level : float
            The probability that the band holds the true CDF.
        column : str, optional
            The one to read from a file or a data frame that has several.
        decimal, encoding
            As in :meth:`ImpreciseDistribution.FromSample`.
        """
        low, high = _range(support, "support")
        dialect = Dialect(decimal, encoding)
        if is_table(sample) and column:
            (sample,) = from_table(sample, [column], dialect)
        elif is_table(sample):
            sample = Measurements(*read_only_column(sample, dialect))
        elif column or dialect != Dialect():
            raise TypeError("column, decimal and encoding are for a file or a data frame")
        values, sides = from_values(sample, "the sample")
        if not len(values):
            raise ValueError("the sample must hold values of one input, but it is empty")
        if values.min() < low or values.max() > high:
            raise ValueError(
                f"the sample spans [{values.min():g}, {values.max():g}], beyond its support "
                f"[{low:g}, {high:g}]"
            )
        # A censored value may lie anywhere between its limit and the end of the support.
        floors = tuple(np.sort(np.where(sides < 0, low, values)).tolist())
        ceilings = tuple(np.sort(np.where(sides > 0, high, values)).tolist()) if sides.any() else ()
        return cls._of(Band(low, high, _checks.fraction(level, "level"), floors, ceilings))

    @classmethod
    def FromMoments(cls, support: Any, mean: float, std: float | None = None) -> ProbabilityBox:
        """Take the narrowest box around all the distributions on a range with a mean, and a
        standard deviation.

        The box also holds CDFs with other moments, so the bounds may be wider than need be.

        Parameters
        ----------
        support : (low, high) or :class:`openturns.Interval`
        mean : float
        std : float, optional
        """
        low, high = _range(support, "support")
        mean = _checks.number(mean, "mean")
        if not low < mean < high:
            raise ValueError(f"the mean {mean:g} must lie inside the support [{low:g}, {high:g}]")
        if std is not None:
            std = _checks.positive(std, "std")
            largest = ((mean - low) * (high - mean)) ** 0.5
            if not std < largest:
                raise ValueError(
                    f"with the mean {mean:g} on [{low:g}, {high:g}], std must be below "
                    f"{largest:g}, got {std:g}"
                )
        return cls._of(Moments(low, high, mean, std))

    def getQuantileBounds(self, probability: float) -> ot.Interval:
        """Return the least and the greatest quantile of the distributions in the box."""
        score = ndtri(np.array([_checks.fraction(probability, "probability")]))
        return as_interval(*np.ravel(self._core.ends(score)))

    def drawCDF(self, xMin: float | None = None, xMax: float | None = None) -> ot.Graph:
        """Draw both edges, over the data if there are any; `xMin` and `xMax` set its ends."""
        return ImpreciseDistribution(ot.Normal(), {"X0": self}).drawCDF(0, xMin, xMax)

    def __repr__(self) -> str:
        return f"ProbabilityBox({self._core})"
