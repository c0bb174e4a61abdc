"""Changing a study: giving pulls up, correcting results, and updating its arguments.

Each function works within one transaction. A change that the agent's state cannot follow makes the agent *start
again*: all certificates are withdrawn, and the results so far become its earlier observations.
docs/changes.md says why.
"""

import dataclasses
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..interface.guarantees import PROVEN, UNFINISHED, VOID
from ..util import checks
from ..util.errors import ConflictError, InputError
from .audit import dropped_values
from .definition import Definition
from .driver import Driver
from .records import Progress, Refutation
from .store import ABANDONED, OBSERVATION, WITHDRAWN, Transaction
from .telling import Told, refute_strays, require_asked

_CORRECTION = "a result was corrected"

_log = logging.getLogger("repbandit_gym")


def abandon(db: Transaction, definition: Definition, causes: Mapping[int, str]) -> Definition:
    """Give these pending pulls up, and return the study's arguments after that."""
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
    for refutation in dropped_values(definition, causes.values()):
        db.refute(refutation)
    if not new or new[-1] < definition.first_pull:
        return definition
    if Driver(definition).remainder(db) is None:
        return start_again(db, definition, "a pull was abandoned")
    _fit_last_batch(db, definition)
    return definition


def correct(db: Transaction, definition: Definition, rewards: Mapping[int, float | None]) -> Definition:
    """Replace or withdraw these pulls' results, and return the study's arguments after that."""
    rewards = dict(rewards)
    asked = require_asked(db, list(rewards))
    given_up = db.changes.given_up(rewards)
    for number, (_, _, old) in asked.items():
        if old is None and number not in given_up:
            raise InputError(f"pull {number} has no result yet; use `tell`, or `abandon`. Nothing changed")
    rewards = {number: reward for number, reward in rewards.items() if reward != asked[number][2]}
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

    db.erase_results(observations({number: asked[number][2] for number in rewards}), WITHDRAWN)
    db.save_results(observations(rewards))
    refute_strays(db, definition, observations(rewards))
    for number in rewards:
        db.changes.record("correct", number, old=asked[number][2])

    progress = db.progress()
    db.save_progress(dataclasses.replace(progress, stale=True))
    first_unseen = db.last_span().end if progress.done else db.last_span().first_pull
    # A result is withdrawn by someone who has seen it, so that is no pull that was lost by chance.
    is_seen = {number: number < first_unseen or None in (rewards[number], asked[number][2]) for number in rewards}
    if any(is_seen[number] and number >= definition.first_pull for number in rewards):
        return start_again(db, definition, _CORRECTION)
    if progress.done and progress.guarantee not in (PROVEN, UNFINISHED):
        return start_again(db, definition, _CORRECTION)  # Its answers rest on all results.
    return definition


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
    rewards: dict[int, float | None] = dict.fromkeys(marks.withdrawn)
    if marks.corrects:
        asked = require_asked(db, told.ids)
        given_up = db.changes.given_up(told.ids)
        results = zip(told.ids, told.rewards.tolist(), strict=True)
        rewards |= {number: new for number, new in results if asked[number][2] is not None or number in given_up}
    definition = abandon(db, correct(db, definition, rewards), dict.fromkeys(marks.lost, "lost"))
    corrected = db.changes.count("correct") - corrected_before
    lost = db.changes.count("abandon") - lost_before
    done = f"Corrected {checks.counted(corrected, 'result')}, and gave up {checks.counted(lost, 'lost pull')}"
    return definition, done if corrected or lost else ""


def update(db: Transaction, definition: Definition, budget: Any, changed: Definition) -> Definition:
    """Give the study a new budget unless that is None, and the tasks, arms and cells of `changed`."""
    if budget is not None:
        changed = dataclasses.replace(changed, budget=checks.whole("budget", budget))
    differences = [
        name
        for name in ("tasks", "arms", "unavailable", "budget")
        if getattr(changed, name) != getattr(definition, name)
    ]
    if not differences:
        return definition
    available = changed.problem().available
    for number, task, arm in db.pending():
        if not available[task, arm]:
            db.give([number], ABANDONED)
            db.changes.record("abandon", number, words="its cell was retired")
    if budget is not None and budget < db.count_spent():
        raise InputError(f"budget={budget} is below the {db.count_spent():,} pulls so far; abandon some, or give more")
    db.changes.record("update", words=", ".join(differences))
    db.changes.save_definition(changed.as_json())
    if differences != ["budget"]:
        return start_again(db, changed, f"the study's {differences[0].replace('unavailable', 'cells')} changed")
    return _with_a_new_budget(db, changed)


def _with_a_new_budget(db: Transaction, definition: Definition) -> Definition:
    """Let the agent go on where it can. A bet is valid whenever it stops, so a proof loses nothing by that."""
    progress = db.progress()
    has_begun = db.last_span().number >= definition.first_batch
    is_complete = progress.done and not progress.truncated and progress.guarantee in (PROVEN, UNFINISHED)
    if is_complete:
        return definition
    # The last batch is open again, so nothing that was proven with its results may be shown until it is complete.
    before_the_batch = Driver(definition).progress_in(db) if has_begun else None
    if before_the_batch is None:
        return start_again(db, definition, "the budget changed")
    _fit_last_batch(db, definition)
    if progress.done and progress.guarantee != VOID:
        progress = dataclasses.replace(before_the_batch, stale=True)
    db.save_progress(dataclasses.replace(progress, done=False, truncated=False))
    return definition


def _fit_last_batch(db: Transaction, definition: Definition) -> None:
    """Let the last batch have as much of its plan as the budget now allows."""
    batch = next(db.batches_from(db.last_span().number))
    size = batch.plan.total
    if definition.budget is not None:
        asked = batch.span.size - db.count_unasked()
        size = min(size, asked + max(definition.budget - db.count_spent(), 0))
    db.changes.resize_batch(batch.span.number, size)


def start_again(db: Transaction, definition: Definition, reason: str) -> Definition:
    """End the agent's run. A new one starts when the pulls that are out have come back."""
    before = db.progress()
    definition = _keeping_refutations(db, definition, before, data_has_changed=reason == _CORRECTION)
    last = db.last_span()
    db.changes.resize_batch(last.number, last.size - db.count_unasked())
    params = dict(definition.params)
    if isinstance(params.get("rounds"), int):  # A trial's seasons are counted over all starts.
        params["rounds"] = max(params["rounds"] - len(db.changes.first_pulls_of_batches(definition.first_batch)), 1)
    has_pulled = db.count_asked() >= definition.first_pull
    restarted = dataclasses.replace(
        definition.with_a_new_order(),  # A new proof cannot bet on an order that has been seen.
        params=params,
        restarts=definition.restarts + has_pulled,
        first_pull=db.count_asked() + 1,
        first_batch=last.number + 1,
    )
    db.items.end_order()
    db.changes.save_definition(restarted.as_json())
    db.save_state(None)
    db.save_progress(dataclasses.replace(Driver(restarted).try_out(db.count_spent()), stale=True))
    if has_pulled and before.guarantee in (PROVEN, UNFINISHED):
        withdrawn = checks.counted(int(before.certified.sum()), "certificate")
        _log.warning(
            "The proof starts again, since %s. That withdraws %s and any bound; all results are kept", reason, withdrawn
        )
    return restarted


def _keeping_refutations(
    db: Transaction, definition: Definition, before: Progress, *, data_has_changed: bool
) -> Definition:
    """The arguments for a new start, which may not lean on what the last one refuted.

    A typo may have refuted a level or a rank, so after a correction those are tested afresh. No typo makes many
    results equal, which is what refutes Gaussian noise.
    """
    refuted = set(before.refuted) & {"gaussian"} if data_has_changed else set(before.refuted)
    if before.guarantee == VOID:
        for claim in sorted(refuted):
            db.refute(Refutation(claim, "before the proof started again"))
        return definition
    done_without: dict[str, Any] = dict.fromkeys(refuted & {"noise_std", "theta_bound"})
    return dataclasses.replace(definition, **done_without)
