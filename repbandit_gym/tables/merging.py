"""The records of several tables as those of one. Tasks, arms and items are matched by name."""

from collections.abc import Sequence

import numpy as np

from ..util.checks import Array
from ..util.errors import InputError
from .items import NO_ITEM
from .names import natural_order
from .records import Records


def merged(source: str, parts: Sequence[Records]) -> Records:
    """Join the records of several files, which messages then call `source`."""
    for part in parts:
        if not part.has_arm_names or part.has_task_names != parts[0].has_task_names:
            raise InputError(f"{part.source} lacks the names by which files are joined; name its tasks and arms")
    task_names, tasks = _united([part.task_names for part in parts], [part.tasks for part in parts])
    arm_names, arms = _united([part.arm_names for part in parts], [part.arms for part in parts])
    item_names: list[str] = []
    items = None
    if any(part.items is not None for part in parts):
        codes = [np.zeros_like(part.tasks) if part.items is None else part.items for part in parts]
        item_names, items = _united([part.item_names or [NO_ITEM] for part in parts], codes)
    counts = None
    if any(part.counts is not None for part in parts):
        counts = np.concatenate([np.ones(len(part.values)) if part.counts is None else part.counts for part in parts])
    return Records(
        source,
        tasks,
        arms,
        np.concatenate([part.values for part in parts]),
        counts,
        task_names,
        arm_names,
        has_task_names=parts[0].has_task_names,
        notes=tuple(f"In {part.source}: {note[0].lower()}{note[1:]}" for part in parts for note in part.notes),
        percentages=any(part.percentages for part in parts),
        items=items,
        item_names=item_names,
    )


def _united(names: Sequence[Sequence[str]], codes: Sequence[Array]) -> tuple[list[str], Array]:
    """Give the sorted names of all parts, and every record's index among them."""
    everyone = sorted(set().union(*names), key=lambda name: (natural_order(name.casefold()), name))
    places = {name: place for place, name in enumerate(everyone)}
    new_codes = [np.array([places[name] for name in own])[indices] for own, indices in zip(names, codes, strict=True)]
    return everyone, np.concatenate(new_codes)
