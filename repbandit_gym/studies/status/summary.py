"""Where a study stands."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...interface.abilities import Posterior
from ...interface.guarantees import PROVEN, UNFINISHED, every_assumption, jointly
from ...interface.problem import Problem
from ...util.checks import Array
from ...util.totals import Totals
from ..audit import refute_stated_level
from ..batches.budget import pulls_left, spend_of
from ..batches.cache import as_observations, first_on_each_item, unused_cache
from ..batches.linearity import lacks_a_check, refute_linearity
from ..batches.replacing import count_unasked
from ..definition import Definition
from ..earlier import cell_totals, distinct_results
from ..open_file import OpenFile
from ..records import Progress
from ..store import ITEM_RESULT, Transaction
from .claim import Mishaps, claim_in_words, promise_in_short, proof_so_far
from .forecast import forecast
from .intervals import cell_intervals, limits_of_the_means
from .leads import Known, tables_of_leads
from .record import StatusRecord
from .report import summary_as_html
from .text import status_facts, status_text

_WORSE_THAN_ANY_RESULT = 1e300

Belief = Callable[[Totals], Posterior | None]
"""Gives the posterior that the study's agent would draw from these totals, or None if it cannot."""


class Status(StatusRecord):
    __doc__ = StatusRecord.__doc__

    def __str__(self) -> str:
        return status_text(status_facts(self))

    def _repr_html_(self) -> str:
        return summary_as_html(self)


def read_status(file: OpenFile, belief: Belief) -> Status:
    """The status as the file has it. Results that the agent has not been handed yet count too, where they can.

    Args:
        file: The study's file.
        belief: Brings a posterior up to date.
    """
    with file.transaction(write=False) as db:
        definition = file.definition
        progress = db.progress()
        results = distinct_results(db, definition)
        has_items = definition.order is not None
        audited = db.items.results() if has_items else results
        refutations = db.refutations() + refute_linearity(db, definition)
        earlier = cell_totals(definition, db.earlier())
        first_of_last_batch = db.batches.last_of_the_agent().first_pull
        pending = db.count_pending()
        unasked = count_unasked(db, definition)
        mishaps = _count_mishaps(db, definition)
        left = pulls_left(db, definition)
        spend = spend_of(db, definition)
        bills = db.bills() if definition.prices is not None else None
        cached = db.items.count_cached() if has_items else None
        unused = unused_cache(db) if cached else np.zeros(0, ITEM_RESULT)

    problem = definition.problem()
    available = problem.available
    if progress.posterior is not None and definition.failing:  # A heuristic does without them.
        available = definition.for_the_agent(None).available
    # A proof on pools may well do without a stated noise level, and is then none the worse if that is wrong.
    if not has_items or "noise_std" in every_assumption(progress.assumes, problem):
        refutations += refute_stated_level(definition, audited, progress.refuted)
    own = cell_totals(definition, results)
    known = own + earlier
    known = Totals(**{name: table * available for name, table in vars(known).items()})  # Without retired cells.
    of_this_start = results[results["id"] >= definition.first_pull]
    seen_by_agent = of_this_start if progress.done else of_this_start[of_this_start["id"] < first_of_last_batch]
    if definition.restarts and not len(seen_by_agent) and (progress.regret_bound or 0) > definition.epsilon:
        progress = replace(progress, regret_bound=math.inf)  # It is about a blind guess, and the old results have more.
    proof = proof_so_far(definition, progress, refutations)
    # A bound is about the agent's own answers, so no later guess may take the place of any of them.
    is_bounded = proof.regret_bound is not None and math.isfinite(proof.regret_bound)

    # Totals do not show which results share an item, so with items the agent's own posterior is the better one.
    has_news = len(seen_by_agent) < len(of_this_start) and not (has_items and len(seen_by_agent))
    posterior = progress.posterior
    answers = progress.answers
    if posterior is None and not is_bounded:
        answers = _with_plain_guesses(problem, progress, known, seen_by_agent["task"])
    if posterior is not None and not is_bounded and (progress.stale or has_news):
        # The stored posterior has not seen all the data.
        posterior = belief(known) or posterior
        answers = _replaced(answers, ~progress.certified, problem.goal.answers(posterior.means, available))

    # An answer is informed by its task's own data, by having no rival, or by what a model learned in other tasks.
    has_no_choice = problem.goal.as_sets.num_risks(available.sum(axis=1)) == 0
    informed = known.counts.any(axis=1) | has_no_choice | progress.done | is_bounded
    if posterior is not None or problem.goal.kind == "overall":
        informed |= known.counts.any()
    in_the_cache = cell_totals(definition, as_observations(unused, unused["total"]))
    chosen = problem.goal.chosen(answers, problem.num_arms)
    winners = chosen & (problem.goal.kind in ("", "top"))
    on_items = first_on_each_item(audited) if has_items else None
    graded = own  # A second pass over a pool shows nothing new of its mean.
    if on_items is not None and problem.num_items is not None and len(on_items) < len(results):
        graded = cell_totals(definition, as_observations(on_items, on_items["total"]))
    lost_shares = mishaps.lost / np.maximum(graded.counts + mishaps.lost, 1)
    intervals = cell_intervals(problem, graded, in_the_cache, posterior, winners, lost_shares)
    ends = definition.signed(intervals.lows), definition.signed(intervals.highs)

    if on_items is not None:
        on_items["total"] = definition.signed(on_items["total"])
    limits = limits_of_the_means(problem, graded + in_the_cache)
    evidence = Known(own.counts, graded, on_items, intervals, *limits, lost_shares)
    leads, overall = tables_of_leads(problem, evidence, chosen)
    decided = np.broadcast_to(proof.certified[:, None], chosen.shape)
    if progress.decided is not None and proof.guarantee in (PROVEN, UNFINISHED):
        decided = decided | (progress.decided & (chosen == progress.answers))
    everything = None if problem.item_limits is None else problem.item_limits[:, None] * available

    status = Status(
        tasks=definition.tasks,
        arms=definition.arms,
        agent=definition.agent,
        guarantee=proof.guarantee,
        claim=claim_in_words(definition, progress, refutations, mishaps),
        done=progress.done,
        truncated=progress.truncated,
        pending=pending,
        unasked=unasked,
        earlier=int(earlier.counts.sum()),
        answers=answers,
        informed=informed,
        certified=proof.certified,
        confidences=None if posterior is None else posterior.confidences,
        counts=own.counts.astype(np.int64),
        means=definition.signed(intervals.means),
        widths=intervals.widths,
        available=available,
        cached=cached,
        reused=(cached or 0) - len(unused),
        goal=definition.goal,
        regret_bound=proof.regret_bound,
        minimize=definition.minimize,
        budget_left=left,
        promise=promise_in_short(definition, progress, proof, mishaps),
        failures=mishaps.failures,
        full_cost=None if everything is None else int(everything.sum()),
        failing=tuple((definition.tasks[task], definition.arms[arm]) for task, arm in definition.failing),
        lost=int(mishaps.lost.sum()),
        scored=mishaps.scored,
        lows=np.minimum(*ends),
        highs=np.maximum(*ends),
        epsilon=definition.epsilon,
        decided=decided,
        has_pools=problem.num_items is not None,
        has_prices=bills is not None,
        spend=spend,
        max_spend=definition.max_spend,
        full_spend=None if everything is None or bills is None else float((everything * problem.prices).sum()),
        terms=problem.goal,
        leads=leads,
        overall=overall,
    )
    return replace(status, forecast=forecast(definition, status, bills, in_the_cache.counts))


def _count_mishaps(db: Transaction, definition: Definition) -> Mishaps:
    losses = db.losses.since(definition.first_pull) if definition.order is not None else []
    lost = np.zeros((len(definition.tasks), len(definition.arms)), dtype=np.int64)
    for loss in losses:
        lost[loss.task, loss.arm] += (loss.task, loss.arm) not in definition.idle_cells
    return Mishaps(
        failures=sum(db.failures().values()),
        killed=db.changes.count("kill"),
        abandoned=db.changes.count("abandon"),
        scored=db.changes.count("score"),
        corrected=db.changes.count("correct"),
        updates=sum(change.words != "budget" for change in db.changes.all("update")),
        lost=lost,
        lacks_a_check=lacks_a_check(db, definition),
    )


def _with_plain_guesses(problem: Problem, progress: Progress, known: Totals, tasks_seen_by_agent: Array) -> Array:
    """The agent's answers, but those of the plain means in each open task of which it has seen no result yet."""
    has_data = known.counts > 0
    needs_a_guess = has_data.any(axis=1) & ~progress.certified
    needs_a_guess[tasks_seen_by_agent] = False
    means = np.where(has_data, known.means, -_WORSE_THAN_ANY_RESULT)
    return _replaced(progress.answers, jointly(needs_a_guess, problem), problem.goal.answers(means, problem.available))


def _replaced(answers: Array, tasks: Array, others: Array) -> Array:
    """The answers, with `others` in the tasks of an (M,) mask."""
    answers = answers.copy()
    answers[tasks] = others[tasks]
    return answers
