"""CertifiedRepBAI. The steps and their proof are in docs/certified.md."""

from typing import cast

import numpy as np

from repbandit_gym.design.linalg import blocks
from repbandit_gym.interface.protocol import Plan
from repbandit_gym.util.checks import Array

from ..common.base import BAIAgent
from ..common.geometry import geometry_of
from ..common.precision import MAX_PHASES, warn_unseparated
from .base import CertifiedAgent
from .certificate.bai import BAICertificate, StakeRule
from .planner.bai import BAIPlanner


class CertifiedRepBAI(CertifiedAgent, BAIAgent):
    """Certify the shared subspace from the data, then bet against each rival arm until it is beaten.

    The guarantee is proven for Gaussian noise when the stated rank holds, and with `share=False` for any
    rank and any noise whose variance proxy is at most `noise_std`^2. With `rank="auto"` it is heuristic.

    Args:
        share: False works on each task alone, by the same rule.
        rank: The rank to trust, or "auto" to take it from the data. By default the problem's.
    """

    def plan(self) -> Plan:
        """Stage 1 pulls all tasks alike. Stage 2 pulls each open task for its own rivals."""
        problem, geometry = self.problem, geometry_of(self.guessing_arms())
        self._certificate = BAICertificate(problem, geometry, self.rank_to_share(problem, geometry.size))
        if problem.num_arms == 1:
            return
        self._planner = BAIPlanner(self._certificate, self.counts, self.sums, self.rng)
        yield from self._bet(np.arange(problem.num_tasks), "common", None, None)
        if self._certificate.rank:
            yield from self._learn_subspace()
        self._certificate.end_common_stage()
        while len(tasks := self.open_tasks()):
            yield from self._beat_rivals(tasks)

    @property
    def certified(self) -> Array:
        """(M,) the tasks whose answer is proven, also when the run was cut short."""
        if not self.groups:
            return self._certificate.certified()
        certified = np.zeros(self.problem.num_tasks, dtype=bool)
        for tasks, _, member in self.groups.members:
            certified[tasks] = cast(CertifiedRepBAI, member).certified
        return certified

    def _new_plan(self) -> Plan:
        if not self.problem.complete:
            self.rank_to_share(self.problem, self.problem.dim)  # For the trace.
        return super()._new_plan()

    def _learn_subspace(self) -> Plan:
        certificate, planner = self._certificate, self._planner
        while planner.wants_another_look(subspace := certificate.look()):
            counts = self.counts[:1].copy()
            for block in blocks(*self.counts.shape):
                tasks = np.arange(block.start, block.stop)
                leads = planner.estimate_leads(tasks, certificate.geometry, counts)
                yield from self._bet(tasks, "common", None, leads.stakes)
        self.basis = certificate.learned_basis()
        self.trace_subspace(subspace, certificate.looks, int(planner.sharing.sum()))

    def _beat_rivals(self, tasks: Array) -> Plan:
        """One batch for each of the open `tasks`."""
        certificate, sharing = self._certificate, self._planner.sharing[tasks]
        for stage, group in (("shared", tasks[sharing]), ("alone", tasks[~sharing])):
            geometry = certificate.projection.geometry if stage == "shared" and len(group) else certificate.geometry
            for block in blocks(len(group), geometry.entries):
                some, counts, leads, measured = self._planner.next_batch(group[block], geometry, stage == "shared")
                self._close(group[block])
                if len(some):
                    yield from self._bet(some, stage, counts, leads.stakes, measured)
        if len(hopeless := tasks[self.counts[tasks].sum(axis=1) > 4.0**MAX_PHASES]):
            self.settle(hopeless, certificate.accounts.leaders[hopeless])
            warn_unseparated(self, len(hopeless))
        self.end_phase(
            arms_left=certificate.accounts.rivals(slice(None)).sum(axis=1) + 1,
            open_tasks=len(self.open_tasks()),
            sharing_tasks=int(sharing.sum()),
        )

    def _bet(
        self,
        tasks: Array,
        stage: str,
        counts: Array | None,
        stake_rule: StakeRule | None,
        measured: Array | None = None,
    ) -> Plan:
        """Fix a batch and its stakes, and only then make its pulls."""
        counts = self._certificate.place(tasks, stage, counts, stake_rule, measured)
        self._certificate.settle((yield from self.pull(counts, tasks, stage)))
        self._close(tasks)

    def _close(self, tasks: Array) -> None:
        done = tasks[self._certificate.certified(tasks)]
        self.settle(done, self._certificate.accounts.leaders[done])

    def best_guess(self) -> Array:
        """Each task's proven answer, or else its leader, or during stage 1 its best arm by all its data."""
        in_stage_two = self.stage_pulls.keys() - {"common"}
        return self._certificate.accounts.leaders.copy() if in_stage_two else super().best_guess()
