"""A new study from the remains of a damaged one."""

import contextlib
import dataclasses
import logging
import os

import numpy as np

from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from ..util.loading import UntrustedCodeError, only_registered_code
from .audit import refute_stated_level
from .batches.cache import first_on_each_item, store_in_cache
from .batches.driver import Driver
from .definition import Definition
from .earlier import store_earlier
from .records import Progress, Refutation
from .store import Remains, Store, read_remains

_log = logging.getLogger("repbandit_gym")


def rescue(path: str | os.PathLike[str], new_path: str | os.PathLike[str]) -> None:
    """Write the new study's file, and log how much was saved."""
    remains = read_remains(path)
    definition = _with_the_rest_of_the_spend(_without_refuted_claims(remains), remains.results)
    definition, progress = _with_the_rest_of_the_budget(definition, len(remains.results))
    definition = dataclasses.replace(
        definition, restarts=0, first_pull=1, first_batch=1, failing=[], cache_is_free=True
    )
    definition = definition.with_a_new_order()  # A new proof cannot bet on an order that has been seen.
    observations = np.concatenate([remains.earlier, remains.results]) if definition.order is None else remains.earlier
    on_items = np.concatenate([remains.item_results, remains.cache])
    num_rescued = len(observations) + len(on_items)
    with Store.creating(new_path, definition, progress) as db:
        store_earlier(db, observations, "keep")
        store_in_cache(db, definition, first_on_each_item(on_items))
        for refutation in remains.refutations:
            db.refute(refutation)
        if "gaussian" in remains.refuted_by_agent:
            db.refute(Refutation("gaussian", "many results of the damaged study were equal"))

    of_those_stored = "" if remains.stored is None else f" of the {remains.stored:,} that were stored"
    _log.warning("Rescued %s%s", checks.counted(num_rescued, "observation"), of_those_stored)
    if remains.stored in (None, num_rescued):
        _log.warning("Damage can also change a value, so compare the new study's export with your own records")
    if len(on_items):
        _log.warning("The results on items are cached, and are used when the new order reaches them")
    if definition.budget is not None:
        _log.warning("The new study has a budget of %s", checks.counted(definition.budget, "pull"))


def _without_refuted_claims(remains: Remains) -> Definition:
    """The new study's agent never tests its claims on the rescued results, so it must not lean on refuted ones."""
    definition = remains.definition
    results = remains.results if definition.order is None else remains.item_results
    found = refute_stated_level(definition, results, refuted=())
    refuted = {*remains.refuted_by_agent, *(refutation.claim for refutation in found)}
    for claim in sorted(refuted & {"noise_std", "theta_bound"}):
        lighter = dataclasses.replace(definition, **{claim: None})  # type: ignore[arg-type]
        try:
            _first_progress(lighter)
        except InputError:  # The agent cannot do without it, so its proof is void.
            remains.refutations.append(Refutation(claim, "in the damaged study"))
        else:
            _log.warning("The data had refuted %s, so the new study does without it", claim)
            definition = lighter
    return definition


def _first_progress(definition: Definition) -> Progress:
    """The progress before any pull. An agent that is not registered is loaded only when the new study goes on."""
    with contextlib.suppress(UntrustedCodeError), only_registered_code():
        return Driver(definition).try_out()
    problem = definition.problem()
    answers = problem.goal.answers(np.zeros(problem.available.shape), problem.available)
    return Progress(False, False, "heuristic", [], [], answers, np.zeros(len(answers), dtype=bool))


def _with_the_rest_of_the_spend(definition: Definition, results: Array) -> Definition:
    """Take the results off `max_spend` at their prices. Their real costs are notes, which are not rescued."""
    if definition.max_spend is None:
        return definition
    spend = float(definition.priced.prices[results["task"], results["arm"]].sum())
    return dataclasses.replace(definition, max_spend=max(definition.max_spend - spend, definition.priced.dearest_price))


def _with_the_rest_of_the_budget(definition: Definition, spent: int) -> tuple[Definition, Progress]:
    """The new study's arguments and first progress. An agent that cannot work with so little gets the whole budget."""
    if definition.budget is not None:
        reduced = dataclasses.replace(definition, budget=max(definition.budget - spent, 1))
        try:
            return reduced, _first_progress(reduced)
        except InputError:
            pass
    return definition, _first_progress(definition)
