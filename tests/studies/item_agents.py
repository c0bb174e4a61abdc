"""Small agents for the tests of studies with items."""

import numpy as np

from repbandit_gym.interface.batches import Pulls
from repbandit_gym.interface.protocol import BatchedAgent


class Unaware(BatchedAgent):
    """Pulls every cell `size` times in each of `rounds` batches, and then claims a proof."""

    setting = "BAI"
    mode = "fixed-confidence"
    guarantee = "proven"
    needs_noise_std = False

    def __init__(self, rounds=3, size=2, copies=1):
        self.rounds = rounds
        self.size = size
        self.copies = copies  # The rows that each task has in a batch.

    def reset(self, problem, rng):
        self.problem = problem
        self.rng = rng
        self.tallies = []
        self.sums = np.zeros((problem.num_tasks, problem.num_arms))
        self.tasks = np.tile(np.arange(problem.num_tasks), self.copies)

    def next_batch(self):
        if len(self.tallies) == self.rounds:
            return None
        return Pulls(np.full((len(self.tasks), self.problem.num_arms), self.size), self.tasks, by_item=True)

    def observe_batch(self, tally):
        self.tallies.append(tally)
        np.add.at(self.sums, (self.tasks[tally.rows], tally.actions), tally.sums)

    def recommend(self):
        return self.sums.argmax(axis=1)


class Aware(Unaware):
    """The same, but it knows of items."""

    supports_items = True
