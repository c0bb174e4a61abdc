"""An env's arguments about rewards, checked against its instance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..instances.base import Instance
from ..util import checks
from ..util.checks import Array
from ..util.errors import InputError
from .noise import KINDS, REACH


class _Unchosen(str):
    """The default kind of noise, which gives way to one that suits the instance."""


DEFAULT_NOISE = _Unchosen("gaussian")


@dataclass(frozen=True, eq=False)
class Rewards:
    """How rewards are drawn, and what agents may be told of it.

    Attributes:
        kind: One of `KINDS`.
        level: The largest standard deviation or, for Bernoulli and replayed rewards in a range, half of that range.
        levels: (M, n) each cell's standard deviation, or None if all are `level`.
        range: (low, high) in the units that agents maximise, or None.
        guessed: Whether `level` is 1 for want of any other.
    """

    kind: str
    level: float
    levels: Array | None
    range: tuple[float, float] | None
    guessed: bool

    @property
    def one_level(self) -> bool:
        """Whether every reward has the standard deviation `level`."""
        return self.kind in REACH and self.levels is None

    @property
    def plain_gaussian(self) -> bool:
        """Whether the lower bounds apply."""
        return self.kind == "gaussian" and self.one_level

    def require_room(self, means: Array, tasks: Any, actions: Any) -> None:
        """Refuse means, of contexts that could not be checked in advance, whose rewards may leave the range."""
        assert self.range is not None
        low, high = (0, 1) if self.kind == "bernoulli" else self.range
        levels = self.level if self.levels is None else self.levels[tasks, actions]
        reach = levels * REACH[self.kind] if self.kind in REACH and self.level else 0
        if np.max(np.abs(means - (low + high) / 2) + reach) > (high - low) * (0.5 + 1e-9):
            raise InputError(f"a context gives rewards outside ({low:g}, {high:g}); widen the range, or rescale thetas")


def describe_rewards(instance: Instance, noise: str, noise_std: Any, reward_range: Any) -> Rewards:
    """Check the env's arguments of these names. `reward_range` is in the table's own units."""
    stated = None if reward_range is None else checks.interval("reward_range", reward_range)
    kind = checks.one_of("noise", noise, KINDS)
    if isinstance(noise, _Unchosen):
        kind = "gaussian" if noise_std is not None else _suited_kind(instance, stated)
    if kind == "replay" and instance.replicates is None:
        raise InputError("noise='replay' needs real observations; load a long table (task, arm, reward)")
    if noise_std is not None and (kind == "bernoulli" or (kind == "replay" and stated)):
        raise InputError(f"noise={kind!r} in a range has a level of its own; leave out `noise_std`")
    levels = _levels(instance, noise_std) if np.ndim(noise_std) else None
    if levels is not None and kind == "replay":
        raise InputError("replayed rewards have levels of their own; give one `noise_std`, or a `reward_range`")
    given = instance.noise_std if noise_std is None else noise_std if levels is None else levels.max()
    level = 1.0 if given is None else checks.real("noise_std", given)
    if levels is not None and (levels == level).all():
        levels = None
    if kind == "bernoulli":
        _require_within(instance, (0, 1), 0, 0, "noise='bernoulli' needs means from 0 to 1", "rescale the table")
        stated = stated or (0.0, 1.0)
        if stated[0] > 0 or stated[1] < 1:
            raise InputError(f"Bernoulli rewards are 0 or 1, which leaves reward_range={stated}; leave that out")
    elif stated:
        _require_range(instance, stated, kind, level if levels is None else levels)
    if stated and kind not in REACH:
        level = (stated[1] - stated[0]) / 2
    own = (-stated[1], 0.0 - stated[0]) if stated and instance.minimize else stated
    return Rewards(kind, level, levels, own, given is None and not (stated and kind not in REACH))


def _suited_kind(instance: Instance, stated: tuple[float, float] | None) -> str:
    if instance.rates or (stated == (0, 1) and not instance.replicates):
        return "bernoulli"
    return "replay" if stated and instance.replicates else "gaussian"


def _levels(instance: Instance, noise_std: Any) -> Array:
    levels, shape = checks.array("noise_std", noise_std, "(M,)", "(M, n)"), (instance.num_tasks, instance.num_arms)
    if levels.shape != shape[: levels.ndim] or levels.min() < 0:
        raise InputError(
            f"noise_std has shape {levels.shape} and least value {levels.min():g}; "
            f"use levels from 0 in the shape {shape[:1]} or {shape}"
        )
    levels = np.broadcast_to(levels.reshape(len(levels), -1), shape)
    return np.where(instance.available, levels, levels[instance.available].max())


def _require_range(instance: Instance, stated: tuple[float, float], kind: str, levels: Array | float) -> None:
    if kind == "gaussian" and np.any(levels):
        raise InputError(f"Gaussian rewards leave any reward_range; set `noise` to one of {', '.join(KINDS[1:])}")
    if replicates := instance.replicates if kind == "replay" else None:
        (below, above), seen = np.zeros((2, *replicates.counts.shape)), replicates.counts > 0
        below[seen], above[seen] = (
            f.reduceat(replicates.deviations, replicates.starts[seen]) for f in (np.minimum, np.maximum)
        )
    else:
        above = np.asarray(levels) * (REACH[kind] if np.any(levels) else 0)
        below = -above
    _require_within(instance, stated, below, above, f"rewards must stay in reward_range={stated}", "widen the range")


def _require_within(
    instance: Instance, ends: tuple[float, float], below: Any, above: Any, rule: str, cure: str
) -> None:
    """Refuse a mean that leaves `ends` when moved by the (M, n) `below` or `above`."""
    slack = 1e-12 * (ends[1] - ends[0]) + 1e-14 * max(map(abs, ends))
    for tasks, means in instance.mean_blocks():
        for shift in (below, above):
            values = instance.in_own_units(means + np.broadcast_to(shift, instance.available.shape)[tasks, None])
            if (outside := np.isfinite(values) & ((values < ends[0] - slack) | (values > ends[1] + slack))).any():
                task, _, arm = place = np.argwhere(outside)[0]
                cell = f"arm {instance.arm_name(arm)} in task {instance.task_name(tasks.start + task)}"
                raise InputError(f"{rule}, but {cell} gives {values[tuple(place)]:g}; {cure}")
