"""One agent, one env, one run."""

import contextlib
import dataclasses
import enum
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from ..envs.core import RepBanditEnv, core_of
from ..envs.scoring import Score
from ..interface.batches import SinglePulls
from ..interface.guarantees import VOID, proof_of
from ..interface.problem import Problem
from ..interface.protocol import Agent, BatchedAgent, as_told, check_fit
from ..interface.registry import check_methods, describe_agent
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
        truncated: Whether the budget or a time limit ended the run before the agent did. It is false for an agent that
            meant to spend the budget.
        recommendation: (M,) arms or (M, n) masks for RepBAI, (M, S) actions for RepBPI, or (M, d) weights for
            continuous contexts.
        stage_pulls: `samples` by the agent's stages; empty if it reports none.
        guarantee: "proven" or "heuristic"; "unfinished" if the run ended before its goal was proven; or "proof
            void" if the env, a wrapper or the data broke an assumption of the proof.
        checkpoints: The score of the best guess at each checkpoint, by its pulls. After the end, it is the final one.
        certified: (M,) the tasks whose answer is proven. An unfinished run may have some. Under the goal
            "mean-regret" there are none.
        regret_bound: A proven bound on the mean of `regrets`, which may be infinite. None for a heuristic or a void
            proof.
        goal: The name of the goal, to which `correct` and `guarantee` refer.
        promise: In words, what a proof of that goal shows. It holds only as far as `guarantee` says.
        spend: What the pulls cost, or None without prices.
    """

    samples: int
    truncated: bool
    recommendation: Array
    stage_pulls: dict[str, int]
    guarantee: str = "heuristic"
    checkpoints: dict[int, Score] = dataclasses.field(default_factory=dict)
    certified: Array | None = None
    regret_bound: float | None = None
    goal: str = "best-arm"
    promise: str = ""
    spend: float | None = None

    def finite_regret_bound(self) -> float | None:
        """`regret_bound` as JSON can hold it: None if it is infinite."""
        return None if self.regret_bound == np.inf else self.regret_bound


class _Ending(enum.Enum):
    """Why the pulls of a run came to an end."""

    DECLINED = enum.auto()  # The agent's `act` returned None.
    OUT_OF_BATCHES = enum.auto()  # The agent gave no further batch.
    TRUNCATED = enum.auto()  # The budget, a time limit or `max_pulls` was reached.
    TERMINATED = enum.auto()  # The env's own stopping rule ended the episode.


def run(
    agent: Agent,
    env: gym.Env,
    *,
    seed: int | None = None,
    stepwise: bool = False,
    checkpoints: Sequence[int] = (),
    max_pulls: int | None = None,
) -> Result:
    """Reset the env and the agent, run until one of them stops, and score the answer.

    Args:
        agent: Any object with `reset`, `act`, `observe` and `recommend`.
        env: An env of this package, with any wrappers.
        seed: Seeds the env's noise and contexts and, independently, the agent.
        stepwise: Send every pull through `env.step`. Otherwise a `BatchedAgent` pulls in batches wherever
            that bypasses no wrapper and no overridden method.
        checkpoints: Numbers of pulls at which to score the agent's best guess too.
        max_pulls: Truncate the run once a pull or a batch has passed this many. Unlike a budget, the agent is not told.

    Returns:
        The pulls that the run took, its answer with the score, and what it has proven.

    Example:
        >>> import repbandit_gym as rb
        >>> env = gym.make("RepBAI-v0", num_tasks=4, budget=100)
        >>> result = rb.run(rb.make_agent("RandomPulls"), env, seed=0)
        >>> result.samples
        100
        >>> result.recommendation.shape
        (4,)
    """
    if seed is not None:
        seed = checks.whole("seed", seed, 0)
    core = core_of(env)
    check_methods(agent)
    scorer = Checkpoints(check_checkpoints(checkpoints), core, seed)
    limit = np.inf if max_pulls is None else checks.whole("max_pulls", max_pulls)
    observation, info = env.reset(seed=seed)
    problem = prepare(agent, env)
    agent.reset(problem, agent_rng(seed))

    watch = None
    if isinstance(agent, BatchedAgent) and not stepwise and _can_batch(agent, env):
        ending = _run_in_batches(agent, core, problem.budget, scorer, limit)
    else:
        is_bare = env is core and _is_inherited(core.step, RepBanditEnv.step)
        watch = None if is_bare else WrapperWatch(env)
        with watch.watching() if watch else contextlib.nullcontext():
            ending = _run_pull_by_pull(agent, env, observation, info, watch, scorer, limit)

    recommendation = np.array(agent.recommend())
    score = core.score(recommendation)
    finished = _has_finished(agent, ending)
    proof = proof_of(agent, problem.num_tasks, stopped=finished or ending is _Ending.DECLINED, problem=problem)
    if guarantee_on(agent, env) == VOID or (watch and watch.changed):
        proof = proof.voided()
    stage_pulls = _pulls_by_stage(agent)
    checkpoint_scores = scorer.scores(score)
    # This may call the agent once more, so it comes after all that is read from the agent. It proves nothing.
    truncated = ending is _Ending.TRUNCATED and not finished and not _chose_to_spend(agent, core, problem.budget)
    return Result(
        correct=score.correct,
        task_correct=score.task_correct,
        regrets=score.regrets,
        standard_errors=score.standard_errors,
        samples=core.pulls,
        truncated=truncated,
        recommendation=recommendation.astype(
            float if problem.continuous else bool if problem.goal.has_masks else np.int64
        ),
        stage_pulls=stage_pulls,
        checkpoints=checkpoint_scores,
        guarantee=proof.guarantee,
        certified=proof.certified,
        regret_bound=proof.regret_bound,
        goal=problem.goal.name,
        promise=problem.goal.promise(problem.epsilon),
        spend=core.spend,
    )


def agent_rng(seed: int | None) -> np.random.Generator:
    """The agent's generator. It comes from a hash of the env's seed, so it does not give away the env's noise."""
    if seed is None:
        return np.random.default_rng()
    digest = hashlib.sha256(f"agent {seed}".encode()).digest()
    return np.random.default_rng(int.from_bytes(digest))


def prepare(agent: Any, env: gym.Env) -> Problem:
    """Check that the agent fits the env and that the run can end. An oracle is also shown the instance.

    Returns:
        The problem to hand to the agent. Its budget takes any `TimeLimit` around the env into account.
    """
    core = core_of(env)
    problem = core.problem
    for wrapper in _wrappers(env):
        if isinstance(wrapper, TimeLimit):
            limit = wrapper._max_episode_steps
            problem = dataclasses.replace(problem, budget=min(limit, problem.budget or limit))
    problem = as_told(agent, problem)
    check_fit(agent, problem)
    can_grade_everything = problem.num_items is not None and getattr(agent, "supports_items", False)
    if not problem.is_limited and not can_grade_everything:
        ties = core.describe_ties()
        if ties:
            raise InputError(ties)
    if hasattr(agent, "reveal"):
        if "Oracle" not in type(agent).__name__:
            raise InputError(f"{type(agent).__name__} asks for the truth by `reveal`; put Oracle in its name")
        agent.reveal(core.instance)
    return problem


def _wrappers(env: gym.Env) -> Iterator[gym.Wrapper]:
    """The env's wrappers, from the outermost inwards."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def _can_batch(agent: BatchedAgent, env: gym.Env) -> bool:
    """Whether pulling in batches would bypass no overridden method, and no wrapper that does anything to a pull."""
    return (
        _is_inherited(agent.act, BatchedAgent.act)
        and _is_inherited(agent.observe, BatchedAgent.observe)
        and _is_inherited(env.unwrapped.step, RepBanditEnv.step)
        and all(_only_checks(wrapper) for wrapper in _wrappers(env))
    )


def _is_inherited(method: Any, original: Any) -> bool:
    """Whether a bound method is still this function of the base class."""
    return getattr(method, "__func__", None) is original


def _only_checks(wrapper: gym.Wrapper) -> bool:
    """Whether this is one of Gymnasium's two default wrappers, with its own `step`."""
    return type(wrapper) in (OrderEnforcing, PassiveEnvChecker) and "step" not in vars(wrapper)


def _run_in_batches(
    agent: BatchedAgent, core: RepBanditEnv, budget: int | None, scorer: Checkpoints, limit: float
) -> _Ending:
    """Answer the agent's batches until it has no more, or the budget is spent."""
    has_one_context = core.problem.num_contexts == 1
    has_max_spend = core.problem.max_spend is not None
    while (pulls := core.pulls) != budget and pulls <= limit and not (has_max_spend and core.is_spent):
        batch = agent.next_batch()
        if batch is None:
            return _Ending.OUT_OF_BATCHES
        if type(batch) is SinglePulls and has_one_context:
            for action in batch.actions:
                if pulls >= scorer.due:
                    scorer.take(agent)
                agent.observe_one_pull(core.step(action)[1])
                pulls += 1
                if pulls == budget or (has_max_spend and core.is_spent):
                    break
        else:
            scorer.take_within(agent, batch)
            agent.observe_batch(core.pull_batch(batch))
    return _Ending.TRUNCATED


def _run_pull_by_pull(
    agent: Agent,
    env: gym.Env,
    observation: Any,
    info: dict[str, Any],
    watch: WrapperWatch | None,
    scorer: Checkpoints,
    limit: float,
) -> _Ending:
    """Send every pull through `env.step`, starting from the observation and info of `env.reset`.

    Envs and wrappers for reinforcement learning replace the observation and the reward, and pass the context and the
    noisy sample in `info`. Under any other wrapper that reshapes the observation, the agent gets the env's context.
    """
    core = core_of(env)
    needs_conversion = env is not core or isinstance(env.action_space, Discrete)  # A bare env is fastest on a tuple.
    is_reshaped = env.observation_space != core.observation_space
    while (pulls := core.pulls) <= limit:
        if pulls >= scorer.due:
            scorer.take(agent)
        context = info.get("context", core.context if is_reshaped else observation)
        action = agent.act(context)
        if action is None:
            return _Ending.DECLINED
        env_action = _in_action_space(action, env, core) if needs_conversion else action
        observation, reward, terminated, truncated, info = env.step(env_action)
        sample = info.get("sample", reward)
        if watch:
            watch.compare(context, action, sample)
        agent.observe(context, action, sample)
        if terminated or truncated:
            is_cut_short = truncated or core.is_spent
            return _Ending.TRUNCATED if is_cut_short else _Ending.TERMINATED
    return _Ending.TRUNCATED


def _in_action_space(action: Any, env: gym.Env, core: RepBanditEnv) -> Any:
    """Convert an agent's (task, arm) to the form of the space's own samples, which recorders such as Minari's need."""
    task, arm = core.check_action(action)
    space = env.action_space
    if isinstance(space, Discrete):
        return task * core.problem.num_arms + arm
    return np.array((task, arm), space.dtype) if isinstance(space, MultiDiscrete) else action


def _chose_to_spend(agent: Agent, core: RepBanditEnv, budget: int | None) -> bool:
    """Whether an agent for any mode, which has no `finished`, meant to end on the budget's last pull."""
    if (
        hasattr(agent, "finished")
        or describe_agent(agent)["mode"] != "any"
        or not (core.pulls == budget or core.is_spent)
    ):
        return False
    if getattr(agent, "mode", None) == "any":  # It has declared that it handles a fixed budget.
        return True
    try:
        return agent.act(core.context) is None
    except Exception:  # An agent need not be able to act past its budget. It has then not stopped by itself.
        return False


def _has_finished(agent: Agent, ending: _Ending) -> bool:
    """The agent's own `finished`. Without that attribute, whether it is made to spend a budget, and has spent it."""
    has_spent_its_budget = ending is _Ending.TRUNCATED and getattr(agent, "mode", None) == "fixed-budget"
    return bool(getattr(agent, "finished", has_spent_its_budget))


def _pulls_by_stage(agent: Agent) -> dict[str, int]:
    """The agent's `stage_pulls`, and the pulls of any batch that the run ended in the middle of."""
    stage_pulls = {str(stage): int(pulls) for stage, pulls in getattr(agent, "stage_pulls", {}).items()}
    unrecorded = agent.unrecorded() if isinstance(agent, BatchedAgent) else None
    if unrecorded:
        batch, tally = unrecorded
        stage_pulls[batch.stage] = stage_pulls.get(batch.stage, 0) + tally.total
    return stage_pulls
