"""Everything that only exists to open the results of earlier releases.

Those are files of the formats 1 to 3, and the pickles of versions 0.1 to 0.3. Nothing else in the
package knows their layout.
"""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from types import ModuleType
from typing import Any, Callable

import numpy as np
import openturns as ot

from .._arrays import Array
from .._caveats import Kind
from ..densities.weighted_sample import WeightedSample
from ..estimation.parts import Part, Periods
from ..estimation.records import Record
from ..kriging.coordinates import Warps
from ..kriging.gaussian_process import GivenKernel
from ..kriging.metamodel import linear, regression, tree_formula
from ..laws.free_boxes import Band, Envelope, Moments
from ..laws.imprecise_inputs import described_by
from ..laws.parameters import EvidenceStructure, FuzzyNumber
from ..laws.rival_families import Rivals
from .fields import record_from

# Records

#: Until format 3 a warning was only a text. These words tell the kinds that still matter.
_WORDS = {
    "has not converged": Kind.STOPPED,
    "no failure was seen": Kind.NO_FAILURE,
    "no failure of this member": Kind.NO_MEMBER_FAILURE,
    "a level grew": Kind.FEW_CHAINS,
    "can only be evaluated out to": Kind.CUT_TAIL,
}


def _warning(stored: str | list) -> list:
    """Return a stored warning as format 4 has it: its kind, its text and its side."""
    if not isinstance(stored, str):
        return stored
    kind = next((kind for words, kind in _WORDS.items() if words in stored), Kind.OTHER)
    return [kind.name, stored, None]


def _without_warnings(member: Record, texts: set[str]) -> Record:
    caveats = [
        caveat
        for caveat in member.caveats
        if caveat.text.replace("for the whole event, ", "") not in texts
    ]
    return replace(member, caveats=caveats)


def earlier_record(header: dict[str, Any], arrays: dict[str, Array], **built: Any) -> Record:
    """`record_from`, for a header of the formats 1 to 3."""
    facts = dict(header["facts"])
    warnings = [_warning(stored) for stored in header["warnings"]]
    facts["design"] = bool(facts.get("design"))
    facts["on_kriging"] = bool(facts.get("on_kriging")) or "training" in arrays
    if facts.get("member"):  # The name of its output was only kept in the text of its event.
        found = re.fullmatch(r"(.*) [<>]=? [-+.\w]+", header["subject"]["event"], re.DOTALL)
        facts["output"] = found[1] if found else header["subject"]["event"]
    if facts.get("scouting"):
        facts["scouting"] = {"unanswered": 0, **facts["scouting"]}
    if "undefined_calls" not in facts:  # Until format 3, members repeated the run's warnings.
        texts = {text for _, text, _ in warnings}
        built["inner"] = [_without_warnings(member, texts) for member in built["inner"]]
    return record_from({**header, "facts": facts, "warnings": warnings}, arrays, **built)


# The Kriging metamodel, which had a process for each output. `live` has the kernel of each
# process, nested as they are, if the result comes from a pickle.

#: The transformations of an output, in the order of their numbers in `Warps`.
_WARPS = ["", "log", "reciprocal", "asinh"]


def _mean(facts: dict, arrays: dict[str, Array], prefix: str, live: Any = None) -> ot.Function:
    points = arrays[f"{prefix}_points"]
    given = live if facts["smoothness"] is None or facts["degree"] is None else None
    return regression(facts, points[:, :-1], points[:, -1], arrays[f"{prefix}_scales"], given)


def _margin_formula(facts: dict[str, Any], scaled: str) -> str:
    """Return the formula of the margin, from that of the process's transformed output."""
    size = float(facts["size"])
    if "squashed" in facts:  # Format 1 knew one warp.
        return f"{size!r} * sinh({scaled})" if facts["squashed"] else f"{size!r} * {scaled}"
    numbers = size, _WARPS.index(facts["warp"]), float(facts["bend"]), *map(float, facts["ends"])
    return Warps._make(np.array([number]) for number in numbers).inverse_formula(0, scaled)


def _scaled_inputs(arrays: dict[str, Array]) -> ot.Function:
    """Return the map to a process's inputs. An input with an origin enters as log(x - origin)."""
    centre, spread, origin = arrays["kriging_scaling"].tolist()
    names = [f"x{i}" for i in range(len(centre))]
    warped = [x if np.isnan(o) else f"log({x} - ({o!r}))" for x, o in zip(names, origin)]
    formulas = [f"({w} - ({c!r})) / {s!r}" for w, c, s in zip(warped, centre, spread)]
    axes = arrays.get("kriging_axes", np.eye(len(names)))
    return ot.ComposedFunction(linear(axes), ot.SymbolicFunction(names, formulas))


def _of_outputs(
    facts: list[dict], arrays: dict[str, Array], orientations: list[list[float]], live: Any
) -> ot.Function:
    """Return a function with an output for each of several processes."""
    members = []
    for index, (settings, orientation) in enumerate(zip(facts, orientations)):
        prefix = f"process_{index}_"
        named = {name[len(prefix) :]: a for name, a in arrays.items() if name.startswith(prefix)}
        members.append(_of_output(settings, named, orientation, live and live[index]))
    return ot.Function(ot.AggregatedFunction(members))


def _of_output(
    facts: dict[str, Any], arrays: dict[str, Array], orientation: list[float], live: Any
) -> ot.Function:
    """Return the metamodel of one output. `orientation` is the event's sign and threshold."""
    if "tree" in facts:
        orientations = [[1 / scale, 0.0] for scale in facts["scales"]]
        inner = _of_outputs(facts["members"], arrays, orientations, live)
        margin = tree_formula(facts["tree"], "y{}".format)
    else:
        means, joined = [_mean(facts, arrays, "kriging", live)], "y0"
        for index, region in enumerate(facts.get("regions", [])):
            means.append(_mean(region, arrays, f"region_{index}"))
            joined = f"{'min' if region['fails'] else 'max'}({joined}, y{index + 1})"
        inner = ot.ComposedFunction(ot.AggregatedFunction(means), _scaled_inputs(arrays))
        margin = _margin_formula(facts, joined)
    sign, threshold = map(float, orientation)
    names = [f"y{index}" for index in range(inner.getOutputDimension())]
    output = ot.SymbolicFunction(names, [f"{threshold!r} + ({sign!r}) * {margin}"])
    return ot.Function(ot.ComposedFunction(output, inner))


def metamodel(record: Record) -> ot.Function:
    """Return the Kriging metamodel of a record that an earlier release wrote."""
    facts = record.kriging.metamodel
    arrays = record.kriging.fit_arrays
    live = record.kriging.kernels
    assert facts is not None
    if "centres" in facts:
        orientations = [[1.0, centre] for centre in facts["centres"]]
        return _of_outputs(facts["members"], arrays, orientations, live)
    return _of_output(facts, arrays, [record.event.sign, record.event.threshold], live)


# Pickles. Each names the module and the class of every object that it holds. Those modules are
# gone, so modules of the same names are registered, whose classes build today's objects.

#: No live module may take one of these names.
MODULES = """
    densities.weighted estimation.diagnostics estimation.estimate estimation.part
    estimation.periods estimation.quantity estimation.record inputs.box inputs.constraint
    inputs.families inputs.groups inputs.kinds inputs.law inputs.measure inputs.sources inputs.space
    inputs.structure kriging.cell_surrogate kriging.celled kriging.fitting kriging.process
    kriging.scaling kriging.stack kriging.surrogate kriging.system laws.cells laws.inputs
    laws.rivals parameters.kinds results.anchors results.bound results.by_algorithm results.chaos
    results.diagnostics results.hdmr results.histories results.learning results.learning_table
    results.line_integrals results.moments results.parametric results.probability
    results.probability_box results.quantity results.record results.table results.totals
    results.weights sampling.weighted
""".split()  # noqa: SIM905
#: The classes of results that a pickle may name.
_RESULTS = """
    ProbabilityResult SubsetResult LineSamplingResult ImportanceSamplingResult MomentResult
    ProbabilityBoxResult
""".split()  # noqa: SIM905
#: The columns of a learning table in version 0.1.
_LEARNING_COLUMNS = ["pinned_at", "lower", "upper", "upper_fall", "width_fall", "least_upper"]


class _Placeholder:
    """Holds the attributes of an internal object, or the `fields` of a named tuple."""

    fields: tuple = ()

    def __new__(cls, *fields: Any) -> _Placeholder:
        placeholder = super().__new__(cls)
        placeholder.fields = fields
        return placeholder

    # The pickle of a distribution looked up these methods of its source.
    part = form = staticmethod(lambda *arguments: None)


def _becoming(make: Callable[[dict[str, Any]], Any]) -> type:
    """A class whose instance, once it gets its stored attributes, becomes what `make` gives."""

    class Becoming:
        def __setstate__(self, state: dict[str, Any]) -> None:
            made = make(state)
            vars(self).update(vars(made))
            self.__class__ = type(made)

    return Becoming


def _kernels(surrogate: Any) -> Any:
    """A pickle held its whole surrogate, of which only the kernels are needed."""
    if isinstance(surrogate, list):
        return [_kernels(member) for member in surrogate]
    if isinstance(members := getattr(surrogate, "members", None), dict):
        return _kernels(list(members.values()))
    if (process := getattr(surrogate, "process", None)) is not None:
        return GivenKernel(process.covariance, process.basis)
    return None


def _record(state: dict[str, Any]) -> Record:
    record = earlier_record(
        state,
        state["history"],
        inputs=state["box"] if "box" in state else state["inputs"],
        parts=state["parts"],
        expansion=state["expansion"],
        inner=state.get("members", ()),
    )
    return record.with_kriging(kernels=_kernels(state.get("surrogate")))


def _quantities(state: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the terms of a pickled quantity, as `result_file.described` gives them."""
    if "stations" in state:
        return [{**_quantities(own)[0], "station": point} for point, own in state["stations"]]
    if "share" in state:
        return [{"kind": "Quantile", "sample": state["sample"], "arguments": [state["share"]]}]
    arguments = [state[name] for name in ("offset", "probability", "resolution", "tolerance")]
    kind = "Quantity" if state["linear"] else "Variance"
    return [{"kind": kind, "sample": state["sample"], "arguments": arguments}]


def _parametric(state: dict[str, Any]) -> tuple[Record, dict[str, Any]]:
    if "_quantity" in state:  # Version 0.1 kept the quantity as an object.
        quantity = state["_quantity"]
        state = {
            **_without_underscores(state),
            **vars(quantity),
            "linear": type(quantity).__name__ != "Variance",
        }
    described = {"name": state["name"], "title": state["title"], "terms": _quantities(state)}
    return state["record"], described


def _without_underscores(state: dict[str, Any]) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in state.items()}


def _bound(state: dict[str, Any]) -> dict[str, Any]:
    fields = _without_underscores(state)
    if "estimate" in fields:
        theta, value, error, support, scale, *others = fields["estimate"].fields
        return {**fields, "estimate": [theta, value, error, support.fields, scale.fields, *others]}
    # Version 0.1 kept the whole sample.
    quantity = fields["quantity"]
    names = fields["space"].names
    least = 0.0 if type(quantity).__name__ == "Variance" else -np.inf
    scale = quantity.probability, quantity.offset, quantity.resolution, least
    theta, value, error, sign, bias = map(fields.get, ("theta", "value", "error", "sign", "bias"))
    return {
        "estimate": [theta, value, error, fields["support"].fields, scale, sign, bias],
        "names": names,
        "place": ", ".join(f"{name} = {at:.4g}" for name, at in zip(names, fields["theta"])),
    }


def _learning_table(state: dict[str, Any]) -> dict[str, Any]:
    fields = _without_underscores(state)
    if "parameters" in fields:  # Version 0.1.
        rows = fields.pop("parameters")
        fields.update(corner="parameter", rows=rows, columns=_LEARNING_COLUMNS, words={})
    return fields


def register(result_of: Callable[..., Any], value_of: Callable[[str, dict], Any]) -> None:
    """Register the modules that old pickles name. The arguments come from `results.loading`."""
    classes: dict[str, Any] = {
        "restore": described_by,
        "described_by": described_by,
        "Envelope": Envelope,
        "Band": Band,
        "Moments": Moments,
        "Rivals": _becoming(lambda state: Rivals(**state)),
        "FuzzyNumber": _becoming(lambda state: FuzzyNumber(*state["_corners"])),
        "EvidenceStructure": _becoming(lambda state: EvidenceStructure(state["_table"])),
        "WeightedSample": _becoming(lambda state: WeightedSample(**state)),
        "Periods": _becoming(lambda state: Periods(**state)),
        "Part": _becoming(lambda state: Part(**state)),
        "Record": _becoming(_record),
        "ParametricResult": _becoming(lambda state: result_of(*_parametric(state))),
        "Bound": _becoming(lambda state: value_of("Bound", _bound(state))),
        "Table": _becoming(lambda state: value_of("Table", _without_underscores(state))),
        "LearningTable": _becoming(lambda state: value_of("LearningTable", _learning_table(state))),
        **dict.fromkeys(_RESULTS, result_of),
    }

    def find(name: str) -> Any:
        if name in classes:
            return classes[name]
        if not name.lstrip("_")[:1].isupper():
            raise AttributeError(name)
        return type(name, (_Placeholder,), {})

    for name in MODULES:
        sys.modules[f"otniss.{name}"] = module = ModuleType(f"otniss.{name}")
        vars(module)["__getattr__"] = find
