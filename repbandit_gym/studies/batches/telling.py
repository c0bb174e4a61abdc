"""Checking the results that a user tells, and storing them."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...util import checks
from ...util.checks import Array
from ...util.errors import ConflictError, InputError
from ...util.terminal import storable
from ..definition import MAX_REWARD, Definition
from ..records import Pull, Refutation
from ..store import OBSERVATION, SET_ASIDE, Transaction
from .asking import named

_MAX_ID = 2**62


class Noted(float):
    """A reward with notes. They are texts, but for a real `cost`, which is a number."""

    notes: dict[str, Any]

    def __new__(cls, reward: float, notes: dict[str, Any]) -> Self:
        """Keep the notes beside the number."""
        noted = super().__new__(cls, reward)
        noted.notes = notes
        return noted


def read_result(value: Any) -> float:
    """Read a number, or a mapping with a `reward`, as a float that is NaN if there is none."""
    if not isinstance(value, Mapping):
        return checks.as_number(value)
    notes: dict[str, Any] = checked_notes({1: {name: own for name, own in value.items() if name != "reward"}})[1]
    cost = checks.as_number(value.get("cost"))
    if 0 <= cost <= MAX_REWARD:  # Any other cost stays a text, and the pull counts at its price.
        notes["cost"] = cost
    return Noted(checks.as_number(value.get("reward")), notes)


@dataclass(frozen=True, eq=False)
class Told:
    """The arguments of one `Study.tell`, in one form.

    Attributes:
        ids: The pulls that have a result.
        rewards: Those results, all finite.
        causes: Why each failed pull failed, by its id.
        named: The pulls that were given with their names, which must be this study's.
        notes: What came with the results that were mappings, by id.
    """

    ids: list[int]
    rewards: Array
    causes: dict[int, str]
    named: list[Pull]
    notes: dict[int, dict[str, Any]]

    @classmethod
    def of(cls, pulls: Any, rewards: Any, failed: Mapping[Any, str] | None) -> "Told":
        """Read one pull and its reward, a list of each, or a mapping from pulls to rewards. A pull may be its id."""
        if isinstance(pulls, Mapping):
            rewards = list(pulls.values())
            pulls = list(pulls)
        elif isinstance(pulls, Pull) or not is_list(pulls):
            pulls = [pulls]
            rewards = [rewards]
        pulls = as_list(pulls)
        rewards = as_list(rewards) if is_list(rewards) else None
        if rewards is None or len(rewards) != len(pulls):
            raise InputError(f"there are {len(pulls)} ids; give one reward for each")
        ids = [id_of(pull) for pull in pulls]
        rewards = [read_result(reward) if isinstance(reward, Mapping) else reward for reward in rewards]
        notes = {number: own.notes for number, own in zip(ids, rewards, strict=True) if isinstance(own, Noted)}
        values = np.array([checks.as_number(reward) for reward in rewards], dtype=float)
        if np.isnan(values).any():  # An infinite reward is refused later, once it is on record as outside the range.
            index = int(np.isnan(values).argmax())
            raise InputError(
                f"pull {ids[index]} has the reward {rewards[index]!r}; give a finite number, or call `fail`. "
                "Nothing was stored"
            )
        causes = {id_of(pull): str(cause) for pull, cause in (failed or {}).items()}
        named = [pull for pull in (*pulls, *(failed or ())) if isinstance(pull, Pull)]
        return cls(ids, values, causes, named, notes)

    def rounded_into_range(self, definition: Definition) -> "Told":
        """The same with each reward that passes an end of the range only by a rounding error set to that end."""
        return replace(self, rewards=definition.rounded_into_range(self.rewards))


def is_list(value: Any) -> bool:
    """Whether this holds several values in order, as a list, an array or a tensor does."""
    is_ordered = isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset | Mapping)
    return is_ordered and getattr(value, "ndim", 1) > 0


def as_list(values: Any) -> list[Any]:
    """The values of a list, an array or a tensor."""
    return values.tolist() if hasattr(values, "tolist") else list(values)


def id_of(pull: Any) -> int:
    """The id of a pull, or that id itself."""
    if type(pull) is int and 1 <= pull <= _MAX_ID:
        return pull
    return checks.whole("a pull's id", pull.id if isinstance(pull, Pull) else pull, 1, _MAX_ID)


def store_told(db: Transaction, definition: Definition, told: Told) -> int:
    """Store results and failures, and give how many results were new. One outside the range refutes that range."""
    asked = require_asked(db, [*told.ids, *told.causes])
    require_own(db, definition, told.named)
    given_up = db.changes.given_up(told.ids) | {number: SET_ASIDE for number, _, _ in db.held_by(SET_ASIDE)}
    for number in given_up.keys() & set(told.ids):
        how = given_up[number]
        raise ConflictError(f"pull {number} was {how}; use `correct` to give it a result after all. Nothing was stored")

    new: dict[int, float] = {}
    for number, reward in zip(told.ids, told.rewards.tolist(), strict=True):
        before = asked[number][2]
        if before is None:
            before = new.setdefault(number, reward)
        if before != reward:
            raise ConflictError(
                f"pull {number} was told as {before!r}, not {reward!r}; use `correct` to change it, or tell a sheet "
                "again with --correct. Nothing was stored"
            )
    results = np.array([(number, *asked[number][:2], reward, 1) for number, reward in new.items()], OBSERVATION)
    db.save_results(results)
    db.changes.add_notes({number: own for number, own in told.notes.items() if number in new})
    db.fail(told.causes.items())
    db.give(told.causes.keys() - given_up.keys(), None)
    refute_refused(db, told.causes)
    refute_strays(db, definition, results)
    return len(results)


def require_asked(db: Transaction, ids: list[int]) -> dict[int, tuple[int, int, float | None]]:
    """The task, the arm and any result of each of these pulls, which must all exist."""
    asked = db.look_up(ids)
    for number in ids:
        if number not in asked:
            raise InputError(f"no pull has the id {number}; use one that `ask` gave. Nothing was stored")
    return asked


def require_own(db: Transaction, definition: Definition, pulls: Iterable[Any]) -> None:
    """Refuse any `Pull` among these whose names are not those that this study gave to its id."""
    with_names = [pull for pull in pulls if isinstance(pull, Pull)]
    asked = require_asked(db, [pull.id for pull in with_names])
    own_pulls = named(db, definition, [(pull.id, *asked[pull.id][:2]) for pull in with_names])
    for pull, own in zip(with_names, own_pulls, strict=True):
        if (pull.task, pull.arm) != (own.task, own.arm) or pull.item not in (None, own.item):
            raise InputError(f"{pull} is another study's; tell it to the one that asked. Nothing was stored")


def refute_strays(db: Transaction, definition: Definition, results: Array) -> None:
    """Put on record the first of these `OBSERVATION`s that lies outside the range."""
    for stray in results[definition.outside_range(results["total"])][:1]:
        db.refute(out_of_range(stray["id"], stray["total"]))


def refute_refused(db: Transaction, dropped: Collection[int]) -> None:
    """Refute the range if a reward of one of these pulls was refused: dropping the pull shows that it was no typo."""
    refused = {change.pull: change.old or 0.0 for change in db.changes.all("refuse")} if dropped else {}
    for number, (_, _, reward) in db.look_up([number for number in dropped if number in refused]).items():
        if reward is None:
            db.refute(out_of_range(number, refused[number]))


def pulls_in(pulls: Any) -> list[Any]:
    """One pull or id, or several, as a list."""
    return [pulls] if isinstance(pulls, Pull) or not (is_list(pulls) or isinstance(pulls, set)) else as_list(pulls)


def checked_notes(notes: Mapping[Any, Any] | None) -> dict[int, dict[str, str]]:
    """The user's notes by pull and by name, as texts. A note without a name is called "note"."""
    by_id = {id_of(pull): own if isinstance(own, Mapping) else {"note": own} for pull, own in (notes or {}).items()}
    return {
        number: {storable(str(name)): storable(str(value)) for name, value in own.items()}
        for number, own in by_id.items()
    }


def out_of_range(pull_id: int, reward: float) -> Refutation:
    """What one reward outside the range shows."""
    return Refutation("reward_range", f"pull {pull_id} has the reward {reward:.15g}")
