"""A stand-in for an agent that bounds the mean regret."""

import numpy as np

from repbandit_gym.interface.abilities import Posterior
from repbandit_gym.interface.batches import Pulls
from repbandit_gym.interface.protocol import BatchedAgent


class Stubborn(BatchedAgent):
    """Answers the last arm whatever it sees, with the next of its `bounds` after each batch."""

    guarantee = "proven"

    def __init__(self, bounds):
        self.bounds = [float(bound) for bound in bounds]

    def reset(self, problem, rng):
        self.shape = (problem.num_tasks, problem.num_arms)
        self.batches = 0

    def next_batch(self):
        return Pulls(np.full(self.shape, 2)) if self.batches + 1 < len(self.bounds) else None

    def observe_batch(self, tally):
        self.batches += 1

    def recommend(self):
        return np.full(self.shape[0], self.shape[1] - 1)

    @property
    def regret_bound(self):
        return self.bounds[self.batches]


class Believer(Stubborn):
    """The same with a posterior, in which the first arm is best."""

    def state(self):
        return {"batches": self.batches}

    def resume(self, problem, rng, state):
        self.reset(problem, rng)
        self.batches = int(state["batches"])

    def take_earlier(self, totals):
        pass

    def posterior(self):
        return Posterior(-np.indices(self.shape, float)[1], np.ones(self.shape), np.full(self.shape[0], 0.5))
