"""What a release promises: its signatures, its files, and pickles of everything that it returns.

To record a release, run ``python -m tests.released NAME`` on it, under each stack of the README.
"""

import contextlib
import gzip
import inspect
import json
import pickle
import sys
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otniss
from otniss import usecases
from tests.larger import system
from tests.oracles import event_of, joint
from tests.support import IMPORTANCE, LINES, MONTE_CARLO, SUBSET, run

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


PLANE = joint(R=ot.Normal(8.0, 1.0), S=ot.Normal(5.0, 1.0), c=ot.Normal(0.0, 0.3))
MARGIN = event_of("R - S - c", PLANE)
EXACT = {"lower": ndtr(-3.2 / 2.09**0.5), "upper": ndtr(-2.8 / 2.09**0.5)}
MOMENTS = otniss.ImpreciseMomentSimulation


def _run(algorithm, subject, box, size, kriging=False, **settings):
    learning = otniss.AdaptiveKriging() if kriging else None
    return run(algorithm, subject, box, size, Kriging=learning, **settings)


def plane_box(**others):
    return otniss.ImpreciseDistribution(PLANE, {"R.mu": (7.8, 8.2), **others})


def _features():
    """A result with each thing that a record can hold."""
    plain, constant, model = plane_box(), plane_box(c=(0.0, 0.5)), MARGIN.getFunction()
    free = plane_box(S=otniss.ProbabilityBox(ot.Normal(4.8, 1.0), ot.Normal(5.2, 1.0)))
    rivals = plane_box(S=otniss.Alternatives([ot.Normal(5.0, 1.0), ot.Gumbel(0.8, 4.5)]))
    members = [model, ot.SymbolicFunction(["R", "S", "c"], ["7 - S"])]
    union = system(ot.UnionEvent, members, PLANE)
    ranged = SUBSET(MARGIN, plain)
    ranged.setKriging(otniss.AdaptiveKriging())
    ranged.setThresholdRange(-0.5, 1.0)
    ranged.setMaximumOuterSampling(200)
    ranged.run()
    x = ot.Normal([8.0, 5.0, 0.0], [1.5, 1.0, 0.3])
    given = MOMENTS.FromSample(plain, points := x.getSample(200), model(points), x)
    made = {
        "plain": _run(MONTE_CARLO, MARGIN, plain, 1500),
        "stopped": _run(SUBSET, MARGIN, plain, 200, MaximumCallsNumber=300),
        "refined": _run(IMPORTANCE, MARGIN, plain, 200, BoundRefinement=True),
        "stations": _run(IMPORTANCE, MARGIN, constant, 200),
        "rivals": _run(IMPORTANCE, MARGIN, rivals, 200),
        "free box": _run(IMPORTANCE, MARGIN, free, 200),
        "free box on Kriging": _run(IMPORTANCE, MARGIN, free, 200, True),
        "system": _run(SUBSET, union, plain, 200),
        "system on Kriging": _run(IMPORTANCE, union, plain, 200, True),
        "policy": _run(
            MONTE_CARLO, event_of("R - sqrt(7 - S) - 5", PLANE), plain, 300, ErrorPolicy="safe"
        ),
        "moments at stations": _run(MOMENTS, model, constant, 64),
        "moments on Kriging": _run(MOMENTS, model, plain, 64, True),
        "given runs": given.getResult(),
        "threshold on Kriging": ranged.getResult(),
    }
    made["gone on"] = _run(MONTE_CARLO, MARGIN, plain, 2000, PreviousResult=made["plain"])
    made["member"] = made["system"].getMemberResult(1)
    made["threshold"] = made["plain"].getResultAtThreshold(0.5)
    made["upper edge"] = made["free box on Kriging"].getUpperResult()
    made["merged systems"] = otniss.merge([made["system"], made["system on Kriging"]])
    made["quantile"] = made["moments at stations"].getQuantile(0.3)
    made["bounds table"] = made["rivals"].getBoundsTable()
    made["family bound"], made["free inputs"] = made["rivals"].getUpperBound(), free
    made["algorithm"] = LINES(MARGIN, plain)
    made["algorithm"].setMaximumOuterSampling(16)
    made["algorithm"].run()
    return made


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
    return {**made, **_features()}


def figures(specimen):
    """Some numbers that only a whole object gives."""
    if isinstance(specimen, otniss.MomentResult):
        return figures(specimen.getRawMoment(2))
    if isinstance(specimen, otniss.Bound):
        interval = specimen.getConfidenceInterval()
        return [specimen.getValue(), *interval.getLowerBound(), *interval.getUpperBound()]
    if isinstance(specimen, LINES):
        return [specimen.getMaximumOuterSampling(), *figures(specimen.getResult())]
    if isinstance(specimen, otniss.ProbabilityBoxResult):
        return figures(specimen.getLowerBound()) + figures(specimen.getLearningTable())
    if isinstance(specimen, otniss.Table):
        return np.nan_to_num(np.ravel(specimen.getSample())).tolist()
    if isinstance(specimen, otniss.ImpreciseDistribution):
        if "free probability box" in str(specimen):
            return np.ravel(specimen.drawCDF("S").getDrawable(0).getData()).tolist()
        return list(specimen.getDistribution(specimen.getCenter()).getParameter())
    if isinstance(specimen, otniss.AdaptiveKriging):
        return [specimen.getThreshold(), specimen.getBatchSize(), specimen.getTolerance()]
    if isinstance(specimen, otniss.ResumableFunction):
        return [*np.ravel(specimen.getOutputSample()), *specimen([0.0, 1.0])]
    numbers = figures(specimen.getUpperBound()) + list(specimen.getFirstOrderIndices())
    if hasattr(specimen, "getKrigingMetaModel"):
        with contextlib.suppress(ValueError):
            model = specimen.getKrigingMetaModel()
            numbers += list(model([1.0, 2.0, 0.0][: model.getInputDimension()]))
    return numbers


def more_figures(specimen):
    """Of the queries that need what a record says of its run; None where one is refused."""
    queries = [
        lambda: specimen.getCallsNumber(),
        lambda: specimen.hasConverged(),
        lambda: len(specimen.getWarnings()),
        lambda: specimen.getLeaveOneOutScore(),
        lambda: specimen.getScoutsNumber(),
        lambda: specimen.getMemberResult(1).getUpperBound().getValue(),
        lambda: specimen.getResultAtThreshold(0.75).getUpperBound().getValue(),
        lambda: specimen.getUndefinedProbability().getUpperBound()[0],
        lambda: specimen.getThresholdPerStep()[0],
    ]
    found = []
    for query in queries:
        try:
            found.append(float(query()))
        except (AttributeError, ValueError):
            found.append(None)
    return found


def external_round(journal):
    """A run on Kriging whose solver is elsewhere; its result, or else the points that it awaits."""
    model = otniss.ExternalFunction(["R", "S", "c"], ["g"], journal)
    kriging = otniss.AdaptiveKriging()
    kriging.setBatchSize(8)
    try:
        return model, run(LINES, event_of(model, PLANE), plane_box(), 64, Kriging=kriging)
    except otniss.PendingCalls as pending:
        return model, pending.getInputSample()


def _store_files(release, made):
    """The same on every stack, so the first one's are kept."""
    if (path := DATA / f"files-{release}.zip").exists():
        return
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(path, "w") as archive:
        for name, result in made.items():
            if hasattr(result, "save"):
                result.save(saved := Path(folder, "result"))
                archive.write(saved, f"{name}.otniss")
                archive.writestr(
                    f"{name}.json", json.dumps([figures(result), more_figures(result)])
                )
        model, points = external_round(journal := Path(folder, "journal"))
        model.record(points, MARGIN.getFunction()(points))
        external_round(journal)
        archive.write(journal, "external.sqlite", zipfile.ZIP_DEFLATED)


if __name__ == "__main__":
    warnings.simplefilter("ignore", otniss.TrustWarning)
    ot.RandomGenerator.SetSeed(0)
    release, kept, made = sys.argv[1], {}, specimens()
    # A range of thresholds keeps megabytes of points: one file of it is enough.
    for name in (name for name in made if name != "threshold on Kriging"):
        specimen = made[name]
        numbers = figures(pickle.loads(pickle.dumps(specimen)) if name == "function" else specimen)
        kept[name] = [pickle.dumps(specimen, 4), [*map(float, numbers)], more_figures(specimen)]
    with gzip.open(DATA / f"pickles-{release}-openturns-{OPENTURNS}.gz", "wb") as file:
        pickle.dump(kept, file, 4)
    _store_files(release, made)
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in signatures().items()]
    (DATA / f"signatures-{release}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
