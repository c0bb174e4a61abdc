"""The largest instances that are allowed."""

from typing import Any

from ..util import checks

MAX_TASKS = 1_000_000
MAX_ARMS = 100_000
MAX_CONTEXTS = 100_000
MAX_DIM = 2_000


def check_sizes(num_tasks: Any, num_contexts: Any, num_arms: Any, dim: Any) -> None:
    """Refuse an instance past the size limits, before anything is allocated."""
    num_tasks = checks.whole("num_tasks", num_tasks, 1, MAX_TASKS)
    dim = checks.whole("dim", dim, 1, MAX_DIM)
    num_contexts = checks.whole("num_contexts", num_contexts, 1, MAX_CONTEXTS)
    num_arms = checks.whole("num_arms", num_arms, 1, MAX_ARMS)
    checks.size_within("contexts x arms x dim", num_contexts, num_arms, dim)
    checks.size_within("tasks x dim", num_tasks, dim)
    checks.size_within("tasks x arms", num_tasks, num_arms)
    checks.size_within("tasks x contexts", num_tasks, num_contexts)
