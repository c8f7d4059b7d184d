"""One assessment from end to end, as an engineer runs it: on Kriging, in batches, to a report."""

import warnings
from typing import NamedTuple

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtri

import otniss
from tests import whole_job
from tests.solvers import any_above_one
from tests.support import SUBSET, assert_agrees, run, words_of

BATCH, BUDGET = 16, 150
TARGET = otniss.ReliabilityIndex(whole_job.TARGET)


class Job(NamedTuple):
    result: otniss.ProbabilityResult
    batches: list
    warnings: list


@pytest.fixture(scope="module")
def job():
    batches = []

    def spy(x):
        batches.append(len(x))
        return whole_job.utilisations(x)

    ot.RandomGenerator.SetSeed(0)
    box = whole_job.box()
    model = ot.PythonFunction(box.getDimension(), len(whole_job.NAMES), func_sample=spy)
    model.setOutputDescription(whole_job.NAMES)
    event = any_above_one(model, ot.RandomVector(box.getDistribution(box.getBestFit())))
    kriging = otniss.AdaptiveKriging()
    kriging.setBatchSize(BATCH)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", otniss.TrustWarning)
        result = run(SUBSET, event, box, Kriging=kriging, MaximumCallsNumber=BUDGET)
    return Job(result, batches, [str(warning.message) for warning in caught])


def governing_output():
    return whole_job.NAMES[whole_job.true_upper_bound().shares.argmax()]


def test_the_truth_is_precise_and_meets_the_target():
    truth = whole_job.true_upper_bound()
    assert truth.error < 0.01
    assert 4.1 < -ndtri(truth.value) < 4.3
    assert truth.shares.max() > 2 / 3


def test_the_truth_is_for_the_inputs_of_the_box():
    theta = whole_job.worst_case()
    inputs = whole_job.box().getDistribution(theta)
    u = np.linspace(-3, 3, 7)
    quantile = [
        inputs.getMarginal(i).computeQuantile(ot.Normal().computeCDF(z))[0] for i, z in enumerate(u)
    ]
    assert whole_job.physical(u[None], theta)[0] == pytest.approx([*quantile, theta["loss"]])


@pytest.mark.parametrize("name", whole_job.ranges())
def test_the_truth_is_at_the_worse_end_of_each_interval(name):
    theta = whole_job.worst_case()
    theta[name] = sum(whole_job.ranges()[name]) - theta[name]
    assert whole_job.true_probability(theta).value < whole_job.true_upper_bound().value


def test_every_call_is_counted_and_within_the_budget(job):
    assert sum(job.batches) == job.result.getCallsNumber() <= BUDGET


def test_every_batch_is_full(job):
    assert all(size % BATCH == 0 for size in job.batches), job.batches


def test_it_converges_with_no_warning(job):
    assert job.result.hasConverged()
    assert job.result.getWarnings() == job.warnings == []


def test_the_upper_bound_agrees_with_the_truth(job):
    bound = job.result.getUpperBound()
    assert_agrees(
        bound.getValue(), bound.getStandardDeviation(), whole_job.true_upper_bound().value
    )


def test_the_worst_case_has_the_most_corrosion(job):
    loss = job.result.getUpperBound().getParameterValue("loss")
    assert loss == pytest.approx(whole_job.INTERVALS["loss"][1])


def test_the_target_is_met(job):
    assert job.result.getVerdict(TARGET).startswith("Met")


def test_the_table_of_members_starts_with_the_governing_output(job):
    for table in (job.result.getMemberTable(), job.result.getMemberTable(TARGET)):
        assert table.getDescription()[0] == governing_output()


def test_the_summary_is_printed(job, capsys):
    print(job.result)
    printed = capsys.readouterr().out
    assert "upper bound" in printed
    assert "loss = 1.5" in printed


def test_a_saved_result_gives_the_same_answers(job, tmp_path):
    job.result.save(tmp_path / "quay.otniss")
    loaded = otniss.load(tmp_path / "quay.otniss")
    assert str(loaded) == str(job.result)
    assert loaded.getVerdict(TARGET) == job.result.getVerdict(TARGET)
    assert str(loaded.getMemberTable(TARGET)) == str(job.result.getMemberTable(TARGET))


def test_the_report_has_the_verdict_and_the_governing_output(job, tmp_path):
    job.result.exportReport(tmp_path / "quay.html", TARGET, title="North quay")
    page = words_of((tmp_path / "quay.html").read_text("utf-8"))
    for words in ("North quay", "Met given the data", governing_output()):
        assert words in page


def test_no_query_calls_the_model(job):
    calls = sum(job.batches)
    job.result.getMemberTable(TARGET)
    job.result.getVerdict(TARGET)
    assert sum(job.batches) == calls
