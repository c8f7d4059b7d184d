"""Boxes that reach far: a correlation up to 1, rivals with light tails, and very wide constants."""

import numpy as np
import openturns as ot
import pytest
from scipy.special import ndtr

from otniss import Alternatives, ImpreciseDistribution, ImpreciseMomentSimulation, ReliabilityIndex
from otniss.sampling.job import cgroup_limits
from tests.oracles import event_of, joint
from tests.support import (
    IMPORTANCE,
    LINES,
    MONTE_CARLO,
    SUBSET,
    Spy,
    assert_agrees,
    assert_bounds,
    configured,
    doubts_expected,
    ends,
    run,
)


@pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])
def test_a_correlation_may_reach_one(algorithm):
    inputs = ot.Normal(
        [30, 10, 8], [2, 1.5, 1.2], ot.CorrelationMatrix(3, [1, 0, 0, 0, 1, 0.5, 0, 0.5, 1])
    )
    inputs.setDescription(["R", "A", "B"])
    box = ImpreciseDistribution(inputs, {"R_2_1": (0, 1)})
    lower, upper = ndtr(-12 / np.sqrt(7.69 + 3.6 * np.array([0, 1])))
    result = run(algorithm, event_of("R - A - B", inputs), box)
    assert_bounds(result, {"lower": lower, "upper": upper}, 0.1)


@pytest.mark.parametrize(
    "light",
    [ot.Uniform(2, 5.5), pytest.param(ot.Triangular(2, 4, 6), marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("factor", [(0.8, 1.1), (1.1, 1.1)])
@doubts_expected
def test_each_rival_has_bounds_of_its_own(light, factor):
    inputs = joint(R=ot.Normal(10, 1), S=ot.Gumbel(1, 4), k=ot.Dirac(1.0))
    rivals = Alternatives([ot.Gumbel(1, 4), light, ot.Uniform(2, 4.5)])
    box = ImpreciseDistribution(inputs, {"S": rivals, "k": factor})
    result = run(SUBSET, event_of("R - k * S", inputs), box)
    loads = np.ravel(light.computeQuantile(((np.arange(4000) + 0.5) / 4000).tolist()))
    for bound, k in zip((result.getLowerBound, result.getUpperBound), factor):
        found = bound({"S.family": 1})
        assert_agrees(found.getValue(), found.getStandardDeviation(), ndtr(k * loads - 10).mean())
    # Between its bounds, a family has only the rough runs, whose noise may earn a warning.
    assert found.isReliable() or light.getClassName() == "Triangular"


@pytest.mark.slow
@doubts_expected
def test_runs_far_from_a_design_do_not_block_its_verdict():
    inputs = joint(R=ot.Normal(300, 25), S=ot.Normal(75, 7), A=ot.Dirac(450.0))
    box = ImpreciseDistribution(inputs, {"R.mu": (285, 315), "A": (100, 2000)})
    algo, target = (
        configured(SUBSET, event_of("R - 1000 * S / A", inputs), box),
        ReliabilityIndex(3.8),
    )
    algo.run()
    design = algo.computeDesign("A", target)
    result = algo.getResult().getResultWithin(design)
    assert result.getVerdict(target).startswith("Met") and result.getWarnings() == []
    k = 1000 / design.getParameterValue("A")
    assert (285 - 75 * k) / np.hypot(25, 7 * k) == pytest.approx(3.82, abs=0.03)


@doubts_expected
@pytest.mark.parametrize("algorithm", [SUBSET, LINES, IMPORTANCE])
def test_the_interval_of_a_lower_bound_of_zero_ends_below_the_upper_bound(algorithm):
    inputs = joint(R=ot.Uniform(10, 12), S=ot.Uniform(6, 10))
    box = ImpreciseDistribution(inputs, {"S.b": (9.5, 10.02)})
    result = run(algorithm, event_of("R - S", inputs), box)
    assert ends(result.getLowerBound().getConfidenceInterval())[1] < 0.02**2 / (4 * 4.02)


def test_unnamed_distributions_in_another_order_are_refused_before_any_call():
    laws = {"R": ot.Normal(400, 25), "Q": ot.Normal(100, 30), "G": ot.Normal(100, 8)}
    box = ImpreciseDistribution(joint(**laws), {"R.mu": (390, 410)})
    spy = Spy(lambda r, g, q: r - 0.5 * g - 1.8 * q, 3)
    with pytest.raises(ValueError, match="input 2 of the event's distribution is the box's 'G'"):
        MONTE_CARLO(event_of(spy.function, ot.Normal([400, 100, 100], [25, 8, 30])), box)
    for harmless in (ot.Normal([400, 100, 100], [25, 30, 8]), ot.Normal(3)):
        event = event_of(spy.function, harmless)
        assert MONTE_CARLO(event, box).getEvent() is event
    assert spy.calls == 0


def test_a_truncated_joint_law_is_refused_at_its_first_theta():
    def build(theta):
        built.append(theta)
        return ot.TruncatedDistribution(ot.Normal(3), ot.Interval([theta[0], -1, -1], [3, 3, 3]))

    built = []
    with pytest.raises(ValueError, match="TruncatedDistribution of .* truncate the marginals"):
        ImpreciseDistribution.FromFunction(build, {"t": (0, 0.1)})
    assert len(built) == 1


def test_given_runs_outside_a_support_name_the_input():
    box = ImpreciseDistribution(joint(a=ot.Normal(), b=ot.Uniform(0, 1e-3)), {"a.mu": (0, 0.1)})
    x = (design := joint(a=ot.Normal(), b=ot.Uniform(-1, 1))).getSample(100)
    with pytest.raises(ValueError, match="of the 100 runs lie within the support of 'b'"):
        ImpreciseMomentSimulation.FromSample(box, x, x[:, 0], design)


@doubts_expected
def test_lines_that_run_far_give_the_model_finite_inputs():
    inputs, spy = joint(R=ot.Normal(10, 1), S=ot.Gumbel(0.5, 3)), Spy(lambda r, s: r - s)
    algo = configured(LINES, event_of(spy.function, inputs), ImpreciseDistribution(inputs, {}))

    def far(job):
        job.margins(np.array([[0.0, 60.0], [0.0, -60.0]]))
        return type(algo)._simulate(algo, job)

    algo._simulate = far
    algo.run()
    assert np.isfinite(spy.batches[0]).all() and spy.batches[0][0, 1] > 300


@pytest.mark.parametrize(
    "line, file",
    [
        ("0::/slurm/job_7/step_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_a_job_is_read(tmp_path, line, file):
    (tmp_path / "cgroup").write_text(line + "\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("2000000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert cgroup_limits(tmp_path / "cgroup", tmp_path) == [2_000_000_000]
