"""A new study from the remains of a damaged one."""

import dataclasses
import logging
import os

import numpy as np

from ..util import checks
from ..util.errors import InputError
from .definition import Definition
from .driver import Driver
from .earlier import store_earlier
from .records import Progress
from .store import Store, read_remains

_log = logging.getLogger("repbandit_gym")


def rescue(path: str | os.PathLike[str], new_path: str | os.PathLike[str]) -> None:
    """Write the new study's file, and log how much was saved."""
    remains = read_remains(path)
    definition, progress = _with_the_rest_of_the_budget(remains.definition, len(remains.results))
    observations = np.concatenate([remains.earlier, remains.results])
    with Store.creating(new_path, definition, progress) as db:
        store_earlier(db, observations, "keep")
        for refutation in remains.refutations:
            db.refute(refutation)

    of_those_stored = "" if remains.stored is None else f" of the {remains.stored:,} that were stored"
    _log.warning("Rescued %s%s", checks.counted(len(observations), "observation"), of_those_stored)
    if remains.stored in (None, len(observations)):
        _log.warning("Damage can also change a value, so compare the new study's export with your own records")
    if definition.budget is not None:
        _log.warning("The new study has a budget of %s", checks.counted(definition.budget, "pull"))


def _with_the_rest_of_the_budget(definition: Definition, spent: int) -> tuple[Definition, Progress]:
    """The new study's arguments and first progress. An agent that cannot work with so little gets the whole budget."""
    if definition.budget is not None:
        reduced = dataclasses.replace(definition, budget=max(definition.budget - spent, 1))
        try:
            return reduced, Driver(reduced).try_out()
        except InputError:
            pass
    return definition, Driver(definition).try_out()
