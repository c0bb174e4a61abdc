"""The base envs, `RepBAI-v0` and `RepBPI-v0`."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Discrete, MultiDiscrete

from ..instances import DEFAULT_SEED, bind_own_seed, instance_parameters, make_instance, with_rank
from ..instances.base import Instance
from ..instances.selection import shuffled
from ..interface.batches import Batch, Pulls, Tally
from ..interface.budget import affordable_pulls, can_pay
from ..interface.goal_terms import GoalTerms
from ..interface.goals import Goal, restricted
from ..interface.margin_goals import checked_prices
from ..interface.problem import Problem
from ..interface.registry import GOALS_WITH_TERMS
from ..util import checks
from ..util.errors import InputError
from . import actions
from .assumptions import check_stated_rank, describe_ties, require_true_statements, warn_of_broken_assumptions
from .item_batches import answer_on_items
from .render import History, as_image, as_text
from .rewards import DEFAULT_NOISE, describe_rewards
from .scoring import Score, score
from .simulator import Simulator, streams_of
from .supplies import item_stream_of, supply_of

# Single pulls are drawn ahead in blocks, which start at this size and double. A short episode then wastes few draws.
_FIRST_BLOCK = 64


class RepBanditEnv(gym.Env):
    """Pull one arm of one task at each step. RepBAI is the case of one context.

    Action:
        `MultiDiscrete([M, n])`: (task, arm).

    Observation:
        `Discrete(S)`: the context of the next pull, seen before the task is chosen.

    Reward:
        The noisy sample. It is data to learn from, not a quantity to maximise.

    End:
        Truncated at `budget` pulls, or at `max_spend`. Without a budget, the agent decides when to stop.

    Args:
        instance: An instance, a name, a file's path, a frame, or a function that returns an instance.
        instance_seed: Fixes a random instance. `reset(seed=...)` seeds only noise and contexts.
        shuffle_seed: Puts the tasks and arms in a random order.
        delta: The allowed probability that the answers miss the goal.
        epsilon: The simple regret that a correct answer may have: by default 0 in RepBAI, 0.1 in RepBPI.
        stated_rank: The rank that agents are told: by default the instance's. It does not change the thetas.
        noise: "gaussian", "uniform", "rademacher", "student", "bernoulli", "replay" for a table's own observations,
            "items" for its pools, or a function `noise(rng, size)`, whose draws are multiplied by `noise_std`.
            By default Gaussian, unless the table holds items or counts, or there is a `reward_range`.
        noise_df: The degrees of freedom of "student" noise, above 2: by default 3.
        noise_std: The noise level, or one for each task or cell: by default the instance's own, or else 1.
        item_std: Gives Gaussian rewards an endless supply of items, whose effects have this standard deviation.
        reward_range: (low, high) that no reward leaves, which agents are told.
        reveal_noise: False hides the noise level from agents.
        theta_bound: The bound on the norm of theta that agents are told: by default the largest norm.
        budget: The most pulls in an episode, or None.
        goal: What to find: "best-arm", "mean-regret", "overall", "cheapest", "versus", "top:3", "above:0.7" or
            "below:0.7", or your own goal.
        task_weights: For "overall": "equal", "size" for the tasks' numbers of items, or (M,) numbers.
        margin: For "cheapest" and "versus": how far behind an arm may be, and still do.
        baseline: For "versus": the arm to compare with, by its index or its name.
        prices: What one pull costs: (n,) by arm, or (M, n) by cell.
        max_spend: The most that an episode may cost. It ends when the rest could not pay for the dearest pull.
        render_mode: None, "ansi" or "rgb_array".
        **params: Parameters of the instance, such as `num_tasks`, `dim` and `rank`.

    Attributes:
        problem: What an agent may know.
        instance: The truth, for scoring and analysis.
        stated_instance: The truth with the rank that agents are told, for checking what they assume.
        spend: What the pulls since `reset` have cost, or None without prices.
        supply: The episode's hidden items, or None if pulls are fresh draws.
    """

    metadata = {"render_modes": ["ansi", "rgb_array"], "render_fps": 10}  # noqa: RUF012
    setting: str
    default_epsilon: float
    family = ""
    """The family of the env's named instances, if that is not the setting."""
    default_instance = "paper"
    simulator_class: Any = Simulator
    spend: float | None = None
    _seeded_by: np.random.Generator | None = None
    _history: History | None = None

    def __init__(
        self,
        instance: Any = "paper",
        *,
        instance_seed: int = DEFAULT_SEED,
        shuffle_seed: int | None = None,
        delta: float = 0.005,
        epsilon: float | None = None,
        stated_rank: int | None = None,
        noise: str | Callable[[np.random.Generator, int], Any] = DEFAULT_NOISE,
        noise_df: float | None = None,
        noise_std: Any = None,
        item_std: float | None = None,
        reward_range: tuple[float, float] | None = None,
        reveal_noise: bool = True,
        theta_bound: float | None = None,
        budget: int | None = None,
        goal: Goal | str = "best-arm",
        task_weights: Any = None,
        margin: float | None = None,
        baseline: int | str | None = None,
        prices: Any = None,
        max_spend: float | None = None,
        render_mode: str | None = None,
        **params: Any,
    ) -> None:
        source = self.default_instance if instance is None else instance
        self.family = self.family or self.setting
        for key in params:
            known = checks.parameter_names(RepBanditEnv) + instance_parameters(source, self.family)
            checks.one_of("env parameter", key, known)
        if render_mode:
            checks.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._reward_arguments: dict[str, Any] = {"noise": noise, "noise_std": noise_std, "reward_range": reward_range}
        self._reward_arguments |= {"item_std": item_std, "noise_df": noise_df}
        self._stated_rank = stated_rank
        self._theta_bound = theta_bound
        self._reveal_noise = checks.flag("reveal_noise", reveal_noise)
        epsilon = self.default_epsilon if epsilon is None else epsilon
        self._goal: dict[str, Any] = {"delta": delta, "epsilon": epsilon, "budget": budget, "max_spend": max_spend}
        source = bind_own_seed(source, self.family, params)
        self._unshuffled = make_instance(source, self.family, seed=instance_seed, **params)
        self._prices = None if prices is None else checked_prices(prices)
        pools = self._unshuffled.pools
        terms = GoalTerms(task_weights, margin, _index_of_the_baseline(baseline, self._unshuffled))
        self._unshuffled_goal = terms.build(goal, self._prices, None if pools is None else pools.sizes)
        if shuffle_seed is not None and (self._prices is not None or self._unshuffled_goal.kind in GOALS_WITH_TERMS):
            self.shuffle(None)  # This checks the shapes of all that is to be shuffled.
        self.shuffle(shuffle_seed)
        self.action_space = MultiDiscrete([self.instance.num_tasks, self.instance.num_arms])
        self.observation_space: gym.Space = Discrete(self.instance.num_contexts)
        warn_of_broken_assumptions(self.stated_instance, self.problem, self.simulator.model)

    @property
    def pulls(self) -> int:
        """The pulls made since `reset`."""
        return self._pulls_drawn - len(self._noise_ahead)

    @property
    def is_spent(self) -> bool:
        """Whether `budget` or `max_spend` allows no further pull."""
        return self.pulls == self.problem.budget or not can_pay(self.problem, self.spend or 0.0)

    @property
    def context(self) -> Any:
        """The context of the next pull."""
        return self._context

    def shuffle(self, seed: int | None) -> None:
        """Change `shuffle_seed`. This ends any episode."""
        self._shuffle_seed = None if seed is None else checks.whole("shuffle_seed", seed, 0)
        self._running = False
        # The random numbers of coming pulls. The next pull's are last in each list, where they are quickest to take.
        self._noise_ahead: list[float] = []
        self._contexts_ahead: list[Any] = []
        # The pulls made, and those whose random numbers are waiting. Counting so saves `step` an addition.
        self._pulls_drawn = 0
        self._load(self._unshuffled)

    def _load(self, instance: Instance) -> None:
        """Shuffle the instance if that was asked for, and build the problem and the simulator from it."""
        rewards = describe_rewards(instance, **self._reward_arguments)
        goal = self._unshuffled_goal
        prices = self._prices
        if self._shuffle_seed is not None:
            instance, cells = shuffled(instance, self._shuffle_seed)
            goal = restricted(goal, *(order.ravel() for order in cells))
            if prices is not None:
                prices = np.broadcast_to(prices, instance.available.shape)[cells]
            if rewards.levels is not None:
                rewards = dataclasses.replace(rewards, levels=rewards.levels[cells])
        self._discard_draws()
        self.instance = instance
        self.stated_instance = with_rank(instance, check_stated_rank(self._stated_rank, instance.dim))
        self.problem = Problem(
            **self._told_of_contexts(),
            num_tasks=instance.num_tasks,
            rank=self.stated_instance.rank,
            **rewards.told(instance, self._reveal_noise),
            theta_bound=instance.theta_bound if self._theta_bound is None else self._theta_bound,
            setting=self.setting,
            available=instance.available,
            goal=goal,
            prices=prices,
            **self._goal,
        )
        require_true_statements(instance, self.problem.goal, self._theta_bound)
        self.simulator: Simulator = self.simulator_class(instance, rewards)
        self.supply = supply_of(self.simulator)
        self._prepare_hot_path()

    def _prepare_hot_path(self) -> None:
        """Copy what `step` reads into attributes of the env, and decide whether `step` may take its shortcut."""
        instance = self.instance
        self._means = self.simulator.flat_means
        self._num_arms = instance.num_arms
        self._means_per_task = instance.num_contexts * instance.num_arms
        is_plain = self._means and instance.complete and self.simulator.additive and not self.render_mode
        # The hot path leaves this many draws of each block to the general path. In a plain env that is the last one,
        # which may end the budget. In any other env it is the whole block.
        self._reserved_draws = 1 if is_plain and not self.supply and self._prices is None else Simulator.most_ahead

    def _told_of_contexts(self) -> dict[str, Any]:
        """The arguments of `Problem` that describe the contexts, and what is chosen in them."""
        return {"features": self.instance.features, "candidates": self.instance.candidates}

    def describe_ties(self) -> str:
        """Why no agent could ever stop on this instance, or "" if one can without grading everything."""
        return describe_ties(self.instance, self.problem)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode. Contexts and noise have separate random streams, which go on unless a seed is given."""
        warn_of_ignored_options(options)
        super().reset(seed=seed)
        if self._seeded_by is not self.np_random:
            self._seeded_by = self.np_random
            self._context_rng, self._noise_rng = streams_of(self.np_random)
            self._item_rng = item_stream_of(self.np_random) if self.supply else self._noise_rng
            self._discard_draws()
        if self.supply:
            self.supply.restart(0, self._item_rng)
        # The episode's first context uses up one from the queue, so one more joins its far end.
        self._contexts_ahead[:0] = self.simulator.observations(self._context_rng, 1)
        self._context = self._contexts_ahead.pop()
        self._pulls_drawn = len(self._noise_ahead)
        self.spend = None if self._prices is None else 0.0
        self._running = True
        self._history = History(self.instance) if self.render_mode else None
        return self.context, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Pull once. A bad action raises `InputError` and spends no pull."""
        # The hot path is plain Python on numbers drawn ahead. Anything unusual takes the general path, and so does a
        # task that is too large, by way of an IndexError.
        try:
            task, arm = action if type(action) is tuple else action.tolist()
            if type(task) is type(arm) is int and 0 <= arm < self._num_arms and task >= 0:
                noise = self._noise_ahead
                if len(noise) > self._reserved_draws:
                    mean = self._means[task * self._means_per_task + self._context * self._num_arms + arm]
                    next_context = self._contexts_ahead.pop()
                    self._context = next_context
                    return next_context, mean + noise.pop(), False, False, {}
        except (AttributeError, IndexError, TypeError, ValueError):
            pass
        return self._step_generally(*self.check_action(action))

    def _step_generally(self, task: int, arm: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._require_running()
        if not self._noise_ahead:
            self._draw_block()
        # The simulator may refuse a continuous context, so the draws are used up only after it has answered.
        if self.supply:
            reward = float(self.supply.pull(0, task, arm, self._noise_ahead[-1]))
        else:
            reward = float(self.simulator.rewards(task, self._context, arm, self._noise_ahead[-1]))
        self._noise_ahead.pop()
        self._context = self._contexts_ahead.pop()
        if self._history is not None:
            self._history.add_pull(task, arm, reward)
        if self.spend is not None:
            self.spend += float(self.problem.prices[task, arm])
        if self.is_spent:
            self._end()
        truncated = not self._running
        return self.context, reward, False, truncated, {}

    def _draw_block(self) -> None:
        """Draw the contexts and the noise of the coming single pulls."""
        size = self._within_budget(min(self.simulator.most_ahead, _FIRST_BLOCK + self._pulls_drawn))
        self._contexts_ahead = self.simulator.observations(self._context_rng, size)[::-1]
        self._noise_ahead = self.simulator.draws(self._noise_rng, size)[::-1].tolist()
        self._pulls_drawn += size

    @contextlib.contextmanager
    def reporting_pulls(self, report: Callable[[Any, tuple[int, int], float], None]) -> Iterator[None]:
        """Within the block, pass the context, action and reward of each single pull to `report`, as they truly were."""
        step_generally = self._step_generally

        def reporting_step(task: int, arm: int) -> tuple[Any, float, bool, bool, dict[str, Any]]:
            context = np.copy(self._context)
            outcome = step_generally(task, arm)
            report(context, (task, arm), outcome[1])
            return outcome

        self._step_generally = reporting_step  # type: ignore[method-assign]
        self._reserved_draws = Simulator.most_ahead  # No pull takes the hot path.
        try:
            yield
        finally:
            del self._step_generally
            self._prepare_hot_path()

    def check_action(self, action: Any) -> tuple[int, int]:
        """The task and the arm as Python integers, or an `InputError` that says what is wrong with the action."""
        return actions.check_action(action, self.instance)

    def pull_batch(self, batch: Batch) -> Tally:
        """Make a batch's pulls at once, up to the budget, with the distribution that `step` would give.

        This bypasses wrappers. `repbandit_gym.run` calls it only where there are none to bypass.

        Its memory does not grow with its pulls, except with `by_item` or an `item_std`. Those allow 1e7 pulls in a
        batch, or one pass over all pools. A function as `noise` allows 1e9, a table of contexts 2^62, and continuous
        ones 3e11 / (n d). Three things are approximate:

        - A sum of over 2^46 non-Gaussian noises is Gaussian, since NumPy's binomial loses accuracy there.
        - The scatter of over 256 uniform noises is drawn apart from their sum, from a gamma with its moments.
        - Over 256 draws of Student's t are Gaussians whose random variance is rounded to one of 110 bands.

        Args:
            batch: The pulls to make.

        Returns:
            The counts and the rewards' totals of each (row, context, action) that was pulled.
        """
        self._require_running()
        actions.check_batch(batch, self.instance)
        self._discard_draws()
        pulls = self._within_budget(self._affordable(batch))
        if self.supply:
            tally = answer_on_items(self.supply, batch, pulls, self._context_rng, self._noise_rng)
        else:
            tally = self.simulator.answer(batch, pulls, self._context, self._context_rng, self._noise_rng)
        if pulls and self.problem.num_contexts != 1:
            self._context = self.simulator.observations(self._context_rng, 1)[0]
        if self._history is not None:
            self._history.add_batch(batch, tally)
        self._pulls_drawn += pulls
        if self.spend is not None:
            self.spend += float(tally.counts @ self.problem.prices[batch.tasks[tally.rows], tally.actions])
        if self.is_spent:
            self._end()
        return tally

    def score(self, recommendation: Any) -> Score:
        """Score (M,) arms or (M, n) masks for RepBAI, (M, S) actions for RepBPI, or (M, d) continuous weights."""
        return score(self.instance, recommendation, self.problem.epsilon, self.problem.goal)

    def render(self) -> Any:
        """The pulls and the mean reward seen for each task and arm, as text or as an image."""
        if self.render_mode is None:
            return None
        if self._history is None:
            raise ResetNeeded("there is no episode to render; call env.reset() first")
        draw = as_text if self.render_mode == "ansi" else as_image
        return draw(self._history, self.instance)

    def _affordable(self, batch: Batch) -> int:
        """Count the pulls of a batch that `max_spend` allows."""
        if self.problem.max_spend is None:
            return batch.total
        if not isinstance(batch, Pulls):
            raise InputError("a rule's pulls cannot be priced in advance; run with stepwise=True, or set a `budget`")
        return affordable_pulls(self.problem, batch, self.spend or 0.0)

    def _within_budget(self, pulls: int) -> int:
        """As many of these pulls as the budget still allows."""
        if self.problem.budget is None:
            return pulls
        return min(pulls, self.problem.budget - self.pulls)

    def _discard_draws(self) -> None:
        self._pulls_drawn = self.pulls
        self._noise_ahead = []
        self._contexts_ahead = []

    def _end(self) -> None:
        self._discard_draws()
        self._running = False

    def _require_running(self) -> None:
        if not self._running:
            cause = "the episode has ended" if self.pulls else "no episode has started"
            raise ResetNeeded(f"{cause}; call env.reset() before the next pull")


class RepBAIEnv(RepBanditEnv):
    """Find each task's best arm. See `RepBanditEnv`."""

    setting = "BAI"
    default_epsilon = 0.0


class RepBPIEnv(RepBanditEnv):
    """Find a near-best policy for each task, under random contexts. See `RepBanditEnv`."""

    setting = "BPI"
    default_epsilon = 0.1


def _index_of_the_baseline(baseline: int | str | None, instance: Instance) -> int | None:
    if not isinstance(baseline, str):
        return baseline
    names = [instance.arm_name(arm) for arm in range(instance.num_arms)]
    return names.index(checks.one_of("baseline", baseline, names))


def warn_of_ignored_options(options: dict[str, Any] | None) -> None:
    """Tell the caller of `reset` that its options do nothing. This is no error, as a wrapper may have used them."""
    ignored = [repr(key) for key in options or () if key != "reset_mask"]  # Vector envs use that one.
    if ignored:
        warnings.warn(
            f"reset ignores the options {checks.listing(ignored)}; pass the env's arguments to gym.make instead",
            stacklevel=3,
        )


def core_of(env: Any) -> RepBanditEnv:
    """The env under all wrappers, which must be one of this package's."""
    core = getattr(env, "unwrapped", None)
    if not isinstance(core, RepBanditEnv):
        raise InputError(f"{env!r} is not a single RepBandit env; build one with gym.make('RepBAI-v0')")
    return core
