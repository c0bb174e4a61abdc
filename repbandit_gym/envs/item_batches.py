"""Answering a batch on items. Each entry meets the items that it would meet if the batch were pulled step by step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..interface.batches import Batch, Pulls, Tally
from ..util.checks import Array
from .simulator import MAX_SINGLE_REWARDS, Cells, require_few_pulls, tally_of_rewards
from .supplies import PoolSupply, Supply


class _Runs(NamedTuple):
    """K runs of pulls. Run k belongs to `entries[k]`, and meets the places `firsts[k] + strides[k] * t`, t < length."""

    entries: Array
    firsts: Array
    strides: Array
    lengths: Array


def answer_on_items(supply: Supply, batch: Batch, limit: int, context_rng: Generator, noise_rng: Generator) -> Tally:
    """Make the first `limit` pulls of a batch in a single env, and move its arms on. A refused batch moves none."""
    simulator = supply.simulator
    by_item = isinstance(batch, Pulls) and batch.by_item
    has_pools = isinstance(supply, PoolSupply)
    if not limit or not (has_pools or simulator.model.item_std):  # Items without any effect need no simulation.
        return simulator.answer(batch, limit, 0, context_rng, noise_rng)
    one_pass = int(supply.periods.sum()) * simulator.instance.num_arms if has_pools else 0
    most_rewards = max(MAX_SINGLE_REWARDS, one_pass)
    if by_item or not has_pools:
        require_few_pulls(limit, most_rewards)
    cells = simulator.cells(batch, limit, 0, context_rng)
    tasks = batch.tasks[cells.rows]
    moved = supply.trial()
    runs = _in_order_of_entries(list(_take_turns(moved, tasks, cells)))

    # A run repeats itself after a whole pool, so unless every reward is wanted, one pass with weights is enough.
    periods = supply.periods[tasks[runs.entries]]
    sizes = (runs.lengths if by_item else np.minimum(runs.lengths, periods)).astype(np.int64)
    require_few_pulls(int(sizes.sum()), most_rewards)  # Only a task with many rows can need so many.
    supply.places = moved.places
    run = np.repeat(np.arange(len(sizes)), sizes)
    steps = np.arange(len(run)) - (np.cumsum(sizes) - sizes)[run]
    weights = np.ones(len(run))
    if (sizes < runs.lengths).any():
        whole_passes = (runs.lengths // periods).astype(float)
        weights = whole_passes[run] + (steps < (runs.lengths % periods).astype(np.int64)[run])

    entries = runs.entries[run]
    places = (runs.firsts[run] + runs.strides[run] * steps) % periods[run]
    draws = None if has_pools else simulator.draws(noise_rng, len(run))
    rewards = supply.rewards(0, tasks[entries], cells.actions[entries], places, draws)
    return tally_of_rewards(cells, entries, rewards, weights, by_item=by_item)


def _take_turns(supply: Supply, tasks: Array, cells: Cells) -> Iterator[_Runs]:
    """Move the supply on by the batch's pulls, and give their runs.

    A batch is pulled in passes, so the entries of one task and arm take turns at its items. Their pattern changes
    whenever one of them has made all its pulls. If no task has two rows, each entry is one run.
    """
    keys = tasks * supply.places.shape[2] + cells.actions
    entries = np.argsort(keys, kind="stable")
    left = cells.counts[entries]
    while len(entries):
        _, leaders, groups, sharers = np.unique(
            keys[entries], return_index=True, return_inverse=True, return_counts=True
        )
        turns = np.minimum.reduceat(left, leaders)
        place_in_turn = np.arange(len(entries)) - leaders[groups]
        firsts = supply.places[0, tasks[entries], cells.actions[entries]] + place_in_turn
        yield _Runs(entries, firsts, sharers[groups], turns[groups])
        supply.advance(0, tasks[entries[leaders]], cells.actions[entries[leaders]], turns * sharers)
        left = left - turns[groups]
        entries = entries[left > 0]
        left = left[left > 0]


def _in_order_of_entries(parts: list[_Runs]) -> _Runs:
    """All runs, entry after entry. Those of one entry stay in the order of time."""
    runs = _Runs(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(runs.entries, kind="stable")
    return _Runs(*(field[order] for field in runs))
