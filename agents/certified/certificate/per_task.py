"""The certificate that every task's answer is right: the theorem of docs/proofs/best-arms.md."""

from typing import ClassVar, Generic

import numpy as np

from repbandit_gym.interface.abilities import PastBatch
from repbandit_gym.util.checks import Array

from ...common.state import Stateful
from .bets import Outcome
from .betting import AnyBetting
from .records import NO_BETS, Record, RecordedBets


class PerTaskCertificate(Stateful, Generic[AnyBetting]):
    """Certifies a task once the e-process of each of its rivals has reached 1 / alpha.

    By Ville's inequality and a union over the tasks, some certified answer is wrong with probability at most M alpha.
    """

    STORED: ClassVar = {"certificate.": "betting"}
    regret_bound = None

    def __init__(self, betting: AnyBetting) -> None:
        self.betting = betting

    def certified(self, tasks: Array | slice = slice(None)) -> Array:
        """Find which of the (T,) tasks have no rival left, so that their leader is their answer."""
        return np.logical_not(self.betting.rivals(tasks).any(axis=1))

    def decided(self) -> Array:
        """Find the (M, n) arms whose every pair is proven. Under "versus", each is then on its right side."""
        tasks = slice(None)
        return ~self.betting.wealth.comparisons(tasks).arms_in(self.betting.rivals(tasks))

    def lead(self, tasks: Array, leaders: Array) -> None:
        """Choose the candidate answers of the (T,) tasks. A certified task keeps its answer."""
        still_open = ~self.certified(tasks)
        self.betting.lead(tasks[still_open], leaders[still_open])

    def add(self, outcome: Outcome) -> None:
        """Multiply the e-processes by a batch's e-values."""
        self.betting.wealth.multiply(*outcome)

    def record(self) -> Record:
        """Write down the bets of the placed batch."""
        return self.betting.record()

    def place_again(self, past: PastBatch) -> None:
        """Place a past batch with the leaders and stakes that it had, by Lemma 15 of docs/proofs/changes.md."""
        recorded = RecordedBets(past.stakes or NO_BETS, self.betting.problem, past.pulls.tasks)
        self.lead(*recorded.leaders())
        self.betting.place_again(past, recorded, recorded.stakes(self.betting.wealth))
