"""The agent protocol, and a base class that turns a plan of batches into that protocol."""

import contextlib
import dataclasses
import warnings
from collections.abc import Generator, Iterator
from typing import Any, Protocol

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError, ScheduleError
from .batches import Batch, Tally
from .goals import BestArm, is_redefined
from .problem import Problem
from .registry import agents_for, declared_goals, describe_agent
from .steps import Steps

Plan = Generator[Batch, Tally, Any]
"""A generator that yields batches, and is sent the tally of each."""

MAX_STEPS = 2 * 10**9
"""The most pulls that a batched agent will plan to make one by one: about an hour's work."""

_ONE_AT_A_TIME = "An agent has one pull outstanding at a time; rb.Study can have many"


class Agent(Protocol):
    """The four methods that every agent has. No base class is needed."""

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Forget everything and start on `problem`, drawing any randomness from `rng`."""

    def act(self, observation: Any) -> tuple[int, int] | None:
        """The (task, arm) to pull in this context, or None to stop."""

    def observe(self, observation: Any, action: tuple[int, int], reward: float) -> None:
        """Learn from the reward of `action`, which was taken in the context `observation`."""

    def recommend(self) -> Array:
        """The best guess so far: (M,) arms or (M, n) masks for RepBAI, (M, S) actions for RepBPI, or (M, d) weights."""


def check_fit(agent: Any, problem: Problem) -> None:
    """Raise an `InputError` for a problem that the agent's optional attributes rule out."""
    name = type(agent).__name__
    setting = getattr(agent, "setting", "any")
    if setting in ("BAI", "BPI") and setting != problem.setting:
        raise InputError(
            f"{name} solves Rep{setting}, but this is a Rep{problem.setting} problem; "
            f"use an agent for Rep{problem.setting} (see `repbandit list`) or, to simulate, Rep{setting}-v0 (--env)"
        )
    _require_declared_goals(agent, problem)
    if getattr(agent, "mode", None) == "fixed-budget" and not problem.is_limited:
        raise InputError(f"{name} spends a fixed budget, but the env has none; set `budget`")
    if problem.noise_std is None and getattr(agent, "needs_noise_std", True):
        raise InputError(
            f"{name} needs the noise level, which is hidden; reveal it, give a `reward_range`, or use an agent "
            "that sets `needs_noise_std = False`, such as CertifiedRepBAI"
        )
    if problem.max_items is not None and not getattr(agent, "supports_samples", False):
        raise InputError(f"{name} would not stop at the end of a sample of items; use CertifiedRepBAI or BayesRepBAI")
    if not problem.complete and not getattr(agent, "supports_unavailable", False):
        raise InputError(
            f"{name} does not declare `supports_unavailable`, but {np.sum(~problem.available):,} cells are missing; "
            'use missing="complete" (--missing complete) to keep a large complete block, or another agent'
        )


def as_told(agent: Any, problem: Problem) -> Problem:
    """Give an agent that counts only pulls the budget that `max_spend` would pay for at the mean price."""
    if problem.max_spend is None or problem.budget is not None or getattr(agent, "supports_prices", False):
        return problem
    if describe_agent(agent)["mode"] == "fixed-confidence":
        return problem
    return dataclasses.replace(problem, budget=int(problem.max_spend / problem.prices[problem.available].mean()))


def _require_declared_goals(agent: Any, problem: Problem) -> None:
    """Refuse an agent that would answer another question than the problem's."""
    goal = problem.goal
    declared = declared_goals(agent)
    needed = {goal.kind, "" if problem.candidates is None else "candidates"} - {""}
    if is_redefined(goal) and (declared or not isinstance(goal, BestArm)):  # Any other agent runs, without a proof.
        needed = (needed - {goal.kind}) | {goal.name}
    missing = needed - declared
    if missing:
        others = agents_for(needed)
        raise InputError(
            f"{type(agent).__name__} does not list {' and '.join(map(repr, sorted(missing)))} in its `goals`; "
            + (f"use one of {', '.join(others)}" if others else "use an agent that is written for this goal")
        )


class BatchedAgent:
    """Base for an agent written once, as a generator of batches, that runs in batches or pull by pull.

    A subclass writes `plan`, in which `tally = yield Pulls(counts)` makes pulls, and `recommend`.

    Its `mode` is "fixed-confidence" unless you set it. The hook `record(batch, tally)` sees every tally. Outside a
    study it has one pull out at a time, and it cannot be pickled in mid-run.

    Attributes:
        problem: The problem given to `reset`.
        rng: The generator given to `reset`.
        stage_pulls: The pulls made so far, by the batches' stage names.
        takes_cut_batch: Whether `plan` also receives the tally of a batch that the budget cut short. The plan then
            runs up to its next batch, which is not made.
        planned_pulls: The least the plan will pull, if it knows. Pull-by-pull runs past `MAX_STEPS` are
            refused.

    Example:
        >>> import gymnasium as gym
        >>> import repbandit_gym as rb
        >>> class TenEach(rb.BatchedAgent):
        ...     def plan(self):
        ...         shape = (self.problem.num_tasks, self.problem.num_arms)
        ...         self.sums = np.zeros(shape)
        ...         tally = yield rb.Pulls(np.full(shape, 10))
        ...         self.sums = tally.table(shape)
        ...
        ...     def recommend(self):
        ...         return self.sums.argmax(axis=1)
        >>> rb.run(TenEach(), gym.make("RepBAI-v0", num_tasks=4), seed=0).samples
        200
    """

    setting = "any"
    mode = "fixed-confidence"
    guarantee = "heuristic"
    takes_cut_batch = True
    _supposed: Tally | None = None

    def plan(self) -> Plan:
        """Yield batches, receive their tallies, and return to stop."""
        raise NotImplementedError

    def recommend(self) -> Array:
        """The best guess so far."""
        raise NotImplementedError

    def record(self, batch: Batch, tally: Tally) -> None:
        """Hook that sees every tally, also that of a batch cut short."""

    def reset(self, problem: Problem, rng: np.random.Generator) -> None:
        """Start the plan, and run it up to its first pull."""
        check_fit(self, problem)
        self.problem = problem
        self.rng = rng
        self.stage_pulls: dict[str, int] = {}
        self.planned_pulls = 0
        self._start()

    def _start(self) -> None:
        """Begin a new plan, and run it up to its first batch."""
        self._steps: Steps | None = None
        self._batch: Batch | None = None
        self._plan: Plan | None = self._new_plan()
        self._advance(None)

    def __copy__(self) -> "BatchedAgent":
        """A shallow copy, which shares the running plan. Unlike pickling, this works in mid-run."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> object:
        if getattr(self, "_plan", None) is not None:
            raise TypeError(
                f"{type(self).__name__} cannot be pickled or copied in mid-run; "
                "use rb.Study, which keeps a run in a file"
            )
        return super().__getstate__()

    def _new_plan(self) -> Plan:
        """The plan to run. A subclass may override this to set up its state first, or to choose another plan."""
        return self.plan()

    @property
    def finished(self) -> bool:
        """Whether the plan has come to its end."""
        return self._plan is None

    def next_batch(self) -> Batch | None:
        """The batch that the plan waits for, or None if it has ended or was cut short."""
        if not hasattr(self, "_batch"):
            raise InputError(f"{type(self).__name__} has no problem yet; call reset(problem, rng) first")
        return self._batch

    def observe_batch(self, tally: Tally) -> None:
        """Take the answer to `next_batch()`. A short answer means that the budget has ended the run."""
        if not np.isfinite(tally.sums).all():
            raise InputError("the tally holds a sum that is NaN or infinite; pass finite rewards")
        batch = self._batch
        self._batch = None
        self._steps = None
        if batch is None:
            raise InputError("no batch is waiting for an answer; call next_batch() first")
        pulls_made = tally.total
        self.stage_pulls[batch.stage] = self.stage_pulls.get(batch.stage, 0) + pulls_made
        self.record(batch, tally)
        if pulls_made == batch.total:
            self._advance(tally)
        elif self.takes_cut_batch and self._plan is not None:
            with contextlib.suppress(StopIteration):
                self._plan.send(tally)

    def observe_one_pull(self, reward: float) -> None:
        """Take the next reward of a batch of `SinglePulls`. An agent that decides every pull may have a faster way."""
        action = BatchedAgent.act(self, 0)
        assert action is not None
        BatchedAgent.observe(self, 0, action, reward)

    def unrecorded(self) -> tuple[Batch, Tally] | None:
        """The batch that a pull-by-pull run is in the middle of, with its tally so far."""
        if self._supposed is not None and self._batch is not None:
            return self._batch, self._supposed
        if self._steps is None or self._steps.left == self._steps.batch.total:
            return None
        return self._steps.batch, self._steps.tally()

    @contextlib.contextmanager
    def supposing(self, tally: Tally | None) -> Iterator[None]:
        """Let `unrecorded` give this tally of the waiting batch's first pulls, for a best guess in mid-batch."""
        self._supposed = tally
        try:
            yield
        finally:
            self._supposed = None

    def act(self, observation: Any) -> tuple[int, int] | None:
        """The next pull of the current batch, or None once the plan has ended."""
        steps = getattr(self, "_steps", None)  # It is missing before `reset`, which `next_batch` reports.
        if steps is None:
            batch = self.next_batch()
            if batch is None:
                return None
            steps = self._steps_of(batch)
            self._steps = steps
        if steps.asked is not None:
            warnings.warn(
                f"act was called again before observe, and repeats its action. {_ONE_AT_A_TIME}", stacklevel=2
            )
        return steps.choose(observation)

    def _steps_of(self, batch: Batch) -> Steps:
        """Prepare to make a batch pull by pull, unless the run would take too long."""
        budget = self.problem.budget
        planned = max(batch.total, self.planned_pulls)
        affordable = min(planned, budget) if budget else planned
        if affordable > MAX_STEPS:
            raise ScheduleError(
                f"{type(self).__name__} plans {planned:.3g} pulls, past the limit of {MAX_STEPS:.0e} for a "
                "pull-by-pull run; use rb.run without wrappers or stepwise=True, or set a `budget`"
            )
        steps = Steps(batch, self.problem)
        if budget:
            budget_left = budget - sum(self.stage_pulls.values())
            steps.left_at_budget = batch.total - budget_left
        return steps

    def observe(self, observation: Any, action: tuple[int, int], reward: float) -> None:
        """Take the reward of the pull that `act` asked for."""
        steps = self._steps
        if steps is None or steps.asked is None:
            raise InputError(
                f"observe got the action {action}, but no pull is waiting for its reward. {_ONE_AT_A_TIME}"
            )
        if steps.asked != (action[0], action[1]):
            raise InputError(f"observe got the action {action}, which act did not ask for; pass act's action")
        steps.add(observation, checks.reward(reward))
        if steps.left == 0 or steps.left == steps.left_at_budget:
            self.observe_batch(steps.tally())

    def _advance(self, tally: Any) -> None:
        """Send the plan a tally, or None to start it, and run it up to its next batch that has any pulls."""
        assert self._plan is not None
        try:
            batch = self._plan.send(tally)
            while batch.total == 0:
                empty_tally = Steps(batch, self.problem).tally()
                batch = self._plan.send(empty_tally)
            self._batch = batch
        except StopIteration:
            self._plan = None
