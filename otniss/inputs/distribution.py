"""The public description of imprecise inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Callable

import openturns as ot

from .. import _checks
from .._arrays import Values
from .._names import unknown_name
from .._openturns import as_distribution
from ..drawing import summary
from ..laws.builder import BuilderSource
from ..laws.imprecise_inputs import Inputs, made
from ..laws.named_parameters import NamedSource
from ..laws.rival_families import with_copula_placeholders
from ..spreadsheets.reading import Dialect
from . import description
from .from_sample import best_fit, confidence_box
from .members import unwrapped


class ImpreciseDistribution:
    r"""Inputs :math:`X \sim f(x \mid \theta)`, where θ is only known to lie in a set.

    Parameters
    ----------
    distribution : :class:`openturns.Distribution`
        The inputs. Parameters that are not named below keep their values.
    parameters : mapping
        The imprecise parameters, in the order of θ. A key is ``"variable.parameter"``, such as
        ``"R.mu"``, or a name from ``getParameterDescription()`` of the distribution. A name that
        repeats, as in a mixture, is numbered: ``"x.mu[1]"``. ``"copula.R(a, b)"`` is the
        correlation of two inputs in a normal or Student copula; ``"copula.tau"`` is Kendall's τ.
        ``"R.mean"``, ``"R.median"``, ``"R.std"`` and ``"R.cov"`` serve for any distribution that a
        mean and a standard deviation fix. Alone, the mean or the median keeps the distribution's
        standard deviation, and the other two keep its mean; a shift or an end stays as given. An
        input's own name makes it an unknown constant, whatever its distribution was. A value is
        ``(low, high)``, an :class:`openturns.Interval`, a :class:`FuzzyNumber`, an
        :class:`EvidenceStructure` or a continuous :class:`openturns.Distribution`. Under an input's
        own name, :class:`Alternatives` or a :class:`ProbabilityBox` replace its distribution, where
        the family is not known.

    Notes
    -----
    Every point of the box must give a valid distribution. Where a parameter's distribution has
    an infinite end, its range stops at the quantile that leaves out a probability of 1e-5.

    Wherever a method takes θ, it also takes a mapping from names to values; the parameters
    that it leaves out are at the centre of the box.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> inputs = ot.Normal([10.0, 4.0], [1.0, 1.0])
    >>> inputs.setDescription(["R", "S"])
    >>> box = otniss.ImpreciseDistribution(inputs, {"R.mu": (9.5, 10.5), "S.sigma": (0.8, 1.2)})
    >>> print(box.getDistribution([9.5, 1.2]).getMean())
    [9.5,4]
    """

    def __init__(self, distribution: ot.Distribution, parameters: Mapping[str, Any]) -> None:
        given = unwrapped(parameters)
        if isinstance(given, Mapping):
            distribution = with_copula_placeholders(
                as_distribution(distribution, "distribution"), given
            )
        self._inputs = made(partial(NamedSource, distribution), given)
        for message in self._inputs.structure.source.warnings:
            _checks.warn(message)

    @classmethod
    def FromFunction(
        cls, builder: Callable[[ot.Point], ot.Distribution], parameters: Mapping[str, Any]
    ) -> ImpreciseDistribution:
        """Describe the inputs by a function of θ.

        For a variance, a coefficient of variation, or a parameter that inputs share.

        Parameters
        ----------
        builder : callable
            Takes θ, an :class:`openturns.Point`, and returns the distribution.
        parameters : mapping
            Names of your choice, with values as in the constructor. The builder does not get those
            that are :class:`Alternatives` or a :class:`ProbabilityBox`.

        Examples
        --------
        >>> import openturns as ot
        >>> import otniss
        >>> box = otniss.ImpreciseDistribution.FromFunction(
        ...     lambda theta: ot.Normal(0.0, theta[0] ** 0.5), {"variance": (1.0, 4.0)})
        >>> print(box.getDistribution([4.0]).getStandardDeviation())
        [2]
        """
        return box_of(made(partial(BuilderSource, builder), unwrapped(parameters)), cls)

    @classmethod
    def FromSample(
        cls,
        sample: Any,
        factories: Sequence[Any] | Mapping[str, Any],
        level: float = 0.95,
        parameters: Mapping[str, Any] | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> ImpreciseDistribution:
        """Build the box that holds the true parameters with a stated joint confidence.

        Parameters
        ----------
        sample : path, data frame, :class:`openturns.Sample`, list of samples, or mapping
            Measurements of independent inputs, which may differ in number. From a CSV or xlsx file
            of up to 200 MB, or a pandas data frame, the keys of `factories` pick the columns;
            letter case, spaces and a unit in brackets do not count. A cell that is unclear is
            refused, with its row and column. A censored value is a text such as ``"<0.5"`` or
            ``">2e6"``, in a file or in a list. A mapping may give each input a file of its own.
        factories : sequence or mapping
            For each input, an :class:`openturns.DistributionFactory`; or, for an input without
            data, its distribution. A list of factories gives
            :class:`Alternatives` of those that the data do not reject.
        level : float
            The probability that the box holds all the true parameters at once.
        parameters : mapping, optional
            As in the constructor, for the inputs that have no data, and for copulas.
        decimal : {".", ","}, optional
            The decimal mark of a file in which numbers such as 1.250 could be read two ways.
        encoding : str, optional
            The encoding of a text file that is not in UTF-8, UTF-16 or cp1252, such as ``"gbk"``.

        Notes
        -----
        The intervals need no large sample: they hold at any size for the normal,
        lognormal, Gumbel, Fréchet, Weibull, exponential, Rayleigh, gamma, uniform and logistic
        factories.
        The generalised extreme value and Pareto factories get profile-likelihood intervals, as do
        all of those but the uniform if some values are censored. These need about 20 exact values.
        Any other gets a parametric bootstrap, which is approximate and warns; or is refused, if
        it estimates an end of the support.

        With several factories, the box holds the true distribution at that level if its family is
        among them. A fifth of the risk goes to an Anderson-Darling test of each, and the rest to
        the intervals. Printing the box shows what was dropped, as does :meth:`getDroppedFamilies`.

        The shift ``gamma`` of a distribution that starts at one is held at 0, or at the
        value given to the factory's ``setKnownParameter``: a few points cannot locate it. The
        threshold ``u`` of a generalised Pareto distribution gets an interval, unless
        ``setKnownParameter`` fixes it.

        Examples
        --------
        >>> import openturns as ot
        >>> import otniss
        >>> strength = [31.2, 29.4, 33.0, 30.1, 28.7, 32.2, 30.8, 29.9]
        >>> box = otniss.ImpreciseDistribution.FromSample(
        ...     {"R": strength}, {"R": ot.NormalFactory(), "S": ot.Gumbel(1.5, 15.0)})
        >>> print(box.getParameterDescription())
        [R.mu,R.sigma]
        """
        distribution, ranges, measured = confidence_box(
            sample,
            factories,
            level,
            {} if parameters is None else parameters,
            Dialect(decimal, encoding),
        )
        box = cls(distribution, ranges)
        box._inputs = replace(
            box._inputs,
            data={name: data.values.tolist() for name, data in measured.items()},
            censored={
                name: data.sides.tolist() for name, data in measured.items() if data.censored
            },
            level=float(level),
        )
        return box

    def getBestFit(self) -> ot.Point:
        """Return the θ that fits the data best; the centre for a parameter that has no data.

        Among rival families, it has the one with the best Akaike criterion.
        """
        return ot.Point(best_fit(self._inputs, self._inputs.space.center).tolist())

    def getDroppedFamilies(self) -> dict[str, dict[str, str]]:
        """Return, for each input, the families that :meth:`FromSample` dropped, with the reason."""
        return self._inputs.dropped

    def getDistribution(self, theta: Values) -> ot.Distribution:
        """Return the distribution of the inputs at θ."""
        self._inputs.refuse_free_boxes(
            "getDistribution", "as no theta picks one of its distributions"
        )
        return self._inputs.structure.source.distribution(self._inputs.space.vector(theta))

    def getDimension(self) -> int:
        """Return the number of inputs."""
        return len(self._inputs.variables)

    def getDescription(self) -> ot.Description:
        """Return the names of the inputs."""
        return ot.Description(self._inputs.variables)

    def getParameterDescription(self) -> ot.Description:
        """Return the names of the imprecise parameters, in the order of θ."""
        return ot.Description(self._inputs.space.names)

    def getParameterRange(self) -> ot.Interval:
        """Return the box of θ: for a fuzzy number its support, for evidence the hull."""
        return ot.Interval(
            ot.Point(self._inputs.space.low.tolist()), ot.Point(self._inputs.space.high.tolist())
        )

    def getCenter(self) -> ot.Point:
        """Return the middle of each range, the median of a distribution, and a first family."""
        return ot.Point(self._inputs.space.center.tolist())

    def setConstraint(self, levelSet: ot.LevelSet | None) -> None:
        """Keep only the θ of the box that lie in a level set, such as an ellipsoid.

        Bounds are then taken over that set. HDMR components and indices need independent
        parameters, so they still refer to the whole box. None removes the constraint.
        """
        self._inputs = self._inputs.constrained(levelSet)

    def getConstraint(self) -> ot.LevelSet | None:
        """Return the constraint on θ, or None."""
        return self._inputs.level_set

    def drawCDF(
        self, variable: str | int = 0, xMin: float | None = None, xMax: float | None = None
    ) -> ot.Graph:
        """Draw the probability box of one input, given by name or position, over its data.

        By default it spans the probabilities from 0.002 to 0.998; `xMin` and `xMax` set its ends.
        """
        names = self._inputs.variables
        if variable not in names and variable not in range(len(names)):
            raise unknown_name(variable, names, "input")
        index = names.index(variable) if isinstance(variable, str) else int(variable)
        return description.cdf_graph(self._inputs, index, xMin, xMax)

    def __repr__(self) -> str:
        return description.as_text(self._inputs)

    def _repr_html_(self) -> str:
        return summary.html(description.blocks(self._inputs))


def inputs_of(box: Any) -> Inputs:
    """Return the internal description of a box that the user passed."""
    if not isinstance(box, ImpreciseDistribution):
        raise TypeError(f"box must be an otniss.ImpreciseDistribution, got {type(box).__name__}")
    return box._inputs  # noqa: SLF001


def box_of(inputs: Inputs, kind: type = ImpreciseDistribution) -> ImpreciseDistribution:
    """Wrap an internal description as a public box, of the class `kind`."""
    box: ImpreciseDistribution = object.__new__(kind)
    box._inputs = inputs  # noqa: SLF001
    return box
