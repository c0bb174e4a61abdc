"""The greedy rule with plain PPO's inference, as an agent for `repbandit score`."""

from repbandit_gym.rl.observer import CELL_FEATURES, Observer


class MostUseful:
    """Always take the pull that PPO's observation marks as the most useful, and answer as PPO does."""

    setting = "BAI"
    mode = "fixed-budget"

    def reset(self, problem, rng):
        self.observer = Observer(problem)
        self.num_arms = problem.num_arms
        num_cells = problem.num_tasks * problem.num_arms
        start = CELL_FEATURES.index("usefulness") * num_cells
        self.usefulness = slice(start, start + num_cells)

    def act(self, observation):
        return divmod(int(self.observer.vector(observation)[self.usefulness].argmax()), self.num_arms)

    def observe(self, observation, action, reward):
        self.observer.update(observation, *action, reward)

    def recommend(self):
        return self.observer.recommend()
