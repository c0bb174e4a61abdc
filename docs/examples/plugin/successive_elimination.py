"""A complete third-party agent: four methods and no base class."""

import math

import numpy as np


class SuccessiveElimination:
    """Pull all surviving arms in turn, and drop those that are clearly behind. It ignores the features."""

    setting = "BAI"
    mode = "fixed-confidence"
    guarantee = "proven"  # By Hoeffding's bound, with a union over tasks, arms and sweeps.

    def reset(self, problem, rng):
        self.problem, self.sweeps, self.queue = problem, 0, []
        self.sums = np.zeros((problem.num_tasks, problem.num_arms))
        self.alive = np.ones(self.sums.shape, dtype=bool)

    def act(self, observation):
        if not self.queue:
            if self.sweeps:
                self.eliminate()
            still_open = self.alive.sum(axis=1, keepdims=True) > 1
            self.queue = [tuple(pair) for pair in np.argwhere(self.alive & still_open).tolist()]
            self.sweeps += 1
        return self.queue[-1] if self.queue else None

    def observe(self, observation, action, reward):
        self.sums[self.queue.pop()] += reward

    def recommend(self):
        return np.where(self.alive, self.sums, -np.inf).argmax(axis=1)

    def eliminate(self):
        level = self.problem.delta / (self.sums.size * self.sweeps * (self.sweeps + 1))
        width = self.problem.noise_std * math.sqrt(4 * math.log(1 / level) / self.sweeps)
        means = np.where(self.alive, self.sums / self.sweeps, -np.inf)
        if width <= self.problem.epsilon:
            self.alive = np.arange(self.problem.num_arms) == means.argmax(axis=1)[:, None]
        else:
            self.alive = means >= means.max(axis=1, keepdims=True) - width
