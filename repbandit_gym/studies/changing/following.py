"""Bringing a study's agent up to date after a change.

Nothing may give a proof a second chance at the same delta. So an agent that `SettlesAgain` keeps its order and its
stakes. Where that cannot be done, the proof *starts again*, and the study counts the starts. docs/studies.md says more.
"""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

from ...interface.guarantees import PROVEN, UNFINISHED, VOID
from ...util import checks
from ...util.errors import InputError, ReplayError
from ..batches.budget import budget_left, fit_last_batch
from ..batches.cache import tell_pending_from_cache
from ..batches.driver import Driver
from ..definition import Definition
from ..records import Progress, Refutation
from ..store import SET_ASIDE, Transaction
from ..store.transaction import PullRow

_MAY_BE_DUE_TO_A_TYPO = {"noise_std", "one level", "theta_bound"}

_log = logging.getLogger("repbandit_gym")


def after_a_correction(db: Transaction, definition: Definition, oldest: int | None, *, withdraws: bool) -> Definition:
    """Follow corrected results, and return the study's arguments after that.

    Args:
        db: The transaction.
        definition: The arguments.
        oldest: The oldest pull of the agent's own whose result has changed, or None if all are from before its start.
        withdraws: Whether any was withdrawn.
    """
    progress = db.progress()
    is_seen = oldest is not None and oldest < _first_unseen_pull(db)
    guesses_from_all_results = progress.done and progress.guarantee not in (PROVEN, UNFINISHED)
    if not (is_seen or guesses_from_all_results):
        db.save_progress(dataclasses.replace(progress, stale=True))
        return definition

    db.batches.forget_refutations()
    refuted = [claim for claim in progress.refuted if claim not in _MAY_BE_DUE_TO_A_TYPO]
    db.save_progress(dataclasses.replace(progress, refuted=refuted))
    driver = Driver(definition)
    if not (driver.can_resume or withdraws) and db.batches.last().number >= definition.first_batch:
        try:  # If it takes the same pulls, this is a run that it could have made without the typo.
            db.save_progress(driver.progress_by_results(db))
        except (ReplayError, InputError):
            pass
        else:
            return definition
    return after_another_question(db, definition, "a result was corrected")


def _first_unseen_pull(db: Transaction) -> int:
    """The id from which on nothing that the agent has reported rests on a pull. Only a stored state shows that."""
    if db.progress().done or db.state() is None:
        return db.count_asked() + 1
    return db.batches.last_of_the_agent().first_pull


def after_a_new_budget(db: Transaction, definition: Definition) -> None:
    """Let the agent go on where it can. A bet is fair whenever it stops, so a proof loses nothing by that."""
    progress = db.progress()
    driver = Driver(definition)
    makes_no_bets = progress.posterior is not None and not driver.proves
    if makes_no_bets and not progress.done and driver.settles_again and _is_last_batch_unseen(db, definition):
        after_another_question(db, definition, "the budget changed")  # A mere look may have planned that batch.
        return
    # The last batch is open again, so nothing that was proven with its results may be shown until it is complete.
    before_the_batch = driver.progress_by_state(db)
    is_complete = progress.done and not progress.truncated and progress.guarantee in (PROVEN, UNFINISHED)
    if before_the_batch is not None:
        fit_last_batch(db, definition)
        if progress.done and progress.guarantee != VOID:
            progress = dataclasses.replace(before_the_batch, stale=True)
        db.save_progress(dataclasses.replace(progress, done=False, truncated=False))
        return
    may_need_more = db.losses.since(definition.first_pull) or definition.leans_on_features
    if not is_complete or (may_need_more and driver.keeps_its_evidence(db)):
        after_another_question(db, definition, "the budget changed")


def after_another_question(db: Transaction, definition: Definition, reason: str) -> Definition:
    """Settle the stored bets again, or else start again. Return the study's arguments after that."""
    driver = Driver(definition)
    if not driver.settles_again:
        return _with_a_new_agent(db, definition, reason)
    if _is_last_batch_unseen(db, definition):
        db.batches.drop_last()
    if not driver.keeps_its_evidence(db):
        db.batches.call_off_stakes()
        definition = _counting_a_start(db, definition, reason)
    db.save_state(None)
    fit_last_batch(db, definition)
    db.save_progress(Driver(definition).progress_by_results(db))
    return definition


def _is_last_batch_unseen(db: Transaction, definition: Definition) -> bool:
    """Whether nobody has asked for any pull of the agent's last batch, so that it may be planned again."""
    last = db.batches.last()
    return last.number >= definition.first_batch and db.count_unasked() == last.size


def with_failing_cells(db: Transaction, definition: Definition, cells: list[list[int]]) -> Definition:
    """Let the agent work without these [task, arm] cells, and with all others. It must keep its evidence."""
    definition = dataclasses.replace(definition, failing=cells)
    db.changes.record("set aside")
    db.changes.save_definition(definition.as_json())
    return after_another_question(db, definition, "a cell failed")


def set_aside(db: Transaction, definition: Definition, ids: list[int]) -> None:
    """Let their batch go on without these pending pulls."""
    db.give(ids, SET_ASIDE)
    db.changes.record("set aside")
    fit_last_batch(db, definition)


def ask_again(db: Transaction, definition: Definition, pulls: Sequence[PullRow]) -> list[int]:
    """Release those of these pulls, set aside before, that fit the budget and need no new start. Give their ids."""
    ids = [number for number, task, arm in pulls if (task, arm) not in definition.idle_cells]
    originals = {number: db.losses.original(number) for number in ids}
    first_unseen = _first_unseen_pull(db) if ids else 0
    is_seen = {number: original < first_unseen for number, original in originals.items()}
    can_follow = any(is_seen.values()) and Driver(definition).keeps_its_evidence(db)
    ids = [
        number for number in ids if originals[number] >= definition.first_pull and (can_follow or not is_seen[number])
    ]
    ids = ids[: budget_left(db, definition)]
    if not ids:
        return ids
    db.give(ids, None)
    fit_last_batch(db, definition)
    tell_pending_from_cache(db, definition)
    if any(is_seen[number] for number in ids):
        # What is shown has counted these pulls against the claim, so it stays true until the agent has their results.
        db.save_state(None)
        db.save_progress(dataclasses.replace(db.progress(), done=False, truncated=False))
    return ids


def _with_a_new_agent(db: Transaction, definition: Definition, reason: str) -> Definition:
    """End the agent's run. A new one starts when the pulls that are out have come back."""
    definition = _keeping_refutations(db, definition, db.progress())
    last = db.batches.last()
    db.batches.resize_last(last.size - db.count_unasked())
    if db.count_asked() >= definition.first_pull:
        definition = _counting_a_start(db, definition, reason)
    restarted = dataclasses.replace(
        definition.with_a_new_order(),  # New stakes cannot be chosen on an order that has been seen.
        first_pull=db.count_asked() + 1,
        first_batch=last.number + 1,
    )
    db.items.end_order()
    db.changes.save_definition(restarted.as_json())
    db.save_state(None)
    db.save_progress(dataclasses.replace(Driver(restarted).try_out(), stale=True))
    return restarted


def _counting_a_start(db: Transaction, definition: Definition, reason: str) -> Definition:
    """Store that the proof has one more start, and say so."""
    before = db.progress()
    definition = dataclasses.replace(definition, restarts=definition.restarts + 1)
    db.changes.save_definition(definition.as_json())
    if before.guarantee in (PROVEN, UNFINISHED):
        _log.warning(
            "The proof starts again, since %s. That withdraws %s and any bound, and raises the chance of an error to "
            "%g. All results are kept",
            reason,
            checks.counted(int(before.certified.sum()), "certificate"),
            min(definition.error_bound, 1),
        )
    return definition


def _keeping_refutations(db: Transaction, definition: Definition, before: Progress) -> Definition:
    """The arguments for a new agent, which may not lean on what the last one refuted. It knows nothing of that."""
    can_do_without = set() if before.guarantee == VOID else {"noise_std", "theta_bound"}
    for claim in sorted(set(before.refuted) - can_do_without):
        db.refute(Refutation(claim, "before the proof started again"))
    done_without: dict[str, Any] = dict.fromkeys(set(before.refuted) & can_do_without)
    return dataclasses.replace(definition, **done_without)
