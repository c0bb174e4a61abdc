"""The plain records that a study keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from ..interface.abilities import Posterior
from ..interface.batches import Pulls
from ..util.checks import Array
from .item_order import Item


class _PullFields(NamedTuple):
    id: int
    task: str
    arm: str


class Pull(_PullFields):
    """One measurement to make: of this arm in this task, on its `item`. Tell its result under its `id`.

    As a tuple, it is (id, task, arm), with or without an item.

    Example:
        >>> pull = Pull(1, "algebra", "small model", item=17)
        >>> number, task, arm = pull
        >>> pull.item
        17
    """

    _item: Item | None = None

    def __new__(cls, id: int, task: str, arm: str, item: Item | None = None) -> Self:
        """Keep the item beside the tuple."""
        pull = super().__new__(cls, id, task, arm)
        pull._item = item
        return pull

    @property
    def item(self) -> Any:
        """The id of the item to measure on, or None in a study without items."""
        return self._item

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), "item": self.item, **changes})

    def __repr__(self) -> str:
        fields = super().__repr__()
        return fields if self.item is None else f"{fields.removesuffix(')')}, item={self.item!r})"


@dataclass(frozen=True, eq=False)
class Progress:
    """What the agent last reported. A status is read from this, without running the agent.

    Attributes:
        done: Whether the study has ended.
        truncated: Whether the budget ended it before the agent did.
        guarantee: The agent's own label.
        assumes: What its proof needs besides that which the problem states.
        refuted: The claims that it has found false.
        answers: (M,) its best arms, or (M, n) its masks.
        certified: (M,) the answers that it has proven.
        posterior: Its beliefs, if it gives any.
        stale: Whether earlier observations have been added since.
        regret_bound: Its proven bound on the mean regret of `answers`, or None if there is none or none was stored.
        decided: (M, n) under "versus", the arms whose side of `answers` it has proven; or None.
    """

    done: bool
    truncated: bool
    guarantee: str
    assumes: list[str]
    refuted: list[str]
    answers: Array
    certified: Array
    posterior: Posterior | None = None
    stale: bool = False
    regret_bound: float | None = None
    decided: Array | None = None


@dataclass(frozen=True)
class Span:
    """Where a batch lies among the pulls. Before the first batch, there is an empty one with the number 0.

    Attributes:
        number: The batch's number, from 1.
        first_pull: The id of its first pull.
        size: Its pulls, as far as the budget allows them.
    """

    number: int
    first_pull: int
    size: int

    @property
    def end(self) -> int:
        """The id of the next batch's first pull."""
        return self.first_pull + self.size


@dataclass(frozen=True, eq=False)
class StoredBatch:
    """A batch that the agent asked for.

    Attributes:
        span: Where it lies.
        plan: Its pulls, before any cut by the budget.
        stakes: Its packed bets; no bytes if they were called off by a new start; or None if they were not stored.
        refuted: The claims that the agent had found false before it.
    """

    span: Span
    plan: Pulls
    stakes: bytes | None = None
    refuted: Sequence[str] = ()


@dataclass(frozen=True)
class Refutation:
    """A claim that the study itself has found false, which voids any proof.

    Attributes:
        claim: "reward_range", or an assumption's name.
        evidence: What showed it, as a clause.
    """

    claim: str
    evidence: str
