"""An experiment after checking: every cell and agent spelled out."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .code import Code

MODES = ("fixed-confidence", "fixed-budget")


def digest(value: Any) -> str:
    """A stable fingerprint of a JSON value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Entrant:
    """An agent with its parameters.

    Attributes:
        label: Its unique name in results.
        name: What `make_agent` is given, with any path made absolute.
        params: Its parameters, likewise.
        written: The name and parameters as the experiment has them, by which it is recognised.
        declared: Its setting, mode and guarantee.
        code: Its code.
    """

    label: str
    name: str
    params: dict[str, Any]
    written: dict[str, Any]
    declared: dict[str, str]
    code: Code


@dataclass(frozen=True)
class Cell:
    """An env at one point of the sweep.

    Attributes:
        env: The env's label.
        point: The swept parameters' values.
        env_id: What `gym.make` is given.
        params: All its arguments, with any path made absolute.
        written: The id and arguments by which it is recognised, with files as fingerprints of their content.
        mode: One of `MODES`.
        redraw: Whether each run has an instance of its own.
        bounded: Whether runs record their lower bound.
        fully_bounded: The entrants that the lower bound in the full dimension binds, since no rank helps them here.
        reading: How its table was read, if it has one.
        facts: The delta, epsilon, number of tasks and such that the env turned out to have.
        agents: The label of each entrant that runs on it, with its guarantee there.
        checkpoints: The pulls at which each run's best guess is scored.
        code: That of its instance, if a function builds it.
    """

    env: str
    point: dict[str, Any]
    env_id: str
    params: dict[str, Any]
    written: dict[str, Any]
    mode: str
    redraw: bool
    bounded: bool
    fully_bounded: list[str]
    reading: str | None
    facts: dict[str, Any]
    agents: dict[str, str]
    checkpoints: list[int]
    code: Code

    @property
    def key(self) -> str:
        """Its unique name in results."""
        return ", ".join([self.env, *(f"{name}={value}" for name, value in sorted(self.point.items()))])


@dataclass(frozen=True)
class Job:
    """One run, with all that a worker needs."""

    cell: Cell
    entrant: Entrant
    run: int
    seed: int
    instance_seed: int
    shuffle_seed: int | None


@dataclass(frozen=True)
class Experiment:
    """A checked experiment. `shuffle` is None where the folder decides: a new one shuffles."""

    name: str
    runs: int
    seed: int
    time_limit: float | None
    cells: tuple[Cell, ...]
    entrants: tuple[Entrant, ...]
    shuffle: bool | None = None
    baseline: str | None = None

    @property
    def size(self) -> int:
        """The number of runs in all."""
        return self.runs * sum(len(cell.agents) for cell in self.cells)

    def jobs(self) -> Iterator[Job]:
        """All runs. Seeds do not depend on the agent, and an instance's not on the swept values either."""
        entrants = {entrant.label: entrant for entrant in self.entrants}
        for run in range(self.runs):
            for cell in self.cells:
                # 52 bits survive any JSON reader.
                names = (cell.key, cell.env, ["order", cell.env])
                seed, instance_seed, order = (int(digest([self.seed, name, run])[:13], 16) for name in names)
                shuffle_seed = cell.params.get("shuffle_seed", None if self.shuffle is False else order)
                for label in cell.agents:
                    yield Job(cell, entrants[label], run, seed, instance_seed, shuffle_seed)
