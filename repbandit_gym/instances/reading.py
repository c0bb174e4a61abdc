"""Saying how a table was read, since no reader can know which way round it is meant."""

from collections.abc import Callable

from ..util import checks
from .base import Instance

_NAMES_SHOWN = 3


def describe_reading(instance: Instance) -> str | None:
    """A few lines on what was found and skipped, or None for an instance that is from no table."""
    if instance.source is None:
        return None
    tasks = _count_with_examples(instance.num_tasks, "task", instance.task_name)
    arms = _count_with_examples(instance.num_arms, "arm", instance.arm_name)
    lines = [f"Read {instance.source}: {tasks} and {arms}"]
    lines.append("Lower is better" if instance.minimize else "Higher is better")
    if instance.replicates:
        lines.append(f"There are {len(instance.replicates.deviations):,} observations")
    if instance.pools:
        sizes = instance.pools.sizes
        each = f"{sizes.min():,}" if sizes.min() == sizes.max() else f"{sizes.min():,} to {sizes.max():,}"
        lines.append(f"The pools hold {checks.counted(sizes.sum(), 'item')}, {each} a task")
    if not instance.complete:
        unavailable = ~instance.available
        task, arm = divmod(int(unavailable.argmax()), instance.num_arms)
        example = f"{instance.arm_name(arm)} in {instance.task_name(task)}"
        lines.append(f"Unavailable: {unavailable.sum():,} of {unavailable.size:,} cells, such as {example}")
    lines += instance.notes
    return "\n  ".join(f"{line}." for line in lines)


def _count_with_examples(count: int, noun: str, name_of: Callable[[int], str]) -> str:
    """Such as "5 arms (rye, oat, spelt, ...)"."""
    examples = [name_of(index) for index in range(min(count, _NAMES_SHOWN))]
    if count > _NAMES_SHOWN:
        examples.append("...")
    return f"{checks.counted(count, noun)} ({', '.join(examples)})"
