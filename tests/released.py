"""What a release promises: its public signatures, and pickles of everything that it returns.

To record a release, run ``python -m tests.released NAME`` on it, under each stack of the README.
"""

import gzip
import inspect
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import openturns as ot

import otniss
from otniss import usecases

DATA = Path(__file__).parent / "data"
OPENTURNS = ".".join(ot.__version__.split(".")[:2])


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def signatures():
    """Each public name, with the arguments of what can be called and is our own."""
    found = {}
    for module in (otniss, usecases):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = _signature(value) if inspect.isfunction(value) else None
            owners = [c for c in getattr(value, "__mro__", []) if c.__module__.startswith("otniss")]
            for member in {key for owner in owners for key in vars(owner)}:
                # Results are returned, never built by the user.
                built = member == "__init__" and not name.endswith(("Result", "Bound", "Table"))
                if built or not member.startswith("_"):
                    own = getattr(value, member)
                    found[f"{path}.{member}"] = _signature(own) if callable(own) else None
    return dict(sorted(found.items()))


def _run(algorithm, subject, box, size, kriging=False):
    algo = algorithm(subject, box)
    algo.setMaximumOuterSampling(size)
    if kriging:
        algo.setKriging(otniss.AdaptiveKriging())
    algo.run()
    return algo.getResult()


def specimens():
    toy, ratio = usecases.ToyCase(1), usecases.RatioExample()
    kinds = otniss.ImpreciseDistribution(
        toy.distribution,
        {
            "x1.mu": otniss.FuzzyNumber(-0.2, 0, 0.2),
            "x2.mu": otniss.EvidenceStructure([(-0.2, 0.1, 0.5), (0, 0.2, 0.5)]),
            "x1.sigma": ot.Uniform(0.8, 1.2),
        },
    )
    kinds.setConstraint(
        ot.LevelSet(ot.SymbolicFunction(["a", "b", "c"], ["a + b"]), ot.Less(), 0.3)
    )
    made = {
        "Monte Carlo": _run(otniss.ImpreciseMonteCarlo, toy.event, kinds, 2000),
        "subset": _run(otniss.ImpreciseSubsetSimulation, toy.event, toy.box, 200),
        "Kriging": _run(otniss.ImpreciseSubsetSimulation, toy.event, toy.box, 200, True),
        "lines": _run(otniss.GlobalImpreciseLineSampling, toy.event, toy.box, 16),
        "importance": _run(otniss.ImpreciseImportanceSampling, ratio.event, ratio.box, 200),
        "moments": _run(otniss.ImpreciseMomentSimulation, toy.model, toy.box, 100),
    }
    made["merged"] = otniss.merge([made["subset"], made["lines"]])
    made["mean"], made["variance"] = made["moments"].getMean(), made["moments"].getVariance()
    made["CDF"] = made["moments"].getCDF(0.9)
    made["bound"], made["table"] = made["subset"].getUpperBound(), made["subset"].getLearningTable()
    made["box"], made["settings"] = kinds, otniss.AdaptiveKriging()
    made["function"] = otniss.ResumableFunction(toy.model)
    made["function"]([1.0, 2.0])
    return made


def figures(specimen):
    """Some numbers that only a whole object gives."""
    if isinstance(specimen, otniss.MomentResult):
        return figures(specimen.getRawMoment(2))
    if isinstance(specimen, otniss.Bound):
        interval = specimen.getConfidenceInterval()
        return [specimen.getValue(), *interval.getLowerBound(), *interval.getUpperBound()]
    if isinstance(specimen, otniss.LearningTable):
        return np.ravel(specimen.getSample()).tolist()
    if isinstance(specimen, otniss.ImpreciseDistribution):
        return list(specimen.getDistribution(specimen.getCenter()).getParameter())
    if isinstance(specimen, otniss.AdaptiveKriging):
        return [specimen.getThreshold(), specimen.getBatchSize(), specimen.getTolerance()]
    if isinstance(specimen, otniss.ResumableFunction):
        return [*np.ravel(specimen.getOutputSample()), *specimen([0.0, 1.0])]
    numbers = figures(specimen.getUpperBound()) + list(specimen.getFirstOrderIndices())
    if "Kriging" in str(specimen):
        numbers += list(specimen.getKrigingMetaModel()([1.0, 2.0]))
    return numbers


if __name__ == "__main__":
    warnings.simplefilter("ignore", otniss.TrustWarning)
    ot.RandomGenerator.SetSeed(0)
    release, kept = sys.argv[1], {}
    for name, specimen in specimens().items():
        numbers = figures(pickle.loads(pickle.dumps(specimen)) if name == "function" else specimen)
        kept[name] = [pickle.dumps(specimen, 4), [float(number) for number in numbers]]
    with gzip.open(DATA / f"pickles-{release}-openturns-{OPENTURNS}.gz", "wb") as file:
        pickle.dump(kept, file, 4)
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in signatures().items()]
    (DATA / f"signatures-{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
