"""Changing a study: giving pulls up, correcting results, and updating its arguments.

Each function works within one transaction. `following.py` brings the agent up to date afterwards.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...util import checks
from ...util.errors import ConflictError, InputError
from ..batches.budget import fit_last_batch, spend_of
from ..batches.telling import Told, refute_refused, refute_strays, require_asked
from ..definition import Definition
from ..store import ABANDONED, OBSERVATION, SET_ASIDE, WITHDRAWN, Transaction
from . import following


def abandon(db: Transaction, definition: Definition, causes: Mapping[int, str]) -> None:
    """Give these pending pulls up. Where a proof needs them, they are replaced when their batch is complete."""
    asked = require_asked(db, list(causes))
    for number, (_, _, reward) in asked.items():
        if reward is not None:
            raise ConflictError(
                f"pull {number} has the result {reward!r}; use `correct` to withdraw it. Nothing changed"
            )
    new = sorted(causes.keys() - db.changes.given_up(causes).keys())
    db.give(new, ABANDONED)
    for number in new:
        db.changes.record("abandon", number, words=causes[number])
    refute_refused(db, new)
    fit_last_batch(db, definition)


def correct(db: Transaction, definition: Definition, rewards: Mapping[int, float | None]) -> Definition:
    """Replace or withdraw these pulls' results, and return the study's arguments after that."""
    rewards = dict(rewards)
    asked = require_asked(db, list(rewards))
    given_up = _without_a_result_to_come(db)
    for number, (_, _, old) in asked.items():
        if old is None and number not in given_up:
            raise InputError(f"pull {number} has no result yet; use `tell`, or `abandon`. Nothing changed")
    rewards = {number: reward for number, reward in rewards.items() if reward != asked[number][2]}
    for number in rewards:  # A late result makes the pull that replaces it needless.
        db.give(db.losses.other_tries(number) if asked[number][2] is None else (), ABANDONED)
    if definition.order is not None:  # An item has one result, however many pulls have met it.
        for number in list(rewards):
            rewards = dict.fromkeys(db.items.copies_of(number), rewards[number]) | rewards
            db.items.drop_from_cache(number)
        asked = db.look_up(list(rewards))
        rewards = {number: reward for number, reward in rewards.items() if reward != asked[number][2]}
    if not rewards:
        return definition

    def observations(values: Mapping[int, float | None]) -> Any:
        rows = [(number, *asked[number][:2], value, 1) for number, value in values.items() if value is not None]
        return np.array(rows, OBSERVATION)

    if definition.order is None:
        _keep_one_draw_a_place(db, rewards, late=[number for number in rewards if asked[number][2] is None])
    spent_before_the_start = db.count_spent(definition.first_pull)
    db.erase_results(observations({number: asked[number][2] for number in rewards}), WITHDRAWN)
    db.save_results(observations(rewards))
    refute_strays(db, definition, observations(rewards))
    for number in rewards:
        db.changes.record("correct", number, old=asked[number][2])

    fit_last_batch(db, definition)
    oldest = min(
        (number for number in map(db.losses.original, rewards) if number >= definition.first_pull), default=None
    )
    if definition.budget is not None and db.count_spent(definition.first_pull) != spent_before_the_start:
        oldest = definition.first_pull  # A late result has changed the budget with which the agent started.
    return following.after_a_correction(db, definition, oldest, withdraws=None in rewards.values())


def _keep_one_draw_a_place(db: Transaction, rewards: Mapping[int, float | None], late: list[int]) -> None:
    """Note which of these changes would put another draw into a settled bet, and so give it a second chance.

    A draw that is withdrawn after its bet was settled *forfeits* that bet. A `late` result is *spare*, and enters no
    bet, if another pull has filled its place.
    """
    last_is_settled = db.batch_is_complete() and (db.progress().done or db.state() is None)
    for number in (db.losses.original(number) for number, reward in rewards.items() if reward is None):
        if last_is_settled or number < db.batches.last_of_the_agent().first_pull:
            db.changes.record("forfeit", number)
    for number in late:
        others = db.look_up(db.losses.other_tries(number))
        if any(reward is not None or db.holder_of(other) == WITHDRAWN for other, (_, _, reward) in others.items()):
            db.changes.record("spare", number)


def _without_a_result_to_come(db: Transaction) -> set[int]:
    return {number for how in (ABANDONED, WITHDRAWN, SET_ASIDE) for number, _, _ in db.held_by(how)}


class Marks(NamedTuple):
    """What a sheet changes: the pulls that it calls lost, those that it withdraws, and whether it may correct."""

    lost: list[int]
    withdrawn: list[int]
    corrects: bool


def apply_marks(db: Transaction, definition: Definition, told: Told, marks: Marks) -> tuple[Definition, str]:
    """Make a sheet's changes, before its results are stored.

    Returns:
        The study's arguments after that, and a sentence on what was changed, or "" if nothing was.
    """
    corrected_before = db.changes.count("correct")
    lost_before = db.changes.count("abandon")
    # A sheet that is told again must not undo what has been corrected since. With `corrects`, it is meant to.
    # A correction whose old result is None has followed a withdrawal or a loss.
    restored = set() if marks.corrects else {change.pull for change in db.changes.all("correct") if change.old is None}
    rewards: dict[int, float | None] = {number: None for number in marks.withdrawn if number not in restored}
    if marks.corrects:
        asked = require_asked(db, told.ids)
        given_up = _without_a_result_to_come(db)
        results = zip(told.ids, told.rewards.tolist(), strict=True)
        rewards |= {number: new for number, new in results if asked[number][2] is not None or number in given_up}
    definition = correct(db, definition, rewards)
    was_abandoned = {change.pull for change in db.changes.all("abandon")}
    abandon(db, definition, {number: "lost" for number in marks.lost if number not in was_abandoned})
    corrected = db.changes.count("correct") - corrected_before
    lost = db.changes.count("abandon") - lost_before
    done = f"Corrected {checks.counted(corrected, 'result')}, and gave up {checks.counted(lost, 'lost pull')}"
    return definition, done if corrected or lost else ""


def update(db: Transaction, definition: Definition, changed: Definition) -> None:
    """Give the study the budget, epsilon, tasks, arms and cells of `changed`."""
    names = ("tasks", "arms", "unavailable", "failing", "epsilon", "budget", "max_spend")
    differences = [name for name in names if getattr(changed, name) != getattr(definition, name)]
    if not differences:
        return
    for number, task, arm in db.pending():
        if (task, arm) in changed.idle_cells:
            db.give([number], ABANDONED)
            db.changes.record("abandon", number, words="its cell was retired")
    if "budget" in differences and (changed.budget or 0) < db.count_spent():
        raise InputError(
            f"budget={changed.budget} is below the {db.count_spent():,} pulls so far; abandon some, or give more"
        )
    if "max_spend" in differences and (changed.max_spend or 0) < (spend := spend_of(db, definition) or 0):
        raise InputError(f"max_spend={changed.max_spend:g} is below the spend of {spend:g} so far; give more")
    differences = list(dict.fromkeys("budget" if name == "max_spend" else name for name in differences))
    db.changes.record("update", words=", ".join(differences))
    db.changes.save_definition(changed.as_json())
    if differences == ["budget"]:
        following.after_a_new_budget(db, changed)
    else:
        what = {"unavailable": "cells", "failing": "cells"}.get(differences[0], differences[0])
        changed = following.after_another_question(db, changed, f"the study's {what} changed")
    brought_back = definition.idle_cells - changed.idle_cells
    has_failed = db.failures()  # Such a pull waits for a `run`. Any other has waited only for its cell, or for budget.
    due = [pull for pull in db.held_by(SET_ASIDE) if pull[1:] in brought_back or pull[0] not in has_failed]
    following.ask_again(db, changed, due)
