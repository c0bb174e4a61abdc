"""Saying how a table was read, since no reader can know which way round it is meant."""

from ..util import checks
from .base import Instance


def describe_reading(instance: Instance) -> str | None:
    """A few lines on what was found and skipped, or None for an instance that is from no table."""
    if instance.source is None:
        return None
    found = [
        f"{checks.counted(count, noun)} ({', '.join(map(name, range(min(count, 3))))}{', ...' * (count > 3)})"
        for noun, count, name in (
            ("task", instance.num_tasks, instance.task_name),
            ("arm", instance.num_arms, instance.arm_name),
        )
    ]
    lines = [
        f"Read {instance.source}: {' and '.join(found)}",
        "Lower is better" if instance.minimize else "Higher is better",
    ]
    if instance.replicates:
        lines.append(f"There are {len(instance.replicates.deviations):,} observations")
    if not instance.complete:
        task, arm = divmod(int(instance.available.argmin()), instance.num_arms)
        example = f"{instance.arm_name(arm)} in {instance.task_name(task)}"
        lines.append(
            f"Unavailable: {(~instance.available).sum():,} of {instance.available.size:,} cells, such as {example}"
        )
    return "\n  ".join(f"{line}." for line in (*lines, *instance.notes))
