"""The public description of an input whose family is one of a few."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import openturns as ot

from .._names import numbered
from .._openturns import as_distribution
from ..laws.inputs import Inputs, described_by
from .box import ImpreciseDistribution, inputs_of
from .members import check_single, family_of, is_copula, rival_copulas, rivals_of
from .wrapped import Wrapped


def _described(given: Any, what: str) -> Inputs:
    if isinstance(given, ImpreciseDistribution):
        return inputs_of(given)
    if hasattr(given, "build"):
        raise TypeError(f"{what} is a factory: give factories to ImpreciseDistribution.FromSample")
    return described_by(as_distribution(given, what), {})


def one_input(given: Any, what: str) -> Inputs:
    return check_single(_described(given, what), what)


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
        members = [_described(law, f"the alternative {i}") for i, law in enumerate(given)]
        copulas = any(map(is_copula, members))
        for i, member in () if copulas else enumerate(members):
            check_single(member, f"the alternative {i}")
        names = list(laws) if isinstance(laws, Mapping) else numbered([*map(family_of, members)])
        if not all(isinstance(name, str) and name for name in names):
            raise TypeError(f"the names of alternatives must be text, got {names}")
        named = dict(zip(names, members))
        self._core = rival_copulas(named) if copulas else rivals_of(named, {})

    def getDescription(self) -> ot.Description:
        """Return the names of the families, in the order of their numbers."""
        return ot.Description(list(self._core.labels))

    def __repr__(self) -> str:
        return f"Alternatives({', '.join(self._core.labels)})"
