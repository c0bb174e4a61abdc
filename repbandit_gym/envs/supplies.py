"""The hidden items of an episode: pools in a random order, or an endless supply. E is the number of copies."""

from copy import copy as shallow_copy
from typing import Any

import numpy as np
from numpy.random import Generator

from ..instances.pools import Pools
from ..util import checks
from ..util.checks import Array
from .simulator import Simulator

# The constants of the generator SplitMix64: the step of its state, and the shifts and factors that mix the state.
_STATE_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIXING_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_LAST_SHIFT = 31
_DOUBLE_DIGITS = 53  # A uniform double is made of this many of the 64 random bits.


class Supply:
    """The items of E copies of an env, and how far each arm has come in them.

    Attributes:
        simulator: Holds the instance, and how its rewards are drawn.
        periods: (M,) the pulls after which an arm starts again at a task's first item.
        places: (E, M, n) the place of the item that each cell's next pull meets.
    """

    def __init__(self, simulator: Simulator, copies: int, periods: Array) -> None:
        shape = (copies, simulator.instance.num_tasks, simulator.instance.num_arms)
        checks.size_within("copies x tasks x arms", *shape)
        self.simulator = simulator
        self.periods = periods
        self.places = np.zeros(shape, dtype=np.int64)

    def trial(self) -> "Supply":
        """The same items, on which pulls can be tried without moving the arms of this supply."""
        trial = shallow_copy(self)
        trial.places = self.places.copy()
        return trial

    def restart(self, copy: int, rng: Generator) -> None:
        """Draw one copy's items anew, and put every arm before the first."""
        self.places[copy] = 0

    def rewards(self, copies: Any, tasks: Any, arms: Any, places: Any, draws: Any) -> Array:
        """The rewards of arms on the items at these places. `draws` are the simulator's, for any noise of their own."""
        raise NotImplementedError

    def advance(self, copies: Any, tasks: Any, arms: Any, counts: Any) -> None:
        """Move these distinct cells on by `counts` items."""
        reached = self.places[copies, tasks, arms] + counts
        self.places[copies, tasks, arms] = reached % self.periods[tasks]

    def pull(self, copies: Any, tasks: Any, arms: Any, draws: Any) -> Array:
        """Pull once in each of these distinct copies. The arguments are all numbers, or all arrays of one length."""
        rewards = self.rewards(copies, tasks, arms, self.places[copies, tasks, arms], draws)
        self.advance(copies, tasks, arms, 1)
        return rewards


class PoolSupply(Supply):
    """Finite pools, each in a uniformly random order of its own."""

    def __init__(self, simulator: Simulator, copies: int, pools: Pools) -> None:
        super().__init__(simulator, copies, pools.sizes)
        checks.size_within("copies x items", copies, len(pools.tasks))
        self._pools = pools
        # (E, N) the rows of the pools' rewards, task after task, in the order in which they are met.
        self._orders = np.zeros((copies, len(pools.tasks)), dtype=np.intp)

    def restart(self, copy: int, rng: Generator) -> None:
        """Shuffle all items, and sort them by task. A stable sort leaves each task's order uniform and independent."""
        super().restart(copy, rng)
        shuffled = rng.permutation(len(self._pools.tasks))
        self._orders[copy] = shuffled[np.argsort(self._pools.tasks[shuffled], kind="stable")]

    def rewards(self, copies: Any, tasks: Any, arms: Any, places: Any, draws: Any) -> Array:
        """The recorded results, which have no further noise."""
        rows = self._orders[copies, self._pools.starts[tasks] + places]
        return self._pools.rewards[rows, arms]


class EndlessSupply(Supply):
    """Items without end, each with a Gaussian effect on all arms of its task.

    An effect is computed from its task's random key and its place whenever it is needed, so that none is stored.
    """

    def __init__(self, simulator: Simulator, copies: int) -> None:
        num_tasks = simulator.instance.num_tasks
        super().__init__(simulator, copies, np.full(num_tasks, np.iinfo(np.int64).max))
        self._keys = np.zeros((copies, num_tasks), dtype=np.uint64)

    def restart(self, copy: int, rng: Generator) -> None:
        """Give each task a new key."""
        super().restart(copy, rng)
        self._keys[copy] = rng.integers(2**64, size=self._keys.shape[1], dtype=np.uint64)

    def rewards(self, copies: Any, tasks: Any, arms: Any, places: Any, draws: Any) -> Array:
        """The mean, the pull's own noise, and the item's effect."""
        effects = self.simulator.model.item_std * _normal_at(self._keys[copies, tasks], places)
        return self.simulator.rewards(tasks, 0, arms, draws) + effects


def supply_of(simulator: Simulator, copies: int = 1) -> Supply | None:
    """The items of that many copies of an env, or None if its pulls are fresh draws."""
    if simulator.kind == "items":
        assert simulator.instance.pools is not None
        return PoolSupply(simulator, copies, simulator.instance.pools)
    return EndlessSupply(simulator, copies) if simulator.model.paired else None


def item_stream_of(rng: Generator) -> Generator:
    """An env's generator of items. It is drawn after the other two, and only by an env that has items."""
    return np.random.default_rng(rng.integers(2**63))


def _normal_at(keys: Any, places: Any) -> Array:
    """The standard normal number at each place of each key's stream."""
    counters = 2 * np.uint64(places)
    # Box and Muller: for independent uniform U and V, sqrt(-2 log(1 - U)) cos(2 pi V) is standard normal.
    radii = np.sqrt(-2 * np.log1p(-_uniform_at(keys, counters)))
    return radii * np.cos(2 * np.pi * _uniform_at(keys, counters + 1))


def _uniform_at(keys: Any, counters: Any) -> Array:
    """The number from 0 to 1 that SplitMix64 gives after `counters` steps from the state `keys`."""
    with np.errstate(over="ignore"):  # Its arithmetic is meant to wrap around.
        bits = keys + counters * _STATE_STEP
        for shift, factor in _MIXING_ROUNDS:
            bits = (bits ^ (bits >> shift)) * factor
    bits = bits ^ (bits >> _LAST_SHIFT)
    return (bits >> (64 - _DOUBLE_DIGITS)) / 2.0**_DOUBLE_DIGITS
