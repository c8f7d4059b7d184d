"""Writes doc/generated: a page for each public name."""

import inspect
import re
from pathlib import Path

import otniss

#: The first pattern that matches a method's name gives its group. Pages list them in `ORDER`.
GROUPS = {
    "Build": "From",
    "Run": "run$|getResult$|getEvent$",
    "A condition, and a lifetime": "Condition$|AtTime|PeriodResult|ServiceLife|drawLifetime",
    "Trust": "Warnings|hasConverged|getCallsNumber|Undefined|isReliable|EffectiveSample|TailIndex"
    "|getScout",
    "Save and export": "save|export|import|asDataFrame|(Bounds|Indices)(Sample|Table)",
    "Surrogate": "Kriging|Training|LeaveOneOut|MaximumScouts|Convergence",
    "Costly models": "ErrorPolicy|PreviousResult|ThresholdRange",
    "Limits and progress": "Maximum(Calls|Time)|Callback|ProgressBar",
    "Size and precision": "OuterSampling|BlockSize|MaximumCoefficient|Refinement",
    "Sampling": "Sampling$|Expansion|Relaxation|Experiment",
    "Fuzzy, evidence and second-order inputs": "AlphaCut|Belief|Epistemic|Credible|Membership",
    "What governs failure": "ImportanceFactors|DesignValues",
    "Design and change": "computeDesign|Ratio|Required|LocalSens",
    "What is worth learning": "Indices|LearningTable",
    "Components": "Constant|Component|getMetaModel|TruncationError|Interaction",
    "Other events": "MemberResult|AtThreshold|Exceedance",
    "Bounds": "(get|draw)Bounds$|(Lower|Upper)(Bound|Result)|IndexBounds|Verdict",
    "Pf as a function of θ": "getFunction|DeviationFunction",
}
OTHERS = "Specific to this class"
ORDER = ["Build", "Run", "Bounds", "Trust", "What is worth learning", OTHERS]
#: A class with up to this many methods has them in one list.
MAX_UNGROUPED = 15


def _methods(kind, parent):
    """The documented public methods that `parent` lacks, in the order of the source."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("otniss")]
    names = dict.fromkeys(name for base in bases for name in vars(base))
    return [
        name
        for name in names
        if not name.startswith("_")
        and not hasattr(parent, name)
        and callable(getattr(kind, name))
        # The queries that a ProbabilityBoxResult only refuses have no docstring.
        and inspect.getdoc(getattr(kind, name))
    ]


def _group(method):
    return next((title for title, pattern in GROUPS.items() if re.search(pattern, method)), OTHERS)


def _page(name):
    """The lines of the page of a public name."""
    value = getattr(otniss, name)
    lines = [name, "=" * len(name), "", ".. currentmodule:: otniss", ""]
    if not inspect.isclass(value):
        return [*lines, f".. autofunction:: {name}"]
    # Users never build these, so their constructors' arguments are hidden.
    returned = re.search("Result$|Table$|^Bound$", name) or issubclass(value, Exception)
    lines += [f".. autoclass:: {name}()" if returned else f".. autoclass:: {name}", ""]
    parent = None
    if otniss.ProbabilityResult in value.__mro__[1:]:
        parent = otniss.ProbabilityResult
        lines += ["It also has every method of :class:`ProbabilityResult`.", ""]
    methods = _methods(value, parent)
    groups = {}
    for method in methods:
        title = _group(method) if len(methods) > MAX_UNGROUPED else "Methods"
        groups.setdefault(title, []).append(method)
    for title in sorted(groups, key=[*ORDER, *GROUPS, "Methods"].index):
        entries = [f".. automethod:: {name}.{method}" for method in groups[title]]
        lines += [title, "-" * len(title), "", *entries, ""]
    return lines


def _write(app):
    folder = Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    for name in set(otniss.__all__) - {"__version__"}:
        (folder / f"{name}.rst").write_text("\n".join(_page(name)) + "\n", "utf-8")


def gallery_order(file):
    """The sort key of an example. Those not named here come before the exercises."""
    first = ["quickstart", "aleatory_epistemic", "ten_measurements", "assessment", "spreadsheet"]
    first += ["unknown_family", "design", "proof_load", "corroding_pipe"]
    first += ["kriging", "dam", "costly_model"]
    last = ["exercise_reweighting", "exercise_hdmr", "exercise_rare_events"]
    name = file.removeprefix("plot_").removesuffix(".py")
    order = [*first, None, *last]
    return order.index(name if name in order else None), name


def setup(app):
    app.connect("builder-inited", _write)
    return {"parallel_read_safe": True}
