"""One agent, one env, one run."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from ..envs.core import RepBanditEnv, core_of
from ..envs.scoring import Score
from ..interface.guarantees import VOID, proof_of
from ..interface.problem import Problem
from ..interface.protocol import Agent, BatchedAgent, check_fit
from ..interface.registry import check_methods
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .checkpoints import Checkpoints, check_checkpoints
from .labels import WrapperWatch, guarantee_on


@dataclass(frozen=True, eq=False)
class Result(Score):
    """What a run cost, and the `Score` of its answer.

    Attributes:
        samples: Every pull made.
        truncated: Whether the budget or a time limit ended the run before the agent did.
        recommendation: (M,) arms for RepBAI, (M, S) actions for RepBPI, (M, d) weights for continuous contexts.
        stage_pulls: `samples` by the agent's stages; empty if it reports none.
        guarantee: "proven" or "heuristic"; "unfinished" if the run ended before every task was proven; or "proof
            void" if the env, a wrapper or the data broke an assumption of the proof.
        checkpoints: The score of the best guess at each checkpoint, by its pulls. After the end, it is the final one.
        certified: (M,) the tasks whose answer is proven. An unfinished run may have some.
    """

    samples: int
    truncated: bool
    recommendation: Array
    stage_pulls: dict[str, int]
    guarantee: str = "heuristic"
    checkpoints: dict[int, Score] = dataclasses.field(default_factory=dict)
    certified: Array | None = None


def run(
    agent: Agent, env: gym.Env, *, seed: int | None = None, stepwise: bool = False, checkpoints: Sequence[int] = ()
) -> Result:
    """Reset the env and the agent, run until one of them stops, and score the answer.

    Args:
        agent: Any object with `reset`, `act`, `observe` and `recommend`.
        env: An env of this package, with any wrappers.
        seed: Seeds the env's noise and contexts and, independently, the agent.
        stepwise: Send every pull through `env.step`. Otherwise a `BatchedAgent` pulls in batches wherever
            that bypasses no wrapper and no overridden method.
        checkpoints: Numbers of pulls at which to score the agent's best guess too.
    """
    seed = None if seed is None else checks.whole("seed", seed, 0)
    core = core_of(env)
    check_methods(agent)
    marks = Checkpoints(check_checkpoints(checkpoints), core, seed)
    observation, info = env.reset(seed=seed)
    problem = prepare(agent, env)
    agent.reset(problem, agent_rng(seed))
    watch = None
    if isinstance(agent, BatchedAgent) and not stepwise and _can_batch(agent, env):
        while core.pulls != problem.budget and (batch := agent.next_batch()) is not None:
            marks.before(agent, batch)
            agent.observe_batch(core.pull_batch(batch))
        cut = core.pulls == problem.budget
        declined = False
    else:
        watch = None if env is core else WrapperWatch(env)
        with watch.watching() if watch else contextlib.nullcontext():
            ending = _step_through(agent, env, observation, info, watch, marks)
        cut = ending == "truncated"
        declined = ending == "declined"

    recommendation = np.array(agent.recommend())
    score = core.score(recommendation)
    finished = getattr(agent, "finished", cut and getattr(agent, "mode", None) == "fixed-budget")
    proof = proof_of(agent, problem.num_tasks, stopped=bool(declined or finished))
    if guarantee_on(agent, env) == VOID or (watch and watch.changed):
        proof = proof.voided()
    stages = {str(stage): int(pulls) for stage, pulls in getattr(agent, "stage_pulls", {}).items()}
    if isinstance(agent, BatchedAgent) and (rest := agent.unrecorded()):
        stages[rest[0].stage] = stages.get(rest[0].stage, 0) + rest[1].total
    return Result(
        correct=score.correct,
        task_correct=score.task_correct,
        regrets=score.regrets,
        samples=core.pulls,
        truncated=cut and not finished,
        standard_errors=score.standard_errors,
        recommendation=recommendation.astype(float if problem.continuous else np.int64),
        stage_pulls=stages,
        checkpoints=marks.scores(score),
        guarantee=proof.guarantee,
        certified=proof.certified,
    )


def agent_rng(seed: int | None) -> np.random.Generator:
    """The agent's generator. It comes from a hash of the env's seed, so it does not give away the env's noise."""
    if seed is None:
        return np.random.default_rng()
    return np.random.default_rng(int.from_bytes(hashlib.sha256(f"agent {seed}".encode()).digest()))


def prepare(agent: Any, env: gym.Env) -> Problem:
    """The problem to hand to `agent`, once it is clear that the run can end. Oracles get the instance."""
    core = core_of(env)
    problem = core.problem
    for wrapper in _wrappers(env):
        if isinstance(wrapper, TimeLimit):
            limit = wrapper._max_episode_steps
            problem = dataclasses.replace(problem, budget=min(limit, problem.budget or limit))
    check_fit(agent, problem)
    if problem.budget is None and (ties := core.describe_ties()):
        raise InputError(ties)
    if hasattr(agent, "reveal"):
        if "Oracle" not in type(agent).__name__:
            raise InputError(f"{type(agent).__name__} asks for the truth by `reveal`; put Oracle in its name")
        agent.reveal(core.instance)
    return problem


def _wrappers(env: gym.Env) -> Iterator[gym.Wrapper]:
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _can_batch(agent: BatchedAgent, env: gym.Env) -> bool:
    methods = [(agent.act, BatchedAgent.act), (agent.observe, BatchedAgent.observe)]
    steps = [(env.unwrapped.step, RepBanditEnv.step)]
    return all(getattr(bound, "__func__", None) is plain for bound, plain in (*methods, *steps)) and all(
        type(wrapper) in (OrderEnforcing, PassiveEnvChecker) and "step" not in vars(wrapper)
        for wrapper in _wrappers(env)
    )


def _step_through(
    agent: Agent, env: gym.Env, observation: Any, info: dict[str, Any], watch: WrapperWatch | None, marks: Checkpoints
) -> Literal["declined", "truncated", "terminated"]:
    """Run pull by pull, and say how the run ended: the agent declined to pull, or the env cut it short or ended it.

    Envs and wrappers for reinforcement learning replace the observation and the reward, and pass the
    context and the noisy sample in `info`. Under any other wrapper that reshapes it, the agent gets the env's context.
    """
    core = core_of(env)
    flat, reshaped = isinstance(env.action_space, Discrete), env.observation_space != core.observation_space
    while True:
        if core.pulls >= marks.due:
            marks.take(agent)
        context = info.get("context", core.context if reshaped else observation)
        action = agent.act(context)
        if action is None:
            return "declined"
        given: Any = action
        if flat:
            task, arm = core.check_action(action)
            given = task * core.problem.num_arms + arm
        observation, reward, terminated, truncated, info = env.step(given)
        reward = info.get("sample", reward)
        if watch:
            watch.compare(context, action, reward)
        agent.observe(context, action, reward)
        if terminated or truncated:
            return "truncated" if truncated or core.pulls == core.problem.budget else "terminated"
