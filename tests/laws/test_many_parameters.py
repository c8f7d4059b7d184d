"""Boxes of many inputs. The work is counted, not timed, and must grow in proportion."""

import numpy as np
import openturns as ot
import pytest

from otniss import ImpreciseDistribution
from otniss._compat import block_copula, joint_distribution
from otniss.inputs.distribution import inputs_of
from otniss.laws import groups, named_parameters
from otniss.stations.selection import parameters_needing_stations
from tests.oracles import joint, normal_copula


def count_calls(monkeypatch, owner, name):
    calls = []
    original = getattr(owner, name)

    def counted(*arguments):
        calls.append(name)
        return original(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


def test_each_correlated_pair_is_tested_for_stations_alone(monkeypatch):
    # The last mean moves by one standard deviation, which is 22 given the other input of its pair.
    correlations = [0.5] * 19 + [0.999]
    copula = block_copula([normal_copula(value) for value in correlations])
    inputs = joint(copula, **{f"x{i}": ot.Normal() for i in range(40)})
    box = ImpreciseDistribution(inputs, {f"x{i}.mu": (0, 1) for i in range(0, 40, 2)})
    transforms = count_calls(monkeypatch, groups.Group, "from_normal")
    matrices = count_calls(monkeypatch, groups, "correlation")
    assert parameters_needing_stations(inputs_of(box).structure) == [19]
    assert len(transforms) == 2 * 20
    assert len(matrices) <= 20


def test_the_names_of_openturns_are_looked_up_once(monkeypatch):
    inputs = joint_distribution([ot.Gumbel()] * 30)
    names = list(inputs.getParameterDescription())
    reads = count_calls(monkeypatch, named_parameters, "parameter_values")
    box = ImpreciseDistribution(inputs, dict.fromkeys(names, (1, 2)))
    assert len(reads) <= 3 * 31
    theta = np.linspace(1, 2, 60)
    assert list(box.getDistribution(theta).getParameter()) == pytest.approx(theta)


def test_a_shared_parameter_merges_blocks():
    def builder(t):
        means = [t[0], t[1], t[2], t[0] + t[2], 0.0]
        return joint_distribution([ot.Normal(mean, 1.0) for mean in means])

    box = ImpreciseDistribution.FromFunction(builder, dict.fromkeys("abc", (0, 1)))
    blocks = inputs_of(box).structure.blocks
    assert [block.parameters for block in blocks] == [[1], [0, 2]]
    assert [group.variables for group in blocks[1].groups] == [[0], [2], [3]]
