"""RepBAI agents that go on from stored arrays, not from a replay, and that can use earlier observations."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from repbandit_gym.interface.problem import Problem
from repbandit_gym.util.checks import Array
from repbandit_gym.util.totals import Totals

from .base import BAIAgent


class ResumableAgent(BAIAgent):
    """Studies store `state()` while a batch is out, so its keys are part of their format.

    Attributes:
        earlier: The (M, n) totals of observations from before the run, or None.
        saved: While the plan starts, the state to go on from; otherwise None.
    """

    keeps_scatter = True
    earlier: Totals | None = None
    saved: Mapping[str, Array] | None = None

    def take_earlier(self, totals: Totals | None) -> None:
        """Replace the earlier observations."""
        self.earlier = totals

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, between `next_batch` and its answer."""
        state: dict[str, Any] = {"counts": self.counts, "sums": self.sums, "scatter": self.scatter}
        state |= {f"pulls.{stage}": pulls for stage, pulls in self.stage_pulls.items()}
        for index, group in enumerate(self.groups.members if self.groups else ()):
            assert isinstance(group.agent, ResumableAgent)
            state |= {f"group{index}.{key}": value for key, value in group.agent.state().items()}
        return state

    def resume(self, problem: Problem, rng: np.random.Generator, state: Mapping[str, Array]) -> None:
        """As `reset`, but to where the agent waited for the same batch when it gave `state`."""
        self.saved = state
        try:
            self.reset(problem, rng)
        finally:
            self.saved = None

    def start_member(self, index: int, member: BAIAgent, problem: Problem, rng: np.random.Generator) -> None:
        assert isinstance(member, ResumableAgent)
        if self.saved is None:
            member.reset(problem, rng)
        else:
            member.resume(problem, rng, part(self.saved, f"group{index}."))

    def load_data(self) -> None:
        """Take the pulls so far from `saved`, if there is one."""
        if self.saved is not None:
            self.counts[:], self.sums[:], self.scatter[:] = (self.saved[key] for key in ("counts", "sums", "scatter"))
            self.stage_pulls = {stage: int(pulls) for stage, pulls in part(self.saved, "pulls.").items()}

    def known(self, tasks: Any = slice(None), most: float = np.inf) -> Totals:
        """The (T, n) totals of the run's own pulls and the earlier ones, which count as `most` a cell at most."""
        own = Totals.of_single_rewards(self.counts[tasks].copy(), self.sums[tasks].copy(), self.scatter[tasks].copy())
        earlier = getattr(self.parent or self, "earlier", None)
        if earlier is None:
            return own
        return own + earlier[self.cells][tasks].in_units_of(self.unit).counting_at_most(most)


def part(state: Mapping[str, Array], prefix: str) -> dict[str, Array]:
    """The entries whose keys start with `prefix`, without it."""
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
