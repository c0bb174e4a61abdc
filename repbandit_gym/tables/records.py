"""Records: what every table comes down to."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from ..util import checks
from ..util.checks import Array


@dataclass(frozen=True, eq=False)
class Records:
    """N observations, each of one arm in one task.

    Attributes:
        source: What messages call the table.
        tasks: (N,) indices into `task_names`.
        arms: (N,) indices into `arm_names`.
        values: (N,) the rewards.
        counts: (N,) the trials of which each value is the total, or None.
        task_names: The tasks' names, or their numbers where the table has none.
        arm_names: The arms' names, or their numbers.
        has_task_names: Whether `task_names` say more than each task's place.
        has_arm_names: Whether `arm_names` say more than each arm's place.
        notes: What was skipped or assumed, as sentences.
        percentages: Whether any reward was written as a percentage, and so read as a fraction.
        items: (N,) indices into `item_names`, or None if the table was read without items.
        item_names: The items' names. Tasks may use the same names, and no task need use them all.
        questions: From tools' logs, a hash of the question under each task's and item's name. From a table, None.
        metrics: From tools' logs, each task's metric and filter, with a comma between them.
    """

    source: str
    tasks: Array
    arms: Array
    values: Array
    counts: Array | None
    task_names: list[str]
    arm_names: list[str]
    has_task_names: bool = True
    has_arm_names: bool = True
    notes: tuple[str, ...] = ()
    percentages: bool = False
    items: Array | None = None
    item_names: list[str] = dataclasses.field(default_factory=list)
    questions: dict[tuple[str, str], str] | None = None
    metrics: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        """(M, n)."""
        return len(self.task_names), len(self.arm_names)

    @property
    def cells(self) -> Array:
        """(N,) indices into the flattened (M, n) table."""
        return self.tasks * self.shape[1] + self.arms

    def totals(self, weights: Array | None = None) -> Array:
        """The (M, n) sums of (N,) weights, by default the numbers of records."""
        checks.size_within(f"{self.source}: tasks x arms", *self.shape)
        return np.bincount(self.cells, weights, self.shape[0] * self.shape[1]).reshape(self.shape)

    def transposed(self) -> "Records":
        """With tasks and arms in each other's place."""
        return dataclasses.replace(
            self,
            tasks=self.arms,
            arms=self.tasks,
            task_names=self.arm_names,
            arm_names=self.task_names,
            has_task_names=self.has_arm_names,
            has_arm_names=self.has_task_names,
        )

    def only(self, kept: Array, notes: tuple[str, ...]) -> "Records":
        """The records in this (N,) mask, with these notes. All names stay."""
        return dataclasses.replace(
            self,
            tasks=self.tasks[kept],
            arms=self.arms[kept],
            values=self.values[kept],
            counts=None if self.counts is None else self.counts[kept],
            items=None if self.items is None else self.items[kept],
            notes=notes,
        )

    def keep(self, tasks: Array, arms: Array, why: str) -> "Records":
        """The records of the tasks and arms in these (M,) and (n,) masks, with a note on the others."""
        if tasks.all() and arms.all():
            return self
        kept = tasks[self.tasks] & arms[self.arms]
        notes = list(self.notes)
        for noun, names, mask in (("task", self.task_names, tasks), ("arm", self.arm_names, arms)):
            lost = [names[index] for index in np.flatnonzero(~mask)]
            if lost:
                notes.append(f"Skipped {checks.counted(len(lost), noun)} {why}: {checks.listing(lost, 4)}")
        if not kept.all():
            notes.append(f"Skipped {checks.counted((~kept).sum(), 'value')} with them")
        new_task_numbers = np.cumsum(tasks) - 1
        new_arm_numbers = np.cumsum(arms) - 1
        return dataclasses.replace(
            self.only(kept, tuple(notes)),
            tasks=new_task_numbers[self.tasks[kept]],
            arms=new_arm_numbers[self.arms[kept]],
            task_names=[self.task_names[index] for index in np.flatnonzero(tasks)],
            arm_names=[self.arm_names[index] for index in np.flatnonzero(arms)],
            # Once some are left out, the old numbers of the others serve as their names.
            has_task_names=self.has_task_names or not tasks.all(),
            has_arm_names=self.has_arm_names or not arms.all(),
        )
