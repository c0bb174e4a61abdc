"""Looking back at a table of graded questions: how its arms stand, and what a study would have needed."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from ..envs.core import core_of
from ..instances.base import Instance
from ..instances.pools import Pools
from ..interface.guarantees import PROVEN
from ..interface.registry import make_agent
from ..util import checks
from ..util.errors import InputError
from .runner import run

AGENT = "CertifiedRepBAI"
_NORMAL_QUANTILE = 1.96  # Of a two-sided 95% interval.


def pools_in(instance: Instance) -> Pools:
    """Give the instance's pools, or say how to get some."""
    if instance.pools is None:
        raise InputError("this needs a result for each question; name the column of questions in `item_column`")
    return instance.pools


def standings_of(instance: Instance) -> list[dict[str, Any]]:
    """List every task's arms, the best first, each with its mean, and the best arm's paired lead over it.

    The means and leads are exact on these questions. A lead's `margin` is half of its 95% interval, for questions that
    are a sample of more. It is None where there is one question, or the two arms differ by the same on all.
    """
    pools = pools_in(instance)
    rows = []
    for task, (start, size) in enumerate(zip(pools.starts.tolist(), pools.sizes.tolist(), strict=True)):
        rewards = pools.rewards[start : start + size]
        means = pools.means[task]
        arms = [arm for arm in np.argsort(-means, kind="stable").tolist() if instance.available[task, arm]]
        for arm in arms:
            differences = rewards[:, arms[0]] - rewards[:, arm]
            error = differences.std(ddof=1) / np.sqrt(size) if np.ptp(differences) else None
            rows.append(
                {
                    "task": instance.task_name(task),
                    "arm": instance.arm_name(arm),
                    "questions": size,
                    "mean": float(instance.in_own_units(means[arm])),
                    "lead": float(means[arms[0]] - means[arm]),
                    "margin": None if error is None else float(_NORMAL_QUANTILE * error),
                }
            )
    return rows


def overall_means(instance: Instance, weights: Any) -> list[tuple[str, float]]:
    """List the arms that every task has, the best first, with their means over tasks of these weights."""
    pools = pools_in(instance)
    if isinstance(weights, str):
        weights = pools.sizes if checks.one_of("task_weights", weights, ("equal", "size")) == "size" else None
    if weights is not None and checks.array("task_weights", weights, "(M,)").shape != pools.sizes.shape:
        raise InputError(f"there are {instance.num_tasks} tasks; give one weight for each")
    means = np.average(pools.means, axis=0, weights=weights)
    arms = [arm for arm in np.argsort(-means, kind="stable").tolist() if instance.available[:, arm].all()]
    return [(instance.arm_name(arm), float(instance.in_own_units(means[arm]))) for arm in arms]


def range_of(instance: Instance) -> tuple[float, float]:
    """Give 0 to 1 if that holds every result, and else the range of the results, in the table's own sign."""
    pools = pools_in(instance)
    results = instance.in_own_units(pools.rewards[instance.available[pools.tasks]])
    if results.min() >= 0 and results.max() <= 1:
        return 0.0, 1.0
    return float(results.min()), float(max(results.max(), results.min() + 1e-9 * abs(results.min())))


def narrowest_span(instance: Instance) -> float:
    """Give the least span of any task's results, where results from 0 to 1 count as spanning that."""
    lows, highs = pools_in(instance).extremes()
    lows = lows.min(axis=1, where=instance.available, initial=np.inf)
    highs = highs.max(axis=1, where=instance.available, initial=-np.inf)
    is_a_rate = ((lows >= 0) & (highs <= 1)) | ((lows >= -1) & (highs <= 0))
    spans = np.where(is_a_rate, 1, highs - lows)
    return float(spans[spans > 0].min()) if spans.any() else 1.0


def replayed(instance: Instance, arguments: Mapping[str, Any], runs: int) -> dict[str, Any]:
    """Run the certified agent on the table, in so many orders of the questions, and give what each run took."""
    env = gym.make("RepBAI-v0", instance=instance, **arguments)
    results = [run(make_agent(AGENT), env, seed=seed) for seed in range(runs)]
    pulls_of_everything = pools_in(instance).sizes[:, None] * instance.available
    prices = core_of(env).problem.prices
    return {
        "goal": results[0].goal,
        "promise": results[0].promise,
        "calls": [result.samples for result in results],
        "all_calls": int(pulls_of_everything.sum()),
        "spends": None if prices is None else [result.spend for result in results],
        "full_spend": None if prices is None else float((pulls_of_everything * prices).sum()),
        "proven": sum(result.guarantee == PROVEN for result in results),
        "right": sum(bool(result.correct) for result in results),
    }
