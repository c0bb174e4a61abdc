"""The network that `repbandit train` gives PPO, A2C and MaskablePPO. Importing this module loads torch.

One small network scores every (task, arm) pair from that pair's own statistics. Tasks and arms are
interchangeable, so this learns far sooner than a network over the whole observation. Saved models refer to
these classes by module and name, so both stay those of `repbandit_gym.policy`.
"""

import copy
from typing import Any

import torch
from gymnasium.spaces import Discrete
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

from .observer import CELL_FEATURES

# The hidden units of the actor and of the critic. More could fit more, and would train more slowly.
_WIDTH = 16


class _CellScores(nn.Module):
    """Gives the actor a score for each pair, and the critic the mean of the pairs' embeddings."""

    def __init__(self, num_tasks: int, num_arms: int) -> None:
        super().__init__()
        self.num_tasks = num_tasks
        self.num_arms = num_arms
        # stable-baselines3 reads the sizes of the actor's and the critic's outputs under these two names.
        self.latent_dim_pi = num_tasks * num_arms
        self.latent_dim_vf = _WIDTH
        inputs = len(CELL_FEATURES) + 2  # The other two are the task's progress and the budget left.
        self.actor = nn.Sequential(nn.Linear(inputs, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, 1))
        self.critic = nn.Sequential(nn.Linear(inputs, _WIDTH), nn.Tanh())

    def _cells(self, observations: Any) -> Any:
        """(batch, pairs, inputs): each pair's statistics, its task's progress, and the budget left."""
        num_pairs = self.num_tasks * self.num_arms
        sizes = [num_pairs * len(CELL_FEATURES), self.num_tasks, 1]
        statistics, progress, budget_left = observations[:, : sum(sizes)].split(sizes, dim=1)
        statistics = statistics.reshape(len(observations), -1, num_pairs)  # (batch, features, pairs)
        progress = progress.repeat_interleave(self.num_arms, dim=1)  # (batch, pairs)
        budget_left = budget_left.expand(-1, num_pairs)  # (batch, pairs)
        shared = torch.stack([progress, budget_left], dim=1)  # (batch, 2, pairs)
        return torch.cat([statistics, shared], dim=1).transpose(1, 2)

    def forward_actor(self, observations: Any) -> Any:
        """(batch, pairs) scores."""
        return self.actor(self._cells(observations)).squeeze(2)

    def forward_critic(self, observations: Any) -> Any:
        """(batch, width) mean embeddings."""
        return self.critic(self._cells(observations)).mean(dim=1)

    def forward(self, observations: Any) -> tuple[Any, Any]:
        return self.forward_actor(observations), self.forward_critic(observations)


class _ScoresAsLogits:
    """Mixin for an actor-critic policy with flat actions, whose logits become the pairs' scores."""

    action_space: Any

    def __init__(self, *args: Any, num_tasks: int, **kwargs: Any) -> None:
        self.num_tasks = num_tasks
        super().__init__(*args, **kwargs)
        self.action_net = nn.Identity()

    def _build_mlp_extractor(self) -> None:
        num_arms = int(self.action_space.n) // self.num_tasks
        self.mlp_extractor = _CellScores(self.num_tasks, num_arms)


def resized(policy: Any, num_tasks: int, num_arms: int, observation_space: Any) -> Any:
    """Copy one of the two policies below for other sizes. Its weights do not depend on them."""
    other = copy.copy(policy)
    other._modules = {**policy._modules, "mlp_extractor": copy.copy(policy.mlp_extractor)}
    other.mlp_extractor.num_tasks = num_tasks
    other.mlp_extractor.num_arms = num_arms
    other.observation_space = observation_space
    other.action_space = Discrete(num_tasks * num_arms)
    other.action_dist = type(policy.action_dist)(num_tasks * num_arms)
    return other


class CellPolicy(_ScoresAsLogits, ActorCriticPolicy):
    """The policy for PPO and A2C."""

    __module__ = "repbandit_gym.policy"


class MaskableCellPolicy(_ScoresAsLogits, MaskableActorCriticPolicy):
    """The policy for MaskablePPO."""

    __module__ = "repbandit_gym.policy"
