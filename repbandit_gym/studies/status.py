"""Where a study stands."""

from dataclasses import dataclass

import numpy as np

from ..util.checks import Array
from ..util.totals import merged
from .definition import Definition
from .driver import Driver, last_batch, left_in_batch, untold
from .earlier import cell_totals, earlier_totals
from .store import Store, unpack

_TOLD = np.dtype([("id", "i8"), ("task", "i8"), ("arm", "i8"), ("reward", "f8")])
_ASSUMPTIONS = {
    "gaussian": "the noise is Gaussian",
    "one level": "it has one level",
    "rank": "the stated rank holds",
    "theta_bound": "theta_bound holds",
    "diversity": "the tasks are diverse",
}


@dataclass(frozen=True, eq=False)
class Status:
    """A study's standing, in the user's own units.

    Attributes:
        tasks: The tasks' names.
        arms: The arms' names.
        agent: The agent's name.
        guarantee: "proven", "heuristic" or "proof void".
        claim: That guarantee in words, with what it assumes.
        done: Whether the study has ended.
        truncated: Whether the budget ended it before the agent did.
        pending: The pulls that were asked for and not told.
        unasked: The pulls of the agent's batch that are still to be asked for.
        earlier: The earlier observations.
        answers: (M,) indices into `arms`.
        informed: (M,) the answers that rest on any data.
        certified: (M,) the answers that are proven.
        confidences: (M,) their posterior chances of being right, or None for an agent without a posterior.
        counts: (M, n) the results told.
        means: (M, n) posterior means, or else plain means; NaN where there is none.
        widths: (M, n) half of their 95% intervals. Plain ones ignore how the pulls were chosen.
        available: (M, n) the cells that can be measured.
    """

    tasks: list[str]
    arms: list[str]
    agent: str
    guarantee: str
    claim: str
    done: bool
    truncated: bool
    pending: int
    unasked: int
    earlier: int
    answers: Array
    informed: Array
    certified: Array
    confidences: Array | None
    counts: Array
    means: Array
    widths: Array
    available: Array


def read_status(store: Store, definition: Definition, driver: Driver) -> Status:
    """The status as the file has it, with the data that the agent has not been handed yet."""
    from scipy.special import stdtrit

    with store.transaction(write=False) as db:
        progress = unpack(db.execute("SELECT progress FROM study").fetchone()[0])
        told = np.fromiter(db.execute("SELECT id, task, arm, reward FROM pulls WHERE reward IS NOT NULL"), _TOLD)
        pending, unasked, earlier = untold(db), left_in_batch(db), earlier_totals(db, definition)
        handed = (told["id"] < last_batch(db)[1]) | progress["done"]
    counts, sums, scatter = own = cell_totals(definition, told["task"], told["arm"], told["reward"], np.ones(len(told)))
    known, available = own if earlier is None else merged(own, earlier), driver.problem.available
    informed = known[0].any(axis=1) | (available.sum(axis=1) == 1) | progress["done"]
    if "means" in progress:
        informed |= known[0].any()
        if progress.get("stale") or not handed.all():
            progress |= driver.guess(known)
    elif not progress["done"]:
        plain = np.divide(known[1], known[0], out=np.full(counts.shape, -np.inf), where=known[0] > 0)
        guessed = known[0].any(axis=1) & (np.bincount(told["task"][handed], minlength=len(counts)) == 0)
        progress["answers"] = np.where(guessed & ~progress["certified"], plain.argmax(axis=1), progress["answers"])
    if "means" in progress:
        means, widths = progress["means"], 1.96 * progress["deviations"]
        means = np.where(np.isfinite(widths), means, np.nan)
    else:
        sizes = np.where(counts > 1, counts, np.nan)
        means, widths = (
            sums / np.where(counts > 0, counts, np.nan),
            stdtrit(sizes - 1, 0.975) * np.sqrt(scatter / (sizes - 1) / sizes),
        )
    return Status(
        definition.tasks,
        definition.arms,
        definition.agent,
        str(progress["guarantee"]),
        _claim(definition, progress),
        bool(progress["done"]),
        bool(progress["truncated"]),
        pending,
        unasked,
        0 if earlier is None else int(earlier[0].sum()),
        progress["answers"],
        informed,
        progress["certified"],
        progress.get("confidences"),
        counts.astype(np.int64),
        definition.signed(means),
        widths,
        available,
    )


def _claim(definition: Definition, progress: dict[str, Array]) -> str:
    refuted = progress["refuted"].tolist()
    note = f" The data refuted {' and '.join(refuted)}." if refuted else ""
    if progress["guarantee"] != "proven":
        return f"No answer is proven.{note}"
    assumed = [
        "the measurements are independent",
        *(_ASSUMPTIONS.get(name, name) for name in progress["assumes"].tolist()),
    ]
    if "noise_std" in refuted:
        assumed += [_ASSUMPTIONS["gaussian"], _ASSUMPTIONS["one level"]]
    elif definition.noise_std is not None:
        assumed.append(f"the noise is at most {definition.noise_std:g}")
    assumed += ["the means are linear in the features"] * (definition.features is not None)
    goal = (
        f"With probability {1 - definition.delta:g}, every certified answer is within {definition.epsilon:g} of "
        "the best"
    )
    return f"{goal}, if {', '.join(dict.fromkeys(assumed))}.{note}"
