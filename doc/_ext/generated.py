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
#: A class with so few methods has one list.
FEW = 15


def _methods(kind):
    """Its own and those of its private bases, in the order of the source."""
    bases = [own for own in kind.__mro__ if own.__module__.startswith("otniss")]
    parent = next((own for own in bases[1:] if own is otniss.ProbabilityResult), None)
    names = [name for own in bases for name in vars(own) if not hasattr(parent, name)]
    return [n for n in dict.fromkeys(names) if n[0] != "_" and callable(getattr(kind, n))], parent


def _page(name):
    own, lines = getattr(otniss, name), [name, "=" * len(name), "", ".. currentmodule:: otniss", ""]
    if not inspect.isclass(own):
        return [*lines, f".. autofunction:: {name}"]
    made = re.search("Result$|Table$|^Bound$", name) or issubclass(own, Exception)
    lines += [f".. autoclass:: {name}{'()' * bool(made)}", ""]
    methods, parent = _methods(own)
    lines += ["It also has every method of :class:`ProbabilityResult`.", ""] * bool(parent)
    groups = {}
    for method in methods:
        found = (title for title, pattern in GROUPS.items() if re.search(pattern, method))
        groups.setdefault(next(found, OTHERS) if len(methods) > FEW else "Methods", []).append(
            method
        )
    for title in sorted(groups, key=[*ORDER, *GROUPS, "Methods"].index):
        lines += [
            title,
            "-" * len(title),
            "",
            *(f".. automethod:: {name}.{m}" for m in groups[title]),
            "",
        ]
    return lines


def _write(app):
    folder = Path(app.srcdir, "generated")
    folder.mkdir(exist_ok=True)
    for name in set(otniss.__all__) - {"__version__"}:
        (folder / f"{name}.rst").write_text("\n".join(_page(name)) + "\n", "utf-8")


def gallery_order(file):
    first = ["quickstart", "aleatory_epistemic", "ten_measurements", "assessment", "spreadsheet"]
    first += ["unknown_family", "design", "proof_load", "corroding_pipe"]
    first += ["kriging", "dam", "costly_model"]
    last = ["exercise_reweighting", "exercise_hdmr", "exercise_rare_events"]
    name = file[5:-3]
    return [*first, *[name] * (name not in last), *last].index(name) + 100 * (name in last), name


def setup(app):
    app.connect("builder-inited", _write)
    return {"parallel_read_safe": True}
