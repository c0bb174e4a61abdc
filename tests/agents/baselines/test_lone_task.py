"""A single small task takes a compiled way, which must make the pulls that the general way makes."""

import numpy as np
import pytest
from support import make

import repbandit_gym as rb
from repbandit_agents import LinGapE
from repbandit_agents.baselines import sequential

AGENTS = ["LinGapE", "LinGame", "TopTwo", "LazyTrackAndStop", "RoundRobin", "XYStatic", "XYOracle", "SubspaceLinGapE"]
RNG = np.random.default_rng(0)
INSTANCES = {
    "linear": rb.BAIInstance(RNG.standard_normal((6, 3)), [RNG.standard_normal(3)]),
    "one-hot": rb.BAIInstance(np.eye(3), [[0, 1, 0.2]]),
}


@pytest.mark.parametrize("name", AGENTS)
@pytest.mark.parametrize("instance", INSTANCES)
@pytest.mark.parametrize(("threshold", "block"), [("heuristic", 0), ("proven", 0.05)])
def test_both_ways_make_the_same_pulls(monkeypatch, name, instance, threshold, block):
    runs = []
    for limit in (10**6, 0):
        monkeypatch.setattr(sequential, "_MAX_LONE_WORK", limit)
        agent = rb.make_agent(name, threshold=threshold, block=block)
        env = make(instance=INSTANCES[instance], epsilon=0.2)
        answers = rb.run(agent, env, seed=1, stepwise=True).recommendation
        runs.append((agent.counts.tolist(), answers.tolist()))
    assert runs[0] == runs[1]


class Listening(LinGapE):
    heard = 0

    def record(self, batch, tally):
        super().record(batch, tally)
        self.heard += tally.total


@pytest.mark.parametrize("budget", [40, None])
def test_bare_rewards_are_counted_as_tallies_are_and_checkpoints_change_nothing(budget):
    env = make(instance=INSTANCES["one-hot"], noise_std=2, budget=budget)
    bare = LinGapE(block=0)
    hooked = Listening(block=0)
    plain = rb.run(bare, env, seed=0)
    watched = rb.run(hooked, env, seed=0, checkpoints=[5, 6, 30])
    assert plain.samples == watched.samples == hooked.heard == plain.stage_pulls["pulls"] == bare.counts.sum()
    assert plain.samples == 40 if budget else plain.samples > 40
    assert np.array_equal(bare.sums, hooked.sums) and list(watched.checkpoints) == [5, 6, 30]
