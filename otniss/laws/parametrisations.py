"""The two ways to say how the inputs depend on θ: named parameters, or a builder function.

A source has the *pieces* of `decomposition`. It tells which coordinates of θ each one depends on,
and builds it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Callable, cast

import numpy as np
import openturns as ot
from scipy.sparse.csgraph import connected_components

from .._arrays import Array, placed
from .._compat import REFUSALS
from .._openturns import as_distribution, class_name, naming, parametrisation
from .copulas import copula_form, from_tau, joint_form
from .decomposition import (
    Conditioned,
    Piece,
    correlation,
    own_names,
    parameter_values,
    pieces_of,
    with_marginals,
    with_parameter,
)
from .free_boxes import Cells
from .groups import Coupled, Dependent, Group, NormalCoupled, Single, Whole
from .keys import CONSTANT, Keys, Target
from .marginals import Law, Varying, remembered
from .space import ParameterSpace
from .univariate.forms import ALIASES, fast_form, native_law
from .univariate.moments import (
    fixed_by_moments,
    many_with_moments,
    mean_at_median,
    moments_of,
    with_moments,
)
from .univariate.tabulation import identity

_FORMS: dict[str, Callable[[Any], Any]] = {
    "marginal": fast_form,
    "copula": copula_form,
    "whole": joint_form,
    "conditioned": lambda law: None,
}
_CHECKED_CORNERS = 256
_KEPT_AT_MOST = 512
_KEPT_NUMBERS = 500_000
#: OpenTURNS has no law with a deviation of zero. This share of the range stands for it.
_DEVIATIONS, _NEARLY_ZERO = ("sigma", "sigmaLog", "sigmaOverMu", "std", "cov"), 1e-6


class Source:
    #: What the user gave: the distribution, or the builder.
    origin: Any
    space: ParameterSpace
    variables: list[str]
    pieces: list[Piece]
    depends: list[list[int]]
    warnings: Sequence[str] = ()
    #: The inputs that a key has made constants, which no copula links any more.
    constants: Sequence[int] = ()
    #: The inputs that are free probability boxes.
    cells: Mapping[int, Cells] = {}

    @property
    def given(self) -> dict[str, Any]:
        """The parameters as the user gave them."""
        return {p.name: p.value for p in self.space.parameters}

    def keyed(self, index: int) -> list[int]:
        """The parameters that set something of a piece."""
        return self.depends[index]

    def within(self, space: ParameterSpace) -> Source:
        """The same laws on a part of the box."""
        raise NotImplementedError

    def distribution(self, theta: Array) -> ot.Distribution:
        raise NotImplementedError

    def part(self, index: int, theta: Array) -> Any:
        raise NotImplementedError

    def form(self, index: int, theta: Array) -> Any:
        return _FORMS[self.pieces[index].kind](self.part(index, theta))

    def natives(self, index: int, thetas: Array) -> list[Any] | None:
        """The parameters of a piece's form at many θ at once, if no law need be built for that."""
        return None

    def label(self, variables: list[int]) -> str:
        return ", ".join(repr(self.variables[i]) for i in variables)

    def _require(self, build: Callable[[Array], Any], theta: Array, suspects: list[int]) -> Any:
        """Build at θ, or refuse the box and name the parameters at fault."""
        try:
            return build(theta)
        except Exception as error:
            guilty = [i for i in suspects if self._is_cured_by(build, theta, i)] or suspects
            raise ValueError(
                f"no valid distribution at {self.space.describe(theta, guilty)} ({error}). "
                "Every point of the box must give one: narrow the range, or truncate the "
                "parameter's distribution" + "".join(f". {text}" for text in self.warnings)
            ) from error

    def _is_cured_by(self, build: Callable[[Array], Any], theta: Array, index: int) -> bool:
        for value in self.space.parameters[index].grid(3):
            try:
                build(placed(theta, [index], np.array([[value]]))[0])
            except (*REFUSALS, ArithmeticError):  # This only words an error that is on its way.
                continue
            return True
        return False

    def probes(self, parameters: list[int]) -> Array:
        """A point inside tells a parameter that is θ itself from one that only is at corners."""
        space = self.space
        inside = space.low + space.width * (0.1 + np.sqrt(np.arange(space.size) + 1.3) % 0.8)
        return np.vstack([space.center, inside, space.corners(parameters, _CHECKED_CORNERS)])

    def varying(self, index: int) -> Any:
        """One piece, once it is valid at its corners."""
        parameters, piece = self.depends[index], self.pieces[index]
        build, probes = partial(self.part, index), self.probes(parameters)
        for theta in probes[2:]:
            self._require(build, theta, parameters)
        kind = Law if piece.kind == "marginal" else Varying
        with naming(self.label(piece.variables)):
            return kind(
                build, partial(self.form, index), parameters, probes, partial(self.natives, index)
            )

    def groups(self) -> list[Group]:
        """The independent groups of inputs, and after its given inputs each conditioned one."""
        parts = [(piece, self.varying(index)) for index, piece in enumerate(self.pieces)]
        laws = {piece.variables[0]: law for piece, law in parts if piece.kind == "marginal"}
        groups: list[Group] = []
        for piece, part in parts:
            if piece.kind == "copula":
                groups += _coupled_groups(piece.variables, laws, part, self.constants)
            elif piece.kind != "marginal":
                groups.append(
                    (Whole if piece.kind == "whole" else Dependent)(piece.variables, part)
                )
        taken = {variable for group in groups for variable in group.variables}
        groups += [Single(i, law) for i, law in laws.items() if i not in taken]
        for group in groups:
            group.label = self.label(group.variables)
        return sorted(groups, key=lambda group: group.variables[0])


def _coupled_groups(
    variables: list[int], laws: dict[int, Law], copula: Varying, constants: Sequence[int]
) -> list[Group]:
    """For a normal copula, one group for each set of inputs that it links anywhere in the box."""
    copulas = [copula.at(theta) for theta in copula.probes]
    kinds = {class_name(other) for other in copulas}
    if kinds == {"IndependentCopula"} and copula.family is None:
        return []
    linked = ~np.isin(variables, constants)
    if kinds != {"NormalCopula"} or copula.family is not None:
        if not linked.all():
            raise ValueError(
                "a constant cannot be part of a copula other than the normal one: leave it out of "
                "the copula"
            )
        return [Coupled(variables, [laws[i] for i in variables], copula)]
    links = np.any([correlation(c) != 0 for c in copulas], axis=0) & np.outer(linked, linked)
    count, labels = connected_components(links)
    members = [np.compress(labels == label, variables).tolist() for label in range(count)]
    return [
        NormalCoupled(member, [laws[i] for i in member], copula, variables[0])
        if len(member) > 1
        else Single(member[0], laws[member[0]])
        for member in members
    ]


class NamedSource(Source):
    """θ replaces some parameters of a given distribution."""

    def __init__(
        self, distribution: Any, space: ParameterSpace, floors: Array | None = None
    ) -> None:
        self.origin = as_distribution(distribution, "distribution")
        self.space = space
        self.variables = list(self.origin.getDescription())
        self.pieces = pieces_of(self.origin)
        keys = Keys(self.origin, self.pieces)
        self._targets: list[dict[int, Target]] = [{} for _ in self.pieces]
        for index, target in enumerate(keys.targets(space.names)):
            self._targets[target.piece][index] = target
        self.warnings = keys.warnings + self._in_per_cent()
        self._values = [np.array(parameter_values(piece.law)) for piece in self.pieces]
        self.depends = [[i for i in target if space.width[i] > 0] for target in self._targets]
        self._constants = {
            index: i
            for index, targets in enumerate(self._targets)
            for i, target in targets.items()
            if target.what == CONSTANT
        }
        self.constants = [self.pieces[index].variables[0] for index in self._constants]
        self._floors = self._least_deviations() if floors is None else floors
        for index, targets in enumerate(self._targets):
            if index in self._constants and len(targets) > 1:
                names = ", ".join(repr(space.names[i]) for i in targets)
                raise ValueError(f"{names} cannot all be set: a constant has no other parameter")
            if targets and index not in self._constants:
                self._check_moments(index)
                self._require(partial(self._verified_part, index), space.center, list(targets))

    def within(self, space: ParameterSpace) -> Source:
        return NamedSource(self.origin, space, self._floors)

    def keyed(self, index: int) -> list[int]:
        return list(self._targets[index])

    def _called(self, names: Sequence[str]) -> list[int]:
        """The parameters that set what a marginal calls by one of these names."""
        return [
            i
            for piece, targets in zip(self.pieces, self._targets)
            for i, (_, what, _) in (targets.items() if piece.kind == "marginal" else ())
            if (what if isinstance(what, str) else own_names(piece.law)[what]).removesuffix("_0")
            in names
        ]

    def _least_deviations(self) -> Array:
        floors, space = np.full(self.space.size, -np.inf), self.space
        for i in self._called(_DEVIATIONS):
            floors[i] = _NEARLY_ZERO * space.high[i] if space.low[i] == 0 else -np.inf
        return floors

    def _in_per_cent(self) -> list[str]:
        return [
            f"{self.space.names[i]!r} reaches {high:g}, a standard deviation of {high:g} times the "
            f"mean. If that is in per cent, write {high / 100:g}"
            for i in self._called(("cov", "sigmaOverMu"))
            if (high := self.space.high[i]) > 1
        ]

    def _check_moments(self, index: int) -> None:
        piece, targets = self.pieces[index], self._targets[index]
        moments = [i for i, target in targets.items() if isinstance(target.what, str)]
        fixed = fixed_by_moments(native_law(piece.law)) if moments else ()
        clashing = [i for i, target in targets.items() if target.what in fixed]
        both = {"mean", "median"} <= {target.what for target in targets.values()}
        if clashing or both or len(moments) > 2:
            names = ", ".join(repr(self.space.names[i]) for i in moments + clashing)
            raise ValueError(
                f"{names} cannot all be set: two of the mean (or the median), std and cov fix the "
                "distribution, or else its own parameters do"
            )

    def _filled(self, index: int, theta: Array) -> Array:
        values, moments = self._values[index].copy(), {}
        for i, (_, what, tau) in () if index in self._constants else self._targets[index].items():
            value = max(theta[i], self._floors[i]) if theta[i] >= 0 else theta[i]
            if isinstance(what, str):
                moments[what] = value
            else:
                values[what] = from_tau(class_name(self.pieces[index].law), value) if tau else value
        return _matching(self.pieces[index].law, values, moments) if moments else values

    def distribution(self, theta: Array) -> ot.Distribution:
        values = [self._filled(index, theta) for index in range(len(self.pieces))]
        with naming(self.label(list(range(min(len(self.variables), 8))))):
            law = with_parameter(self.origin, np.concatenate(values))
        if not self._constants:
            return law
        others = {i: self.part(index, theta) for index, i in zip(self._constants, self.constants)}
        return with_marginals(law, others, self.variables)

    def part(self, index: int, theta: Array) -> Any:
        if index in self._constants:
            return ot.Distribution(ot.Dirac(float(theta[self._constants[index]])))
        law = self.pieces[index].law
        return with_parameter(law, self._filled(index, theta)) if self._targets[index] else law

    def natives(self, index: int, thetas: Array) -> list[Any] | None:
        law, targets = self.pieces[index].law, self._targets[index]
        given = {own.what: np.maximum(thetas[:, i], self._floors[i]) for i, own in targets.items()}
        if any(target.tau for target in targets.values()):
            columns = list(self._values[index])
            for _, what, tau in targets.values():
                columns[int(what)] = from_tau(class_name(law), given[what]) if tau else given[what]
            return columns
        if index in self._constants or not given or not all(isinstance(k, str) for k in given):
            return None
        native = native_law(law)
        values = many_with_moments(native, *np.broadcast_arrays(*_completed(law, cast(Any, given))))
        name = class_name(native)
        return ALIASES[name][1](*values) if values and name in ALIASES else values

    def _verified_part(self, index: int, theta: Array) -> None:
        held, asked = (
            np.array(parameter_values(self.part(index, theta))),
            self._filled(index, theta),
        )
        if held.shape != asked.shape or not np.allclose(held, asked, rtol=1e-9, atol=0):
            raise ValueError("OpenTURNS does not keep this value; use FromFunction")


def _completed(law: ot.Distribution, given: dict[str, Any]) -> tuple[Any, Any]:
    """The mean and the deviation from the `given` moments. The law keeps what they leave open."""
    if len(given) < 2:
        mean, std = moments_of(native_law(law))
        kept = {"cov": std / abs(mean)} if parametrisation(law).endswith("OverMu") else {"std": std}
        given = {**(kept if {"mean", "median"} & set(given) else {"mean": mean}), **given}
    if "median" in given and {"std", "cov"} & set(given):
        spread = given.get("std", 0.0), given.get("cov", 0.0)
        given = {**given, "mean": mean_at_median(native_law(law), given["median"], *spread)}
    mean = given["mean"] if "mean" in given else given["std"] / given["cov"]
    return mean, given["std"] if "std" in given else given["cov"] * abs(mean)


def _matching(law: ot.Distribution, values: Array, given: dict[str, float]) -> Array:
    """The values at which the law has the `given` moments."""
    native, kind, (mean, std) = native_law(law), parametrisation(law), _completed(law, given)
    if native is law:
        return with_moments(law, values, mean, std)
    convert = getattr(ot, kind)()
    moved = np.where(np.arange(len(values)) < 2, native.getParameter(), values)
    return np.array(convert.inverse(with_moments(native, moved, mean, std).tolist()))


class BuilderSource(Source):
    """A function of θ returns the distribution; its structure is found by trying it."""

    def __init__(self, builder: Callable[[ot.Point], Any], space: ParameterSpace) -> None:
        if not callable(builder):
            raise TypeError(f"builder must be callable, got {type(builder).__name__}")
        self.origin = builder
        self.space = space
        self._built: dict[bytes, list[Any]] = {}
        self._forms: dict[bytes, list[Any]] = {}
        everything = list(range(space.size))
        central = self._require(self.distribution, space.center, everything)
        self.variables = list(central.getDescription())
        self.pieces = pieces_of(central)
        for piece in self.pieces:
            truncated = piece.kind == "whole" and class_name(piece.law) == "TruncatedDistribution"
            if truncated and len(piece.variables) > 2:
                raise ValueError(
                    f"the TruncatedDistribution of {self.label(piece.variables)} is too slow for "
                    "OpenTURNS to integrate at each theta: truncate the marginals, and join "
                    "them by a copula"
                )
        self._given = _typical_points(central, self.pieces)
        self.depends = self._find_dependence()

    def within(self, space: ParameterSpace) -> Source:
        return BuilderSource(self.origin, space)

    def distribution(self, theta: Array) -> ot.Distribution:
        return as_distribution(self.origin(ot.Point(theta.tolist())), "the builder's result")

    def _parts(self, theta: Array) -> list[Any]:
        pieces = pieces_of(self.distribution(theta))
        if [piece[:2] for piece in pieces] != [piece[:2] for piece in self.pieces]:
            raise ValueError("the builder must keep the dimension and the kind of copula")
        return [piece.law for piece in pieces]

    def _all_parts(self, theta: Array) -> list[Any]:
        return remembered(self._built, theta, lambda: self._parts(theta), _KEPT_AT_MOST)

    def part(self, index: int, theta: Array) -> Any:
        return self._all_parts(theta)[index]

    def form(self, index: int, theta: Array) -> Any:
        """Joint sampling asks for each input in turn at thousands of θ: build each θ once."""
        if not self.depends[index]:
            return super().form(index, theta)

        def forms() -> list[Any]:
            parts = zip(self.pieces, self._all_parts(theta), self.depends)
            return [_FORMS[piece.kind](law) if varies else None for piece, law, varies in parts]

        return remembered(self._forms, theta, forms, _KEPT_NUMBERS // len(theta))[index]

    def _fingerprint(self, index: int, theta: Array) -> tuple:
        """Differs between two laws that differ; many keep state outside their parameters."""
        piece, law = (
            self.pieces[index],
            self._require(self._all_parts, theta, self.space.imprecise)[index],
        )
        with naming(self.label(piece.variables)):
            if isinstance(law, Conditioned):
                return law.fingerprint(self._given[:, piece.variables[:-1]])
            if piece.kind == "marginal":
                return fast_form(law) or identity(law)
            return () if class_name(law) == "NormalCopula" else repr(law), parameter_values(law)

    def _fingerprints(self, theta: Array) -> list[tuple]:
        return [self._fingerprint(index, theta) for index in range(len(self.pieces))]

    def _find_dependence(self) -> list[list[int]]:
        """Move each parameter in turn, then confirm on whole rows that nothing else matters."""
        space = self.space
        trials = space.quantiles(np.random.default_rng(0).random((4, len(space.imprecise))))
        depends: list[set[int]] = [set() for _ in self.pieces]
        for base in (space.center, trials[0]):
            before = self._fingerprints(base)
            for i in space.imprecise:
                for theta in placed(base, [i], space.parameters[i].grid(2)[:, None]):
                    for depend, old, new in zip(depends, before, self._fingerprints(theta)):
                        depend.update([i] if old != new else [])
        found = [sorted(depend) for depend in depends]
        for theta in [*trials[1:], *space.corners(space.imprecise, 8)]:
            for index, actual in enumerate(self._fingerprints(theta)):
                alone = placed(space.center, found[index], theta[None, found[index]])[0]
                if self._fingerprint(index, alone) != actual:
                    found[index] = space.imprecise
        return found


def _typical_points(law: ot.Distribution, pieces: list[Piece]) -> Array:
    """Where the links of conditioned inputs are compared."""
    if all(piece.kind != "conditioned" for piece in pieces):
        return np.empty((0, law.getDimension()))
    low, high = np.array(law.getRange().getLowerBound()), np.array(law.getRange().getUpperBound())
    return low + (high - low) * np.array([[0.02], [0.13], [0.47], [0.81]])
