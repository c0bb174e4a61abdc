"""Earlier results on known items. They are only looked up when the hidden order reaches them.

Nobody knows how they were chosen, so no agent sees them before that.
"""

import numpy as np

from ...util.checks import Array
from ...util.errors import ConflictError
from ..definition import Definition
from ..store import ITEM_RESULT, OBSERVATION, Transaction
from .budget import fit_last_batch

_CELL_AND_ITEM = ["task", "arm", "item"]


def cached_rewards(db: Transaction, definition: Definition, meetings: Array) -> Array:
    """The cached result of each of these `MEETING`s, or NaN. A second pass over a pool is always measured."""
    rewards = np.full(len(meetings), np.nan)
    order = definition.order
    if order and (db.items.count_cached() or definition.first_pull > 1):
        for index, (_, task, arm, place, item) in enumerate(meetings.tolist()):
            reward = db.items.cached_reward(task, arm, item)
            if reward is not None and place < order.count_in(task):
                rewards[index] = reward
    return rewards


def as_observations(meetings: Array, rewards: Array) -> Array:
    """Give an `OBSERVATION` of one reward for each of these `MEETING`s or `ITEM_RESULT`s."""
    results = np.ones(len(meetings), OBSERVATION)
    for field in ("id", "task", "arm"):
        results[field] = meetings[field]
    results["total"] = rewards
    return results


def tell_from_cache(db: Transaction, definition: Definition, meetings: Array, rewards: Array) -> None:
    """Store the results of those pending pulls for which `cached_rewards` gave one."""
    results = as_observations(meetings, rewards)[~np.isnan(rewards)]
    db.save_results(results)
    if definition.cache_is_free and len(results):
        db.items.make_free(results["id"].tolist())
        fit_last_batch(db, definition)


def tell_pending_from_cache(db: Transaction, definition: Definition) -> None:
    """Store the result of every pending pull that the cache has one for."""
    if definition.order is not None:
        pending = db.items.pending()
        tell_from_cache(db, definition, pending, cached_rewards(db, definition, pending))


def store_in_cache(db: Transaction, definition: Definition, results: Array) -> int:
    """Cache these `ITEM_RESULT`s, and give how many were new. Pending pulls that meet them are told at once."""
    order = definition.order
    if order is None or not len(results):
        return 0
    held = first_on_each_item(np.concatenate([db.items.results(), db.items.cache()]))
    known = dict(zip(held[_CELL_AND_ITEM].tolist(), held["total"].tolist(), strict=True))
    new = []
    for _, task, arm, _, item, reward in results.tolist():
        before = known.get((task, arm, item))
        if before is None:
            known[task, arm, item] = reward
            new.append((0, task, arm, 0, item, reward))
        elif before != reward:
            raise ConflictError(
                f"arm {definition.arms[arm]!r} has the results {before!r} and {reward!r} on the item "
                f"{order.id_of(task, item)!r} of task {definition.tasks[task]!r}; an item has one result, which cannot "
                "change, so remove the later row. Nothing was stored"
            )
    db.items.add_to_cache(np.array(new, ITEM_RESULT))
    tell_pending_from_cache(db, definition)
    return len(new)


def first_on_each_item(results: Array) -> Array:
    """These `ITEM_RESULT`s, without any whose task, arm and item an earlier one has."""
    keys = np.column_stack([results[field] for field in _CELL_AND_ITEM])
    _, first = np.unique(keys, axis=0, return_index=True)
    return results[np.sort(first)]


def unused_cache(db: Transaction) -> Array:
    """The cached results that no pull has met."""
    told = db.items.results()
    distinct = first_on_each_item(np.concatenate([told, db.items.cache()]))
    return distinct[distinct["id"] == 0]
