"""Any agent's runs on `RepBAI-Shared-v0`, as a Minari data set. Needs the extra `minari`."""

import re
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from ..interface.protocol import Agent
from ..interface.registry import check_methods
from ..util import checks
from ..util.errors import InputError, import_extra
from .runner import agent_rng, prepare

_DATASET_ID = re.compile(r"([\w-]{2,}/)*[\w-]+-v\d+", re.ASCII)


def record_dataset(dataset_id: str, agent: Agent, runs: int, *, seed: int = 0, **arguments: Any) -> Any:
    """Let an agent choose the pulls of some episodes, and store them in Minari's folder of data sets.

    An agent that stops early takes the env's action to stop, if it has one, and otherwise truncates its episode.
    The rewards are the env's, and so score the env's `answer`, not the agent's.

    Args:
        dataset_id: Minari's id, such as "repbandit/bayes-v0".
        agent: Any agent for RepBAI.
        runs: The number of episodes.
        seed: That of the first episode. The others have the next ones.
        **arguments: Those of `RepBAI-Shared-v0`. Minari can make the env again only if JSON can hold them.

    Returns:
        The `MinariDataset`.
    """
    minari = import_extra("minari", "minari")
    buffer_class = import_extra("minari.data_collector", "minari").EpisodeBuffer
    check_methods(agent)
    if not _DATASET_ID.fullmatch(str(dataset_id)):  # Minari would store it, and then fail to list any data set.
        raise InputError(f"dataset_id={dataset_id!r} is not allowed; write it like 'bandits/bayes-v0'")
    if "max_episode_steps" in arguments:
        raise InputError("a time limit would leave the answer unscored; set `pulls_a_task` instead")
    if dataset_id in minari.list_local_datasets():
        raise InputError(f"Minari has a data set {dataset_id!r} already; give another id, or delete that one")
    env = gym.make("RepBAI-Shared-v0", **arguments)
    first = checks.whole("seed", seed, 0)
    buffers = [
        buffer_class(seed=own, **_episode(agent, env, own)) for own in range(first, first + checks.whole("runs", runs))
    ]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Minari asks for an author and a link.
        return minari.create_dataset_from_buffers(dataset_id, buffers, env, algorithm_name=type(agent).__name__)


def _episode(agent: Agent, env: Any, seed: int) -> dict[str, Any]:
    observations = [env.reset(seed=seed)[0]]
    episodes = env.unwrapped.episodes
    agent.reset(prepare(agent, gym.make("RepBAI-v0", **episodes.arguments_of(0))), agent_rng(seed))
    actions, rewards, ends = [], [], [False]
    while not ends[-1]:
        pull = agent.act(0)
        if pull is None and episodes.stop_action is None:
            break
        action = np.array(episodes.stop_action if pull is None else pull, dtype=np.int64)
        observation, reward, ended, _, _ = env.step(action)
        if pull is not None:
            agent.observe(0, pull, episodes.samples.item())
        observations.append(observation)
        actions.append(action)
        rewards.append(reward)
        ends.append(ended)
    if not actions:
        raise InputError(f"{type(agent).__name__} made no pull; record an agent that does")
    return {
        "observations": {name: np.array([own[name] for own in observations]) for name in observations[0]},
        "actions": np.array(actions),
        "rewards": rewards,
        "terminations": ends[1:],
        "truncations": [False] * (len(actions) - 1) + [not ends[-1]],
    }
