"""LinGame (Degenne, Menard, Shang and Valko, ICML 2020)."""

import math

import numpy as np

from repbandit_gym.util import checks
from repbandit_gym.util.checks import Array

from .round import Round
from .sequential import SequentialAgent

# A new learner's sum of mixability gaps. A smaller one starts it at a higher learning rate.
_INITIAL_MIX_GAP = 0.01
_NO_LEARNER = -1


class LinGame(SequentialAgent):
    """Play the lower bound's game: AdaHedge proposes a design, and nature the closest means with another answer.

    The guarantee is that of the `threshold`.

    Its optimism uses log t, as the authors' code does. Leaving it out is cheaper on hard instances.

    Args:
        threshold: "proven", or "heuristic" for the literature's log((1 + log t) / delta).
        block: How often a decision is repeated, as a part of the pulls so far.
        optimism: Whether the learner gets upper confidence bounds on its gains, as in the paper, or their estimates.
    """

    def __init__(self, threshold: str = "proven", block: float = 0.002, optimism: bool = True) -> None:
        super().__init__(threshold, block)
        self.optimism = checks.flag("optimism", optimism)

    def start(self) -> None:
        """Start without learners. A task gets one for each option when it first leads, or one for all sets."""
        self._learners = np.full(self.active_arms.shape, _NO_LEARNER)  # (M, N) each one's row in the next two tables.
        self._total_gains = np.zeros((0, self.problem.num_arms))
        self._mix_gaps = np.zeros(0)
        self._targets = np.zeros(self.counts.shape)  # The first pulls, plus the sum of all proposed designs.
        self._targets[:, self.geometry.spanning] = 1

    def choose(self, state: Round) -> Array:
        """Play one round of the game, and choose the arm that is furthest behind the sum of all proposed designs."""
        leaders = np.zeros_like(state.tasks) if self.problem.goal.has_masks else state.answers
        learners = self._learners_of(state.tasks, leaders)
        position = (state.points, state.roots, state.pairs, state.margins, state.tasks, self.counts)
        learned = (learners, self._total_gains, self._mix_gaps, self._targets)
        optimism = math.log(state.time + 1) if self.optimism else 0.0
        state.rules.play_game(*position, *learned, optimism, float(state.repeats), state.chosen)
        return state.chosen

    def _learners_of(self, tasks: Array, leaders: Array) -> Array:
        """(T,) the rows of the learners of these tasks and leaders. Any that does not exist yet is made."""
        learners = self._learners[tasks, leaders]
        if _NO_LEARNER in learners.tolist():
            is_new = learners == _NO_LEARNER
            num_new = int(is_new.sum())
            learners[is_new] = len(self._total_gains) + np.arange(num_new)
            self._learners[tasks, leaders] = learners
            self._total_gains = np.vstack([self._total_gains, np.zeros((num_new, self.problem.num_arms))])
            self._mix_gaps = np.append(self._mix_gaps, np.full(num_new, _INITIAL_MIX_GAP))
        return learners
