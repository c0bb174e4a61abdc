"""What an agent's proof assumes, and what a run of it has proven."""

from collections.abc import Collection
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..util.checks import Array
from .abilities import Certifies
from .goals import Overall
from .problem import Problem
from .registry import describe_agent

PROVEN = "proven"
UNFINISHED = "unfinished"
"""The label of a proof that was not completed for every task."""
VOID = "proof void"
"""The label of a proof whose assumptions do not hold."""

# Every assumption that a proof may make, in words. Labels check these names, and a study's claim spells them out.
_IN_WORDS = {
    "independent": "the measurements are independent",
    "fresh pulls": "every pull is a fresh draw",
    "items": "an arm's result on an item does not depend on when it is measured",
    "independent items": "the items are independent, and the arms' noises on one are too",
    "contexts": "the contexts are independent and identically distributed",
    "linear": "the means are linear in the features",
    "reward_range": "every reward lies in the reward_range from {low:g} to {high:g}",
    "noise_std": "the noise is at most {noise_std:g} (sub-Gaussian at noise_std)",
    "gaussian": "the noise is Gaussian",
    "one level": "it has one level in all tasks and arms",
    "one level a task": "it has one level within each task",
    "rank": "the stated rank holds",
    "theta_bound": "no theta is longer than theta_bound={theta_bound:g}",
    "diversity": "the tasks are diverse",
}


def assumptions_of(agent: Any, problem: Problem) -> set[str]:
    """What the proof needs on this problem: the agent's `assumes_on(problem)` if it has one, or else its `assumes`."""
    assumed = set(agent.assumes_on(problem) if hasattr(agent, "assumes_on") else getattr(agent, "assumes", ()))
    if problem.paired:
        assumed.add("items" if getattr(agent, "supports_items", False) else "fresh pulls")
    return assumed


def every_assumption(declared: Collection[str], problem: Problem, refuted: Collection[str] = ()) -> list[str]:
    """The names of all that a proof rests on, in the order in which to state them.

    Args:
        declared: The agent's own, from `assumptions_of`. Every proof is also taken to need what the problem states.
        problem: The problem that the agent was given.
        refuted: The claims that the agent has found false, and has done without.
    """
    bounded = problem.reward_range is not None
    is_pool = problem.num_items is not None
    implied = {
        "independent": not problem.paired,
        "independent items": problem.paired and not is_pool,
        "contexts": problem.setting == "BPI",
        "linear": not problem.paired,
        "reward_range": bounded,
        "noise_std": problem.given("noise_std") and not (is_pool or (bounded and _is_half_of_the_range(problem))),
        "theta_bound": problem.given("theta_bound"),
    }
    names = {name for name, applies in implied.items() if applies and name not in refuted} | set(declared)
    known = [name for name in _IN_WORDS if name in names]
    return known + sorted(names - set(known))


def _is_half_of_the_range(problem: Problem) -> bool:
    """Whether the noise level is the one that the range implies, and so is no further assumption."""
    low, high = problem.reward_range or (0, 0)
    return (problem.noise_std or 0) >= (high - low) / 2


def in_words(assumption: str, problem: Problem, own_range: Collection[float] | None = None) -> str:
    """One assumption as a clause. `own_range` is the range in the user's sign, where that is not the problem's."""
    if assumption not in _IN_WORDS:
        return assumption
    low, high = own_range or problem.reward_range or (-np.inf, np.inf)
    return _IN_WORDS[assumption].format(
        low=low, high=high, noise_std=problem.noise_std or 0, theta_bound=problem.theta_bound
    )


def trusted_rank(agent: Any, problem: Problem) -> int:
    """The agent's own `rank` if that is a whole number, or else the problem's."""
    rank = getattr(agent, "rank", None)
    return int(rank) if isinstance(rank, Integral) else problem.rank


def relabel(agent: Any, problem: Problem) -> None:
    """Void a proven agent's `guarantee` while its problem lacks a value that the proof needs, or has items."""
    if agent.guarantee in (PROVEN, UNFINISHED, VOID):
        needed = assumptions_of(agent, problem) & {"theta_bound"}
        if getattr(agent, "needs_noise_std", True):
            needed.add("noise_std")
        ignores_items = "fresh pulls" in assumptions_of(agent, problem)
        agent.guarantee = PROVEN if all(map(problem.given, needed)) and not ignores_items else VOID


def weaker(guarantee: str, news: str) -> str:
    """The label of a proof after `news` of a part of it. A void proof stays void, and a heuristic stays one."""
    order = [PROVEN, UNFINISHED, VOID]
    if guarantee in order and news in order:
        return max(guarantee, news, key=order.index)
    return guarantee


@dataclass(frozen=True, eq=False)
class Proof:
    """What a run has proven, if its assumptions hold.

    Attributes:
        guarantee: "proven", "unfinished", "proof void" or "heuristic".
        certified: (M,) the tasks whose answer is proven. Under the goal of a mean regret there are none.
        regret_bound: A proven bound on the answers' mean regret, which may be infinite. None if there is no proof.
    """

    guarantee: str
    certified: Array
    regret_bound: float | None = None

    def voided(self) -> "Proof":
        """The same after an assumption has failed."""
        return Proof(weaker(self.guarantee, VOID), np.zeros_like(self.certified))


def proof_of(agent: Any, num_tasks: int, *, stopped: bool, problem: Problem | None = None) -> Proof:
    """What an agent has proven when its run ends.

    Args:
        agent: Its `certified`, if it has one, names the proven tasks. Otherwise it proves all or none.
            Its `regret_bound`, if it keeps one, decides whether it has proven a mean regret.
        num_tasks: M.
        stopped: Whether the agent itself ended the run.
        problem: Gives the goal and epsilon. Without it the goal is every task's best arm, and the only finite bound is
            the agent's own.
    """
    guarantee = describe_agent(agent)["guarantee"]
    no_task = np.zeros(num_tasks, dtype=bool)
    if guarantee not in (PROVEN, UNFINISHED):
        return Proof(guarantee, no_task)
    bound = _own_regret_bound(agent)
    is_by_task = problem is None or problem.goal.is_by_task
    if problem is not None and not is_by_task and bound is not None:
        return Proof(PROVEN if bound <= problem.epsilon else UNFINISHED, no_task, bound)

    certified = _certified_tasks(agent, num_tasks, by_default=stopped and guarantee == PROVEN)
    if problem is not None:
        certified = jointly(certified, problem)
    if bound is None:
        # If no task loses more than epsilon, neither does their mean.
        bound = problem.epsilon if problem is not None and certified.all() else np.inf
    return Proof(PROVEN if certified.all() else UNFINISHED, certified if is_by_task else no_task, bound)


def jointly(certified: Array, problem: Problem) -> Array:
    """Give the (M,) certified tasks. One answer for all tasks is certified in all of them, or in none."""
    return certified & certified.all() if isinstance(problem.goal, Overall) else certified


def _certified_tasks(agent: Any, num_tasks: int, by_default: bool) -> Array:
    """(M,) the agent's own `certified`, or `by_default` in every task if it has none."""
    certified = agent.certified if isinstance(agent, Certifies) else None
    if isinstance(certified, np.ndarray | list) and np.shape(certified) == (num_tasks,):
        return np.array(certified, dtype=bool)
    return np.full(num_tasks, by_default)


def _own_regret_bound(agent: Any) -> float | None:
    """The agent's `regret_bound`, or None if it keeps none."""
    bound = getattr(agent, "regret_bound", None)
    if not isinstance(bound, Real) or isinstance(bound, bool):
        return None
    # No regret is negative, so a negative bound has failed, as has NaN. Neither proves anything.
    return float(bound) if float(bound) >= 0 else np.inf
