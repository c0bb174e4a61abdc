"""Frozen instances and results with prices open whole."""

import shutil

import numpy as np
from support import ROOT

import repbandit_gym as rb
from repbandit_gym.bench import bench, read_results, report

FORMATS = ROOT / "tests" / "formats"


def test_an_instance_keeps_the_cost_of_each_result():
    pools = rb.load_instance(FORMATS / "instance-v4-costs.npz").pools
    assert pools.rewards.tolist() == [[1, 0], [1, 1], [0, 0], [0, 1], [1, 1]]
    assert np.array_equal(pools.costs, np.arange(10).reshape(5, 2) / 4)


def test_results_keep_their_spend(tmp_path):
    shutil.copytree(FORMATS / "results-v3-spend", tmp_path, dirs_exist_ok=True)
    assert bench(tmp_path / "experiment.toml", tmp_path).new == 0
    assert [record["spend"] for record in read_results(tmp_path)] == [886, 579]
    assert " 732 " in report(tmp_path)
