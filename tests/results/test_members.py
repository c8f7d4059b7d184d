"""The table of a system's members, and what else a result says of many members."""

import pickle
from dataclasses import replace

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr, ndtri

import otniss
from otniss.results.base import record_of
from tests.oracles import joint
from tests.support import LINES, MONTE_CARLO, assert_agrees, doubts_expected, run, words_of

PLANE = joint(a=ot.Normal(), b=ot.Normal())
BOX = otniss.ImpreciseDistribution(PLANE, {"a.mu": (0.0, 0.5)})


def outputs(formula, names, inputs=PLANE):
    model = ot.PythonFunction(
        inputs.getDimension(), len(names), func_sample=lambda x: formula(*np.array(x).T)
    )
    model.setOutputDescription(names)
    return ot.CompositeRandomVector(model, ot.RandomVector(inputs))


def any_above_zero(vector):
    count = vector.getDimension()
    safe = ot.Interval([0.0] * count, [0.0] * count, [False] * count, [True] * count)
    return ot.DomainEvent(vector, ot.DomainComplement(safe))


FOUR = outputs(lambda a, b: np.c_[-b - 2.4, a - 2, b - 1.2, b - 9], ["low", "sway", "sag", "idle"])


def test_the_table_ranks_the_members_and_gives_each_its_verdict(tmp_path):
    result = run(MONTE_CARLO, any_above_zero(FOUR), BOX, 20_000)
    table, exact = result.getMemberTable(0.04), ndtr([-1.2, -1.5, -2.4])
    assert list(table.getDescription()) == ["sag", "sway", "low"]
    uppers, betas, shares, verdicts = np.array(table.getSample()).T
    whole = 1 - (1 - exact[1]) * (1 - exact[0] - exact[2])
    for row, name in enumerate(table.getDescription()):
        member = result.getMemberResult(name)
        error = member.getUpperBound().getStandardDeviation()
        assert_agrees(uppers[row], error, exact[row])
        assert_agrees(shares[row], error / whole, exact[row] / whole)
        assert member.getVerdict(0.04).startswith(["Missed", "Not proven", "Met"][row])
    np.testing.assert_allclose(betas, -ndtri(uppers))
    assert verdicts.tolist() == [-1, 0, 1] and "Not proven" in str(table)
    assert "Not listed: 1 of the 4 members, of which no failure was seen." in str(table)
    assert str(result.getMemberTable(otniss.ReliabilityIndex(-ndtri(0.04)))) == str(table)
    assert "verdict" not in str(result.getMemberTable())
    result.save(tmp_path / "saved")
    assert str(otniss.load(tmp_path / "saved").getMemberTable(0.04)) == str(table)


def test_the_rarest_member_governs_an_intersection_and_two_ends_are_told_apart():
    inside = ot.Interval([1.0, -1.0], [9.0, 0.0], [True, True], [False, True])
    event = ot.DomainEvent(outputs(lambda a, b: np.c_[a, b], ["u", "v"]), inside)
    table = run(MONTE_CARLO, event, BOX).getMemberTable()
    assert list(table.getDescription()) == ["u", "v <= 0", "v >= -1"]
    assert (np.array(table.getSample())[:, 2] == 1).all()


def test_it_is_refused_where_a_members_result_is():
    single = ot.ThresholdEvent(FOUR.getMarginal(1), ot.Greater(), 0.0)
    given = ot.ThresholdEvent(FOUR.getMarginal(2), ot.Less(), 0.0)
    results = {
        "no union or intersection": run(MONTE_CARLO, single, BOX),
        "kept nothing of its members": run(LINES, any_above_zero(FOUR), BOX),
        "a condition": run(MONTE_CARLO, any_above_zero(FOUR), BOX, Condition=given),
    }
    for words, result in results.items():
        with pytest.raises(ValueError, match=words):
            result.getMemberTable()


def many(count, inputs=PLANE):
    """The last output governs. Then come those of b, in their order; most never fail."""
    levels = 1.8 + np.arange(count - 1) / 25

    def formula(a, b, shift=0.0):
        return np.c_[b[:, None] - levels, a + shift - 1.5]

    return any_above_zero(outputs(formula, [f"y{i}" for i in range(count)], inputs))


def test_only_the_leading_members_of_many_get_an_estimate():
    result = run(MONTE_CARLO, many(200), BOX, 5000)
    table, text = result.getMemberTable(), str(result)
    assert list(table.getDescription()) == ["y199", *(f"y{i}" for i in range(19))]
    built = [key for key in result._estimate.memory if key[0] == "member"]
    assert len(built) == 20 and "Not listed: 180 of the 200 members" in str(table)
    assert "Member 199 (y199 > 0) governs" in text and "188 of the 200" in text
    assert "(y0 > 0 or y1 > 0 or y2 > 0 or ... 196 more ... or y199 > 0)" in text


@doubts_expected
@pytest.mark.slow
def test_a_thousand_members_across_a_constant(tmp_path):
    inputs = joint(a=ot.Normal(), b=ot.Normal(), shift=ot.Dirac(0.0))
    box = otniss.ImpreciseDistribution(inputs, {"a.mu": (0.0, 0.5), "shift": (-4.0, 0.0)})
    algo = MONTE_CARLO(many(1000, inputs), box)
    algo.run()
    algo.getResult().save(tmp_path / "saved")
    result = pickle.loads(pickle.dumps(otniss.load(tmp_path / "saved")))
    table = result.getMemberTable(0.1)
    assert set(table.getDescription()[:3]) == {"y999", "y0", "y1"}
    for row, (name, exact) in enumerate({"y999": ndtr(-1.0), "y0": ndtr(-1.8)}.items()):
        error = result.getMemberResult(name).getUpperBound().getStandardDeviation()
        assert_agrees(table.getSample()[row, 0], error, exact)
    assert result.getMemberResult("y900").getUpperBound().getValue() == 0
    result.exportReport(tmp_path / "report.html", 0.1)
    page = words_of((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "988 of the 1,000 members" in page
    assert all("y500" not in text for text in (page, str(result), str(algo)))


@doubts_expected
@pytest.mark.parametrize("guided", [False, True])
def test_stations_without_failures_or_with_terms_that_cancel_leave_finite_figures(guided):
    inputs = joint(a=ot.Normal(), b=ot.Normal(), shift=ot.Dirac(0.0))
    box = otniss.ImpreciseDistribution(inputs, {"a.mu": (0.0, 0.5), "shift": (-1.0, 0.0)})
    record = record_of(run(MONTE_CARLO, many(2, inputs), box, 2000))
    first, second, *rest = (member := record.members[1]).parts
    # The terms that carry a surrogate's error have both signs.
    signs = np.where(np.arange(len(first.sample)) % 3, -1.0, 1.0)
    parts = [replace(first, sample=replace(first.sample, values=signs))]
    parts += [replace(part, sample=part.sample.take(slice(0))) for part in [second, *rest[:2]]]
    if not guided:
        member = member.with_stations(survey={"profiles": member.stations.survey["profiles"]})
    member = replace(member, parts=parts + rest[2:])
    result = otniss.ProbabilityResult(replace(record, members=(record.members[0], member)))
    assert np.isfinite(np.array(result.getMemberTable(0.1).getSample())).all()
    for own in (result, result.getMemberResult(1)):
        assert "nan" not in str(own) and "inf " not in str(own)


def test_a_bracket_in_a_name_makes_no_system():
    vector = outputs(lambda a, b: np.c_[a - 1, b - 1.5], ["(1) sway", "(2) sag"])
    result = run(MONTE_CARLO, any_above_zero(vector), BOX)
    assert list(result.getMemberTable().getDescription()) == ["(1) sway", "(2) sag"]
    member = result.getMemberResult("(2) sag")
    assert member.getBounds() == result.getMemberResult(1).getBounds()
    with pytest.raises(ValueError, match="itself a member"):
        member.getMemberTable()
    single = ot.ThresholdEvent(vector.getMarginal(0), ot.Greater(), 0.0)
    with pytest.raises(ValueError, match="no union or intersection"):
        run(MONTE_CARLO, single, BOX).getMemberTable()
