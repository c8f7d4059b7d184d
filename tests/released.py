"""What a release promises: its signatures, and the results and journals that users have stored.

To record a release, run ``python -m tests.released NAME`` on it. Add a specimen for whatever a
record can newly hold.
"""

import contextlib
import inspect
import json
import pickle
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otniss
from otniss import usecases
from tests.larger import system
from tests.oracles import event_of, joint
from tests.support import IMPORTANCE, LINES, run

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


def specimens():
    plain, constant, model = plane_box(), plane_box(c=(0.0, 0.5)), MARGIN.getFunction()
    free = plane_box(S=otniss.ProbabilityBox(ot.Normal(4.8, 1.0), ot.Normal(5.2, 1.0)))
    rivals = plane_box(S=otniss.Alternatives([ot.Normal(5.0, 1.0), ot.Gumbel(0.8, 4.5)]))
    union = system(ot.UnionEvent, [model, ot.SymbolicFunction(["R", "S", "c"], ["7 - S"])], PLANE)
    made = {
        "stations": _run(IMPORTANCE, MARGIN, constant, 200),
        "rivals": _run(IMPORTANCE, MARGIN, rivals, 200),
        "free box on Kriging": _run(IMPORTANCE, MARGIN, free, 200, True),
        "system on Kriging": _run(IMPORTANCE, union, plain, 200, True),
        "moments on Kriging": _run(MOMENTS, model, plain, 64, True),
        "quantile": _run(MOMENTS, model, constant, 64).getQuantile(0.3),
    }
    made["variance"] = made["moments on Kriging"].getVariance()
    made["family bound"] = made["rivals"].getUpperBound()
    made["bounds table"] = made["rivals"].getBoundsTable()
    made["table"] = made["stations"].getLearningTable()
    return made


def figures(specimen):
    """Some numbers that only a whole object gives."""
    if isinstance(specimen, otniss.MomentResult):
        return figures(specimen.getRawMoment(2))
    if isinstance(specimen, otniss.Bound):
        interval = specimen.getConfidenceInterval()
        return [specimen.getValue(), *interval.getLowerBound(), *interval.getUpperBound()]
    if isinstance(specimen, otniss.ProbabilityBoxResult):
        return figures(specimen.getLowerBound()) + figures(specimen.getLearningTable())
    if isinstance(specimen, otniss.Table):
        return np.nan_to_num(np.ravel(specimen.getSample())).tolist()
    numbers = figures(specimen.getUpperBound()) + list(specimen.getFirstOrderIndices())
    if hasattr(specimen, "getKrigingMetaModel"):
        with contextlib.suppress(ValueError):
            model = specimen.getKrigingMetaModel()
            numbers += list(model([1.0, 2.0, 0.0][: model.getInputDimension()]))
    return numbers


#: The positions in `more_figures` that are estimates.
ESTIMATED = (5, 6, 7)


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


def _record(release, folder):
    expected = {}
    for name, specimen in specimens().items():
        (pickled := folder / f"{name}.openturns-{OPENTURNS}.pickle").write_bytes(
            pickle.dumps(specimen, 4)
        )
        expected[pickled.name] = [[*map(float, figures(specimen))], more_figures(specimen)]
        if hasattr(specimen, "save"):
            specimen.save(folder / f"{name}.otniss")
            expected[f"{name}.otniss"] = expected[pickled.name]
    (folder / "figures.json").write_text(json.dumps(expected))
    model, points = external_round(folder / "external.sqlite")
    model.record(points, MARGIN.getFunction()(points))
    external_round(folder / "external.sqlite")
    with tarfile.open(DATA / f"release-{release}.tar.xz", "w:xz") as archive:
        for path in folder.iterdir():
            archive.add(path, path.name)
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in signatures().items()]
    (DATA / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", otniss.TrustWarning)
    ot.RandomGenerator.SetSeed(0)
    with tempfile.TemporaryDirectory() as temporary:
        _record(sys.argv[1], Path(temporary))
